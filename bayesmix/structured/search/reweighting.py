"""Weighted least squares for a mixed model, and a start that outliers have not pulled."""

import numpy as np

from bayesmix.numerics.linalg.wide import system_of
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.information import LEAST_LEVEL_WEIGHT
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

COLLAPSE = "The error scale collapsed to zero: the fit runs through some of the rows, and ignores the rest."
_ROUNDS = 12  # a start need not converge
_NU = 4  # of the t whose weights the start uses
_DF_PER_COEFFICIENT = 0.7  # a guess at what a shrunken effect uses up
_LEAST_DF = 0.3  # the share of the rows' df that is taken to remain, however many effects there are
_ROUNDING = 1e-12  # of the largest response
# Sigma has collapsed if it is below either of these shares.
_OF_RESIDUALS = 0.02
_OF_SPREAD = 1e-7


def weighted_fit(
    problem: Problem, state: State, weights: Floats, slopes: Floats, level_weights: list[Floats] | None, *, joint: bool
) -> State:
    """The maximum of the parabolas with these slopes and curvatures at the state's predictor, under weighted levels.

    Beta is held unless ``joint``.
    """
    structure = problem.structure
    roots = np.ones(problem.structure.n_effects)
    if level_weights:
        scales = [np.maximum(own, LEAST_LEVEL_WEIGHT) ** -0.5 for own in level_weights]
        structure, roots = structure.rescaled(scales), structure.spread(scales)
    weighted = slopes + weights * (state.predictor - problem.offset - problem.fixed @ state.fixed)
    system = system_of(structure, weights, problem.fixed, state.covariance)
    found = system.solve(structure.transposed @ weighted, weighted @ problem.fixed if joint else None)
    fixed = state.fixed + found.fixed
    effects = found.effects * roots
    return state._replace(
        fixed=fixed, effects=effects, dual=found.dual * roots, predictor=problem.predictor(fixed, effects)
    )


def reweighted(problem: Problem, state: State, row_weights: Floats, level_weights: list[Floats] | None) -> State:
    """The effects and beta that minimise the weighted squares, at the state's sigma and G."""
    weights = row_weights * problem.rows.precision / state.parameters[0] ** 2
    slopes = weights * (problem.rows.response - state.predictor)
    return weighted_fit(problem, state, weights, slopes, level_weights, joint=True)


def errors_of(problem: Problem, state: State) -> Floats:
    """The residuals, each scaled to unit precision."""
    return (problem.rows.response - state.predictor) * np.sqrt(problem.rows.precision)


def rounding_scale(problem: Problem) -> float:
    """Half the step that the response is rounded to. Ties can make a robust scale zero, and sigma is never that."""
    steps = np.diff(np.unique(problem.rows.response))
    has_ties = 0 < len(steps) < problem.n_rows / 2
    return float(steps.min() / 2 * np.sqrt(np.median(problem.rows.precision))) if has_ties else 0.0


def robust_state(problem: Problem) -> State:
    """A few rounds of t weights on median scales, from the fit to a clipped response.

    The response is fitted on the scale of its link, and the state's one parameter is the errors' scale there.
    """
    structure = problem.structure
    zeros = np.zeros(problem.structure.n_effects)
    family = problem.family
    fixed = family.typical_predictor(problem) @ problem.fixed / problem.n_rows
    predictor = problem.predictor(fixed, zeros)
    spread = problem.spread
    problem = problem.with_response(family.linked_response(problem.rows))
    state = State(fixed, zeros, zeros, spread**2 * np.eye(structure.size), np.ones(1), predictor)
    inflation = 1.0
    level_weights = None
    least = rounding_scale(problem)
    for _ in range(_ROUNDS):
        errors = errors_of(problem, state)
        sigma = max(robust_scale(errors) * inflation, least)
        if not sigma > _ROUNDING * np.abs(problem.rows.response).max():
            raise FitError(COLLAPSE)
        weights = problem.rows.counts * (_NU + 1) / (_NU + (errors / sigma) ** 2)
        state = reweighted(problem, state._replace(parameters=np.array([sigma])), weights, level_weights)
        # Fitted effects make the residuals too small, and are too small themselves.
        used = _DF_PER_COEFFICIENT * (structure.n_effects + problem.n_fixed) / problem.n_rows
        inflation = 1 / np.sqrt(max(1 - used, _LEAST_DF))
        floors = problem.resolutions(problem.rows.precision / sigma**2)
        variances = np.zeros(structure.size)
        for block, floor in zip(problem.blocks, floors, strict=True):
            effects = structure.split(state.effects)[block.factor][:, block.columns]
            variances[block.span] = [robust_scale(column) ** 2 + floor for column in effects.T]
        dual = structure.multiply(np.diag(1 / variances), state.effects)
        state = state._replace(covariance=np.diag(variances), dual=dual)
        by_factor = zip(structure.factors, problem.lengths(state), strict=True)
        level_weights = [(_NU + factor.size) / (_NU + lengths) for factor, lengths in by_factor]
    return state


def check_scale(problem: Problem, state: State, remedy: str) -> None:
    """Raise if sigma has fallen far below the residuals' typical size, or to rounding error."""
    sigma = problem.family.sigma(state.parameters)
    of_residuals = _OF_RESIDUALS * robust_scale(errors_of(problem, state))
    of_spread = _OF_SPREAD * problem.spread * np.sqrt(problem.rows.precision.mean())
    if not sigma > max(of_residuals, of_spread):
        raise FitError(f"{COLLAPSE} {remedy}")
