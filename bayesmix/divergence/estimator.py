"""The estimate: which maximum it is, its weights, its conditional score, and reasons to doubt it.

The objective is Sugasawa, Hui and Welsh's (4), for any factors and any base family. It is the rows' gamma-score, plus
each factor's, less half the log-determinant of Laplace's integral. At gamma = 0 it is the marginal log-likelihood.
Effects that belong to no factor's levels, as a smooth's do not, keep their own density.
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.kernel import RowFit
from bayesmix.core.observations import Observations
from bayesmix.core.solution import Estimator, Score, Solution
from bayesmix.divergence.bases import Base
from bayesmix.divergence.scores import gamma_score
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import FitError

REMEDY = "A smaller gamma, or larger clusters, avoids this."

TOLERANCE = 1e-10
ROUGH_TOLERANCE = 3e-3  # enough to see which maximum a climb leads to
_BOOTSTRAP_TOLERANCE = 1e-6  # far below the Monte Carlo error

_NO_WEIGHT = 0.01  # a level with less counts as discarded
_MOST_DISCARDED = 0.2  # of a factor's levels
_ENOUGH_LEVELS = 10  # for each parameter of a covariance matrix
_FAR = 8  # SDs; levels that lie further out are outliers beyond doubt


class Levels(NamedTuple):
    """A factor with ``size`` normal effects a level, and their squared Mahalanobis ``lengths``.

    A row that has no level has a code of -1.
    """

    name: str
    codes: Integers
    size: int
    lengths: Floats


class Doubt(NamedTuple):
    """A maximum that may owe more to chance than to outliers. The H-scores reward such maxima.

    If it ``is_likely`` to be chance, the choice of gamma passes the fit over.
    """

    flag: str
    is_likely: bool


@dataclass(frozen=True, eq=False)
class GammaFit(Solution):
    """A maximum, or a start. ``height`` is the objective's value, and ``scores`` the H-scores if they chose gamma."""

    estimator: "GammaEstimator"
    height: float = field(default=-np.inf, kw_only=True)
    scores: pd.DataFrame | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def base_fit(self) -> RowFit:
        """The rows, as the base family takes them."""

    @property
    @abstractmethod
    def levels(self) -> list[Levels]: ...

    @abstractmethod
    def in_units_of(self, pilot: Any) -> list[tuple[Floats, Floats]]:
        """Each factor's effects and their covariance, in the units of another fit, or else in the user's."""

    @cached_property
    def _row_score(self) -> tuple[float, Floats]:
        power = self.estimator.powers[0]
        return gamma_score(self.estimator.base.terms(self.base_fit, power, "")[0], self.problem.rows.counts, power)

    @property
    def row_weights(self) -> Floats:
        counts = self.problem.rows.counts
        return self._row_score[1] / np.where(counts > 0, counts, 1)

    def weights_of(self, levels: Levels) -> Floats:
        return gamma_score(-levels.lengths / 2, np.ones(len(levels.lengths)), self.estimator.powers[1])[1]

    @property
    def settings(self) -> dict[str, float]:
        errors, effects = self.estimator.powers
        return {"gamma": errors} | ({} if effects == errors else {"gamma_effects": effects})

    @property
    def tuning(self) -> pd.DataFrame | None:
        return self.scores

    @property
    def score(self) -> Score:
        power = self.estimator.powers[0]
        if not power:
            return super().score
        rows = self.base_fit.rows
        weights = self.row_weights
        # The score is the log of a mean, so a row's share is its term in the expansion about that mean.
        mean = self._row_score[0] / rows.counts.sum()
        pointwise = rows.counts * (mean + (weights - 1) / power + np.log(rows.precision) / 2)
        row_costs, dispersion_cost = self.estimator.base.costs(self.base_fit, power)
        dispersion_df = dispersion_cost * self._dispersion_influence()
        return Score(pointwise, dispersion_df, weights * row_costs, f"gamma-score at gamma = {power:g}")

    def _dispersion_influence(self) -> float:
        return super().score.dispersion_df

    @property
    def variance_ratio(self) -> float:
        """The variance of a normal mean's estimate, over that of maximum likelihood."""
        power = max(self.estimator.powers)
        return (1 + power**2 / (1 + 2 * power)) ** 1.5

    @cached_property
    def doubt(self) -> Doubt | None:
        is_inside = self.estimator.base.is_inside(self.base_fit)
        is_kept = is_inside & (self.row_weights > _NO_WEIGHT)
        for factor in self.levels:
            is_discarded = self.weights_of(factor) < _NO_WEIGHT
            n_parameters = factor.size * (factor.size + 1) / 2
            if is_discarded.mean() > _MOST_DISCARDED and np.sum(~is_discarded) < _ENOUGH_LEVELS * n_parameters:
                return Doubt(
                    f"The fit gives no weight to {is_discarded.sum()} of the {len(is_discarded)} levels of "
                    f"{factor.name!r}, and the rest may be alike by chance. See plot_weights.",
                    bool(np.median(factor.lengths[is_discarded]) < _FAR**2),
                )
            has_lost_its_rows = np.setdiff1d(factor.codes[is_inside], factor.codes[is_kept])
            if not is_inside.all() and np.isin(np.flatnonzero(is_discarded), has_lost_its_rows).any():
                flag = f"A level of {factor.name!r} is fitted to its zeros, or its full scores, alone."
                return Doubt(f"{flag} Try a lower gamma.", True)
        return None

    @property
    def n_runaways(self) -> int:
        """Levels of zeros, or of full scores, that have no weight. Nothing holds their effects back."""
        is_inside = self.estimator.base.is_inside(self.base_fit)
        discarded = [(own.codes, np.flatnonzero(self.weights_of(own) < _NO_WEIGHT)) for own in self.levels]
        return sum(len(np.setdiff1d(levels, codes[is_inside])) for codes, levels in discarded)

    @property
    def flags(self) -> tuple[str, ...]:
        return (*super().flags, self.doubt.flag) if self.doubt else super().flags

    def reweighted(self, cluster_weights: Floats) -> "GammaFit":
        """As the paper's bootstrap needs."""
        by_row = cluster_weights[self.problem.clusters().codes]
        return self.estimator.from_starts(self.problem, [self.estimator.lifted(self)], _BOOTSTRAP_TOLERANCE, by_row)


