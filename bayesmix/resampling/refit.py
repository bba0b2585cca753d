"""Fit the same model again, warm, to other data."""

from dataclasses import replace

import numpy as np

from bayesmix.arrays import Integers
from bayesmix.fitting.problem import Problem
from bayesmix.fitting.separation import separation
from bayesmix.fitting.solution import Solution
from bayesmix.messages import FitError

MAX_COPIES = 1_000_000


def refit(solution: Solution, problem: Problem, *, hold_zeros: bool = False, rows: Integers | None = None) -> Solution:
    """Solve the problem, starting from the solution. ``rows`` says which original row each of its rows is."""
    if rows is not None:
        solution = replace(solution, state=solution.state._replace(predictor=solution.state.predictor[rows]))
    found = solution.estimator.solve(problem, solution, hold_zeros=hold_zeros)
    if found.estimator.method != "map" and (separated := separation(problem, found.state)):
        raise FitError(separated)
    if not found.record.converged:
        raise FitError("It did not converge.")
    return found


def as_copies(solution: Solution) -> tuple[Solution, Integers] | None:
    """The same fit with each row repeated as often as it counts, and the row that each copy is of.

    A row that counts three times stands for three observations, each with its own noise. Returns None if
    the counts are fractions, or too many, which leaves no data to simulate.
    """
    problem, counts = solution.problem, solution.problem.rows.counts
    if (counts == 1).all():
        return solution, np.arange(problem.n_rows)
    if (counts != np.round(counts)).any() or counts.sum() > MAX_COPIES:
        return None
    rows = np.repeat(np.arange(problem.n_rows), counts.astype(int))
    copied = problem.take(rows, [factor.codes[rows] for factor in problem.structure.factors])
    copied = replace(copied, rows=copied.rows._replace(counts=np.ones(len(rows))))
    return replace(
        solution, problem=copied, state=solution.state._replace(predictor=solution.state.predictor[rows])
    ), rows
