"""First guesses for any family, found from its density alone."""

import numpy as np

from bayesmix.core.parameters import Parameter
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.reweighting import robust_state
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, listing


def robust_start(problem: Problem) -> State:
    state = robust_state(problem)
    return state._replace(parameters=np.append(state.parameters, _middles(problem)[1:]))


def regression_start(problem: Problem) -> State:
    """Regress the linked response on X, then scan each of the family's parameters on a coarse grid."""
    typical = problem.family.typical_predictor(problem)
    zeros = np.zeros(problem.structure.n_effects)
    # Under some links a line can leave the family's range, and so can an offset. One of the extremes then clears it.
    for target in (typical, typical.mean(), typical.max(), typical.min()):
        fixed = np.broadcast_to(target, typical.shape) @ problem.fixed / problem.n_rows
        state = no_effects(problem, fixed, _scan(problem, problem.predictor(fixed, zeros)))
        (logp,) = problem.derivatives(state, "")
        if np.isfinite(logp).all():
            if problem.blocks and not problem.derivatives(state, "ee")[0].any():
                raise FitError(f"{problem.family!r} has no curvature, which Laplace's method needs. StudentT has.")
            return state
    own = typical + problem.offset
    culprits = np.unique(
        problem.rows.response[~np.isfinite(problem.kernel.logp(own, problem.rows, _scan(problem, own)))]
    )
    if not len(culprits):
        raise FitError(
            f"No start was found at which {problem.family!r} allows every row's mean. Add an intercept, or use a link "
            "that keeps the mean in its range, such as 'log'."
        )
    raise FitError(f"{problem.family!r} gives no density to some of the response, such as {listing(culprits, 3)}.")


def no_effects(problem: Problem, fixed: Floats, of_family: Floats) -> State:
    """A state with these fixed effects and parameters. Those of other components are in the middle of their ranges."""
    zeros = np.zeros(problem.structure.n_effects)
    size = problem.structure.size
    parameters = np.append(of_family, _middles(problem)[len(of_family) :])
    return State(fixed, zeros, zeros, np.zeros((size, size)), parameters, problem.predictor(fixed, zeros))


def _middles(problem: Problem) -> Floats:
    """Starts for degrees of freedom, which are low in their range, where the likelihood has some slope."""
    ranges = problem.parameters.values()
    return np.array([r.lower + (r.upper - r.lower) / 30 if np.isnan(r.typical) else r.typical for r in ranges])


def _scan(problem: Problem, predictor: Floats) -> Floats:
    spread = float(np.std(problem.rows.response - problem.kernel.mean(predictor))) or 1.0
    grids = [_grid(parameter, spread) for parameter in problem.family.parameters.values()]
    values = np.array([grid[len(grid) // 2] for grid in grids])
    for position in np.tile(np.arange(len(grids)), min(len(grids), 2)):
        trials = np.tile(values, (len(grids[position]), 1))
        trials[:, position] = grids[position]
        logliks = [problem.kernel.logp(predictor, problem.rows, trial).sum() for trial in trials]
        values = trials[np.argmax(np.nan_to_num(logliks, nan=-np.inf))]
    return values


def _grid(parameter: Parameter, spread: float) -> Floats:
    lower = parameter.lower
    upper = parameter.upper
    steps = spread * np.logspace(-2, 2, 9) if parameter.has_units else np.logspace(-2, 2, 9)
    if np.isfinite(lower) and np.isfinite(upper):
        return lower + (upper - lower) * np.array([0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9])
    if np.isfinite(lower) or np.isfinite(upper):
        return lower + steps if np.isfinite(lower) else upper - steps
    return np.array([-3, -1, -0.3, 0.3, 1, 3])  # not zero, which is a stationary point of a skewness
