"""M, S and MM estimates of a regression (Tharmaratnam, 2011, chapter 3)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmix.core.solution import Assessed, RobustScore
from bayesmix.core.surface import Probe, Surface
from bayesmix.numerics.minimizer import Record
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.fast_s import descend
from bayesmix.structured.robust.robust_aic import robust_score
from bayesmix.structured.robust.s_stage import losses_of, s_regression, scale_function
from bayesmix.structured.robust.smooth_s import mixed_estimator
from bayesmix.structured.robust.solution import (
    UNDETERMINED,
    LossEstimator,
    ScaleSolution,
    Weighting,
    cluster_sandwich,
    normal_loglik,
    regression_arrays,
)
from bayesmix.structured.robust.steady_scale import breakdown_flags
from bayesmix.structured.search.reweighting import errors_of
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_AS_MIXED = "An S-regression is refitted for this criterion as S splines and mixed models are, to share their scale."


@dataclass(frozen=True, eq=False)
class RegressionSolution(ScaleSolution):
    """A regression's rows are independent, which gives it sandwich errors and the robust versions of the AIC.

    ``position`` has the S stage's coefficients, or for an M-estimate its own.
    """

    @property
    def flags(self) -> tuple[str, ...]:
        return () if self.family.breakdown else breakdown_flags(self)

    @cached_property
    def assessed(self) -> Assessed:
        """An S-regression is scored as a mixed model with no effects, so that it compares with those that have some."""
        if self.family.efficiency or self.is_quadratic:
            return Assessed(self)
        try:
            mixed = mixed_estimator(self.family).solve(self.problem)
            mixed.check_converged()
        except FitError:  # it keeps its own scale, whose name sets it apart
            return Assessed(self)
        return Assessed(mixed, mixed.flags, (_AS_MIXED,))

    def _fixed_covariance_from_data(self) -> Floats:
        return cluster_sandwich(self)

    def robust_score(self, kind: str, sigma: float | None) -> RobustScore:
        return robust_score(self, self.first_residuals, kind, sigma)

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
                scale = scale_function(problem, family)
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
        movement = problem.fixed @ -(covariance @ ((weights * residuals) @ problem.fixed))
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
