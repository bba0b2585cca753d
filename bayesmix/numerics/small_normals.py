"""Very many normal distributions of a few dimensions each. Arrays start with those dimensions."""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Floats


class SmallNormals(NamedTuple):
    """``roots`` are the lower Cholesky factors of the precisions."""

    means: Floats
    roots: Floats

    @property
    def pivots(self) -> Floats:
        return np.einsum("ii...->i...", self.roots)

    def standardized(self, positions: Floats) -> Floats:
        return np.einsum("ji...,j...->i...", self.roots, positions - self.means)

    def positions(self, standardized: Floats) -> Floats:
        """The inverse of `standardized`."""
        shifts = np.empty(np.broadcast_shapes(standardized.shape, self.means.shape))
        for i in reversed(range(len(shifts))):
            shifts[i] = (standardized[i] - _inner(self.roots[i + 1 :, i], shifts[i + 1 :])) / self.roots[i, i]
        return self.means + shifts

    def standardized_slopes(self, slopes: Floats) -> Floats:
        """Slopes in the standardized coordinates, which are also Newton's step in them."""
        found = np.empty(slopes.shape)
        for i in range(len(found)):
            found[i] = (slopes[i] - _inner(self.roots[i, :i], found[:i])) / self.roots[i, i]
        return found


def roots_of(curvatures: Floats, least: Floats) -> Floats:
    """Cholesky factors with no pivot below ``least``, so that a curvature need not be positive definite."""
    roots = np.zeros(curvatures.shape)
    for j in range(len(roots)):
        column = curvatures[j:, j] - np.einsum("ik...,k...->i...", roots[j:, :j], roots[j, :j])
        roots[j, j] = np.maximum(np.sqrt(np.abs(column[0])), least[j])
        # Where the curvature is not concave its correlations mean little, and they could grow without bound.
        roots[j + 1 :, j] = column[1:] / roots[j, j] * (column[0] > 0)
    return roots


def _inner(one: Floats, other: Floats) -> Floats:
    return np.einsum("k...,k...->...", one, other)
