"""Fit the same model again, warm, to other data."""

from dataclasses import replace

import numpy as np

from bayesmix.core.groups import Groups, Resample
from bayesmix.core.observations import Observations
from bayesmix.core.solution import AnySolution, Solution
from bayesmix.support.messages import FitError


def refit(
    solution: AnySolution, problem: Observations, *, hold_zeros: bool = False, is_cold: bool = False
) -> AnySolution:
    """Solve the problem in the same way, and unless ``is_cold`` from the solution."""
    found = solution.estimator.solve(problem, None if is_cold else solution, hold_zeros=hold_zeros)
    if separated := found.separation():
        raise FitError(separated)
    found.check_converged()
    return found


def for_simulation(solution: AnySolution) -> AnySolution:
    """The solution, with refits that stop once their error is far below any Monte Carlo error."""
    return replace(solution, estimator=solution.estimator.for_simulation())


def refit_simulated(solution: AnySolution, seed: int) -> AnySolution:
    response = solution.simulate(np.random.default_rng(seed), new_effects=True)
    return refit(solution, solution.problem.with_response(response))


def refit_resampled(solution: AnySolution, clusters: Groups, seed: int) -> AnySolution:
    """The seed alone chooses the clusters, so models that get one seed get the same resample."""
    start, _ = solution.on_resample(Resample.of(clusters, clusters.draw(np.random.default_rng(seed))))
    return refit(start, start.problem)


def refit_reweighted(solution: Solution, seed: int) -> Solution:
    n_clusters = solution.problem.clusters().n_levels
    found = solution.reweighted(n_clusters * np.random.default_rng(seed).dirichlet(np.ones(n_clusters)))
    found.check_converged()
    return found
