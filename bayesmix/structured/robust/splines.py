"""Penalised S-splines with robust GCV, and M-splines with robust CV (Tharmaratnam, 2011, chapter 2)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesmix.core.solution import Assessed
from bayesmix.core.surface import Surface
from bayesmix.numerics.minimizer import Record
from bayesmix.structured.estimators.smoothing import best_smoothing, smoothing_score
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.fast_s import Scale
from bayesmix.structured.robust.losses import Loss
from bayesmix.structured.robust.s_stage import losses_of, scale_function
from bayesmix.structured.robust.solution import LossEstimator, ScaleSolution, Weighting, normal_loglik
from bayesmix.structured.robust.starts import starts
from bayesmix.structured.robust.steady_scale import ERRATIC, breakdown_flags, collapse_flags, steady_state
from bayesmix.structured.search.reweighting import errors_of, reweighted
from bayesmix.structured.solution import NOT_BY_LIKELIHOOD, MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, NotAvailable, wherever

_CHOICES = 6  # of the smoothing, each followed by reweighting at that smoothing
_MOST_REWEIGHTINGS = 400
_INLIER = 3.5  # sigmas
_SAME_SMOOTHING = 0.01  # relative
_ROUGH_TOLERANCE = 1e-3  # in sigmas, while the smoothing is still to change
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class SplineSolution(ScaleSolution):
    """An MM-spline has the steady scale. The others have their own, which are checked against it."""

    @property
    def flags(self) -> tuple[str, ...]:
        if not self.family.breakdown:
            return breakdown_flags(self)
        return () if self.family.efficiency else collapse_flags(self, "the default smoothing")

    @property
    def assessed(self) -> Assessed:
        is_minimised = not (self.family.efficiency or self.is_quadratic)
        return Assessed(self, wherever({ERRATIC: is_minimised}))


@dataclass(frozen=True)
class RobustSpline(LossEstimator):
    """``criterion`` chooses the smoothing, and is "gcv" or "cv"."""

    criterion: str

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> ScaleSolution:
        family = self.family
        (first, last) = losses_of(family)
        try:
            if first and family.efficiency:
                start = steady_state(problem, family)
                return self._iterate(problem, start, last, lambda *_: start.parameters[0])
            scale = scale_function(problem, family)
            states = [warm.state] if warm and hold_zeros else starts(problem, family)
            fits = [self._iterate(problem, state, last, scale) for state in states]
            return min(
                fits, key=lambda fit: np.log(fit.state.parameters[0]) + 2 * sum(fit.df_by_block()) / problem.n_rows
            )
        except np.linalg.LinAlgError:
            raise FitError("The rows that keep any weight do not determine the curve. Use fewer knots.") from None

    def _iterate(self, problem: Problem, state: State, loss: Loss, scale_of: Scale) -> ScaleSolution:
        """Choose the smoothing and reweight, in turns."""
        previous = None
        for _ in range(_CHOICES):
            state = _choose(problem, _rescaled(problem, state, scale_of), loss, self.criterion)
            relative = state.covariance.diagonal() / state.parameters[0] ** 2
            is_last = previous is not None and np.allclose(relative, previous, rtol=_SAME_SMOOTHING, atol=0)
            state, _ = _reweight(problem, state, loss, scale_of, _ROUGH_TOLERANCE)
            if is_last:
                break
            previous = relative
        state, converged = _reweight(problem, state, loss, scale_of, _TOLERANCE)
        standardized = errors_of(problem, state) / state.parameters[0]
        weights = loss.weights(standardized)
        ranks = [int(block.read(state.covariance).any()) for block in problem.blocks]
        record = Record(converged, 0, 0, 0.0)
        solution = SplineSolution(
            problem, self, state, np.nan, ranks, record, None, weighting=Weighting(weights, weights)
        )
        errors = standardized if solution.is_quadratic else _likely_errors(standardized, solution.leverages().sum())
        slopes, bends = loss(errors, "r", "rr")
        # Scaling the weights and the penalty alike leaves the fit, and gives the bands the estimator's variance.
        factor = bends.mean() ** 2 / np.mean(slopes**2) / weights.mean()
        state = state._replace(covariance=state.covariance / factor, dual=state.dual * factor)
        # With this, a sandwich agrees with those bands where the model holds.
        slope_factor = np.sqrt(factor * weights.mean() / np.mean((weights * standardized) ** 2))
        return replace(
            solution,
            state=state,
            weighting=Weighting(weights, weights * factor, slope_factor=slope_factor),
            loglik=normal_loglik(problem, state),
            smoothed_by=f"robust {self.criterion.upper()}",
        )

    def surface(self, solution: MixedSolution) -> Surface:
        raise NotAvailable(NOT_BY_LIKELIHOOD)


def _likely_errors(standardized: Floats, df: float) -> Floats:
    """The outliers, and normal scores for the rest: an S fit's residuals crowd at zero, which flatters it."""
    is_inlier = np.abs(standardized) < _INLIER
    n_inliers = np.count_nonzero(is_inlier)
    spread = np.sqrt(np.sum(standardized[is_inlier] ** 2) / max(n_inliers - df, 1))
    return np.append(spread * special.ndtri((np.arange(n_inliers) + 0.5) / n_inliers), standardized[~is_inlier])


def _rescaled(problem: Problem, state: State, scale_of: Scale) -> State:
    """Update sigma, keeping the penalty's weight."""
    ratio = scale_of(errors_of(problem, state), state.parameters[0]) / state.parameters[0]
    return state._replace(parameters=state.parameters * ratio, covariance=state.covariance * ratio**2)


def _choose(problem: Problem, state: State, loss: Loss, criterion: str) -> State:
    """Robust GCV is that of the weighted rows (2.18). Robust CV is that of Cox's (1983) pseudo-data."""
    standardized = errors_of(problem, state) / state.parameters[0]
    precisions = problem.rows.precision / state.parameters[0] ** 2
    weights = loss.weights(standardized)
    residuals = problem.rows.response - state.predictor
    curve = problem.structure.matrix @ state.effects
    if criterion == "gcv":
        score = smoothing_score("gcv", problem, int(np.count_nonzero(weights)))
        return state._replace(covariance=best_smoothing(problem, state, weights * precisions, curve + residuals, score))
    bend = loss(standardized, "rr")[0].mean()
    covariance = best_smoothing(problem, state, precisions, curve + weights * residuals / bend, None)
    return state._replace(covariance=covariance / bend)


def _reweight(problem: Problem, state: State, loss: Loss, scale_of: Scale, tolerance: float) -> tuple[State, bool]:
    for _ in range(_MOST_REWEIGHTINGS):
        state, before = _rescaled(problem, state, scale_of), errors_of(problem, state)
        state = reweighted(problem, state, loss.weights(before / state.parameters[0]), None)
        if np.abs(errors_of(problem, state) - before).max() < tolerance * state.parameters[0]:
            return state, True
    return state, False
