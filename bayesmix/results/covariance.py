"""The covariance of the coefficients, with the uncertainty of all that is estimated beside them."""

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.optimize.differences import jacobians
from bayesmix.problem.problem import State
from bayesmix.solutions import estimates
from bayesmix.solutions.mixed import MixedSolution

_FLAT = 1e-6  # a curvature, in units of a long step


def coefficient_covariance(solution: MixedSolution) -> Floats:
    """In a linear model, beta is orthogonal to the rest. In any other it is not, so the whole Hessian is inverted."""
    problem, state = solution.problem, solution.state

    def coefficients(state: State) -> Floats:
        return np.array(list(estimates.named_at(problem, state)[0].values()))

    origin, *ends = (
        coefficients(state._replace(fixed=beta)) for beta in np.eye(problem.n_fixed + 1, problem.n_fixed, -1)
    )
    in_beta = np.reshape(ends, (problem.n_fixed, len(origin))) - origin
    given_the_rest = in_beta.T @ solution.fixed_covariance @ in_beta
    is_orthogonal = problem.family.is_location and len(origin) == problem.n_fixed
    if is_orthogonal or problem.refusal("likelihood") or solution.smoothed_by or not len(origin):
        return given_the_rest
    surface = solution.estimator.surface(solution)
    if not (surface.dimension and (states := surface.states)):
        return given_the_rest
    covariance = given_the_rest * surface.profiles_fixed
    if problem.lead.is_exact and surface.profiles_fixed:  # sigma is profiled too, and its formula's intercept with it
        covariance[problem.n_fixed, problem.n_fixed] += 0.5 / problem.rows.counts.sum()

    def sides(shift: Floats) -> tuple[Floats, Floats]:
        gradient, moved = states(shift)
        return gradient, coefficients(moved)

    hessian, movement = jacobians(sides, surface.dimension, 1e-4)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    movement = axes.T @ movement
    # A flat direction counts only for the coefficients that it really moves.
    movement[(curvatures < _FLAT)[:, None] & (np.abs(movement) < 1e-3 * np.linalg.norm(movement, axis=0))] = 0
    return covariance + movement.T / curvatures.clip(1e-12) @ movement
