"""The derivative of the fitted values in the response, by refits (Liang, Wu and Zou, 2008)."""

from functools import partial

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.criteria.penalty import Penalty, check_covers, from_influence, from_rows, use_instead
from bayesmix.inference.refits import refit
from bayesmix.support.messages import check_choice
from bayesmix.support.parallel import Run, map_refits

_STEP = 0.01  # in the row's own standard deviations


def numeric(solution: Solution, run: Run, *, dispersion: str = "fixed") -> Penalty:
    """Cederbaum's (5.19) plus one for sigma; with ``dispersion="estimated"``, her (5.18)."""
    check_choice("dispersion", dispersion, ("fixed", "estimated"))
    problem = solution.problem
    check_covers(solution, "numeric")
    if dispersion == "estimated":
        check_covers(solution, "numeric dispersion", ValueError)
    outcomes = map_refits(
        partial(_nudge, solution), range(problem.n_rows), run, "Refits", most=0, remedy=use_instead(solution)
    )
    slopes, precision_slopes, precision_bends = np.transpose(outcomes.results)
    if dispersion == "fixed":
        return from_influence(solution, slopes)
    return from_rows(slopes - solution.standardized_residuals * precision_slopes + precision_bends / 2)


def _nudge(solution: Solution, row: int) -> tuple[float, float, float]:
    """The slope of the row's fitted value, and the slope and bend of 1 / sigma^2, all free of units."""
    problem = solution.problem
    sigma = solution.problem.family.sigma(solution.state.parameters)
    step = _STEP * solution.error_scales[row]
    means = []
    precisions = []
    for sign in (1, -1):
        response = problem.rows.response.copy()
        response[row] += sign * step
        state = refit(solution, problem.with_response(response), hold_zeros=True).state
        means.append(problem.kernel.mean(state.predictor)[row])
        precisions.append((sigma / problem.family.sigma(state.parameters)) ** 2)
    up, down = precisions
    return (means[0] - means[1]) / (2 * step), (up - down) / (2 * _STEP), (up - 2 + down) / _STEP**2
