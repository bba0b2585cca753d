"""Penalised least squares of the last dense column on Z and the others, with the derivatives in G that fits need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.factorization import INDEFINITE
from bayesmix.numerics.linalg.structure import Gram, Structure
from bayesmix.numerics.linalg.sweeps import invert_block
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.linalg.wide import factored
from bayesmix.support.arrays import Floats, compiled, inlined

_MOST_LOOPED_COLUMNS = 24  # beyond this, BLAS is faster
_LARGEST_PRODUCT = 1e50  # of determinants, which leaves the next one room before an overflow


class LeastSquares(NamedTuple):
    """The penalised sum of squares and a log-determinant, with their gradients; and the solution.

    ``combination`` is (-beta, 1), and ``dual`` is G^-1 times the effects.
    """

    squares: float
    squares_gradient: Floats
    logdet: float
    logdet_gradient: Floats
    combination: Floats
    dual: Floats


def least_squares(
    structure: Structure, gram: Gram, covariance: Floats, *, joint: bool, factor: Callable[..., System] = factored
) -> LeastSquares:
    """The log-determinant is `System.logdet`'s, so if ``joint`` it has the sum of squares as a factor."""
    if len(structure.factors) != 1 or gram.width > _MOST_LOOPED_COLUMNS:
        return by_system(factor(structure, gram, covariance), joint=joint)
    found = LeastSquares(*_by_level(gram.panels, gram.cross, gram.dense, covariance, joint))
    if not found.logdet < np.inf:
        raise np.linalg.LinAlgError(INDEFINITE)
    return found


def by_system(system: System, *, joint: bool) -> LeastSquares:
    """For any structure."""
    last, _, dual = system.solve_fixed(np.append(np.zeros(system.gram.width - 1), 1.0))
    dual = dual / -last[-1]
    logdet = system.logdet(joint=joint)
    gradient = system.logdet_gradient(joint=joint)
    return LeastSquares(1 / last[-1], system.structure.outer(-dual, dual), logdet, gradient, last / last[-1], dual)


@compiled
def _by_level(
    panels: Floats, cross: Floats, dense: Floats, covariance: Floats, joint: bool
) -> tuple[float, Floats, float, Floats, Floats, Floats]:
    """One factor's levels do not meet, so two passes over them do it all."""
    size = len(covariance)
    width = len(dense)
    inverse = dense.copy()
    duals = np.empty(cross.shape)
    gradient = np.zeros((size, size))
    # With a constant size the compiler unrolls the loops.
    if size == 1:
        logdet = _absorb(1, panels, cross, covariance, inverse, duals, gradient)
    elif size == 2:
        logdet = _absorb(2, panels, cross, covariance, inverse, duals, gradient)
    else:
        logdet = _absorb(size, panels, cross, covariance, inverse, duals, gradient)
    dense_logdet = _invert_definite(inverse)
    squares = 1 / inverse[-1, -1]
    combination = np.empty(width)
    for c in range(width):
        combination[c] = inverse[-1, c] * squares
    dual = np.empty(len(duals))
    squares_gradient = np.zeros((size, size))
    for first in range(0, len(duals), size):
        for i in range(size):
            total = 0.0
            for c in range(width):
                total += duals[first + i, c] * combination[c]
            dual[first + i] = total
            for j in range(i + 1):
                squares_gradient[j, i] = squares_gradient[i, j] = squares_gradient[i, j] - total * dual[first + j]
            for c in range(width if joint else 0):
                total = 0.0
                for d in range(width):
                    total += inverse[c, d] * duals[first + i, d]
                for j in range(size):
                    gradient[i, j] -= total * duals[first + j, c]
    return squares, squares_gradient, logdet + joint * dense_logdet, gradient, combination, dual


@inlined
def _absorb(
    size: int, panels: Floats, cross: Floats, covariance: Floats, schur: Floats, duals: Floats, gradient: Floats
) -> float:
    """Eliminate every level from ``schur``'s lower triangle, and return log det(I + GC)."""
    augmented = np.empty((size, 2 * size))
    logdet = 0.0
    product = 1.0
    for level in range(len(cross) // size):
        first = level * size
        start = level * size * size
        for i in range(size):
            for j in range(size):
                total = augmented[i, size + j] = 1.0 if i == j else 0.0
                for c in range(size):
                    total += covariance[i, c] * panels[start + max(c, j) * size + min(c, j)]
                augmented[i, j] = total
        product *= invert_block(augmented, size)
        if not 1 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:  # logarithms are slow, so many levels share one
            logdet = logdet + np.log(product)
            product = 1.0
        for i in range(size):
            for j in range(size):
                for c in range(size):
                    gradient[i, j] += panels[start + max(i, c) * size + min(i, c)] * augmented[c, size + j]
        for a in range(len(schur)):
            for i in range(size):
                total = 0.0
                for c in range(size):
                    total += augmented[c, size + i] * cross[first + c, a]
                duals[first + i, a] = total
            for i in range(size):
                effect = 0.0
                for c in range(size):
                    effect += covariance[i, c] * duals[first + c, a]
                for b in range(a + 1):
                    schur[a, b] -= effect * cross[first + i, b]
    return logdet + np.log(product)


@inlined
def _invert_definite(matrix: Floats) -> float:
    """Invert in place, from the lower triangle. The log-determinant is NaN unless the matrix is positive definite."""
    size = len(matrix)
    logdet = 0.0
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    for j in range(size):
        pivot = matrix[j, j]
        matrix[j, j] = 1.0
        logdet += np.log(pivot) if pivot > 0 else np.nan
        for c in range(size):
            matrix[j, c] /= pivot
        for i in range(size):
            if i != j:
                multiple = matrix[i, j]
                matrix[i, j] = 0.0
                for c in range(size):
                    matrix[i, c] -= multiple * matrix[j, c]
    return logdet
