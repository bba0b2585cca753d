"""Maximum likelihood, in its three forms."""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.boundary import search
from bayesmix.fitting.charts import TangentChart
from bayesmix.fitting.laplace import Laplace
from bayesmix.fitting.objective import Objective
from bayesmix.fitting.optimizer import Infeasible
from bayesmix.fitting.problem import Problem, State
from bayesmix.fitting.profile import EXACT_FIT, GaussianProfile
from bayesmix.fitting.quadrature import Quadrature
from bayesmix.fitting.separation import separation
from bayesmix.fitting.solution import Solution, Surface
from bayesmix.messages import FitError


def integrated(problem: Problem, guess: State | None, n_nodes: int | None) -> Laplace:
    """The likelihood of beta and the parameters, with the effects integrated out."""
    return Quadrature(problem, guess, n_nodes) if n_nodes else Laplace(problem, guess)


@dataclass(frozen=True)
class MaximumLikelihood:
    """``method`` is "ml", "reml" or "joint"."""

    method: str
    n_nodes: int | None = None

    def _objective(self, problem: Problem, guess: State | None) -> Objective:
        if problem.family.is_linear_normal:  # where every quadrature rule is exact
            return GaussianProfile(problem, restricted=self.method == "reml")
        if self.method == "ml":
            return integrated(problem, guess, self.n_nodes)
        return Laplace(problem, guess, joint=True, restricted=self.method == "reml")

    def solve(self, problem: Problem, warm: Solution | None = None, *, hold_zeros: bool = False) -> Solution:
        objective = self._objective(problem, warm.state if warm else None)
        try:
            position, found, _, record = search(objective, warm.position if warm else None, hold_zeros=hold_zeros)
        except Infeasible as error:
            raise FitError(separation(problem) or f"The fit failed: {error}") from error
        state = found.state()
        if problem.family.is_normal and state.parameters[0] < 2e-6 * _least_squares_sd(problem):
            raise FitError(EXACT_FIT)
        return Solution(problem, self, state, -float(found.value), position.chart.ranks, record, position)

    def surface(self, solution: Solution) -> Surface:
        problem, (chart, point, _) = solution.problem, solution.position
        objective = self._objective(problem, solution.state)
        covariance, others = chart.covariance(point), chart.others(point)
        # The profiled objective's covariance is in units of sigma squared.
        weights = solution.weights * (solution.state.parameters[0] ** 2 if problem.family.is_linear_normal else 1)
        tangent = TangentChart(problem.blocks, covariance, solution.ranks, problem.resolutions(weights))

        def probe(shift: Floats) -> tuple[Floats, State]:
            found = objective(tangent.covariance(shift), others + chart.units * shift[tangent.dimension :])
            in_covariance = tangent.gradient(shift, found.covariance_gradient)
            return np.append(in_covariance, found.gradient * chart.units), found.state()

        profiles_fixed = problem.family.is_linear_normal or self.method != "ml"
        return Surface(probe, tangent.dimension + len(others), profiles_fixed)


def _least_squares_sd(problem: Problem) -> float:
    response = problem.rows.response - problem.offset
    residuals = response - problem.fixed @ (response @ problem.fixed) / problem.n_rows
    return float(np.sqrt(residuals**2 @ problem.rows.precision / problem.n_rows))
