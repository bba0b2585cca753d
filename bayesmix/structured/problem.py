"""A model as plain arrays in standardised coordinates: all that an estimator, or a worker, needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesmix.core.observations import Observations
from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import FitError, listing

if TYPE_CHECKING:
    from bayesmix.components.component import Component
    from bayesmix.components.family import Likelihood
    from bayesmix.components.series import SeriesErrors


class Block(NamedTuple):
    """A free covariance matrix on the diagonal of G, over ``columns`` of its factor's own effects.

    A smooth's is a multiple of the identity, so its free matrix is 1 by 1.
    """

    factor: int
    columns: slice
    span: slice
    is_smooth: bool = False

    @property
    def size(self) -> int:
        return 1 if self.is_smooth else self.span.stop - self.span.start

    @property
    def repeats(self) -> int:
        return self.span.stop - self.span.start if self.is_smooth else 1

    def n_free(self, rank: int) -> int:
        """The number of parameters of a free matrix of this rank."""
        return rank * (2 * self.size - rank + 1) // 2

    def read(self, covariance: Floats) -> Floats:
        """The free matrix within G."""
        start = self.span.start
        return covariance[start : start + self.size, start : start + self.size]

    def slope(self, gradient: Floats) -> Floats:
        """The gradient in the free matrix, from that in G."""
        own = gradient[self.span, self.span]
        return np.array([[own.trace()]]) if self.is_smooth else own

    def expand(self, matrix: Floats) -> Floats:
        """The block of G for a free matrix."""
        return matrix * np.eye(self.repeats) if self.is_smooth else matrix


class State(NamedTuple):
    """The values of all unknowns, in standardised coordinates.

    ``dual`` is G^-1 times the effects, which stays finite when G, the ``covariance``, is singular.
    """

    fixed: Floats
    effects: Floats
    dual: Floats
    covariance: Floats
    parameters: Floats
    predictor: Floats


@dataclass(frozen=True, eq=False)
class Problem(Observations):
    """The user's coefficients are ``fixed_transform @ beta``, and a level's effects ``effect_transform @ b``."""

    offset: Floats
    fixed: Floats
    fixed_transform: Floats
    structure: Structure
    effect_transform: Floats
    blocks: tuple[Block, ...]
    effects: "Component | None" = None
    errors: "SeriesErrors | None" = None
    is_resampled: bool = False  # whether its rows are no longer the design's
    avoids_modes: bool = False  # whether Laplace's method has failed, because the effects jump between modes

    @property
    def components(self) -> list["Component"]:
        return [component for component in (self.family, self.errors, self.effects) if component]

    @property
    def lead(self) -> "Component":
        """The component that decides how the effects are integrated out."""
        return self.errors or self.effects or self.family.lead

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The family's parameters, then those of the other components."""
        return {name: limits for component in self.components for name, limits in component.parameters.items()}

    def splits_series(self, groups: Factor) -> bool:
        """Whether these groups part some rows whose errors are correlated."""
        return bool(self.errors and not groups._replace(codes=self.errors.codes, n_levels=self.n_rows).nests_in(groups))

    @property
    def groups(self) -> list[Factor]:
        """The factors that are not smooths."""
        smooths = {block.factor for block in self.blocks if block.is_smooth}
        return [factor for position, factor in enumerate(self.structure.factors) if position not in smooths]

    def by_group(self, values: Floats) -> list[Floats]:
        """Cut the last axis, which has the levels of one grouping factor after another."""
        return np.split(values, np.cumsum([factor.n_levels for factor in self.groups])[:-1], axis=-1)

    @property
    def has_smooths(self) -> bool:
        return any(block.is_smooth for block in self.blocks)

    @property
    def is_smooth(self) -> Booleans:
        """Which effects are the coefficients of a smooth that all rows share, and so are part of the mean."""
        factors, n_groups = enumerate(self.structure.factors), len(self.groups)
        return self.structure.spread([np.full(f.n_levels, j >= n_groups and f.n_levels == 1) for j, f in factors]) > 0

    @property
    def is_crossed(self) -> bool:
        return bool(self.groups) and self._outermost() is None

    def _outermost(self) -> Factor | None:
        return next((factor for factor in self.groups if all(other.nests_in(factor) for other in self.groups)), None)

    def clusters(self) -> Factor:
        """The finest units that are independent: the levels that all others nest in, the series, or the rows."""
        none = self.fixed[:, :0]
        if outermost := self._outermost():
            return outermost
        if self.groups:
            raise ValueError(
                f"The factors {listing(f.name for f in self.groups)} are crossed, so no clusters are independent."
            )
        codes = self.errors.codes if self.errors else np.arange(self.n_rows)
        if not codes.any():
            raise ValueError("The rows form one series, so no clusters are independent.")
        return Factor("series" if self.errors else "row", codes, none, int(codes.max()) + 1)

    def lengths(self, state: State) -> list[Floats]:
        """The squared Mahalanobis length of each level's effects, by factor."""
        return [products.sum(axis=1) for products in self.structure.split(state.effects * state.dual)]

    @property
    def n_fixed(self) -> int:
        return self.fixed.shape[1]

    def predictor(self, fixed: Floats, effects: Floats) -> Floats:
        predictor = self.fixed.dot(fixed)
        predictor += self.offset
        return self.structure.add_effects(effects, predictor)

    def derivatives(self, state: State, *orders: str) -> list[Floats]:
        """The log-density's named derivatives for each row."""
        return self.kernel.derivatives(state.predictor, self.rows, state.parameters, *orders)

    @cached_property
    def spread(self) -> float:
        """The order of magnitude of effects on the predictor."""
        return self.family.spread(self)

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

    def with_counts(self, multipliers: Floats) -> "Problem":
        """Count each row this many times. Zero leaves it out, and keeps the structure."""
        weighted = self.fixed * np.sqrt(multipliers / self.n_rows)[:, None]
        if self.n_fixed and np.linalg.eigvalsh(weighted.T @ weighted)[0] < 1e-10:
            raise FitError("The resampled rows do not determine every fixed effect.")
        return replace(self, rows=self.rows._replace(counts=self.rows.counts * multipliers))

    def with_factor_alone(self, position: int, offset: Floats) -> "Problem":
        """The model with this factor's effects and no others, not even fixed ones."""
        start = self.structure.blocks[position].start
        blocks = tuple(
            block._replace(factor=0, span=slice(block.span.start - start, block.span.stop - start))
            for block in self.blocks
            if block.factor == position
        )
        structure = Structure([self.structure.factors[position]], self.n_rows)
        return replace(self, offset=offset, fixed=self.fixed[:, :0], structure=structure, blocks=blocks)

    def take(self, rows: Integers, codes: list[Integers] | None = None, draws: Integers | None = None) -> "Problem":
        """The same model on other rows, by default in their old groups. ``draws`` tell copies of a series apart."""
        codes, factors = codes or [factor.codes[rows] for factor in self.structure.factors], []
        for factor, labels in zip(self.structure.factors, codes, strict=True):
            distinct, renumbered = np.unique(labels, return_inverse=True)
            factors.append(Factor(factor.name, renumbered, factor.values[rows], len(distinct)))
        return replace(
            self,
            rows=self.rows.at(rows),
            is_resampled=True,
            offset=self.offset[rows],
            fixed=self.fixed[rows],
            structure=self.structure.like(factors, len(rows)),
            errors=self.errors and self.errors.take(rows, draws),
        )


def robust_scale(values: Floats) -> float:
    """The median absolute value, scaled to be the SD of a centred normal."""
    return float(np.median(np.abs(values))) / 0.6744897501960817


def build_problem(
    design: Design, family: "Likelihood", effects: "Component | None" = None, errors: "SeriesErrors | None" = None
) -> Problem:
    """Check that the family suits the data, and lay out the arrays."""
    rows, groupings = family.observe(design.response), design.groupings
    n_rows = len(rows.response)
    if len(design.fixed.kept) >= n_rows and family.parameters:
        raise ValueError(f"{n_rows} rows cannot determine {len(design.fixed.kept)} fixed effects and a dispersion.")
    factors = [Factor(g.name, g.codes, g.standardized, g.n_levels) for g in groupings]
    structure = Structure(factors, n_rows, keeps_zeros=errors is None)  # whitening mixes the rows
    blocks = tuple(
        Block(factor, columns, slice(corner.start + columns.start, corner.start + columns.stop), bool(grouping.curve))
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
    return Problem(family, rows, offset, fixed.values, fixed.transform, structure, transform, blocks, effects, errors)
