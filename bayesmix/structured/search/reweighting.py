"""Weighted least squares for a mixed model, and a start that outliers have not pulled."""

import numpy as np

from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.information import LEAST_LEVEL_WEIGHT
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

COLLAPSE = "The error scale collapsed to zero: the fit runs through some of the rows, and ignores the rest."


def weighted_fit(
    problem: Problem, state: State, weights: Floats, slopes: Floats, level_weights: list[Floats] | None, *, joint: bool
) -> State:
    """The maximum of the parabolas with these slopes and curvatures at the state's predictor, under weighted levels.

    Beta is held unless ``joint``.
    """
    structure, roots = problem.structure, np.ones(problem.structure.n_effects)
    if level_weights:
        scales = [np.maximum(own, LEAST_LEVEL_WEIGHT) ** -0.5 for own in level_weights]
        structure, roots = structure.rescaled(scales), structure.spread(scales)
    weighted = slopes + weights * (state.predictor - problem.offset - problem.fixed @ state.fixed)
    system = System(structure, structure.gram(weights, problem.fixed), state.covariance)
    found = system.solve(structure.transposed @ weighted, problem.fixed.T @ weighted if joint else None)
    fixed, effects = state.fixed + found.fixed, found.effects * roots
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
    structure, zeros, family = problem.structure, np.zeros(problem.structure.n_effects), problem.family
    fixed = problem.fixed.T @ family.typical_predictor(problem) / problem.n_rows
    predictor, spread = problem.predictor(fixed, zeros), problem.spread
    problem = problem.with_response(family.linked_response(problem.rows))
    state = State(fixed, zeros, zeros, spread**2 * np.eye(structure.size), np.ones(1), predictor)
    inflation, level_weights, least = 1.0, None, rounding_scale(problem)
    for _ in range(12):
        errors = errors_of(problem, state)
        sigma = max(robust_scale(errors) * inflation, least)
        if not sigma > 1e-12 * np.abs(problem.rows.response).max():
            raise FitError(COLLAPSE)
        weights = problem.rows.counts * 5 / (4 + (errors / sigma) ** 2)
        state = reweighted(problem, state._replace(parameters=np.array([sigma])), weights, level_weights)
        # Fitted effects make the residuals too small, and are too small themselves.
        inflation = 1 / np.sqrt(max(1 - 0.7 * (structure.n_effects + problem.n_fixed) / problem.n_rows, 0.3))
        floors = problem.resolutions(problem.rows.precision / sigma**2)
        variances = np.zeros(structure.size)
        for block, floor in zip(problem.blocks, floors, strict=True):
            effects = structure.split(state.effects)[block.factor][:, block.columns]
            variances[block.span] = [robust_scale(column) ** 2 + floor for column in effects.T]
        dual = structure.multiply(np.diag(1 / variances), state.effects)
        state = state._replace(covariance=np.diag(variances), dual=dual)
        level_weights = [(4 + f.size) / (4 + q) for f, q in zip(structure.factors, problem.lengths(state), strict=True)]
    return state


def check_scale(problem: Problem, state: State, remedy: str) -> None:
    """Raise if sigma has fallen far below the residuals' typical size, or to rounding error."""
    sigma = problem.family.sigma(state.parameters)
    if not sigma > max(
        0.02 * robust_scale(errors_of(problem, state)), 1e-7 * problem.spread * np.sqrt(problem.rows.precision.mean())
    ):
        raise FitError(f"{COLLAPSE} {remedy}")
