"""A model as plain arrays in standardised coordinates: all that an estimator, or a worker, needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesmix.arrays import Floats, Integers
from bayesmix.components.family import Likelihood, Rows
from bayesmix.components.links import LINKS
from bayesmix.components.parameters import Parameter
from bayesmix.components.student_t import StudentT
from bayesmix.design.design import Design
from bayesmix.graph.kernels import Kernel, kernel_of
from bayesmix.linalg.structure import Factor, Structure
from bayesmix.messages import FitError


class Block(NamedTuple):
    """A free covariance matrix on the diagonal of G, over ``columns`` of its factor's own effects."""

    factor: int
    columns: slice
    span: slice

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start


class State(NamedTuple):
    """The values of all unknowns, in standardised coordinates."""

    fixed: Floats
    effects: Floats
    dual: Floats
    covariance: Floats
    parameters: Floats
    predictor: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """The user's coefficients are ``fixed_transform @ beta``, and a level's effects ``effect_transform @ b``."""

    family: Likelihood
    rows: Rows
    offset: Floats
    fixed: Floats
    fixed_transform: Floats
    structure: Structure
    effect_transform: Floats
    blocks: tuple[Block, ...]
    effects: StudentT | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The family's parameters, then those of the other components."""
        tails = self.effects.tails if self.effects else {}
        return {**self.family.parameters, **{f"{name}_effects": limits for name, limits in tails.items()}}

    @property
    def is_linear_normal(self) -> bool:
        """Whether the likelihood, with the effects integrated out, is normal."""
        return self.family.is_normal and self.family.is_location and self.effects is None

    def sigma(self, state: State) -> float:
        return float(state.parameters[list(self.family.parameters).index("sigma")])

    def lengths(self, state: State) -> list[Floats]:
        """The squared Mahalanobis length of each level's effects, by factor."""
        return [products.sum(axis=1) for products in self.structure.split(state.effects * state.dual)]

    @property
    def kernel(self) -> Kernel:
        return kernel_of(self.family)

    @property
    def n_rows(self) -> int:
        return len(self.offset)

    @property
    def n_fixed(self) -> int:
        return self.fixed.shape[1]

    def predictor(self, fixed: Floats, effects: Floats) -> Floats:
        return self.offset + self.fixed @ fixed + self.structure.matrix @ effects

    def derivatives(self, state: State, *orders: str) -> list[Floats]:
        """The log-density's named derivatives for each row."""
        return self.kernel.derivatives(state.predictor, self.rows, state.parameters, *orders)

    def typical_predictor(self) -> Floats:
        """The response on the scale of the link, less the offset."""
        with np.errstate(all="ignore"):
            typical = LINKS[self.family.link].forward(self.family.typical_means(self.rows))
        if not np.isfinite(typical).all():
            raise FitError(f"The response has values that the {self.family.link} link cannot reach.")
        typical = typical - self.offset
        if self.family.is_robust:  # so that a gross outlier sets neither the start nor the priors' scales
            centre = np.median(typical)
            reach = 5 * robust_scale(typical - centre) or np.inf
            return np.clip(typical, centre - reach, centre + reach)
        return typical

    @cached_property
    def spread(self) -> float:
        """The order of magnitude of effects on the predictor."""
        return float(self.typical_predictor().std()) if LINKS[self.family.link].has_units else 1.0

    def resolutions(self, weights: Floats) -> Floats:
        """For each block, the variance with which the data alone would estimate one level's effect."""
        resolutions = []
        for block in self.blocks:
            factor = self.structure.factors[block.factor]
            values = factor.values[:, block.columns]
            information = np.bincount(factor.codes, np.abs(weights) * np.einsum("ij,ij->i", values, values))
            resolutions.append(values.shape[1] * information.sum() / (information @ information))
        return np.array(resolutions)

    def draw_effects(self, covariance: Floats, rng: np.random.Generator) -> Floats:
        """Simulate new effects for every level."""
        root = np.zeros_like(covariance)
        for span in self.structure.blocks:
            variances, axes = np.linalg.eigh(covariance[span, span])
            root[span, span] = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        return self.structure.multiply(root, rng.standard_normal(self.structure.n_effects))

    def with_response(self, response: Floats) -> "Problem":
        return replace(self, rows=self.rows._replace(response=response))

    def with_counts(self, multipliers: Floats) -> "Problem":
        """Count each row this many times. Zero leaves it out, and keeps the structure."""
        weighted = self.fixed * np.sqrt(multipliers / self.n_rows)[:, None]
        if self.n_fixed and np.linalg.eigvalsh(weighted.T @ weighted)[0] < 1e-10:
            raise FitError("The resampled rows do not determine every fixed effect.")
        return replace(self, rows=self.rows._replace(counts=self.rows.counts * multipliers))

    def take(self, rows: Integers, codes: list[Integers]) -> "Problem":
        """The same model on other rows, with these group labels."""
        factors = []
        for factor, labels in zip(self.structure.factors, codes, strict=True):
            distinct, renumbered = np.unique(labels, return_inverse=True)
            factors.append(Factor(factor.name, renumbered, factor.values[rows], len(distinct)))
        return replace(
            self,
            rows=Rows(*(column[rows] for column in self.rows)),
            offset=self.offset[rows],
            fixed=self.fixed[rows],
            structure=Structure(factors, len(rows)),
        )


def robust_scale(values: Floats) -> float:
    """The median absolute value, scaled to be the SD of a centred normal."""
    return float(np.median(np.abs(values))) / 0.6744897501960817


def build_problem(design: Design, family: Likelihood, effects: StudentT | None) -> Problem:
    """Check that the family suits the data, and lay out the arrays."""
    rows, groupings = family.observe(design.response), design.groupings
    n_rows = len(rows.response)
    if len(design.fixed.kept) >= n_rows and family.parameters:
        raise ValueError(f"{n_rows} rows cannot determine {len(design.fixed.kept)} fixed effects and a dispersion.")
    structure = Structure([Factor(g.name, g.codes, g.standardized, g.n_levels) for g in groupings], n_rows)
    blocks = tuple(
        Block(factor, columns, slice(corner.start + columns.start, corner.start + columns.stop))
        for factor, (grouping, corner) in enumerate(zip(groupings, structure.blocks, strict=True))
        for columns in grouping.blocks
    )
    for block in blocks:
        grouping = groupings[block.factor]
        if "sigma" in family.parameters and grouping.n_levels * block.size >= n_rows:
            raise ValueError(
                f"{grouping.name!r} has {grouping.n_levels * block.size} random effects for {n_rows} rows, so "
                "their variance cannot be told from the errors'. Each level needs more rows than effects."
            )
    transform = block_diag(np.zeros((0, 0)), *(grouping.transform for grouping in groupings))
    offset, fixed = design.predictors.offset, design.fixed
    return Problem(family, rows, offset, fixed.values, fixed.transform, structure, transform, blocks, effects)
