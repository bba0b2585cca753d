"""What a study simulates from: a fitted model, or a distribution that the user states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesmix.comparison.contest import Contest
from bayesmix.core.kernel import RowFit
from bayesmix.core.solution import Solution
from bayesmix.support.arrays import Floats

# Of each kind, for each sample. Their noise raises a regret a little, and averages out of a bias.
N_FRESH = 10
_WORLDS = np.array([0] * (1 + N_FRESH) + [*range(1, 1 + N_FRESH)])  # which draw of the effects each response has
SAMPLE = 0
SAME_GROUPS = slice(1, 1 + N_FRESH)
NEW_GROUPS = slice(1 + N_FRESH, None)


class Simulated(NamedTuple):
    """A row for the `SAMPLE`, and then for each fresh response: of the `SAME_GROUPS`, and of `NEW_GROUPS`.

    ``deviances`` are those under the truth, given each response's own effects. They all have one expectation.
    """

    responses: Floats
    deviances: Floats


Truth = Callable[[np.random.Generator], Simulated]


def from_fit(contest: Contest, name: str, solution: Solution, rng: np.random.Generator) -> Simulated:
    worlds = [solution.given_effects(rng) for _ in range(1 + N_FRESH)]
    predictors = np.array([world.predictor for world in worlds])[_WORLDS]
    precisions = np.array([world.rows.precision for world in worlds])[_WORLDS]
    fit = RowFit(predictors, worlds[0].rows._replace(precision=precisions), worlds[0].parameters)
    responses = solution.draw_at(fit, rng)
    logps = solution.logp_at(fit.with_response(responses))
    if name in contest.jacobians:
        logps = logps + contest.jacobian_at(name, responses).terms
    return Simulated(contest.to_shared(name, responses), -2 * logps.sum(axis=1))


def from_function(function: Callable[[np.random.Generator], Any], n_rows: int, rng: np.random.Generator) -> Simulated:
    """The function draws any effects, and returns the distribution of the response given those, as SciPy has it."""
    worlds = [function(rng) for _ in range(1 + N_FRESH)]
    if not hasattr(worlds[0], "rvs"):
        raise TypeError(
            "A truth's function must return the response's distribution, such as scipy.stats.norm(means, sigma), "
            f"not {type(worlds[0]).__name__}."
        )
    responses = [np.squeeze(worlds[world].rvs(random_state=rng)) for world in _WORLDS]
    if np.shape(responses[0]) != (n_rows,):
        raise ValueError(f"A truth must draw one value for each of the {n_rows} rows, not {np.shape(responses[0])}.")
    method = "logpmf" if hasattr(worlds[0], "logpmf") else "logpdf"
    logps = [getattr(worlds[world], method)(own).sum() for world, own in zip(_WORLDS, responses, strict=True)]
    return Simulated(np.array(responses, float), -2 * np.array(logps))
