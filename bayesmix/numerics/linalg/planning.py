"""Choose, from Z's pattern alone, in which order the effects are eliminated and what is stored.

The *chain* is the largest factor with those it nests in, and the *tail* is whatever is crossed with it. A tail is
factored densely, or node by node in an order that keeps it sparse, or is not factored at all but iterated on.
"""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

from bayesmix.numerics.linalg.pattern import Pattern
from bayesmix.support.arrays import Booleans, Floats, Integers

ALWAYS_EXACT = 8_000  # effects in a tail that any machine may factor densely, in 3 GB
_BYTES_PER_ENTRY = 6 * 8  # a fit holds about six arrays of doubles that are each as large as the factor
_ASSUMED_MEMORY = 4e9  # bytes: half of a small machine's
# Effects in a tail, below which each of these methods cannot repay its set-up.
_LEAST_BLAS = 32
_LEAST_SPARSE = 400
_LEAST_ITERATIVE = 2_000
_MOST_CELLS = 4  # for each entry of the panels. With more, BLAS would mostly multiply zeros
_HUB = 10  # a node with this times the root of the nodes as neighbours is dense, as in the AMD ordering
# Costs are in multiply-adds of dense BLAS.
_SPARSE_COST = 40  # for each that the envelope counts, which is more than the factor has
_ITERATIVE_COST = 12_000  # for each entry of Z and column of the tail


class Coupling(NamedTuple):
    """Matrices whose entries say where a block of C lies in the panels.

    ``pivots`` has the chain's diagonal blocks instead, as they lie in an array with a row for each effect.
    """

    chain_by_tail: sparse.csr_array
    tail_by_chain: sparse.csr_array
    pivots: sparse.csr_array
    tail: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Plan:
    """The ``stored`` pattern holds C, and its first nodes, ``swept``, are eliminated one by one.

    A pattern numbers the effects in its own ``order``, if it has one. Then ``index``, which has each row's effects by
    those numbers, takes its values from the ``columns`` of Z's own, and -1 there pads a row with a zero. With a
    ``coupling``, the tail is updated by matrix products and not in the sweeps.
    """

    stored: Pattern
    swept: Pattern
    widest: int  # of the swept nodes
    index: Integers
    coupling: Coupling | None = None
    order: Integers | None = None
    columns: Integers | None = None

    @property
    def n_swept(self) -> int:
        return len(self.swept.node_of)

    @property
    def n_dense(self) -> int:
        return int(self.stored.first[-1]) - len(self.stored.node_of)

    @cached_property
    def dense_coupling(self) -> Integers:
        """`Coupling.chain_by_tail` as a full array, with -1 where there is no entry."""
        assert self.coupling
        entries = self.coupling.chain_by_tail.tocoo()
        cells = np.full(self.coupling.chain_by_tail.shape, -1)
        cells[entries.coords] = entries.data
        return cells

    @cached_property
    def _places(self) -> Integers | None:
        return None if self.order is None else np.argsort(self.order)

    def ordered(self, effects: Floats, axis: int = 0) -> Floats:
        """A copy, in the pattern's order."""
        return effects.copy() if self.order is None else effects.take(self.order, axis)

    def restored(self, effects: Floats, axis: int = 0) -> Floats:
        return effects if self._places is None else effects.take(self._places, axis)


