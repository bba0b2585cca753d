"""The Gaussian likelihood in closed form, with the fixed effects and sigma profiled out."""

import math

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.objective import Evaluation, Start
from bayesmix.fitting.optimizer import Infeasible
from bayesmix.fitting.problem import Problem, State
from bayesmix.linalg.least_squares import least_squares
from bayesmix.messages import FitError

EXACT_FIT = "The model reproduces the response exactly, so sigma is zero and the likelihood has no maximum."


class GaussianProfile:
    """A function of G / sigma^2 alone. The response rides along as the last of the dense columns."""

    def __init__(self, problem: Problem, *, restricted: bool) -> None:
        self.problem, self._restricted = problem, restricted
        rows = problem.rows
        self._weights = rows.precision * rows.counts
        # Working on least-squares residuals keeps a large mean from drowning them in rounding error.
        response = rows.response - problem.offset
        counted = problem.fixed.T * rows.counts  # a row that is left out may be a gross outlier
        self._pilot = np.linalg.solve(counted @ problem.fixed, counted @ response)
        residuals = (response - problem.fixed @ self._pilot) * (rows.counts > 0)
        self._scale = float(np.sqrt(residuals @ residuals / problem.n_rows))
        if self._scale <= 1e-14 * np.abs(rows.response * rows.counts).max():
            raise FitError(EXACT_FIT)
        self._gram = problem.structure.gram(self._weights, np.column_stack([problem.fixed, residuals / self._scale]))
        self._freedom = rows.counts.sum() - restricted * problem.n_fixed
        self._constant = (
            self._freedom * (1 + np.log(2 * np.pi * self._scale**2 / self._freedom))
            - rows.counts @ np.log(rows.precision)
            - 2 * restricted * np.log(np.abs(problem.fixed_transform.diagonal())).sum()
        )

    def start(self) -> Start:
        return Start(0.5 / self._weights.mean(), np.zeros(0), np.zeros(0))

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        problem = self.problem
        found = least_squares(problem.structure, self._gram, covariance, joint=self._restricted)
        if found.squares < 1e-13 * self._gram.dense[-1, -1]:
            raise Infeasible(EXACT_FIT)
        # The joint determinant has the sum of squares as a factor, which REML's does not.
        power = self._freedom - self._restricted
        value = found.logdet + power * math.log(found.squares) + self._constant
        gradient = found.logdet_gradient + power / found.squares * found.squares_gradient

        def state() -> State:
            variance = found.squares / self._freedom * self._scale**2
            fixed = self._pilot - self._scale * found.combination[:-1]
            effects = problem.structure.multiply(self._scale * covariance, found.dual)
            dual, predictor = found.dual * (self._scale / variance), problem.predictor(fixed, effects)
            return State(fixed, effects, dual, covariance * variance, np.sqrt([variance]), predictor)

        return Evaluation(value / 2, gradient / 2, np.zeros(0), self._weights, state)
