"""The structured solver's unknowns, and the blocks of the effects' covariance G."""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Floats


class Block(NamedTuple):
    """A free covariance matrix on the diagonal of G, over ``columns`` of its factor's own effects.

    A smooth's is a multiple of the identity, so its free matrix is 1 by 1.
    """

    factor: int
    columns: slice
    span: slice
    is_smooth: bool = False

    @property
    def size(self) -> int:
        return 1 if self.is_smooth else self.span.stop - self.span.start

    @property
    def repeats(self) -> int:
        return self.span.stop - self.span.start if self.is_smooth else 1

    def n_free(self, rank: int) -> int:
        """The number of parameters of a free matrix of this rank."""
        return rank * (2 * self.size - rank + 1) // 2

    def read(self, covariance: Floats) -> Floats:
        """The free matrix within G."""
        start = self.span.start
        return covariance[start : start + self.size, start : start + self.size]

    def slope(self, gradient: Floats) -> Floats:
        """The gradient in the free matrix, from that in G."""
        own = gradient[self.span, self.span]
        return np.array([[own.trace()]]) if self.is_smooth else own

    def expand(self, matrix: Floats) -> Floats:
        """The block of G for a free matrix."""
        return matrix * np.eye(self.repeats) if self.is_smooth else matrix


class State(NamedTuple):
    """The values of all unknowns, in standardised coordinates.

    ``dual`` is G^-1 times the effects, which stays finite when G, the ``covariance``, is singular.
    """

    fixed: Floats
    effects: Floats
    dual: Floats
    covariance: Floats
    parameters: Floats
    predictor: Floats


class Curvature(NamedTuple):
    """Each row's information about its predictor, and how each factor's levels depart from normal effects.

    A level's precision is ``weight * G^-1 - bend * a a'``, where a is its dual.
    """

    rows: Floats
    level_weights: list[Floats] | None = None
    level_bends: list[Floats] | None = None