def row_counts(counts: Floats, multipliers: Floats | None) -> Floats:
    """Under a bootstrap's weights, which keep the total."""
    return counts if multipliers is None else multipliers * counts * counts.sum() / (multipliers @ counts)


def level_counts(codes: Integers, counts: Floats, multipliers: Floats | None) -> Floats:
    """The same for a factor's levels. One whose rows are all left out has no count."""
    has_level = codes >= 0
    is_seen = 1.0 * (np.bincount(codes[has_level], counts[has_level]) > 0)
    if multipliers is None:
        return is_seen
    of_levels = np.zeros(len(is_seen))
    of_levels[codes[has_level]] = multipliers[has_level]
    return row_counts(is_seen, of_levels)


@dataclass(frozen=True, kw_only=True)
class GammaEstimator(Estimator[Any]):
    """``powers`` has gamma for the errors and for the effects. A back end supplies the abstract methods."""

    base: Base
    powers: tuple[float, float] = (0.0, 0.0)
    method = "gamma-divergence"

    @abstractmethod
    def by_likelihood(self, problem: Any) -> Any:
        """Maximum likelihood's estimate, boundary and all, as a `GammaFit` at gamma = 0."""

    @abstractmethod
    def lifted(self, start: Any) -> GammaFit:
        """With some variance in every direction, since a climb can never leave zero."""

    @abstractmethod
    def robust_start(self, plain: Any) -> GammaFit:
        """A start that outliers have not pulled."""

    @abstractmethod
    def climb(self, problem: Any, start: Any, tolerance: float, multipliers: Floats | None) -> GammaFit:
        """To a local maximum. ``multipliers`` has the bootstrap's weight of each row's cluster."""

    @abstractmethod
    def are_distinct(self, other: Any, one: Any) -> bool:
        """Whether two maxima differ as they do when outliers mask each other in one.

        A cluster with doubtful rows has several modes, so the objective has many maxima of about the same parameters.
        Switching among those would only make the H-scores jagged.
        """

    def solve(self, problem: Observations, warm: GammaFit | None = None, *, hold_zeros: bool = False) -> GammaFit:
        # A response that was simulated with new effects would look like outliers from the old estimate.
        if warm and any(self.powers) and (hold_zeros or problem.is_resampled):
            return self.from_starts(problem, [self.lifted(warm)])
        plain = self.by_likelihood(problem)
        return self.from_starts(problem, self.starts(plain)) if any(self.powers) else plain

    def starts(self, plain: GammaFit) -> list[GammaFit]:
        """Maximum likelihood, and a robust fit. No binary response lies far out."""
        if not self.base.is_inside(plain.base_fit).any():
            return [self.lifted(plain)]
        try:
            robust = self.robust_start(plain)
        except (FitError, Infeasible, np.linalg.LinAlgError):
            return [self.lifted(plain)]
        return [self.lifted(plain), robust] if plain.record.converged else [robust]

    def from_starts(
        self,
        problem: Observations,
        starts: list[GammaFit],
        tolerance: float = TOLERANCE,
        multipliers: Floats | None = None,
    ) -> GammaFit:
        """Climb from each start, and keep the first maximum unless a later one shows it to be masked."""
        climb = partial(self.climb, problem, multipliers=multipliers)
        best = None
        failure = FitError("There is no start.")
        for start in starts:
            try:
                # A later start nearly always leads to the same place, and a rough climb shows that.
                if best and self.powers[1] and not self._is_rival(climb(start, ROUGH_TOLERANCE), best):
                    continue
                found = climb(start, tolerance)
            except FitError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = FitError(f"The rows that keep any weight do not determine the estimates. {REMEDY}")
            else:
                if best is None or (_merit(found) > _merit(best) and self._is_rival(found, best)):
                    best = found
        if best is None:
            raise failure
        return best

    def _is_rival(self, other: GammaFit, best: GammaFit) -> bool:
        """A level that runs away raises the objective by leaving the determinant, which unmasks nothing."""
        return not best.record.converged or (other.n_runaways <= best.n_runaways and self.are_distinct(other, best))


def _merit(found: GammaFit) -> tuple[bool, float]:
    return found.record.converged, found.height
