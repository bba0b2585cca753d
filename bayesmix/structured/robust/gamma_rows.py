"""A row's term in the gamma-divergence: its log-density, less the log of that density's norm of order 1 + gamma.

The norm is what makes the estimating equations unbiased. It differs from row to row outside the normal family, so each
row has its own, as in Kawashima and Fujisawa's regression of type II.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.core.kernel import Rows
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

_REACH, _MARGIN, _MOST_POINTS = 7, 8, 64


_LARGEST_MEAN = 1e15


class RowTerms(NamedTuple):
    """For one count of each row: the term, its slope in the predictor, and minus its second derivative."""

    values: Floats
    slopes: Floats
    bends: Floats


class Support:
    """The responses that a count or a proportion might have had, and their log-densities.

    A wide distribution is smooth, so a sum over every few values has an error near that of rounding.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        rows, kernel = once(problem.rows), problem.kernel
        means = np.minimum(kernel.mean(state.predictor) * rows.trials, _LARGEST_MEAN)
        variances = np.minimum(-kernel.derivatives(state.predictor, rows, state.parameters, "ee")[0], means)
        reach = _REACH * np.sqrt(variances) + _MARGIN
        lowest = np.floor(np.maximum(means - reach, 0))
        widths = np.minimum(means + reach, rows.trials if problem.family.is_binary else np.inf) - lowest + 1
        self._strides = np.ceil(widths / _MOST_POINTS)
        n_points = np.nan_to_num(np.max(widths / self._strides), nan=1)
        self._values = lowest[:, None] + self._strides[:, None] * np.arange(n_points)
        columns = rows.at(np.s_[:, None])._replace(response=self._values)
        self._logp = kernel.logp(state.predictor[:, None], columns, state.parameters)

    def powered(self, power: float) -> tuple[Floats, Floats, Floats]:
        """The log of the sum of the density to this power, and the mean and variance of the normalised result."""
        top = self._logp.max(axis=1)
        masses = np.exp(power * (self._logp - top[:, None]))
        total = masses.sum(axis=1)
        means = np.vecdot(masses, self._values) / total
        variances = np.vecdot(masses, (self._values - means[:, None]) ** 2) / total
        return power * top + np.log(total * self._strides), means, variances


def once(rows: Rows) -> Rows:
    """The rows, each counted once and at unit precision."""
    ones = np.ones(len(rows.counts))
    return rows._replace(precision=ones, counts=ones)


def row_terms(problem: Problem, state: State, power: float) -> RowTerms:
    """A normal row is taken at unit precision, so that a known precision is no reason for a weight."""
    rows, logp = problem.rows, problem.kernel.logp
    if not problem.family.is_location:  # the links are canonical, so the derivatives are moments of the response
        log_norms, means, variances = Support(problem, state).powered(1 + power)
        values = logp(state.predictor, once(rows), state.parameters) - log_norms / (1 + power)
        # Beyond the largest mean the sum is lost, and the row is an outlier in any case.
        values = np.where(means < _LARGEST_MEAN / 2, values, -_LARGEST_MEAN)
        return RowTerms(values, rows.response - means, (1 + power) * variances)
    residuals, variance = rows.response - state.predictor, state.parameters[0] ** 2
    log_norm = -(power * np.log(2 * np.pi * variance) + np.log1p(power)) / 2
    values = logp(residuals * np.sqrt(rows.precision), once(rows)._replace(response=0 * residuals), state.parameters)
    return RowTerms(values - log_norm / (1 + power), residuals * rows.precision / variance, rows.precision / variance)


def costs(problem: Problem, state: State, power: float) -> Floats | float:
    """The optimism for each unit of a row's weighted influence: Takeuchi's ratio under the model."""
    if problem.family.is_location:
        return 1 / (1 + power)
    support = Support(problem, state)
    (_, centres, variances), (_, means, spreads) = support.powered(1 + power), support.powered(1 + 2 * power)
    squares = spreads + (means - centres) ** 2
    return squares / np.maximum((1 + power) * variances - power * squares, 1e-300)


def gamma_score(values: Floats, counts: Floats, power: float) -> tuple[float, Floats]:
    """The total count times log mean exp(power * value) / power, and its slope in each value, which is the weight."""
    if not power:
        return float(counts @ values), counts
    total, top = counts.sum(), values.max(where=counts > 0, initial=-np.inf)
    excess = special.expm1(np.minimum(power * (values - top), 0))  # which stays exact as the power vanishes
    weights = counts * np.exp(np.minimum(power * (values - top), 0))
    return float(total * (top + np.log1p(counts @ excess / total) / power)), weights * total / weights.sum()
