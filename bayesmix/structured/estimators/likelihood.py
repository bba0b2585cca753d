"""Maximum likelihood, in its three forms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Probe, Surface
from bayesmix.numerics.flat_tops import CONVEX, TRIAL_EFFECTS
from bayesmix.numerics.minimizer import TOLERANCE, Infeasible
from bayesmix.numerics.profile_limits import ProfileSpace
from bayesmix.structured.problem import Problem
from bayesmix.structured.profile import likelihood_space
from bayesmix.structured.search.boundary import Position, search
from bayesmix.structured.search.covariance_coordinates import TangentCoordinates
from bayesmix.structured.search.flatness import flat_unknowns, is_hidden
from bayesmix.structured.search.objective import Evaluation, Objective
from bayesmix.structured.search.rival_optima import optima
from bayesmix.structured.separation import separation
from bayesmix.structured.solution import MixedSolution, Rival
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

Found = TypeVar("Found")
_SIMULATION_TOLERANCE = 1e-6  # about 0.001 standard errors


def probe_of(problem: Problem, found: Evaluation, gradient: Floats) -> Probe:
    """In a location family, raising a response is lowering its offset."""
    state = found.state()
    pull = found.offset_gradient
    if pull is None:
        pull = (state.predictor - problem.rows.response) * found.weights / state.parameters[0] ** 2
    return Probe(gradient, state.predictor, pull)


def likelihood_surface(
    problem: Problem, evaluate: Callable[[Floats], tuple[Evaluation, Floats]], dimension: int, profiles_fixed: bool
) -> Surface:
    """From a function that gives the evaluation at a shift, and the gradient in it."""

    def states(shift: Floats) -> tuple[Floats, State]:
        found, gradient = evaluate(shift)
        return gradient, found.state()

    return Surface(lambda shift: probe_of(problem, *evaluate(shift)), dimension, profiles_fixed, states=states)


def surface_of(objective: Objective, tangent: TangentCoordinates, others: Floats, units: Floats) -> Surface:
    """The objective around its minimum, where its other unknowns are ``others``."""

    def evaluate(shift: Floats) -> tuple[Evaluation, Floats]:
        found = objective(tangent.covariance(shift), others + units * shift[tangent.dimension :])
        return found, np.append(tangent.gradient(shift, found.covariance_gradient), found.gradient * units)

    surface = likelihood_surface(objective.problem, evaluate, tangent.dimension + len(others), objective.profiles_fixed)
    return surface._replace(is_closed_form=objective.profiles_scale and not objective.problem.structure.probes)


def surface_at(objective: Objective, position: Position, ranks: list[int]) -> Surface:
    """The same around the place where a search ended."""
    covariance, others = position.unknowns
    tangent = TangentCoordinates(objective.problem.blocks, covariance, ranks, position.resolutions)
    return surface_of(objective, tangent, others, position.coordinates.units)


def may_avoid_modes(problem: Problem, *, is_warm: bool = False) -> bool:
    """Whether a failure may be that of Laplace's method, on effects that have several modes."""
    if problem.avoids_modes or problem.lead.has_rival_modes:
        return not (problem.avoids_modes or is_warm)
    if not problem.groups or problem.lead.is_exact:
        return False
    start = problem.family.start(problem)
    shifted = (start._replace(predictor=start.predictor + shift * problem.spread) for shift in TRIAL_EFFECTS)
    return any((problem.derivatives(state, "ee")[0] > CONVEX / problem.spread**2).any() for state in shifted)


def past_modes(solve: Callable[[Problem], Found], problem: Problem, has_converged: Callable[[Found], bool]) -> Found:
    """Solve, and if Laplace's method may have failed, solve again without it."""
    try:
        found = solve(problem)
    except FitError:
        if not may_avoid_modes(problem):
            raise
    else:
        if has_converged(found) or not may_avoid_modes(problem):
            return found
    return solve(replace(problem, avoids_modes=True))


@dataclass(frozen=True)
class MaximumLikelihood(Estimator[MixedSolution]):
    """``method`` is "ml", "reml" or "joint"."""

    method: str
    n_nodes: int | None = None
    tolerance: float = TOLERANCE
    takes_probes = True

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> MixedSolution:
        objective = problem.lead.objective(problem, warm.state if warm else None, self.method, self.n_nodes)
        try:
            first = search(objective, warm.position if warm else None, hold_zeros=hold_zeros, tolerance=self.tolerance)
        except Infeasible as error:
            if may_avoid_modes(problem, is_warm=warm is not None):
                return self.solve(replace(problem, avoids_modes=True))
            raise FitError(separation(problem) or f"The fit failed: {error}") from error
        if not first.record.converged and may_avoid_modes(problem, is_warm=warm is not None):
            return self.solve(replace(problem, avoids_modes=True))
        (position, found, record), *others = [first] if warm else optima(objective, first)
        state = found.state()
        rivals = tuple(Rival(o.evaluation.loglik(), o.evaluation.state()) for o in others)
        problem.family.check_estimate(problem, state, warm.state if warm else None)
        ranks = position.coordinates.ranks
        return problem.lead.solution_type(problem, self, state, found.loglik(), ranks, record, position, rivals=rivals)

    def undetermined(self, solution: MixedSolution) -> tuple[list[int], list[str]]:
        problem = solution.problem
        objective = problem.lead.objective(problem, solution.state, self.method, self.n_nodes)
        flat, parameters = flat_unknowns(objective, solution.position)
        blocks = [place for place, block in enumerate(problem.blocks) if place in flat or is_hidden(problem, block)]
        return blocks, [list(problem.parameters)[parameter] for parameter in parameters]

    def surface(self, solution: MixedSolution) -> Surface:
        objective = solution.problem.lead.objective(solution.problem, solution.state, self.method, self.n_nodes)
        return surface_at(objective, solution.position, solution.ranks)

    def profile_space(self, solution: MixedSolution) -> ProfileSpace:
        unrestricted = solution if self.method == "ml" else MaximumLikelihood("ml").solve(solution.problem)
        return likelihood_space(unrestricted, self.n_nodes)

    def for_simulation(self) -> "MaximumLikelihood":
        return replace(self, tolerance=_SIMULATION_TOLERANCE)
