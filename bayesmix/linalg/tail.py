"""The dense block S that is left when the sparse nodes are eliminated, factored with its part of G."""

import numpy as np
from scipy.linalg import lapack

from bayesmix.arrays import Floats
from bayesmix.linalg import sweeps
from bayesmix.linalg.structure import Structure, as_columns

_WORTH_CHOLESKY = 100


class Tail:
    """Factors I + SG by LU, which needs no inverse of G, and so holds on the boundary."""

    def __init__(self, structure: Structure, lower: Floats, covariance: Floats) -> None:
        n_nodes, self._covariance = len(structure.pattern.row_start) - 1, covariance
        self._nodes = structure.pattern.first[n_nodes:], structure.pattern.corner[n_nodes:]
        self._matrix = _symmetric(lower)
        self.logdet = self._factor()

    def _times(self, matrix: Floats, columns: Floats) -> Floats:
        return sweeps.multiply_levels(*self._nodes, matrix, as_columns(columns))

    def _factor(self) -> float:
        size, product = len(self._matrix), self._times(self._covariance, self._matrix)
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
        sweeps.sum_outer(*self._nodes, self._matrix, gain, gradient)
        return self._times(self._covariance, gain)


class DefiniteTail(Tail):
    """Where G has an inverse, Cholesky's method on S + G^-1 takes less than half the time."""

    def __init__(self, structure: Structure, lower: Floats, covariance: Floats) -> None:
        self._precision, self._constant = np.zeros_like(covariance), 0.0
        for factor, span in zip(structure.factors, structure.blocks, strict=True):
            if span in structure.tail_blocks:
                self._precision[span, span] = np.linalg.inv(covariance[span, span])
                self._constant += factor.n_levels * np.linalg.slogdet(covariance[span, span])[1]
        super().__init__(structure, lower, covariance)

    def _factor(self) -> float:
        total = self._times(self._precision, np.eye(len(self._matrix)))
        total += self._matrix
        self._root, failed = lapack.dpotrf(total.T, overwrite_a=True)
        return np.nan if failed else self._constant + 2 * float(np.log(self._root.diagonal()).sum())

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        effects = lapack.dpotrs(self._root, right)[0]
        return effects, self._times(self._precision, effects)

    def invert(self, gradient: Floats) -> Floats:
        inverse = _symmetric(lapack.dpotri(self._root)[0].T)
        sweeps.sum_outer(*self._nodes, self._matrix, self._times(self._precision, inverse), gradient)
        return inverse


def factor_tail(structure: Structure, lower: Floats, covariance: Floats) -> Tail:
    """Factor the block whose lower triangle is given."""
    if len(lower) >= _WORTH_CHOLESKY:
        spectra = [np.linalg.eigvalsh(covariance[span, span]) for span in structure.tail_blocks]
        if all(spectrum[0] > max(1e-6 * spectrum[-1], 1e-100) for spectrum in spectra):
            return DefiniteTail(structure, lower, covariance)
    return Tail(structure, lower, covariance)


def _symmetric(lower: Floats) -> Floats:
    whole = lower + lower.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole
