"""Choose between the exact solver and the iterative one, and keep the iterative one's Monte Carlo error small."""

from dataclasses import replace

import numpy as np

from bayesmix.core.solution import Estimator
from bayesmix.core.source import FitOptions
from bayesmix.numerics.linalg.planning import ALWAYS_EXACT
from bayesmix.numerics.linalg.structure import Probes
from bayesmix.structured.estimators.choice import choose_estimator
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import FitError

_FIRST_PROBES = 16
_MOST_PROBES = 64  # which halves the error
_MOST_ERROR = 0.25  # in a criterion
_MOST_IF_HUGE = 1.0  # the same, where the exact solver is no alternative


def solve_linear(
    problem: Problem, lassos: tuple[int, ...], options: FitOptions, mode: Estimator[MixedSolution] | None = None
) -> MixedSolution:
    """Fit a model that has one linear predictor. ``mode`` is the estimator for ``"map"``."""
    estimator = choose_estimator(problem, lassos, *options[:3])
    if problem.lead.takes_probes and estimator.takes_probes:
        return _solve_by(options.solver, mode or estimator, problem, options.random_seed)
    options.require_exact()
    return (mode or estimator).solve(problem)


def _solve_by(solver: str, estimator: Estimator[MixedSolution], problem: Problem, seed: Seed) -> MixedSolution:
    """Under ``"auto"``, a result that stays noisy gives way to the exact one, if that is affordable."""
    structure = problem.structure
    if solver == "exact" or not structure.tail or (solver == "auto" and not structure.planner.prefers_iterative):
        return estimator.solve(problem)
    is_affordable = structure.n_tail <= ALWAYS_EXACT
    may_be_exact = solver == "auto" and is_affordable
    own_seed = int(np.random.default_rng(seed).integers(2**63))

    def probed(number: int) -> Problem:
        return replace(problem, structure=structure.with_probes(Probes(number, own_seed)))

    try:
        first = found = estimator.solve(probed(_FIRST_PROBES))
        needed = _FIRST_PROBES * (_error(first) / (_MOST_ERROR if is_affordable else _MOST_IF_HUGE)) ** 2
        if needed > _FIRST_PROBES and not (may_be_exact and needed > _MOST_PROBES):
            found = estimator.solve(probed(_MOST_PROBES), first)
        if may_be_exact and _error(found) > _MOST_ERROR:
            found = estimator.solve(problem, found)
    except (FitError, np.linalg.LinAlgError):
        if not may_be_exact:
            raise
        return estimator.solve(problem)
    if may_be_exact and not found.record.converged:
        return estimator.solve(problem)
    return found if found is first else replace(found, rivals=first.rivals, record=first.record.then(found.record))


def _error(solution: MixedSolution) -> float:
    assert solution.noise
    return max(solution.noise.logdet, 2 * solution.noise.df)