class Planner:
    """Makes each plan once. The factors are in elimination order, and the first ``n_chain`` are the chain.

    ``index`` has each row's effects. Where ``is_entry`` is false, all of that factor's values are zero in that row.
    """

    def __init__(
        self, index: Integers, sizes: Integers, levels: Integers, corners: Integers, n_chain: int,
        is_entry: Booleans | None,
    ) -> None:  # fmt: skip
        self._index = index
        self._widths = sizes
        self._levels = levels
        self._n_chain = n_chain
        self._is_entry = is_entry
        self._sizes = np.repeat(sizes, levels)
        self.first = _starts(self._sizes)
        self.corner = np.repeat(corners, levels)
        self._n_chain_nodes = int(levels[:n_chain].sum())
        self._widest = int(sizes[:n_chain].max(initial=1))
        self._n_tail = int(self.first[-1] - self.first[self._n_chain_nodes])

    @cached_property
    def _is_sparse(self) -> bool:
        if self._n_tail >= _LEAST_SPARSE:
            return self._sparse_cost < self._n_tail**3
        # A dense plan also fills in what each row lacks, which may cost more than a small tail gains.
        return self._is_entry is not None and self._n_tail <= float(np.mean(np.sum(~self._is_entry, axis=1)))

    @property
    def can_be_exact(self) -> bool:
        if self._is_sparse:
            return not self._n_tail or _BYTES_PER_ENTRY * self._envelope.sum() < _memory()
        return self._n_tail <= ALWAYS_EXACT or _BYTES_PER_ENTRY * self._n_tail**2 < _memory()

    @property
    def prefers_iterative(self) -> bool:
        if self._n_tail < _LEAST_ITERATIVE:
            return False
        iterative = _ITERATIVE_COST * self._index.size * int(self._widths[self._n_chain :].sum())
        return not self.can_be_exact or min(self._sparse_cost, self._n_tail**3) > iterative

    @cached_property
    def exact(self) -> Plan:
        if self._is_sparse:
            return self._reordered()
        pattern = self._in_own_order(self._n_chain)
        n_cells = self._n_tail * len(pattern.node_of)
        n_entries = pattern.panel_start[-1]
        is_worth_blas = self._n_tail >= _LEAST_BLAS and n_cells < _MOST_CELLS * n_entries
        return Plan(
            pattern,
            pattern,
            self._widest,
            self._index,
            _coupling(pattern, self._n_chain_nodes) if is_worth_blas else None,
        )

    @cached_property
    def iterative(self) -> Plan:
        stored = self._in_own_order(len(self._widths))
        n_nodes = self._n_chain_nodes
        swept = stored._replace(
            node_of=stored.node_of[: self.first[n_nodes]],
            row_start=stored.row_start[: n_nodes + 1],
            panel_start=stored.panel_start[: n_nodes + 1],
        )
        return Plan(stored, swept, self._widest, self._index, _coupling(stored, n_nodes))

    def _in_own_order(self, n_factors: int) -> Pattern:
        """Panels for the first few factors. A node's rows are the effects, from its own on, that it meets in a row."""
        rows = [np.zeros(0, np.int64)]
        heights = [np.zeros(0, np.int64)]
        n_effects = self.first[-1]
        for column, size, n_levels, node in zip(
            _starts(self._widths), self._widths[:n_factors], self._levels, _starts(self._levels), strict=False
        ):
            later = self._index[:, column:]
            codes = (later[:, 0] - self.first[node]) // size
            if self._n_tail:
                pairs = np.sort(codes[:, None] * n_effects + later, axis=None)
                pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
                rows.append(pairs % n_effects)
                heights.append(np.bincount(pairs // n_effects, minlength=n_levels))
            else:
                example = np.empty(n_levels, np.int64)
                example[codes] = np.arange(len(later))
                rows.append(later[example].ravel())
                heights.append(np.full(n_levels, later.shape[1]))
        return _pattern(self._sizes, self.corner, np.concatenate(heights), np.concatenate(rows), len(self._widths) == 1)

    @cached_property
    def _graph(self) -> sparse.csr_array:
        """Which nodes share a row. Each meets itself."""
        node_of = np.repeat(np.arange(len(self._sizes), dtype=np.int32), self._sizes)
        firsts = _starts(self._widths)[:-1]
        nodes = node_of[self._index[:, firsts]]
        is_present = np.ones(nodes.shape, bool) if self._is_entry is None else self._is_entry[:, firsts]
        entries = np.ones(np.count_nonzero(is_present), bool), nodes[is_present], _starts(is_present.sum(axis=1))
        incidence = sparse.csr_array(entries, (len(nodes), len(self._sizes)))
        return sparse.csr_array(incidence.T @ incidence + sparse.eye_array(len(self._sizes), dtype=bool))

    @cached_property
    def _envelope(self) -> Floats:
        """A bound on the heights of the tail's factor. Finding the heights themselves can take as long as factoring."""
        graph = self._graph
        n_chain = self._n_chain_nodes
        is_hub = np.diff(graph.indptr) > _HUB * np.sqrt(graph.shape[0])  # these go last, and meet all the others
        kept = np.flatnonzero(~is_hub)
        graph = graph[kept][:, kept] if is_hub.any() else graph
        order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True) if len(kept) else kept
        tail = order[kept[order] >= n_chain]
        places = np.full(len(kept), len(tail))
        sizes = self._sizes[kept[tail]]
        places[tail] = np.arange(len(tail))
        # Two nodes of the tail are linked if they meet, or if one node of the chain meets both.
        through = np.where(kept < n_chain, np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]), places)
        earliest = np.minimum.reduceat(through[graph.indices], graph.indptr[:-1])[tail]
        heights = np.cumsum(np.bincount(earliest, sizes, len(tail)) - sizes) + sizes
        n_last = int(self._sizes[is_hub].sum())
        return np.append(np.repeat(heights, sizes) + n_last, np.arange(n_last, 0, -1.0))

    @property
    def _sparse_cost(self) -> float:
        return _SPARSE_COST * float(self._envelope @ self._envelope)

    def _reordered(self) -> Plan:
        """Every node has a panel. QDLDL finds the order, and the fill by factoring any matrix of this pattern."""
        n_nodes = len(self._sizes)
        dominant = sparse.csc_matrix(sparse.triu(self._graph) + n_nodes * sparse.eye_array(n_nodes))
        lower, _, nodes = qdldl.Solver(dominant, upper=True).factors()
        lower.data[:] = 1
        filled = sparse.csc_array(lower + sparse.eye_array(n_nodes)).sorted_indices()
        sizes = self._sizes[nodes]
        rows = _ranges(_starts(sizes)[filled.indices], sizes[filled.indices])
        heights = np.add.reduceat(sizes[filled.indices], filled.indptr[:-1])
        pattern = _pattern(sizes, self.corner[nodes], heights, rows, False)
        order = _ranges(self.first[nodes], sizes)

        columns = self._present_columns()
        index = np.argsort(order).astype(np.int32)[np.take_along_axis(self._index, columns, 1)]
        index[columns < 0] = -1
        rising = np.argsort(index, axis=1)
        index = np.take_along_axis(index, rising, 1)
        columns = np.take_along_axis(columns, rising, 1)
        least = np.where(index < 0, index[:, -1:], index).min(axis=1, keepdims=True).clip(0)
        return Plan(pattern, pattern, int(sizes.max()), np.where(index < 0, least, index), None, order, columns)

    def _present_columns(self) -> Integers:
        """For each row, the columns of ``index`` that are present in it, padded with -1."""
        if self._is_entry is None:
            return np.broadcast_to(np.arange(self._index.shape[1]), self._index.shape)
        counts = np.count_nonzero(self._is_entry, axis=1)
        columns = np.full((len(counts), counts.max()), -1)
        is_filled = np.arange(counts.max()) < counts[:, None]
        columns[is_filled] = np.nonzero(self._is_entry)[1]
        return columns


