"""The Gaussian likelihood in closed form, with the fixed effects and sigma profiled out."""

import math
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayesmix.numerics.linalg.least_squares import least_squares
from bayesmix.numerics.linalg.structure import Gram, Structure
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.linalg.tail import WORTH_CHOLESKY
from bayesmix.numerics.linalg.wide import factored, gram_of, regression
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Evaluation, Start
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

EXACT_FIT = "The model reproduces the response exactly, so sigma is zero and the likelihood has no maximum."
# Three signs of an exact fit. Each is where rounding error takes over in what it measures.
_NO_RESIDUALS = 1e-14  # those of least squares, over the largest response
_NO_SQUARES = 1e-13  # the penalised sum of squares, over that of least squares
_NO_SIGMA = 2e-6  # over the least-squares residuals' spread
_MOST_RATIO = 1000  # of a rough variance to the typical one, either way


class CrossProducts(NamedTuple):
    """The data's cross-products. The last dense column is the residuals from ``pilot``, over ``scale``."""

    gram: Gram
    weights: Floats
    pilot: Floats
    scale: float
    squares: float  # the weighted sum of squares of the last column


def cross_products(problem: Problem) -> CrossProducts:
    rows = problem.rows
    # Working on least-squares residuals keeps a large mean from drowning them in rounding error.
    response = rows.response - problem.offset
    pilot = regression(problem.fixed, rows.counts, response)  # a row that is left out may be a gross outlier
    residuals = (response - problem.fixed @ pilot) * (rows.counts > 0)
    scale = math.sqrt(residuals.dot(residuals) / problem.n_rows)
    if scale <= _NO_RESIDUALS * np.abs(rows.response * rows.counts).max():
        raise FitError(EXACT_FIT)
    weights = rows.precision * rows.counts
    residuals /= scale
    gram = gram_of(problem.structure, weights, problem.fixed.beside(residuals))
    return CrossProducts(gram, weights, pilot, scale, float(weights.dot(residuals**2)))


# A penalty needs its fit's cross-products again. Those with a long tail are large, and cheap beside a solve.
_KEPT: WeakKeyDictionary[Problem, CrossProducts] = WeakKeyDictionary()


class GaussianProfile:
    """A function of G / sigma^2 alone. The response rides along as the last of the dense columns."""

    profiles_fixed = profiles_scale = has_information = True

    def __init__(self, problem: Problem, *, restricted: bool) -> None:
        self.problem = problem
        self._restricted = restricted
        self._last: System | None = None
        products = _KEPT.get(problem) or cross_products(problem)
        rows = problem.rows
        if problem.structure.n_tail < WORTH_CHOLESKY:
            _KEPT[problem] = products
        self._gram, self._weights, self._pilot, self._scale, self._squares = products
        self._freedom = float(rows.counts.sum()) - restricted * problem.n_fixed
        self._constant = self._freedom * (1 + np.log(2 * math.pi * self._scale**2 / self._freedom))
        self._constant -= rows.counts.dot(np.log(rows.precision))
        if restricted:
            self._constant -= 2 * np.log(np.abs(problem.fixed_transform.diagonal())).sum()

    def start(self) -> Start:
        is_costly = self.problem.structure.n_tail >= WORTH_CHOLESKY and not self.problem.has_smooths
        return Start(self.typical_variance, np.zeros(0), np.zeros(0), self._rough_variances if is_costly else None)

    @property
    def typical_variance(self) -> float:
        return 0.5 / self._weights.mean()

    @cached_property
    def _rough_variances(self) -> Floats:
        """Two of Schall's (1991) updates, which reach the right orders of magnitude sooner than Newton's method."""
        blocks = self.problem.blocks
        typical = self.typical_variance
        variances = np.full(len(blocks), typical)
        diagonal = np.zeros(self.problem.structure.size)
        for _ in range(2):
            for block, variance in zip(blocks, variances, strict=True):
                diagonal[block.span] = variance
            found = least_squares(self.problem.structure, self._gram, np.diag(diagonal), joint=False)
            gain = -self._freedom / found.squares * found.squares_gradient
            cost = found.logdet_gradient
            ratios = np.array([block.slope(gain).trace() / block.slope(cost).trace() for block in blocks])
            variances = np.clip(variances * ratios, typical / _MOST_RATIO, typical * _MOST_RATIO)
        return variances

    def _factor(self, structure: Structure, gram: Gram, covariance: Floats) -> System:
        """The last one is kept, since the search often wants its curvature next."""
        if self._last is None or self._last.covariance is not covariance:
            self._last = None  # its memory is needed
            self._last = factored(structure, gram, covariance)
        return self._last

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        problem = self.problem
        found = least_squares(problem.structure, self._gram, covariance, joint=self._restricted, factor=self._factor)
        if found.squares < _NO_SQUARES * self._squares:
            raise Infeasible(EXACT_FIT)
        # The joint determinant has the sum of squares as a factor, which REML's does not.
        power = self._freedom - self._restricted
        value = found.logdet + power * math.log(found.squares) + self._constant
        gradient = 0.5 * found.logdet_gradient + 0.5 * power / found.squares * found.squares_gradient

        def state() -> State:
            variance = found.squares / self._freedom * self._scale**2
            fixed = self._pilot - self._scale * found.combination[:-1]
            effects = problem.structure.multiply(covariance, self._scale * found.dual)
            dual = found.dual * (self._scale / variance)
            predictor = problem.predictor(fixed, effects)
            return State(fixed, effects, dual, covariance * variance, np.sqrt([variance]), predictor)

        def system() -> System:
            return self._factor(problem.structure, self._gram, covariance)

        return Evaluation(value / 2, gradient, others, self._weights, state, system=system)


def is_exact_fit(problem: Problem, state: State) -> bool:
    """Whether sigma is nothing beside the spread of the least-squares residuals."""
    response = problem.rows.response - problem.offset
    precision = problem.rows.precision
    most_spread = np.abs(response).max() * np.sqrt(precision.max())  # a bound that needs no solve
    if state.parameters[0] > _NO_SIGMA * most_spread:
        return False
    is_used = problem.rows.counts > 0
    residuals = (response - problem.fixed @ regression(problem.fixed, 1.0 * is_used, response))[is_used]
    return bool(state.parameters[0] < _NO_SIGMA * np.sqrt(np.mean(residuals**2 * precision[is_used])))
