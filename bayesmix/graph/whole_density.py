"""A graph's whole posterior density, for many chains at once, and the clusters that it falls into."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from bayesmix.core.kernel import Rows
from bayesmix.core.posterior import Unsuited
from bayesmix.graph.density import data_of
from bayesmix.graph.factors import connected_parts
from bayesmix.graph.marginal import Marginal, parameter_terms
from bayesmix.numerics.derivatives.batched import Batched, side_by_side
from bayesmix.numerics.derivatives.graph_tools import (
    Folded,
    Layout,
    all_hold,
    building,
    gradients,
    joined,
    stabilized,
    substituted,
    unsummed,
)
from bayesmix.numerics.derivatives.interpreter import Derivative
from bayesmix.numerics.derivatives.sparse_jacobian import pattern_of_changes
from bayesmix.support.arrays import Floats, Integers

_NUDGE = 1e-2  # in the effects. It only has to show which terms move


class WholeDensity:
    """A point has the unbounded parameters, and then the effects. Arrays have a row for each of many points."""

    def __init__(self, marginal: Marginal, rows: Rows) -> None:
        density = marginal.density
        roles = marginal.roles
        graph = roles.graph
        example = graph.examples([*graph.others, *graph.effects])
        self._layout = Layout({symbol: start.shape for symbol, start in example.items()})
        self._n_parameters = len(density.start)
        self._guess = density.guess
        data = Layout({symbol: symbol.type.shape for symbol in density.data_symbols})
        known = density.uncut | dict(zip(data.spans, map(pt.as_tensor, data.split(data_of(rows))), strict=True))
        with building():
            folded = Folded(substituted(parameter_terms(roles), {}), example)
            priors = stabilized(folded.outputs)
            total = -sum(map(pt.sum, priors), pt.constant(np.float64(0)))
            self._prior = Derivative(list(example), [total, *gradients(total, list(example)[: len(graph.others)])])

            conditions = [*folded.conditions, *density.likelihood.conditions, *density.prior.conditions]
            is_valid = all_hold(conditions)
            terms = [*density.likelihood.terms, *density.prior.terms, *priors]
            is_valid, *terms = Folded(substituted([is_valid, *terms], known), example).outputs
            terms = list(map(unsummed, terms))
            self._batched = Batched(example, [is_valid, *terms])
            slopes = gradients(sum(map(pt.sum, terms)), list(example))
            self._gradient = Batched(example, slopes, Derivative)
            self._own = Batched(example, graph.unbounded(list(graph.snapshot.examples)))
        if not (self._batched.is_vectorized and self._gradient.is_vectorized):
            raise Unsuited("PyTensor cannot run its graph for many chains at once")

    def prior(self, parameters: Floats) -> tuple[float, Floats]:
        """Minus the log prior density of one vector of parameters, and its gradient."""
        value, *slopes = self._prior.given()(*self._layout.split(np.concatenate([parameters, self._guess])))
        return float(value), joined(slopes)

    def own_values(self, points: Floats) -> Floats:
        """Those of the snapshot's variables, side by side."""
        return side_by_side(self._own(points))

    def terms(self, points: Floats) -> Floats:
        """Those of the log-density. All are NaN at a point that a distribution does not allow."""
        return _one_by_one_if_needed(self._terms, points)

    def _terms(self, points: Floats) -> Floats:
        is_valid, *parts = self._batched(points)
        terms = side_by_side(parts)
        terms[~is_valid] = np.nan
        return terms

    def gradient(self, points: Floats) -> Floats:
        return _one_by_one_if_needed(lambda some: side_by_side(self._gradient(some)), points)

    def clusters(self, points: Floats) -> tuple[Integers, Integers]:
        """A cluster for each effect, and for each term. It has all that moves together near any of a few points."""
        before = self._n_parameters, 0
        pattern = pattern_of_changes(
            lambda shift: self.terms(points + _NUDGE * np.pad(shift, before)), len(self._guess)
        )
        of_effects, of_terms = connected_parts(pattern)
        return of_effects, np.maximum(of_terms, 0)  # a term with no effects may go with any


def _one_by_one_if_needed(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """A matrix that cannot be factored at one point must not stop the others."""
    try:
        return function(points)
    except (np.linalg.LinAlgError, ValueError):
        found: dict[int, Floats] = {}
        for position, point in enumerate(points):
            try:
                found[position] = function(point[None])[0]
            except (np.linalg.LinAlgError, ValueError):
                continue
        if not found:
            raise
        results = np.full((len(points), len(next(iter(found.values())))), np.nan)
        results[list(found)] = list(found.values())
        return results
