"""M, S and MM estimates of a regression (Tharmaratnam, 2011, chapter 3)."""

import contextlib
from dataclasses import dataclass

import numpy as np

from bayesmix.core.solution import RobustScore
from bayesmix.core.surface import Probe, Surface
from bayesmix.numerics.minimizer import Record
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.fast_s import ROUGH_TOLERANCE, TOLERANCE, Scale, descend, s_candidates
from bayesmix.structured.robust.losses import Loss, for_breakdown, for_efficiency
from bayesmix.structured.robust.robust_aic import robust_score
from bayesmix.structured.robust.solution import (
    UNDETERMINED,
    LossEstimator,
    LossSettings,
    ScaleSolution,
    Weighting,
    cluster_sandwich,
    normal_loglik,
    regression_arrays,
)
from bayesmix.structured.search.reweighting import COLLAPSE, errors_of
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

HALF_EXACT = f"{COLLAPSE} Half the rows, or more, are fitted exactly."
_NO_SCALE = 1e-9  # of the response's spread


def losses_of(family: LossSettings) -> tuple[Loss | None, Loss]:
    """The loss of the S stage, if there is one, and that of the final estimate."""
    # In one dimension the translated biweight has no translation.
    first = (
        for_breakdown(family.loss.replace("translated_biweight", "bisquare"), family.breakdown)
        if family.breakdown
        else None
    )
    last = for_efficiency(family.loss, family.efficiency) if family.efficiency else first
    assert last is not None
    return first, last


def scale_function(problem: Problem, loss: Loss | None, is_quadratic: bool) -> Scale:
    """The S stage's scale, with n - p terms as in robustbase; without one, the median's."""
    floor = _NO_SCALE * problem.spread * np.sqrt(problem.rows.precision.min())

    def scale(residuals: Floats, guess: float | None) -> float:
        if is_quadratic:
            found = np.sqrt(np.mean(residuals**2))
        else:
            found = (
                loss.scale(residuals, problem.n_fixed, guess and np.array(guess)) if loss else robust_scale(residuals)
            )
        if not found > floor:
            raise FitError(HALF_EXACT)
        return float(found)

    return scale


def s_regression(
    problem: Problem, family: LossSettings, start: Floats | None = None, tolerance: float = TOLERANCE
) -> tuple[Floats, float, bool]:
    """The coefficients with the smallest scale, from a start or else from the search."""
    (x, y, origin) = regression_arrays(problem)
    loss = losses_of(family)[0]
    assert loss is not None
    scale = scale_function(problem, loss, family.loss == "quadratic")
    if start is None:
        candidates = s_candidates(x, y, loss, family.n_starts, family.random_seed) if problem.n_fixed else origin[None]
        rough = []
        for candidate in candidates:
            with contextlib.suppress(np.linalg.LinAlgError):
                rough.append(descend(x, y, candidate, loss, scale, ROUGH_TOLERANCE))
        if not rough:
            raise np.linalg.LinAlgError
        start = origin + min(rough, key=lambda found: found[1])[0]
    coefficients, sigma, converged = descend(x, y, start - origin, loss, scale, tolerance)
    return origin + coefficients, sigma, converged


@dataclass(frozen=True, eq=False)
class RegressionSolution(ScaleSolution):
    """A regression's rows are independent, which gives it sandwich errors and the robust versions of the AIC.

    ``position`` has the S stage's coefficients, or for an M-estimate its own.
    """

    def _fixed_covariance_from_data(self) -> Floats:
        return cluster_sandwich(self)

    def robust_score(self, kind: str, sigma: float | None) -> RobustScore:
        return robust_score(self, losses_of(self.family), self.first_residuals, kind, sigma)

    @property
    def first_residuals(self) -> Floats:
        """The standardised residuals that gave the scale."""
        problem = self.problem
        residuals = problem.rows.response - problem.offset - problem.fixed @ self.position
        return residuals * np.sqrt(problem.rows.precision) / self.state.parameters[0]


class RobustRegression(LossEstimator):
    def solve(
        self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False
    ) -> RegressionSolution:
        family = self.family
        (x, y, origin) = regression_arrays(problem)
        (first, last) = losses_of(self.family)
        # A resample has other minima than the data, so only a nudge may start from the data's.
        start = warm.position if warm and hold_zeros else None
        try:
            if first:
                position, sigma, converged = s_regression(problem, family, start)
                fixed = position
                if family.efficiency:
                    moved, _, settled = descend(x, y, position - origin, last, lambda *_: sigma)
                    fixed = origin + moved
                    converged = converged and settled
            else:
                scale = scale_function(problem, None, family.loss == "quadratic")
                moved, sigma, converged = descend(
                    x, y, np.linalg.lstsq(x, y)[0] if start is None else start - origin, last, scale
                )
                fixed = position = origin + moved
        except np.linalg.LinAlgError:
            raise FitError(f"{UNDETERMINED} MEstimator() keeps all.") from None
        none = np.zeros(0)
        state = State(fixed, none, none, np.zeros((0, 0)), np.array([sigma]), problem.predictor(fixed, none))
        standardized = errors_of(problem, state) / sigma
        weighting = Weighting(last.weights(standardized), last(standardized, "rr")[0])
        loglik = normal_loglik(problem, state)
        record = Record(converged, 0, 0, 0.0)
        return RegressionSolution(problem, self, state, loglik, [], record, position, weighting=weighting)

    def surface(self, solution: RegressionSolution) -> Surface:
        """The one parameter is log sigma. Its equation is linearised here, since it is not an objective's gradient."""
        problem = solution.problem
        first, _ = losses_of(self.family)
        sigma = solution.state.parameters[0]
        residuals = problem.rows.response - solution.state.predictor
        weights = solution.curvature.rows
        covariance = solution.information.system.fixed_covariance
        standardized = solution.first_residuals
        movement = -problem.fixed @ (covariance @ (problem.fixed.T @ (weights * residuals)))
        if first:
            (slopes,) = first(standardized, "r")
            pull = slopes / (slopes @ standardized) * np.sqrt(problem.rows.precision) / sigma
        else:  # the median's one or two rows, whose residuals follow the fit
            middle = np.argsort(np.abs(standardized))[[(problem.n_rows - 1) // 2, problem.n_rows // 2]]
            direct = np.bincount(middle, standardized[middle] / residuals[middle], problem.n_rows) * np.sign(residuals)
            direct /= np.abs(standardized[middle]).sum()
            pull = (direct - weights * (problem.fixed @ (covariance @ (direct @ problem.fixed)))) / (
                1 + direct @ movement
            )
        return Surface(lambda shift: Probe(shift, shift * movement, shift * pull), 1)
