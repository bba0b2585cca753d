"""Choose gamma by Hyvärinen scores of the errors and of the effects (Sugasawa, Hui and Welsh, section 3.3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Surface
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma import GammaEstimator, GammaSolution, starts
from bayesmix.structured.robust.gamma_rows import gamma_score, once, row_terms
from bayesmix.structured.search.reweighting import errors_of, robust_state
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_SCORING_TOLERANCE = 1e-7
_PRICE = 0.05  # for each row, where a gross outlier costs about 0.5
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


def neighbour_score(problem: Problem, state: State, power: float) -> float:
    """Its counterpart for a discrete response: Hyvärinen's (2007) ratio matching, which needs no normaliser either.

    It is the squared chance that the pseudo-model gives to each neighbour of the response, against the response.
    A large gamma can gain by fitting a level's zeros alone and calling its other rows outliers, so gamma has a price.
    """
    rows, logp = once(problem.rows), problem.kernel.logp
    own, score = row_terms(problem, state, power).values, _PRICE * power**2 * problem.rows.counts.sum()
    normaliser = logp(state.predictor, rows, state.parameters) - own
    if power:  # weights average one, as a normal pseudo-model's do in units of sigma
        shift = gamma_score(own, problem.rows.counts, power)[0] / problem.rows.counts.sum()
        own, normaliser = own - shift, normaliser + shift
    for step in (-1, 1):
        other = logp(state.predictor, rows._replace(response=rows.response + step), state.parameters) - normaliser
        gaps = (np.exp(power * other) - np.exp(power * own)) / power if power else other - own
        score += problem.rows.counts @ np.where(np.isfinite(other), special.expit(gaps) ** 2, 0)
    return float(score)


@dataclass(frozen=True)
class TunedGamma(Estimator[Any]):
    """Its solution belongs to the estimator at the chosen gamma, so refits keep that value."""

    grid: tuple[float, ...]
    standardize: bool
    method = GammaEstimator.method

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GammaSolution:
        plain = MaximumLikelihood("ml").solve(problem)
        states, units, failure = starts(plain), self._units(_without_gross_outliers(plain)), None
        rows: dict[float, dict[str, float]] = {}
        was_sound = False
        for power in self.grid:
            estimator = GammaEstimator((power, power))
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
                rows[power] = _scores(problem, found.state, power, *units)
        if not rows:
            raise FitError(f"No gamma in the grid gave a fit. {failure}")
        scores = pd.DataFrame.from_dict(rows, "index").reindex(self.grid).rename_axis("gamma")
        chosen = float(scores.idxmin().max())
        # For the same reason as that price, a discrete response's rows take no more than they ask for.
        estimator = GammaEstimator((chosen if problem.family.is_location else float(scores["errors"].idxmin()), chosen))
        return replace(
            estimator.from_starts(problem, states) if chosen else estimator.from_likelihood(plain), scores=scores
        )

    def _units(self, plain: MixedSolution) -> tuple[float, Floats]:
        """The errors' unit, and the matrix that turns standardised effects into theirs."""
        problem, sigma = plain.problem, plain.problem.family.sigma(plain.state.parameters)
        if not self.standardize:
            return 1.0, problem.effect_transform
        # The resolution keeps the unit finite where maximum likelihood is singular.
        weights = problem.rows.precision / sigma**2 if problem.family.is_location else plain.curvature.rows
        resolutions, floors = problem.resolutions(weights), np.ones(problem.structure.size)
        for position, span in enumerate(problem.structure.blocks):
            floors[span] = resolutions[[block.factor == position for block in problem.blocks]].mean()
        return sigma, np.linalg.inv(np.linalg.cholesky(plain.state.covariance + np.diag(floors)))

    def surface(self, solution: MixedSolution) -> Surface:
        return solution.estimator.surface(solution)


def _scores(problem: Problem, state: State, power: float, sigma: float, transform: Floats) -> dict[str, float]:
    """The errors' score, and each factor's."""
    if problem.family.is_location:
        errors = h_score(errors_of(problem, state)[:, None] / sigma, state.parameters[None] ** 2 / sigma**2, power)
    else:
        errors = neighbour_score(problem, state, power)
    scores, structure = {"errors": errors}, problem.structure
    for factor, span, effects in zip(problem.groups, structure.blocks, structure.split(state.effects), strict=False):
        own, name = transform[span, span], "effects" if len(problem.groups) == 1 else f"effects of {factor.name}"
        scores[name] = h_score(effects @ own.T, own @ state.covariance[span, span] @ own.T, power)
    return scores


def _without_gross_outliers(plain: MixedSolution) -> MixedSolution:
    """The pilot for the units. One missing-value code would set them otherwise, and no score could see the rest."""
    problem = plain.problem
    if not problem.family.is_location:
        return plain
    try:
        state = robust_state(problem)
        is_kept = np.abs(errors_of(problem, state)) < _GROSS * state.parameters[0]
        for factor, lengths in zip(problem.groups, problem.lengths(state), strict=False):
            is_kept &= (lengths < _GROSS**2)[factor.codes]
        return plain if is_kept.all() else plain.estimator.solve(problem.with_counts(1.0 * is_kept))
    except (FitError, np.linalg.LinAlgError):
        return plain
