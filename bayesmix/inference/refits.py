"""Fit the same model again, warm, to other data."""

from dataclasses import replace

import numpy as np

from bayesmix.core.observations import Observations
from bayesmix.core.solution import Found, Solution
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import FitError, NotAvailable

_SIMULATION_TOLERANCE = 1e-6  # about 0.001 standard errors
MAX_COPIES = 1_000_000


def refit(solution: Found, problem: Observations, *, hold_zeros: bool = False) -> Found:
    """Solve the problem, starting from the solution."""
    found = solution.estimator.solve(problem, solution, hold_zeros=hold_zeros)
    if separated := found.separation():
        raise FitError(separated)
    return if_converged(found)


def if_converged(found: Found) -> Found:
    """The refit, or the error that counts it as a failure."""
    if not found.record.converged:
        raise FitError("It did not converge.")
    return found


def refit_on_rows(solution: MixedSolution, problem: Problem, rows: Integers) -> MixedSolution:
    """`refit` to a resample. ``rows`` says which original row each of its rows is."""
    state, everywhere = solution.state, np.arange(problem.n_rows)
    effects, dual = (carry(v, solution.problem, rows, problem, everywhere) for v in (state.effects, state.dual))
    state = state._replace(effects=effects, dual=dual, predictor=state.predictor[rows])
    return refit(replace(solution, state=state), problem)


def for_simulation(solution: Found) -> Found:
    """The solution, with refits that stop once their error is far below any Monte Carlo error."""
    if not isinstance(solution.estimator, MaximumLikelihood):
        return solution
    return replace(solution, estimator=replace(solution.estimator, tolerance=_SIMULATION_TOLERANCE))


def carry(effects: Floats, source: Problem, source_rows: Integers, target: Problem, target_rows: Integers) -> Floats:
    """Move effects to the levels of another problem that share these rows. Its other levels get zero."""
    result = np.zeros(target.structure.n_effects)
    sides = (
        source.structure.factors,
        source.structure.split(effects),
        target.structure.factors,
        target.structure.split(result),
    )
    for old, known, new, wanted in zip(*sides, strict=True):
        wanted[new.codes[target_rows]] = known[old.codes[source_rows]]
    return result


def with_design(solution: Solution) -> MixedSolution:
    """The solution, if it can be refitted to other rows."""
    if not isinstance(solution, MixedSolution):
        raise NotAvailable("A fit on the graph itself cannot move to other rows. Use caic, or a parametric bootstrap.")
    return solution


def as_copies(solution: Found) -> tuple[Found, Integers] | None:
    """The same fit with each row repeated as often as it counts, and the row that each copy is of.

    A row that counts three times stands for three observations, each with its own noise. Returns None if
    the counts are fractions, or too many, which leaves no data to simulate.
    """
    counts = solution.problem.rows.counts
    if (counts == 1).all():
        return solution, np.arange(len(counts))
    if (counts != np.round(counts)).any() or counts.sum() > MAX_COPIES:
        return None
    mixed, rows = with_design(solution), np.repeat(np.arange(len(counts)), counts.astype(int))
    copied = mixed.problem.take(rows)
    copied = replace(copied, rows=copied.rows._replace(counts=np.ones(len(rows))))
    return replace(solution, problem=copied, state=mixed.state._replace(predictor=mixed.state.predictor[rows])), rows
