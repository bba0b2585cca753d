"""How the block-sparse matrix C = Z'WZ is stored, and how compiled loops find its entries.

A *node* is one level of one grouping factor. Its k effects have the k-by-k covariance G, a diagonal
block of the one small matrix that holds every factor's covariance. The *sparse* nodes come first. Each
owns a *panel*: its k columns of C, on the rows listed for it, its own k rows first. The remaining
effects form the *tail*, a dense lower triangle.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Integers, inlined


class Pattern(NamedTuple):
    """Where the entries of C are stored."""

    first: Integers  # each node's first effect, and the number of effects at the end
    corner: Integers  # where each node's block starts in G
    node_of: Integers  # the node of each effect that is not in the tail
    row_start: Integers  # each sparse node's stretch of `rows`
    rows: Integers
    panel_start: Integers  # each sparse node's stretch of the flat panels
    is_one_factor: bool  # then a row of Z is one node, and nothing has to be looked up


@inlined
def unsigned(index: int) -> np.uint64:
    """Numba tests every signed index for a minus, which keeps an inner loop from using vector instructions."""
    return np.uint64(index)


@inlined
def _slot(rows: Integers, low: int, stop: int, row: int) -> int:
    """Find the row in a sorted stretch, by a bisection that has no branch to mispredict."""
    length = stop - low
    while length > 1:
        half = length >> 1
        low += half * (rows[unsigned(low + half)] <= row)
        length -= half
    return low


@inlined
def next_slot(rows: Integers, low: int, stop: int, row: int) -> int:
    """The same where, as a rule, it is the first."""
    return low if rows[unsigned(low)] == row else _slot(rows, low + 1, stop, row)


@inlined
def position(pattern: Pattern, row: int, column: int) -> int:
    """Find C[row, column] in the panels, for a column outside the tail and a row at or below it."""
    node = pattern.node_of[column]
    first = pattern.first[node]
    size = pattern.first[node + 1] - first
    slot = row - first
    if slot >= size:
        offset = pattern.row_start[node]
        slot = _slot(pattern.rows, offset + size, pattern.row_start[node + 1], row) - offset
    return pattern.panel_start[node] + slot * size + column - first


@inlined
def column_stretch(pattern: Pattern, column: int) -> tuple[int, int, int, int]:
    """A column's stretch of `rows` from its diagonal on. A slot's entry is at ``origin + slot * stride``."""
    node = pattern.node_of[column]
    within = column - pattern.first[node]
    stride = pattern.first[node + 1] - pattern.first[node]
    offset = pattern.row_start[node]
    return offset + within, pattern.row_start[node + 1], pattern.panel_start[node] + within - offset * stride, stride
