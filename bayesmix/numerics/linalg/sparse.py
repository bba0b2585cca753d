"""Factor any sparse precision matrix, many times on one pattern. QDLDL orders and factors it, unless it fills in."""

import copy
import threading
from typing import TypeAlias

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack, qr
from scipy.sparse import csgraph

from bayesmix.numerics.linalg.factorization import INDEFINITE, Factorization
from bayesmix.numerics.linalg.structure import as_columns
from bayesmix.support.arrays import Floats, Integers, compiled, compiled_sums, inlined

Matrix: TypeAlias = sparse.csr_array
_LEAST_SPARSE = 100  # rows, below which a sparse factor does not repay its set-up
_MOST_DENSE = 12_000  # rows, at which one dense copy takes over 1 GB
_BLAS_ADVANTAGE = 30  # dense multiply-adds in the time of one sparse one
_MERGE_COST = 5  # sparse multiply-adds in the time of one that must first match two rows' indices
_ROUNDING = 1e-12  # an eigenvalue of a scaled matrix that is nearer to zero has no sign


def with_values(pattern: Matrix, values: Floats) -> Matrix:
    """The pattern with these entries. It keeps its zeros, which SciPy's arithmetic would drop."""
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix


def pattern_of(matrix: Matrix) -> Matrix:
    pattern = Matrix(matrix)
    pattern.sum_duplicates()
    return with_values(pattern, np.ones(pattern.nnz))


def rows_of(pattern: Matrix) -> Integers:
    """The row of each entry."""
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def sampled_product(left: Matrix, right: Matrix, pattern: Matrix) -> Matrix:
    """``left @ right.T``, only where the pattern has entries."""
    (n_left, inner) = left.shape
    n_right = right.shape[0]
    sparse_cost = pattern.nnz * min(left.nnz / max(n_left, 1), right.nnz / max(n_right, 1))
    if n_left * n_right * (inner + _BLAS_ADVANTAGE) < _MERGE_COST * _BLAS_ADVANTAGE * sparse_cost:
        return with_values(pattern, (left.toarray() @ right.toarray().T)[rows_of(pattern), pattern.indices])
    left, right = (side if side.has_sorted_indices else side.sorted_indices() for side in (left, right))
    return with_values(pattern, _row_products(*_arrays(left), *_arrays(right), *_arrays(pattern)[:2], inner))


def add_outer(left: Floats, right: Floats, pattern: Matrix, total: Floats) -> None:
    """The same for dense rows, added to ``total``."""
    _add_outer(as_columns(left), as_columns(right), *_arrays(pattern)[:2], total)


def _arrays(matrix: Matrix) -> tuple[Integers, Integers, Floats]:
    """In the one set of types that the loops are compiled for."""
    return np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32), np.ascontiguousarray(matrix.data)


class Factorizer:
    """Makes a `Factorization` of each symmetric matrix that has this pattern, diagonal included."""

    def __init__(self, pattern: Matrix) -> None:
        self._pattern = pattern
        self._solver = None
        size = pattern.shape[0]
        if size < _LEAST_SPARSE or (pattern.nnz > size**2 / 4 and size <= _MOST_DENSE):
            return
        rows = rows_of(pattern)
        self._is_upper = pattern.indices <= rows  # a row here is a column there
        self._lock = threading.Lock()
        dominant = np.where(rows == pattern.indices, float(size), 1.0)[self._is_upper]
        self._upper = sparse.csc_matrix((dominant, (pattern.indices[self._is_upper], rows[self._is_upper])))
        solver = qdldl.Solver(self._upper, upper=True)
        lower, _, order = solver.factors()
        if size > _MOST_DENSE or np.sum(np.diff(lower.indptr) ** 2.0) * _BLAS_ADVANTAGE < size**3:
            self._solver = solver
            place = np.argsort(order)
            one = place[rows]
            other = place[pattern.indices]
            keys = rows_of(lower.T) * size + lower.indices
            wanted = np.minimum(one, other) * size + np.maximum(one, other)
            self._sources = np.where(one == other, lower.nnz + one, np.searchsorted(keys, wanted))

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        return Factorizer, (self._pattern,)  # neither the solver nor the lock can be pickled

    def __call__(self, matrix: Matrix) -> Factorization[Floats, Matrix]:
        if self._solver is None:
            return _Dense(matrix)
        with self._lock:
            self._upper.data = matrix.data[self._is_upper]
            self._solver.update(self._upper, upper=True)
            lower, pivots, order = self._solver.factors()
        return _Sparse(self._pattern, lower, pivots, order, self._sources)


class _Dense:
    def __init__(self, matrix: Matrix) -> None:
        self._pattern = matrix
        self._root = np.linalg.cholesky(matrix.toarray())
        self.logdet = 2 * float(np.log(self._root.diagonal()).sum())
        if np.isnan(self.logdet):  # LAPACK may let a NaN through
            raise np.linalg.LinAlgError(INDEFINITE)

    def solve(self, right: Floats) -> Floats:
        return lapack.dpotrs(self._root, right, lower=True)[0] if right.size else right

    def selected_inverse(self) -> Matrix:
        inverse = lapack.dpotri(self._root, lower=True)[0] if self._root.size else self._root
        rows = rows_of(self._pattern)
        columns = self._pattern.indices
        return with_values(self._pattern, inverse[np.maximum(rows, columns), np.minimum(rows, columns)])


class _Sparse:
    """(I + L) D (I + L)' in the given order. ``sources`` finds the pattern's entries in L's, followed by D's."""

    def __init__(
        self, pattern: Matrix, lower: sparse.csc_matrix, pivots: Floats, order: Integers, sources: Integers
    ) -> None:
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError(INDEFINITE)
        self._pattern = pattern
        self._factor = (*_arrays(lower), pivots)
        self._order = order
        self._sources = sources
        self.logdet = float(np.log(pivots).sum())

    def solve(self, right: Floats) -> Floats:
        columns = as_columns(np.asarray(right, float)[self._order])
        solution = np.empty(right.shape)
        _substitute(*self._factor, columns)
        solution[self._order] = columns.reshape(right.shape)
        return solution

    def selected_inverse(self) -> Matrix:
        return with_values(self._pattern, _invert_selected(*self._factor)[self._sources])


class Constrained:
    """A matrix H of unknowns (u, s), on the subspace s = R u, where R has a few dense rows.

    A sum over many effects would fill H in. As an unknown of its own it adds one row. H itself may then be singular,
    so a few diagonal entries are raised, and Woodbury's identity lowers them again as it imposes the constraint.
    """

    def __init__(self, factorize: Factorizer, matrix: Matrix, sums: Floats) -> None:
        n_sums, n_effects = sums.shape
        pivots = qr(sums, mode="r", pivoting=True, check_finite=False)[1][:n_sums]  # a different effect for each sum
        raised = np.union1d(pivots, n_effects + np.arange(n_sums))
        sizes = np.abs(matrix.diagonal())
        data = matrix.data.copy()
        typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0
        heights = np.where(sizes[raised] > 0, 2 * sizes[raised], typical)  # twice, so a negative entry turns positive
        data[np.flatnonzero(rows_of(matrix) == matrix.indices)[raised]] += heights
        self._inner = factorize(with_values(matrix, data))
        columns = np.zeros((n_effects + n_sums, n_sums + len(raised)))
        columns[:, :n_sums] = np.vstack([sums.T, -np.eye(n_sums)])
        columns[raised, n_sums + np.arange(len(raised))] = np.sqrt(heights)
        self._solved = self._inner.solve(columns)
        capacitance = columns.T @ self._solved - np.diag(np.arange(columns.shape[1]) >= n_sums)
        scales = np.append(np.sqrt(capacitance.diagonal()[:n_sums]), np.ones(len(raised)))
        values = np.linalg.eigvalsh(capacitance / np.outer(scales, scales))
        if np.count_nonzero(values < -_ROUNDING) != len(raised):
            raise np.linalg.LinAlgError(INDEFINITE)
        self._weighted = np.linalg.solve(capacitance, self._solved.T).T
        self.logdet = self._inner.logdet + float(np.log(np.abs(values) * scales**2).sum())
        self.half_logdet_gradient = self._weighted[:n_effects, :n_sums].T  # in R

    def solve(self, right: Floats) -> Floats:
        return self._inner.solve(right) - self._weighted @ (self._solved.T @ right)

    def selected_inverse(self) -> Matrix:
        inverse = self._inner.selected_inverse()
        correction = np.einsum("ij,ij->i", self._weighted[rows_of(inverse)], self._solved[inverse.indices])
        return with_values(inverse, inverse.data - correction)


@compiled
def _row_products(
    left_starts: Integers, left_columns: Integers, left: Floats,
    right_starts: Integers, right_columns: Integers, right: Floats,
    starts: Integers, columns: Integers, inner: int,
) -> Floats:  # fmt: skip
    """Each product runs over the shorter of its two rows. The left one is spread out, so it needs no search."""
    result = np.zeros(len(columns))
    spread = np.zeros(inner)
    for row in range(len(starts) - 1):
        a = left_starts[row]
        b = left_starts[row + 1]
        for own in range(a, b):
            spread[left_columns[own]] = left[own]
        for entry in range(starts[row], starts[row + 1]):
            c = right_starts[columns[entry]]
            d = right_starts[columns[entry] + 1]
            if b - a < d - c:
                result[entry] = _dot(left_columns, left, a, b, right_columns, right, c, d)
            else:
                for other in range(c, d):
                    result[entry] += right[other] * spread[right_columns[other]]
        for own in range(a, b):
            spread[left_columns[own]] = 0.0
    return result


@compiled_sums
def _add_outer(left: Floats, right: Floats, starts: Integers, columns: Integers, total: Floats) -> None:
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            product = 0.0
            for inner in range(left.shape[1]):
                product += left[row, inner] * right[column, inner]
            total[entry] += product


@inlined
def _dot(few: Integers, short: Floats, a: int, b: int, many: Integers, long: Floats, low: int, stop: int) -> float:
    """Look each entry of the shorter row up in the longer."""
    total = 0.0
    for entry in range(a, b):
        high = stop if low < stop and many[low] < few[entry] else low
        while low < high:
            middle = (low + high) >> 1
            if many[middle] < few[entry]:
                low = middle + 1
            else:
                high = middle
        if low < stop and many[low] == few[entry]:
            total += short[entry] * long[low]
            low += 1
    return total


@compiled
def _substitute(starts: Integers, rows: Integers, lower: Floats, pivots: Floats, right: Floats) -> None:
    for side in range(right.shape[1]):
        for column in range(len(pivots)):
            for entry in range(starts[column], starts[column + 1]):
                right[rows[entry], side] -= lower[entry] * right[column, side]
        for column in range(len(pivots) - 1, -1, -1):
            right[column, side] /= pivots[column]
            for entry in range(starts[column], starts[column + 1]):
                right[column, side] -= lower[entry] * right[rows[entry], side]


@compiled
def _invert_selected(starts: Integers, rows: Integers, lower: Floats, pivots: Floats) -> Floats:
    """Takahashi's recursion: the inverse on the factor's entries, and then on the diagonal."""
    n_entries = len(rows)
    entry_of = np.full(len(pivots), -1)
    inverse = np.zeros(n_entries + len(pivots))
    for column in range(len(pivots) - 1, -1, -1):
        first = starts[column]
        stop = starts[column + 1]
        for entry in range(first, stop):
            entry_of[rows[entry]] = entry
        for entry in range(first, stop):
            row = rows[entry]
            inverse[entry] -= lower[entry] * inverse[n_entries + row]
            for known in range(starts[row], starts[row + 1]):
                other = entry_of[rows[known]]
                if first <= other < stop:
                    inverse[other] -= lower[entry] * inverse[known]
                    inverse[entry] -= lower[other] * inverse[known]
        inverse[n_entries + column] = 1 / pivots[column]
        for entry in range(first, stop):
            inverse[n_entries + column] -= lower[entry] * inverse[entry]
    return inverse


def connected_rows(matrix: Matrix) -> Integers:
    """A label for each row, shared by all rows that a chain of common columns joins."""
    entries = matrix.tocoo()
    size = sum(matrix.shape)
    links = Matrix((np.ones(entries.nnz, bool), (entries.row, entries.col + matrix.shape[0])), (size, size))
    return csgraph.connected_components(links, directed=False)[1][: matrix.shape[0]]


def indicators(codes: Integers, n_levels: int) -> Matrix:
    """A row for each level, which sums its members. The code -1 is in none."""
    members = np.flatnonzero(codes >= 0)
    return Matrix((np.ones(len(members)), (codes[members], members)), (n_levels, len(codes)))


def ranks_within(codes: Integers) -> Integers:
    """How many earlier entries have each one's code."""
    order = np.argsort(codes, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    return ranks
