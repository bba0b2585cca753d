"""The dense block S that is left when the sparse nodes are eliminated, factored with its part of G."""

import numpy as np
from scipy.linalg import lapack

from bayesmix.numerics.linalg import products
from bayesmix.numerics.linalg.structure import Structure, as_columns
from bayesmix.support.arrays import Floats, Integers

WORTH_CHOLESKY = 100  # rows, from which it saves enough over LU to repay inverting G
# G is inverted only if each block's least variance is this large, against its greatest and against what data resolve.
_LEAST_RATIO = 1e-6
_LEAST_RESOLVED = 1e-3


class Tail:
    """Factors I + SG by LU, which needs no inverse of G, and so holds on the boundary."""

    def __init__(self, structure: Structure, lower: Floats, covariance: Floats) -> None:
        self._nodes = _nodes(structure)
        self._covariance = covariance
        self._matrix = _symmetric(lower)
        self.logdet = self._factor()

    def _times(self, matrix: Floats, columns: Floats) -> Floats:
        return products.multiply_levels(*self._nodes, matrix, as_columns(columns))

    def _factor(self) -> float:
        size = len(self._matrix)
        product = self._times(self._covariance, self._matrix)
        product.flat[:: size + 1] += 1
        # The transpose, I + SG, is in LAPACK's layout, and is the matrix that the dual solves.
        self._lu, self._swaps, _ = lapack.dgetrf(product.T, overwrite_a=True)
        diagonal = self._lu.diagonal()
        sign_changes = np.count_nonzero(diagonal < 0) + np.count_nonzero(self._swaps != np.arange(size))
        return np.nan if sign_changes % 2 or not diagonal.all() else float(np.log(np.abs(diagonal)).sum())

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        """(S + G^-1)^-1 times the right side, and G^-1 times that."""
        dual = lapack.dgetrs(self._lu, self._swaps, right)[0]
        return self._times(self._covariance, dual), dual

    def invert(self, gradient: Floats) -> Floats:
        """Return (S + G^-1)^-1, and add the log-determinant's derivative in G to ``gradient``."""
        work = 64 * len(self._matrix)  # room for LAPACK's blocked algorithm
        gain = as_columns(lapack.dgetri(self._lu, self._swaps, lwork=work)[0])
        products.sum_outer(*self._nodes, self._matrix, gain, gradient)
        return self._times(self._covariance, gain)


class DefiniteTail:
    """Where G has an inverse P, Cholesky's method on S + P takes less than half the time. It overwrites S."""

    def __init__(self, structure: Structure, lower: Floats, covariance: Floats) -> None:
        self._nodes = _nodes(structure)
        self._precision = np.zeros_like(covariance)
        self.logdet = 0.0
        self._diagonal = _diagonal_blocks(structure)
        for span, rows, columns in self._diagonal:
            self._precision[span, span] = np.linalg.inv(covariance[span, span])
            self.logdet += len(rows) * np.linalg.slogdet(covariance[span, span])[1]
            lower[rows, columns] += self._precision[span, span]
        self._root, failed = lapack.dpotrf(lower.T, clean=False, overwrite_a=True)
        self.logdet += np.nan if failed else 2 * float(np.log(self._root.diagonal()).sum())

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        effects = lapack.dpotrs(self._root, right)[0]
        return effects, products.multiply_levels(*self._nodes, self._precision, as_columns(effects))

    def invert(self, gradient: Floats) -> Floats:
        """As `Tail.invert`, but above the diagonal only the levels' own blocks are filled."""
        inverse = lapack.dpotri(self._root)[0].T
        for span, rows, columns in self._diagonal:
            blocks = inverse[rows, columns] = inverse[np.maximum(rows, columns), np.minimum(rows, columns)]
            precision = self._precision[span, span]
            gradient[span, span] += len(rows) * precision - precision @ blocks.sum(axis=0) @ precision
        return inverse


def factor_tail(structure: Structure, lower: Floats, covariance: Floats) -> Tail | DefiniteTail:
    """Factor the block whose lower triangle is given."""
    if len(lower) < WORTH_CHOLESKY:
        return Tail(structure, lower, covariance)
    for span, rows, _ in _diagonal_blocks(structure):
        variances = np.linalg.eigvalsh(covariance[span, span])
        information = lower[rows, rows].mean()
        # A variance far below what the data can resolve would drown the gradient in P's rounding error.
        if not (variances[0] > _LEAST_RATIO * variances[-1] and variances[0] * information > _LEAST_RESOLVED):
            return Tail(structure, lower, covariance)
    return DefiniteTail(structure, lower, covariance)


def _nodes(structure: Structure) -> tuple[Integers, Integers]:
    pattern = structure.plan.swept
    return pattern.first[len(pattern.row_start) - 1 :], pattern.corner[len(pattern.row_start) - 1 :]


def _diagonal_blocks(structure: Structure) -> list[tuple[slice, Integers, Integers]]:
    """For each factor in the tail: its block of G, and the indices of its levels' blocks of S."""
    found = []
    for f in structure.tail:
        factor = structure.factors[f]
        span = structure.spans[f]
        own = np.arange(span.start, span.stop).reshape(factor.n_levels, factor.size) - structure.plan.n_swept
        found.append((structure.blocks[f], own[:, :, None], own[:, None, :]))
    return found


def _symmetric(lower: Floats) -> Floats:
    whole = lower + lower.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole
