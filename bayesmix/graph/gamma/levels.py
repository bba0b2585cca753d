"""The levels' gamma-score, as a set of terms for the Laplace engine."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmix.divergence.estimator import level_counts
from bayesmix.divergence.scores import gamma_score
from bayesmix.graph.by_level import ByLevel, taken
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.numerics.derivatives.log_density_terms import LogDensityTerms
from bayesmix.numerics.derivatives.sparse_jacobian import Product
from bayesmix.support.arrays import Floats, Integers

_LEAST_WEIGHT = 1e-10  # with none at all, the effect of a level of zeros would have its mode at infinity


class _FactorAt(NamedTuple):
    """``is_scored`` is false for a level whose rows are all left out, which keeps its normal density."""

    places: Integers
    normals: Floats
    is_scored: Floats
    score: float
    weights: Floats


class LevelsAt(NamedTuple):
    of_prior: list[Floats]
    factors: list[_FactorAt]


@dataclass(frozen=True)
class LevelScore:
    """As `RowScore`: the effects' own density, with each factor's gamma-score in place of its normal part."""

    prior: LogDensityTerms
    factors: list[ByLevel]
    power: float
    multipliers: Floats | None

    @property
    def size(self) -> int:
        return self.prior.size

    def inputs(self, parameters: Floats, data: Floats, predictors: Floats) -> LevelsAt:
        found = []
        for factor in self.factors:
            normals = taken(predictors, factor.in_prior)
            counts = level_counts(factor.codes, np.split(data, 2)[1], self.multipliers)
            score, weights = gamma_score(-np.vecdot(normals, normals) / 2, counts, self.power)
            found.append(_FactorAt(factor.in_prior, normals, 1.0 * (counts > 0), score, weights))
        return LevelsAt(self.prior.inputs(parameters, data, predictors), found)

    def total(self, at: LevelsAt) -> float:
        replaced = sum(own.score + own.is_scored @ np.vecdot(own.normals, own.normals) / 2 for own in at.factors)
        total = self.prior.total(at.of_prior) - replaced
        return total if np.isfinite(total) else np.inf

    def _placed(self, factor: _FactorAt, by_level: Floats) -> Floats:
        vector = np.zeros(self.size + 1)
        vector[factor.places] = by_level
        return vector[:-1]

    def _reweighted(self, factor: _FactorAt, by_level: Floats) -> Floats:
        """What the weights change in the normal density's own slopes, or its curvature's product."""
        return self._placed(factor, (factor.is_scored * (factor.weights.clip(_LEAST_WEIGHT) - 1))[:, None] * by_level)

    def slopes(self, at: LevelsAt) -> Floats:
        return self.prior.slopes(at.of_prior) + sum(self._reweighted(own, own.normals) for own in at.factors)

    def _added_curvature(self, at: LevelsAt, vector: Floats) -> Floats:
        added = np.zeros(self.size)
        for own in at.factors:
            by_level = taken(vector, own.places)
            bends = self.power * own.weights * np.vecdot(own.normals, by_level)
            added += self._reweighted(own, by_level) - self._placed(own, bends[:, None] * own.normals)
        return added

    def curvature(self, at: LevelsAt) -> Product:
        plain = self.plain_curvature(at)
        return lambda vector: plain(vector) + self._added_curvature(at, vector)

    def ties(self, at: LevelsAt) -> list[Floats]:
        return [
            self._placed(own, own.weights[:, None] * own.normals) * np.sqrt(self.power / own.is_scored.sum())
            for own in at.factors
        ]

    def plain_curvature(self, at: LevelsAt) -> Product:
        return self.prior.curvature(at.of_prior)

    def gradient(self, at: LevelsAt, *directions: Floats) -> Floats:
        found = self.prior.gradient(at.of_prior, *directions)
        outer, in_predictors = np.split(found, [len(found) - self.size])
        if not directions:
            in_predictors = self.slopes(at)
        elif len(directions) == 1:
            tied = sum(tie * (tie @ directions[0]) for tie in self.ties(at))
            in_predictors = in_predictors + self._added_curvature(at, directions[0]) + tied
        return joined([outer, in_predictors])
