"""Find a factor of many levels in a matrix, from where its zeros are. So it may be a formula's, or a graph's."""

from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.model_matrix import LevelColumns
from bayesmix.numerics.linalg.sparse import Matrix, ranks_within, rows_of
from bayesmix.numerics.linalg.structure import Factor
from bayesmix.support.arrays import Integers

MANY_LEVELS = 100  # with fewer, dense products are as quick
_MOST_LAYERS = 8  # the solver multiplies a level's infinite variances together, and more would overflow


class Layers(NamedTuple):
    """Each row's level, and the columns that lie within one: every level's first, then every level's second."""

    codes: Integers
    columns: list[Integers]

    def level_columns(self, matrix: Matrix, places: Integers) -> LevelColumns:
        """Those of a matrix whose columns each lie within one level, and are to have these places."""
        entries = matrix.tocoo()
        level_of = np.zeros(matrix.shape[1], int)
        level_of[entries.col] = self.codes[entries.row]
        layer_of = ranks_within(level_of)
        values = np.zeros((len(self.codes), layer_of.max() + 1))
        values[entries.row, layer_of[entries.col]] = entries.data
        factor = Factor("fixed", self.codes, values, int(self.codes.max()) + 1)
        return LevelColumns(factor, level_of * factor.size + layer_of, places)


def find_layers(matrix: Matrix) -> Layers | None:
    """None unless there are many levels. No column may be all zero."""
    if matrix.shape[1] < MANY_LEVELS:
        return None
    matrix = matrix.sorted_indices()
    matrix.eliminate_zeros()
    codes = _levels_of_rows(matrix)
    by_column = matrix.tocsc()
    lowest, highest = (op.reduceat(codes[by_column.indices], by_column.indptr[:-1]) for op in (np.minimum, np.maximum))
    within = np.flatnonzero(lowest == highest)
    layer_of = ranks_within(lowest[within])
    layers = [own for layer in range(_MOST_LAYERS) if len(own := within[layer_of == layer]) >= MANY_LEVELS]
    return Layers(codes, layers) if layers else None


def _levels_of_rows(matrix: Matrix) -> Integers:
    """A factor's columns are the longest run of which no two share a row. The rows in none are its baseline."""
    rows = rows_of(matrix)
    columns = matrix.indices
    is_same_row = rows[1:] == rows[:-1]
    starts = np.zeros(matrix.shape[1], int)  # of the longest run that ends at each column
    np.maximum.at(starts, columns[1:][is_same_row], columns[:-1][is_same_row] + 1)
    starts = np.maximum.accumulate(starts)
    last = np.argmax(np.arange(len(starts)) - starts)
    is_in_run = (starts[last] <= columns) & (columns <= last)
    codes = np.full(matrix.shape[0], -1)
    codes[rows[is_in_run]] = columns[is_in_run]
    return np.unique(codes, return_inverse=True)[1]
