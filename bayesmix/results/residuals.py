"""Residuals on a common scale for every family. Where a family has no formula for them, they are simulated."""

import numpy as np
from scipy import special

from bayesmix.core.solution import Solution
from bayesmix.support.arrays import Floats

_N_SIMULATIONS = 2000  # which resolves a tail to about 3.3 SDs


def pearson(solution: Solution, rng: np.random.Generator) -> Floats:
    if (found := solution.problem.family.pearson_residuals(solution.independent_rows)) is not None:
        return found
    drawn = _simulated(solution, rng)
    return (solution.problem.rows.response - drawn.mean(axis=0)) / drawn.std(axis=0).clip(1e-12)


def quantile(solution: Solution, rng: np.random.Generator) -> Floats:
    """Standard normal if the model is right. A probability's place in its step is random."""
    chances = rng.uniform(size=solution.problem.n_rows)
    if (found := solution.problem.family.quantile_residuals(solution.independent_rows, chances)) is not None:
        return found
    drawn = _simulated(solution, rng)
    response = solution.problem.rows.response
    ranks = np.sum(drawn < response, axis=0) + chances * (1 + np.sum(drawn == response, axis=0))
    return special.ndtri(ranks / (_N_SIMULATIONS + 1))


def _simulated(solution: Solution, rng: np.random.Generator) -> Floats:
    return np.array([solution.simulate(rng, new_effects=False) for _ in range(_N_SIMULATIONS)])