def _pattern(sizes: Integers, corner: Integers, heights: Integers, rows: Integers, is_one_factor: bool) -> Pattern:
    """The first nodes, as many as there are heights, have panels."""
    own = sizes[: len(heights)]
    node_of = np.repeat(np.arange(len(heights)), own)
    return Pattern(_starts(sizes), corner, node_of, _starts(heights), rows, _starts(heights * own), is_one_factor)


def _coupling(pattern: Pattern, n_chain_nodes: int) -> Coupling:
    heights = np.diff(pattern.row_start)
    split = pattern.first[n_chain_nodes]
    n_effects = pattern.first[-1]
    sizes = np.repeat(np.diff(pattern.first)[: len(heights)], heights)
    firsts = np.repeat(pattern.first[: len(heights)], heights)
    rows = np.repeat(pattern.rows, sizes)
    columns = _ranges(firsts, sizes)

    def matrix(cells: Integers, row: Integers, column: Integers, shape: tuple[int, int]) -> sparse.csr_array:
        return sparse.csr_array((cells, (row.astype(np.int32), column.astype(np.int32))), shape)

    n_tail = n_effects - split
    cells = np.flatnonzero((columns < split) & (rows >= split))
    across = matrix(cells, columns[cells], rows[cells] - split, (split, n_tail))
    cells = np.flatnonzero((columns < split) & (rows - np.repeat(firsts, sizes) < np.repeat(sizes, sizes)))
    widest = int(np.diff(pattern.first)[:n_chain_nodes].max())
    within = columns[cells] - np.repeat(firsts, sizes)[cells]
    pivots = matrix(rows[cells] * widest + within, rows[cells], columns[cells], (split, split))
    lower, below = (np.flatnonzero((columns >= split) & (rows >= columns + gap)) for gap in (0, 1))
    ends = np.append(rows[lower], columns[below]) - split, np.append(columns[lower], rows[below]) - split
    return Coupling(across, across.T.tocsr(), pivots, matrix(np.append(lower, below), *ends, (n_tail, n_tail)))


def _starts(lengths: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def _ranges(starts: Integers, lengths: Integers) -> Integers:
    """The ranges, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - _starts(lengths)[:-1], lengths)


def _memory() -> float:
    """The bytes that a factorisation may take: half of the machine's."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError):  # Windows does not say
        return _ASSUMED_MEMORY
