"""Maximum likelihood, in its three forms."""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.boundary import search
from bayesmix.fitting.charts import TangentChart
from bayesmix.fitting.clusterwise import MultivariateT, MultivariateTSolution
from bayesmix.fitting.correlated import Correlated, CorrelatedProfile, CorrelatedSolution
from bayesmix.fitting.gaussian import GaussianIntegral
from bayesmix.fitting.integrated import Integrated
from bayesmix.fitting.laplace import Laplace
from bayesmix.fitting.objective import Evaluation, Objective
from bayesmix.fitting.optimizer import TOLERANCE, Infeasible
from bayesmix.fitting.problem import Problem, State
from bayesmix.fitting.profile import EXACT_FIT, GaussianProfile
from bayesmix.fitting.quadrature import Quadrature
from bayesmix.fitting.reweighting import check_scale
from bayesmix.fitting.separation import separation
from bayesmix.fitting.solution import Probe, Solution, Surface
from bayesmix.messages import FitError


def integrated(problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
    """The likelihood of beta and the parameters, with the effects integrated out."""
    if problem.errors:
        return Correlated(problem, guess)
    if problem.is_linear_normal:
        return GaussianIntegral(problem, guess)
    if problem.family.shares_precision:  # it has a closed form, so every quadrature rule is exact
        return MultivariateT(problem, guess)
    # Level by level, a density that is not concave can be searched for its highest mode.
    is_by_level = (
        n_nodes
        or problem.effects
        or (problem.family.is_robust and len(problem.groups) == 1 and not problem.has_smooths)
    )
    return Quadrature(problem, guess, n_nodes or 1) if is_by_level else Laplace(problem, guess)


def solution_type(problem: Problem) -> type[Solution]:
    if problem.errors:
        return CorrelatedSolution
    return MultivariateTSolution if problem.family.shares_precision else Solution


def probe_of(problem: Problem, found: Evaluation, gradient: Floats) -> Probe:
    """In a location family, raising a response is lowering its offset."""
    state, pull = found.state(), found.offset_gradient
    return Probe(gradient, state.predictor, problem.derivatives(state, "y")[0] if pull is None else pull)


@dataclass(frozen=True)
class MaximumLikelihood:
    """``method`` is "ml", "reml" or "joint"."""

    method: str
    n_nodes: int | None = None
    tolerance: float = TOLERANCE

    def objective(self, problem: Problem, guess: State | None) -> Objective:
        if problem.is_linear_normal:  # where every quadrature rule is exact
            return (CorrelatedProfile if problem.errors else GaussianProfile)(problem, restricted=self.method == "reml")
        if self.method == "ml":
            return integrated(problem, guess, self.n_nodes)
        return Laplace(problem, guess, joint=True, restricted=self.method == "reml")

    def solve(self, problem: Problem, warm: Solution | None = None, *, hold_zeros: bool = False) -> Solution:
        objective = self.objective(problem, warm.state if warm else None)
        try:
            position, found, record = search(
                objective, warm.position if warm else None, hold_zeros=hold_zeros, tolerance=self.tolerance
            )
        except Infeasible as error:
            raise FitError(separation(problem) or f"The fit failed: {error}") from error
        state = found.state()
        if (
            problem.family.is_normal
            and not (warm and state.parameters[0] > warm.state.parameters[0] / 10)
            and _is_exact(problem, state)
        ):
            raise FitError(EXACT_FIT)
        if problem.family.is_robust and problem.family.is_density:
            check_scale(problem, state, "A larger nu avoids this.")
        return solution_type(problem)(problem, self, state, -float(found.value), position.chart.ranks, record, position)

    def surface(self, solution: Solution) -> Surface:
        problem, (chart, point, _, resolutions) = solution.problem, solution.position
        objective = self.objective(problem, solution.state)
        covariance, others = chart.covariance(point), chart.others(point)
        tangent = TangentChart(problem.blocks, covariance, solution.ranks, resolutions)

        def probe(shift: Floats) -> Probe:
            found = objective(tangent.covariance(shift), others + chart.units * shift[tangent.dimension :])
            in_covariance = tangent.gradient(shift, found.covariance_gradient)
            return probe_of(problem, found, np.append(in_covariance, found.gradient * chart.units))

        profiles_fixed = problem.is_linear_normal or self.method != "ml"
        return Surface(probe, tangent.dimension + len(others), profiles_fixed)


def _is_exact(problem: Problem, state: State) -> bool:
    """Whether sigma is nothing beside the spread of the least-squares residuals."""
    if problem.errors and problem.errors.component.stratum:  # sigma is only the first stratum's
        return False
    response, precision = problem.rows.response - problem.offset, problem.rows.precision
    if state.parameters[0] > 2e-6 * np.abs(response).max() * np.sqrt(precision.max()):  # a cheap bound on that spread
        return False
    is_used = problem.rows.counts > 0
    response, fixed = response[is_used], problem.fixed[is_used]
    residuals = response - fixed @ np.linalg.solve(fixed.T @ fixed, response @ fixed)
    return bool(state.parameters[0] < 2e-6 * np.sqrt(np.mean(residuals**2 * precision[is_used])))
