"""Recover a sparse matrix from its products with vectors.

Columns that share no row get one colour, and a single product gives them all (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable, Iterator

import numpy as np

from bayesmix.numerics.linalg.sparse import Matrix, pattern_of, rows_of, with_values
from bayesmix.support.arrays import Floats, Integers, compiled

Product = Callable[[Floats], Floats]
MAX_ENTRIES = 30_000_000  # their values and indices take 360 MB, and a fit holds several such matrices
_SPLIT = 4  # parts of a block of columns, in each round of the search for a pattern
_TRIAL_RANGE = (0.5, 1.5)  # a trial vector is random, so that entries do not cancel, and far from zero, so all show
# A product's rounding error, against the size of its own row and of the largest row.
_ROW_ERROR = 1e-6
_OVERALL_ERROR = 1e-12


class TooDense(ValueError):
    """The matrix has too many entries to hold."""


class Colouring:
    """A pattern, and the few products that fill it."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern = pattern
        self._rows = rows_of(pattern)
        self._colours = _colours(pattern)
        of_entries = self._colours[pattern.indices]
        self._entries = np.split(np.argsort(of_entries, kind="stable"), np.cumsum(np.bincount(of_entries)))[:-1]
        self._trial = np.random.default_rng(0).uniform(*_TRIAL_RANGE, pattern.shape[1])

    def __call__(self, product: Product) -> Matrix:
        values = np.empty(self.pattern.nnz)
        for colour, entries in enumerate(self._entries):
            values[entries] = product(1.0 * (self._colours == colour))[self._rows[entries]]
        return with_values(self.pattern, values)

    def pairs(self, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Vectors (v, w) for which the w' M v sum to the entries of M times these weights."""
        for colour, entries in enumerate(self._entries):
            yield (
                1.0 * (self._colours == colour),
                np.bincount(self._rows[entries], weights[entries], self.pattern.shape[0]),
            )

    def misses(self, matrix: Matrix, product: Product) -> bool:
        """Whether there are entries outside the pattern, as when one was zero where the pattern was found."""
        sizes = with_values(matrix, np.abs(matrix.data)) @ self._trial
        errors = np.abs(product(self._trial) - matrix @ self._trial)
        return bool((errors > _ROW_ERROR * sizes + _OVERALL_ERROR * sizes.max(initial=0)).any())


def find_pattern(product: Product, shape: tuple[int, int]) -> Matrix:
    """Find which blocks of columns each row uses, and split the blocks until they are single columns."""
    (n_rows, n_columns) = shape
    rng = np.random.default_rng(0)
    width = _SPLIT ** int(np.ceil(np.log(max(n_columns, 2)) / np.log(_SPLIT) - 1e-9))  # lest an exact power round up
    coarse = Matrix(np.ones((n_rows, 1)))
    columns = np.arange(n_columns)
    while width > 1:
        colouring = Colouring(coarse)
        width = width // _SPLIT
        noise = rng.uniform(*_TRIAL_RANGE, n_columns)
        blocks = columns // width
        rows = []
        used = []
        for part in range(min(_SPLIT, -(-n_columns // width))):
            own = noise * (blocks % _SPLIT == part)
            found = colouring(lambda seed, own=own, blocks=blocks: product(seed[blocks // _SPLIT] * own))  # type: ignore[misc]
            block = found.indices * _SPLIT + part
            is_used = (found.data != 0) & (block <= blocks[-1])  # a NaN shows even in a block past the last column
            rows.append(rows_of(found)[is_used])
            used.append(block[is_used])
        if sum(map(len, rows)) > MAX_ENTRIES:
            raise TooDense(f"more than {MAX_ENTRIES:,} entries")
        where = np.concatenate([columns[:0], *rows]), np.concatenate([columns[:0], *used])
        coarse = pattern_of(Matrix((np.ones(len(where[0])), where), (n_rows, -(-n_columns // width))))
    return coarse


def pattern_of_changes(function: Product, n_inputs: int) -> Matrix:
    """Which inputs move each output. ``function`` takes a shift, and has a row of outputs for each of a few points."""
    here = function(np.zeros(n_inputs))
    is_known = np.isfinite(here)
    return find_pattern(
        lambda shift: 1.0 * ((function(shift) != here) & is_known).any(axis=0), (here.shape[1], n_inputs)
    )


def _colours(pattern: Matrix) -> Integers:
    if 2 * np.diff(pattern.indptr).max(initial=0) > pattern.shape[1] > 2:  # little to save, and slow to find
        return np.arange(pattern.shape[1])
    by_column = pattern.tocsc()
    arrays = pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
    return _colour_greedily(*(np.asarray(array, np.int32) for array in arrays))


@compiled
def _colour_greedily(row_starts: Integers, columns: Integers, column_starts: Integers, rows: Integers) -> Integers:
    n_columns = len(column_starts) - 1
    colours = np.zeros(n_columns, np.int64)
    barred_for = np.full(n_columns + 1, -1)
    for column in range(n_columns):
        for row in rows[column_starts[column] : column_starts[column + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                if other < column:
                    barred_for[colours[other]] = column
        while barred_for[colours[column]] == column:
            colours[column] += 1
    return colours
