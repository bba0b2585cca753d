"""Penalties from Stein's identity for Poisson and Bernoulli responses (Säfken et al., 2014)."""

from functools import partial

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.criteria.penalty import Penalty, from_rows, use_instead
from bayesmix.criteria.refitting import on_copies, plain_model_penalty
from bayesmix.inference.refits import refit
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable
from bayesmix.support.parallel import Run, map_refits


def stein(solution: Solution, run: Run) -> Penalty:
    """Refit with each response moved one step, and see how far its own natural parameter follows."""
    family = solution.problem.family
    if _step(solution) is None:
        raise NotAvailable(
            f"Stein's penalty is for Poisson and Bernoulli responses, not {family!r}. {use_instead(solution)}"
        )
    return plain_model_penalty(solution) or on_copies(solution, partial(_penalty, run=run))


def _step(solution: Solution) -> tuple[Floats, Floats] | None:
    problem = solution.problem
    return problem.family.stein_step(problem.rows, problem.kernel.mean(solution.state.predictor))


def _penalty(solution: Solution, run: Run) -> Penalty:
    step = _step(solution)
    assert step is not None
    moved, factors = step
    problem = solution.problem
    state = solution.state
    rows = np.flatnonzero(factors)
    outcomes = map_refits(
        partial(_moved_predictor, solution, moved), rows.tolist(), run, "Refits", most=0, remedy=use_instead(solution)
    )
    own = problem.rows.at(rows)
    before, after = (problem.kernel.natural(at, own, ()) for at in (state.predictor[rows], np.array(outcomes.results)))
    by_row = np.zeros(problem.n_rows)
    by_row[rows] = factors[rows] * (before - after)
    return from_rows(by_row)


def _moved_predictor(solution: Solution, moved: Floats, row: int) -> float:
    response = solution.problem.rows.response.copy()
    response[row] = moved[row]
    return refit(solution, solution.problem.with_response(response), hold_zeros=True).state.predictor[row]
