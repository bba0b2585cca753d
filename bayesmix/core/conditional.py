"""Draws of a model, with what it takes to integrate the effects out of each row's term."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from bayesmix.support.arrays import Floats, Integers


class Parabolas(NamedTuple):
    """Each row's log-likelihood near its centre: ``slopes * d - weights * d^2 / 2``, at the distance d."""

    centres: Floats
    slopes: Floats
    weights: Floats

    def slopes_at(self, predictors: Floats) -> Floats:
        return self.slopes - self.weights * (predictors - self.centres)

    def at(self, predictors: Floats) -> Floats:
        return (self.slopes + self.slopes_at(predictors)) / 2 * (predictors - self.centres)


class Line(NamedTuple):
    """Each predictor's covariance with the sum of some. ``excess`` is a prior's log-density over its parabola's."""

    covariances: Floats
    excess: Callable[[Floats], Floats] | None = None  # after moving by a multiple of the covariances


class Moments(NamedTuple):
    means: Floats
    variances: Floats
    line: Callable[[Integers], Line]  # for these rows


class Conditional(Protocol):
    """Some draws of a model. Arrays have a row for each draw, and a column for each row of the data."""

    predictors: Floats

    def logp(self, predictors: Floats) -> Floats:
        """Each row's log-likelihood at these predictors, and the draws' other parameters."""

    def moments(self, parabolas: Parabolas) -> Moments:
        """Those of the predictors, if these were the log-likelihoods."""


class Conditionals(NamedTuple):
    """All the draws. Rows of different ``clusters`` share no effect. ``work`` is that of one draw's `moments`."""

    at: Callable[[Integers], Conditional]
    n_draws: int
    batch_size: int
    clusters: Integers
    work: float
    has_normal_effects: bool = True

    def spaced(self, count: float) -> Integers:
        """Up to this many draws, evenly spaced."""
        count = int(min(count, self.n_draws))
        return np.arange(count) * self.n_draws // count

    def batches(self, draws: Integers) -> Iterable[Conditional]:
        return map(self.at, np.array_split(draws, -(-len(draws) // self.batch_size)))
