"""A few polynomial terms in many variables, to fit a smooth function by least squares."""

import itertools

import numpy as np

from bayesmix.support.arrays import Booleans, Floats

_MOST_PRODUCTS = 80  # each takes a few more points to fit
_LEVEL = 3.0  # SDs from the centre, around which a flattened variable stops counting


class Polynomial:
    """A constant, the variables, their products in pairs, and the cubes of those that are ``flattened``.

    Those go through a tanh first, so that the function levels off far from the centre. Their products are kept first.
    """

    def __init__(self, centre: Floats, sds: Floats, flattened: Booleans) -> None:
        self._centre = centre
        self._sds = sds
        self._flattened = flattened
        size = len(centre)
        pairs = sorted(
            itertools.combinations_with_replacement(range(size), 2),
            key=lambda pair: (-flattened[list(pair)].sum(), pair[0] != pair[1]),
        )
        cubes = [(axis, axis, axis) for axis in np.flatnonzero(flattened)]
        # Each term is a product of three factors, of which the one after the variables is 1.
        terms = [(), *zip(range(size)), *pairs[:_MOST_PRODUCTS], *cubes]
        self._factors = np.array([(*term, size, size, size)[:3] for term in terms]).T
        self._has_factor = 1.0 * (self._factors.reshape(-1, 1) == np.arange(size))
        self.n_terms = len(terms)

    def _variables(self, points: Floats) -> Floats:
        standard = (points - self._centre) / self._sds
        return np.where(self._flattened, _LEVEL * np.tanh(standard / _LEVEL), standard)

    def _parts(self, variables: Floats) -> list[Floats]:
        padded = np.hstack([variables, np.ones((len(variables), 1))])
        return [padded[:, factor] for factor in self._factors]

    def __call__(self, points: Floats) -> Floats:
        """The terms, with a row for each point."""
        first, second, third = self._parts(self._variables(points))
        return first * second * third

    def gradient(self, points: Floats, weights: Floats) -> Floats:
        """That of the weighted terms."""
        variables = self._variables(points)
        first, second, third = self._parts(variables)
        slopes = np.hstack([weights * second * third, weights * first * third, weights * first * second])
        return slopes @ self._has_factor * (1 - self._flattened * (variables / _LEVEL) ** 2) / self._sds
