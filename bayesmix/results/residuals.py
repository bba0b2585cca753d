"""Residuals on a common scale for every family, and what they say of a family with no dispersion."""

from contextlib import suppress

import numpy as np
from scipy import special

from bayesmix.core.solution import Solution
from bayesmix.structured.problem import Problem, State
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats

_N_SIMULATIONS = 2000
_NO_FORMULA = (NotImplementedError, ValueError, TypeError)  # what PyMC and `unroll` raise
_OVERDISPERSED, _MOST_OF_A_ROW, _ENOUGH_ROWS = 2.5, 30.0, 15
_WITH_DISPERSION = {
    "poisson": "'negativebinomial', 'nbinom1' or 'zero_inflated_poisson'",
    "binomial": "'beta_binomial' or 'zero_inflated_binomial'",
    "zero_inflated_poisson": "'zero_inflated_negativebinomial'",
    "hurdle_poisson": "'hurdle_negativebinomial'",
}


def pearson(solution: Solution, rng: np.random.Generator) -> Floats:
    """Each error over its SD. A location family's is over its scale, and correlated errors are whitened first."""
    if solution.problem.family.is_location:
        return solution.standardized_residuals
    if isinstance(solution, MixedSolution):
        with suppress(NotImplementedError):
            return _pearson(solution.problem, solution.state)
    drawn = _simulated(solution, rng)
    return (solution.problem.rows.response - drawn.mean(axis=0)) / drawn.std(axis=0).clip(1e-12)


def _pearson(problem: Problem, state: State) -> Floats:
    arguments, rows = (state.predictor, problem.rows, state.parameters), problem.rows
    sds = np.sqrt(problem.kernel.variance(*arguments)).clip(1e-150)
    return (rows.response - rows.trials * problem.kernel.expectation(*arguments)) / sds


def quantile(solution: Solution, rng: np.random.Generator) -> Floats:
    """Dunn and Smyth's (1996): standard normal if the model is right. A probability's place in its step is random."""
    chances = rng.uniform(size=solution.problem.n_rows)
    if isinstance(solution, MixedSolution) and not solution.problem.refusal("new responses"):
        problem, state = solution.independent
        if problem.family.is_normal:
            return solution.standardized_residuals
        rows, kinds = problem.rows._replace(counts=np.ones(problem.n_rows)), problem.family.term_kinds(problem.rows)
        with suppress(*_NO_FORMULA):
            below = problem.kernel.cdf(state.predictor, rows, state.parameters)
            mass = np.exp(problem.kernel.logp(state.predictor, rows, state.parameters))
            has_mass = problem.family.is_discrete if kinds is None else kinds != 0
            return special.ndtri(np.clip(below - np.where(has_mass, chances * mass, 0), 1e-15, 1 - 1e-15))
    drawn, response = _simulated(solution, rng), solution.problem.rows.response
    ranks = np.sum(drawn < response, axis=0) + chances * (1 + np.sum(drawn == response, axis=0))
    return special.ndtri(ranks / (_N_SIMULATIONS + 1))


def _simulated(solution: Solution, rng: np.random.Generator) -> Floats:
    return np.array([solution.simulate(rng, new_effects=False) for _ in range(_N_SIMULATIONS)])


def overdispersion_flags(solution: MixedSolution) -> list[str]:
    """It must be clear without the few rows that a tiny mean makes extreme."""
    problem = solution.problem
    if problem.family.name not in _WITH_DISPERSION or problem.n_rows < _ENOUGH_ROWS:
        return []
    with suppress(NotImplementedError):  # a censored response has no variance
        squares, counts = _pearson(problem, solution.state) ** 2, problem.rows.counts
        if np.average(squares.clip(max=_MOST_OF_A_ROW), weights=counts) > _OVERDISPERSED:
            dispersion = counts @ squares / max(counts.sum() - solution.leverages().sum(), 1)
            return [
                f"The responses are overdispersed: Pearson's dispersion is {dispersion:.1f}, and not 1. "
                "Standard errors are too small, and criteria favour large models. "
                f"Try family={_WITH_DISPERSION[problem.family.name]}."
            ]
    return []
