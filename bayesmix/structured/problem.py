"""A model as plain arrays in standardised coordinates: all that an estimator, or a worker, needs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesmix.core.groups import Groups, Resample
from bayesmix.core.observations import FixedSpan, Observations
from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design
from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.structured.hooks import ErrorSeries, Lead, LinkedFamily
from bayesmix.structured.state import Block, State
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import FitError


@dataclass(frozen=True, eq=False)
class Problem(Observations):
    """The user's coefficients are ``fixed_transform @ beta``, and a level's effects ``effect_transform @ b``."""

    family: LinkedFamily["Problem"]
    offset: Floats
    fixed: ModelMatrix
    fixed_transform: Floats
    structure: Structure
    effect_transform: Floats
    blocks: tuple[Block, ...]
    effects: Lead["Problem"] | None = None
    errors: ErrorSeries["Problem"] | None = None
    avoids_modes: bool = False  # whether Laplace's method has failed, because the effects jump between modes

    @property
    def components(self) -> list[Lead["Problem"]]:
        return [component for component in (self.family, self.errors, self.effects) if component]

    @property
    def lead(self) -> Lead["Problem"]:
        """The component that decides how the effects are integrated out."""
        return self.errors or self.effects or self.family.lead

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The family's parameters, then those of the other components."""
        return {name: limits for component in self.components for name, limits in component.parameters.items()}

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
        factors = enumerate(self.structure.factors)
        n_groups = len(self.groups)
        return self.structure.spread([np.full(f.n_levels, j >= n_groups and f.n_levels == 1) for j, f in factors]) > 0

    @property
    def row_groups(self) -> list[Groups]:
        return [Groups(factor.name, factor.codes) for factor in self.groups]

    @property
    def series(self) -> Groups:
        return Groups("series", self.errors.codes) if self.errors else super().series

    @property
    def previous_rows(self) -> Integers | None:
        if not (self.errors and self.has_correlated_rows):
            return None
        order = np.lexsort((self.errors.positions, self.errors.codes))
        previous = np.empty_like(order)
        previous[order] = np.where(np.diff(self.errors.codes[order], prepend=-1), -1, np.roll(order, 1))
        return previous

    @property
    def fixed_span(self) -> FixedSpan:
        return FixedSpan(self.fixed.dense, float(np.log(np.abs(self.fixed_transform.diagonal())).sum()))

    @cached_property
    def pairs(self) -> list[list[tuple[int, int]]]:
        """For each factor, the pairs of its effects that are correlated."""
        pairs: list[list[tuple[int, int]]] = [[] for _ in self.structure.factors]
        for block in self.blocks:
            if not block.is_smooth:
                pairs[block.factor] += itertools.combinations(range(block.columns.start, block.columns.stop), 2)
        return pairs

    def factor_variances(self, covariance: Floats, factors: Sequence[int]) -> Floats:
        """The variance that these factors' effects add to each row's predictor."""
        variances = np.zeros(self.n_rows)
        for factor in factors:
            values = self.structure.factors[factor].values
            span = self.structure.blocks[factor]
            variances += np.vecdot(values @ covariance[span, span], values)
        return variances.clip(0)

    def coefficients(self, fixed: Floats) -> Floats:
        """Beta, in the user's units."""
        return self._to_coefficients @ fixed

    @cached_property
    def _to_coefficients(self) -> Floats | Matrix:
        """Standard errors need a product for each coefficient, and with many levels it is nearly all zeros."""
        return Matrix(self.fixed_transform) if self.fixed.levels else self.fixed_transform

    @cached_property
    def to_effects(self) -> Floats:
        """The inverse of ``effect_transform``."""
        return np.linalg.inv(self.effect_transform)

    def in_users_units(self, by_factor: Sequence[Floats]) -> list[Floats]:
        """Each factor's effects, which have their terms along the last axis."""
        pairs = zip(by_factor, self.structure.blocks, strict=True)
        return [effects @ self.effect_transform[span, span].T for effects, span in pairs]

    def lengths(self, state: State) -> list[Floats]:
        """The squared Mahalanobis length of each level's effects, by factor."""
        return [products.sum(axis=1) for products in self.structure.split(state.effects * state.dual)]

    @property
    def n_fixed(self) -> int:
        return self.fixed.width

    def predictor(self, fixed: Floats, effects: Floats) -> Floats:
        predictor = self.fixed @ fixed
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

    def for_posterior_with(self, counts: Floats) -> "Problem":
        """As `with_counts`, but a coefficient that loses all its rows still has its prior."""
        recounted = Observations.with_counts(self, counts)
        if not self.errors:
            return recounted
        # The rows that stay see a gap in their series.
        return replace(recounted, errors=self.errors.take(np.arange(len(counts)), 1 * (counts == 0)))

    def with_counts(self, multipliers: Floats) -> "Problem":
        """Count each row this many times. Zero leaves it out, and keeps the structure."""
        if self.n_fixed and np.linalg.eigvalsh(self.fixed.products(multipliers / self.n_rows))[0] < 1e-10:
            raise FitError("The resampled rows do not determine every fixed effect.")
        return super().with_counts(multipliers)

    def with_factors(self, kept: Sequence[int]) -> "Problem":
        """The model with only these factors' effects. Their positions are in rising order."""
        structure = self.structure.like([self.structure.factors[position] for position in kept], self.n_rows)
        blocks = []
        for block in self.blocks:
            if block.factor in kept:
                position = kept.index(block.factor)
                start = structure.blocks[position].start
                span = slice(start + block.columns.start, start + block.columns.stop)
                blocks.append(block._replace(factor=position, span=span))
        transform = self.structure.part_of(self.effect_transform, kept)
        return replace(self, structure=structure, blocks=tuple(blocks), effect_transform=transform)

    def take(self, rows: Integers, codes: list[Integers] | None = None, draws: Integers | None = None) -> "Problem":
        """The same model on other rows, by default in their old groups. ``draws`` tell copies of a series apart."""
        codes = codes or [factor.codes[rows] for factor in self.structure.factors]
        factors = []
        for factor, labels in zip(self.structure.factors, codes, strict=True):
            distinct, renumbered = np.unique(labels, return_inverse=True)
            factors.append(Factor(factor.name, renumbered, factor.values[rows], len(distinct)))
        return replace(
            self,
            rows=self.rows.at(rows),
            is_resampled=True,
            offset=self.offset[rows],
            fixed=self.fixed.take(rows),
            structure=self.structure.like(factors, len(rows)),
            errors=self.errors and self.errors.take(rows, draws),
        )

    def resampled(self, resample: Resample) -> "Problem":
        """Each draw is a new cluster, with new levels of any factor that is nested in the clusters."""
        codes = []
        for factor in self.structure.factors:
            # A graph does not show the level of a row whose covariates are zero. A smooth is shared by all rows.
            is_placed = factor.values.any(axis=1) | (factor.n_levels == 1)
            clusters = Groups("", resample.clusters.codes[is_placed])
            is_nested = Groups(factor.name, factor.codes[is_placed]).nests_in(clusters)
            codes.append(factor.codes[resample.rows] + resample.draws * factor.n_levels * is_nested)
        taken = self.take(resample.rows, codes, resample.draws)
        return taken.with_counts(np.ones(taken.n_rows))  # which checks that beta is still determined


def build_problem(
    design: Design,
    family: LinkedFamily[Problem],
    effects: Lead[Problem] | None = None,
    errors: ErrorSeries[Problem] | None = None,
) -> Problem:
    """Check that the family suits the data, and lay out the arrays."""
    rows = family.observe(design.response)
    groupings = design.groupings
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
    offset = design.predictors.offset
    fixed = design.fixed
    return Problem(family, rows, offset, fixed.values, fixed.transform, structure, transform, blocks, effects, errors)
