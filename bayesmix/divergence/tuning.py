"""Choose gamma by Hyvärinen scores of the errors and of the effects (Sugasawa, Hui and Welsh, section 3.3)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.observations import Observations
from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Surface
from bayesmix.divergence.estimator import GammaEstimator, GammaFit
from bayesmix.divergence.scores import h_score
from bayesmix.support.messages import FitError

_SCORING_TOLERANCE = 1e-7  # these fits are only compared, and the chosen one is made again
_GROSS = 25.0  # robust SDs


@dataclass(frozen=True)
class TunedGamma(Estimator[Any]):
    """Its solution belongs to the estimator at the chosen gamma, so refits keep that value."""

    at_zero: GammaEstimator
    grid: tuple[float, ...]
    standardize: bool
    method = GammaEstimator.method

    def solve(self, problem: Observations, warm: GammaFit | None = None, *, hold_zeros: bool = False) -> GammaFit:
        plain = self.at_zero.by_likelihood(problem)
        starts = self.at_zero.starts(plain)
        pilot = self._pilot(plain, starts[-1]) if self.standardize else None
        failure = None
        rows: dict[float, dict[str, float]] = {}
        was_sound = False
        for power in self.grid:
            estimator = replace(self.at_zero, powers=(power, power))
            try:
                found = estimator.from_starts(problem, starts, _SCORING_TOLERANCE) if power else plain
            except FitError as error:
                failure = error
                continue
            # What the least robustness already finds is no accident of a large gamma.
            if not (was_sound and found.doubt and found.doubt.is_likely):
                was_sound = bool(power) and not found.doubt
                rows[power] = self._scores(found, power, pilot)
        if not rows:
            raise FitError(f"No gamma in the grid gave a fit. {failure}")
        scores = pd.DataFrame.from_dict(rows, "index").reindex(self.grid).rename_axis("gamma")
        largest = float(scores.idxmin().max())
        for_errors = self.at_zero.base.error_power(float(scores["errors"].idxmin()), largest)
        estimator = replace(self.at_zero, powers=(for_errors, largest))
        return replace(estimator.from_starts(problem, starts) if largest else plain, scores=scores)

    def _pilot(self, plain: GammaFit, robust: GammaFit) -> GammaFit:
        """The fit that sets the scores' units.

        It has no gross outliers. One missing-value code would set the units, and no score could see the others.
        """
        base = self.at_zero.base
        if not plain.record.converged:
            return robust
        if not base.family.is_location:
            return plain
        is_kept = np.abs(base.pearson_residuals(robust.base_fit)) < _GROSS
        for factor in robust.levels:
            is_kept &= ~np.isin(factor.codes, np.flatnonzero(factor.lengths >= _GROSS**2))
        with suppress(FitError, np.linalg.LinAlgError):
            if not is_kept.all():
                return self.at_zero.by_likelihood(plain.problem.with_counts(1.0 * is_kept))
        return plain

    def _scores(self, found: GammaFit, power: float, pilot: GammaFit | None) -> dict[str, float]:
        """The errors' score, and each factor's."""
        scores = {"errors": self.at_zero.base.error_score(found.base_fit, power, pilot.base_fit if pilot else None)}
        for factor, (effects, covariance) in zip(found.levels, found.in_units_of(pilot), strict=True):
            name = "effects" if len(found.levels) == 1 else f"effects of {factor.name}"
            scores[name] = h_score(effects, covariance, power)
        return scores

    def surface(self, solution: GammaFit) -> Surface:
        return solution.estimator.surface(solution)
