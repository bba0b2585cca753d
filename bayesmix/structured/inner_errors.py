"""The structured solver's part in the delta method: its search's Hessian, and the errors of beta and the effects."""

from collections.abc import Callable

import numpy as np

from bayesmix.core.sampling_error import InnerSlopes, Neighbours
from bayesmix.core.surface import Surface
from bayesmix.numerics.derivatives.log_density_terms import sparse_matrix
from bayesmix.structured.information import Information
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Booleans, Floats

_STEP = 1e-4  # in the search's coordinates, where 1 is a long step


def neighbouring_states(problem: Problem, state: State, surface: Surface | None, method: str) -> Neighbours[State]:
    if surface is None or surface.states is None:
        nudged = state._replace(covariance=state.covariance * (1 + _STEP), parameters=state.parameters * (1 + _STEP))
        return Neighbours([], np.zeros((0, 0)), _STEP, (nudged,))
    found = Neighbours[State].of(surface.states, surface.dimension, _STEP)
    if not (problem.lead.is_exact and surface.profiles_fixed):
        return found
    # Sigma was profiled out too. It becomes one more axis, along which every SD moves with it.
    hessian = np.pad(found.hessian, (0, 1))
    hessian[-1, -1] = 2 * (problem.rows.counts.sum() - (method == "reml") * problem.n_fixed)
    return Neighbours([*found.pairs, (_scaled(state, np.exp(_STEP)), _scaled(state, np.exp(-_STEP)))], hessian, _STEP)


def _scaled(state: State, factor: float) -> State:
    sigma = np.append(factor, np.ones(len(state.parameters) - 1))
    return state._replace(
        dual=state.dual / factor**2, covariance=state.covariance * factor**2, parameters=state.parameters * sigma
    )


def slopes_of(problem: Problem, state: State, function: Callable[[State], Floats], *, has_effects: bool) -> InnerSlopes:
    """The function is linear in beta and the effects, so long steps are exact, and lose the fewest digits."""
    here = function(state)
    step = problem.spread

    def change(**moved: Floats) -> Floats:
        return np.nan_to_num(function(state._replace(**moved)) - here) / step

    in_beta = [change(fixed=state.fixed + shift) for shift in step * np.eye(problem.n_fixed)]
    in_fixed = np.reshape(in_beta, (problem.n_fixed, len(here))).T
    if not (has_effects and problem.structure.n_effects):
        return InnerSlopes(in_fixed, None)
    shape = len(here), problem.structure.n_effects
    return InnerSlopes(in_fixed, sparse_matrix(lambda shift: change(effects=state.effects + step * shift), shape))


def variances_of(slopes: InnerSlopes, information: Information, fixed_covariance: Floats) -> tuple[Floats, Floats]:
    """Each value's variance with beta as uncertain as ``fixed_covariance`` says, and with beta known."""
    if slopes.effects is None:
        return np.vecdot(slopes.fixed @ fixed_covariance, slopes.fixed), np.zeros(len(slopes.fixed))
    without_beta = information.variances(slopes.effects)
    in_beta = slopes.fixed - slopes.effects @ information.absorbed
    return without_beta + np.vecdot(in_beta @ fixed_covariance, in_beta), without_beta


def is_population_mean(problem: Problem, slopes: InnerSlopes) -> Booleans:
    """Which values move with beta or a smooth, and with no group's effects."""
    has_mean = slopes.fixed.any(axis=1)
    if slopes.effects is None:
        return has_mean
    sizes = abs(slopes.effects)
    return (has_mean | (sizes @ problem.is_smooth > 0)) & (sizes @ ~problem.is_smooth == 0)
