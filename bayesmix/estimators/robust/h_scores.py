"""Choose gamma by Hyvärinen scores of the errors and of the effects (Sugasawa, Hui and Welsh, section 3.3)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.estimators.likelihood import MaximumLikelihood
from bayesmix.estimators.robust.gamma import GammaEstimator, GammaSolution, starts
from bayesmix.messages import FitError
from bayesmix.optimize.reweighting import errors_of, robust_state
from bayesmix.problem.problem import Problem
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.solutions.solution import Surface

_SCORING_TOLERANCE = 1e-7
_GROSS = 25.0  # robust SDs


def h_score(values: Floats, covariance: Floats, power: float) -> float:
    """The score of the gamma-divergence's pseudo-model for normal vectors, which are the rows of ``values``."""
    size, (sign, logdet) = len(covariance), np.linalg.slogdet(2 * np.pi * covariance)
    if sign <= 0 or np.linalg.cond(covariance) > 1e14:
        return -np.inf  # the limit as a variance vanishes
    precision = np.linalg.inv(covariance)
    slopes = values @ precision
    log_normaliser = -power / (1 + power) * (size * np.log1p(power) + power * logdet) / 2
    weights = np.exp(-power * (np.sum(slopes * values, axis=1) + logdet) / 2 - log_normaliser)
    squares = np.sum(slopes**2, axis=1)
    return float(np.sum(2 * (power * squares - np.trace(precision)) * weights + squares * weights**2))


@dataclass(frozen=True)
class TunedGamma:
    """Its solution belongs to the estimator at the chosen gamma, so refits keep that value."""

    grid: tuple[float, ...]
    standardize: bool
    method = GammaEstimator.method

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GammaSolution:
        plain = MaximumLikelihood("ml").solve(problem)
        states, (sigma, transform), rows, failure = starts(plain), self._units(_without_gross_outliers(plain)), {}, None
        for power in self.grid:
            estimator = GammaEstimator((power, power))
            try:
                found = estimator.from_starts(problem, states, tolerance=_SCORING_TOLERANCE) if power else plain
            except FitError as error:
                failure = error
                continue
            state = found.state
            rows[power] = {
                "errors": h_score(
                    errors_of(problem, state)[:, None] / sigma, state.parameters[None] ** 2 / sigma**2, power
                )
            }
            for effects in problem.structure.split(state.effects):
                rows[power]["effects"] = h_score(
                    effects @ transform.T, transform @ state.covariance @ transform.T, power
                )
        if not rows:
            raise FitError(f"No gamma in the grid gave a fit. {failure}")
        scores = pd.DataFrame.from_dict(rows, "index").reindex(self.grid).rename_axis("gamma")
        chosen = float(scores.idxmin().max())
        estimator = GammaEstimator((chosen, chosen))
        return replace(
            estimator.from_starts(problem, states) if chosen else estimator.from_likelihood(plain), scores=scores
        )

    def _units(self, plain: MixedSolution) -> tuple[float, Floats]:
        """The errors' unit, and the matrix that turns standardised effects into theirs."""
        problem, (sigma,) = plain.problem, plain.state.parameters
        if not self.standardize or not problem.blocks:
            return (sigma if self.standardize else 1.0), problem.effect_transform
        # The resolution keeps the unit finite where maximum likelihood is singular.
        resolution = problem.resolutions(problem.rows.precision / sigma**2).mean()
        return sigma, np.linalg.inv(
            np.linalg.cholesky(plain.state.covariance + resolution * np.eye(problem.structure.size))
        )

    def surface(self, solution: MixedSolution) -> Surface:
        return solution.estimator.surface(solution)


def _without_gross_outliers(plain: MixedSolution) -> MixedSolution:
    """The pilot for the units. One missing-value code would set them otherwise, and no score could see the rest."""
    problem = plain.problem
    try:
        state = robust_state(problem)
        is_kept = np.abs(errors_of(problem, state)) < _GROSS * state.parameters[0]
        for factor, lengths in zip(problem.groups, problem.lengths(state), strict=True):
            is_kept &= (lengths < _GROSS**2)[factor.codes]
        return plain if is_kept.all() else plain.estimator.solve(problem.with_counts(1.0 * is_kept))
    except (FitError, np.linalg.LinAlgError):
        return plain
