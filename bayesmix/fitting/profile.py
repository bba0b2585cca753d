"""The Gaussian likelihood in closed form, with the fixed effects and sigma profiled out."""

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.objective import Evaluation, Start
from bayesmix.fitting.optimizer import Infeasible
from bayesmix.fitting.problem import Problem, State
from bayesmix.linalg.system import System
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
        problem, system = self.problem, System(self.problem.structure, self._gram, covariance)
        # The last column of the inverse is (-beta, 1) over the penalised sum of squares.
        last = system.fixed_covariance[-1]
        squares = 1 / last[-1]
        if squares < 1e-13 * self._gram.dense[-1, -1]:
            raise Infeasible(EXACT_FIT)
        combination = last * squares
        dual = system.absorbed[1] @ combination
        # The joint determinant has the sum of squares as a factor, which REML's does not.
        power = self._freedom - self._restricted
        value = system.logdet(joint=self._restricted) + power * np.log(squares) + self._constant
        gradient = system.logdet_gradient(joint=self._restricted) - power / squares * problem.structure.outer(
            dual, dual
        )

        def state() -> State:
            variance = squares / self._freedom * self._scale**2
            fixed = self._pilot - self._scale * combination[:-1]
            effects = self._scale * (system.absorbed[0] @ combination)
            predictor = problem.predictor(fixed, effects)
            return State(
                fixed, effects, dual * self._scale / variance, covariance * variance, np.sqrt([variance]), predictor
            )

        return Evaluation(value / 2, gradient / 2, np.zeros(0), self._weights, state)
