"""Choose gamma by Hyvärinen scores of the errors and of the effects (Sugasawa, Hui and Welsh, section 3.3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Surface
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma import GammaEstimator, GammaSolution, starts
from bayesmix.structured.robust.gamma_objective import GammaBase
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_SCORING_TOLERANCE = 1e-7  # these fits are only compared, and the chosen one is made again
_SINGULAR = 1e14  # a condition number at which an inverse has hardly a digit left


def h_score(values: Floats, covariance: Floats, power: float) -> float:
    """The score of the gamma-divergence's pseudo-model for normal vectors, which are the rows of ``values``."""
    size = len(covariance)
    (sign, logdet) = np.linalg.slogdet(2 * np.pi * covariance)
    if sign <= 0 or np.linalg.cond(covariance) > _SINGULAR:
        return -np.inf  # the limit as a variance vanishes
    precision = np.linalg.inv(covariance)
    slopes = values @ precision
    log_normaliser = -power / (1 + power) * (size * np.log1p(power) + power * logdet) / 2
    weights = np.exp(-power * (np.sum(slopes * values, axis=1) + logdet) / 2 - log_normaliser)
    squares = np.sum(slopes**2, axis=1)
    return float(np.sum(2 * (power * squares - np.trace(precision)) * weights + squares * weights**2))


@dataclass(frozen=True)
class TunedGamma(Estimator[Any]):
    """Its solution belongs to the estimator at the chosen gamma, so refits keep that value."""

    base: GammaBase
    grid: tuple[float, ...]
    standardize: bool
    method = GammaEstimator.method

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GammaSolution:
        plain = MaximumLikelihood("ml").solve(problem)
        states = starts(plain, self.base)
        units = self._units(plain)
        failure = None
        rows: dict[float, dict[str, float]] = {}
        was_sound = False
        for power in self.grid:
            estimator = GammaEstimator(self.base, (power, power))
            try:
                found = (
                    estimator.from_starts(problem, states, tolerance=_SCORING_TOLERANCE)
                    if power
                    else estimator.from_likelihood(plain)
                )
            except FitError as error:
                failure = error
                continue
            # What the least robustness already finds is no accident of a large gamma.
            if not (was_sound and found.doubt and found.doubt.is_likely):
                was_sound = bool(power) and not found.doubt
                rows[power] = self._scores(problem, found.state, power, *units)
        if not rows:
            raise FitError(f"No gamma in the grid gave a fit. {failure}")
        scores = pd.DataFrame.from_dict(rows, "index").reindex(self.grid).rename_axis("gamma")
        largest = float(scores.idxmin().max())
        for_errors = self.base.error_power(float(scores["errors"].idxmin()), largest)
        estimator = GammaEstimator(self.base, (for_errors, largest))
        chosen = estimator.from_starts(problem, states) if largest else estimator.from_likelihood(plain)
        return replace(chosen, scores=scores)

    def _units(self, plain: MixedSolution) -> tuple[float, Floats]:
        """The errors' unit, and the matrix that turns standardised effects into theirs."""
        problem = plain.problem
        if not self.standardize:
            return 1.0, problem.effect_transform
        pilot, weights = self.base.pilot(plain)
        # The resolution keeps the unit finite where maximum likelihood is singular.
        resolutions = problem.resolutions(weights)
        floors = np.ones(problem.structure.size)
        for position, span in enumerate(problem.structure.blocks):
            floors[span] = resolutions[[block.factor == position for block in problem.blocks]].mean()
        root = np.linalg.cholesky(pilot.covariance + np.diag(floors))
        return problem.family.sigma(pilot.parameters), np.linalg.inv(root)

    def _scores(self, problem: Problem, state: State, power: float, unit: float, transform: Floats) -> dict[str, float]:
        """The errors' score, and each factor's."""
        scores = {"errors": self.base.error_score(problem, state, power, unit)}
        by_factor = zip(problem.groups, problem.structure.blocks, problem.structure.split(state.effects), strict=False)
        for factor, span, effects in by_factor:
            own = transform[span, span]
            name = "effects" if len(problem.groups) == 1 else f"effects of {factor.name}"
            scores[name] = h_score(effects @ own.T, own @ state.covariance[span, span] @ own.T, power)
        return scores

    def surface(self, solution: MixedSolution) -> Surface:
        return solution.estimator.surface(solution)
