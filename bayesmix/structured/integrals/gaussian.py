"""The Gaussian likelihood with only the effects integrated out, as priors need it. No evaluation visits the rows."""

import math

import numpy as np

from bayesmix.numerics.linalg.least_squares import least_squares
from bayesmix.numerics.linalg.structure import Gram
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.linalg.wide import gram_of
from bayesmix.structured.integrals.laplace import Laplace
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Evaluation
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats


class GaussianIntegral(Laplace):
    """Laplace's integral is exact here, and follows from the cross-products."""

    def __init__(self, problem: Problem, guess: State | None) -> None:
        super().__init__(problem, guess)
        rows = problem.rows
        self._origin = self.first.fixed
        self._weights = rows.precision * rows.counts
        self._count = rows.counts.sum()
        # Measuring beta from the guess keeps a large mean from drowning the residuals in rounding error.
        residuals = (rows.response - problem.offset - problem.fixed @ self._origin) * (rows.counts > 0)
        self._gram = gram_of(problem.structure, self._weights, problem.fixed.beside(residuals))
        self._constant = self._count * math.log(2 * math.pi) - rows.counts @ np.log(rows.precision)

    def on(self, problem: Problem) -> Laplace:
        return Laplace(problem, self.first)

    def _residual_combination(self, fixed: Floats) -> Floats:
        return np.concatenate([self._origin - fixed, [1.0]])

    def at(self, covariance: Floats, fixed: Floats, parameters: Floats) -> Evaluation:
        problem = self.problem
        gram = self._gram
        (sigma,) = parameters
        variance = sigma**2
        combination = self._residual_combination(fixed)
        relative = covariance / variance
        products = gram.dense.dot(combination)
        squares = np.array([[products.dot(combination)]])
        of_residuals = Gram(gram.panels, gram.tail, gram.cross.dot(combination)[:, None], squares)
        found = least_squares(problem.structure, of_residuals, relative, joint=False)
        effects = problem.structure.multiply(relative, found.dual)
        value = (found.logdet + found.squares / variance + self._constant) / 2 + self._count * np.log(sigma)
        in_relative = (found.logdet_gradient + found.squares_gradient / variance) / 2
        gradient = (effects.dot(gram.cross) - products) / variance
        gradient[-1] = (self._count - found.squares / variance - 2 * np.vdot(in_relative, relative)) / sigma

        def state() -> State:
            predictor = problem.predictor(fixed, effects)
            return State(fixed, effects, found.dual / variance, covariance, parameters, predictor)

        return Evaluation(value, in_relative / variance, gradient, self._weights, state)

    def logliks_of(self, responses: Floats, n_nodes: int | None) -> Floats:
        """One factorisation serves them all."""
        problem = self.problem
        (sigma,) = self.first.parameters
        residuals = (responses - problem.offset - problem.fixed @ self._origin).T
        system = System(problem.structure, self._gram, self.first.covariance / sigma**2)
        right = problem.structure.transposed @ (self._weights[:, None] * residuals)
        squares = self._weights @ residuals**2 - np.sum(right * system.solve(right).effects, axis=0)
        return -(system.logdet(joint=False) + squares / sigma**2 + self._constant) / 2 - self._count * np.log(sigma)

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, None]:
        """An exact draw: one from the prior, corrected by the fit to what it leaves of the perturbed residuals."""
        structure = self.problem.structure
        (sigma,) = guess.parameters
        prior = self.problem.draw_effects(guess.covariance, rng)
        noise = sigma * np.sqrt(self._weights) * rng.standard_normal(len(self._weights))
        right = structure.transposed @ (noise - self._weights * (structure.matrix @ prior))
        right += self._gram.cross.dot(self._residual_combination(guess.fixed))
        return prior + System(structure, self._gram, guess.covariance / sigma**2).solve(right).effects, None
