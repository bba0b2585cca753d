"""The random-effects matrix Z, with the elimination order and sparsity that every refit reuses."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.linalg import sweeps

# The dense tail needs about six square matrices: 3 GB at this size.
MAX_TAIL = 8_000


class Factor(NamedTuple):
    """One grouping factor's part of Z: row i has ``values[i]`` in the columns of level ``codes[i]``."""

    name: str
    codes: Integers
    values: Floats
    n_levels: int

    @property
    def size(self) -> int:
        """The number of effects for each level."""
        return self.values.shape[1]

    @property
    def n_effects(self) -> int:
        return self.n_levels * self.size

    def nests_in(self, other: "Factor") -> bool:
        """Whether each level of this factor lies within one level of the other."""
        parent = np.empty(self.n_levels, other.codes.dtype)
        parent[self.codes] = other.codes
        return bool(np.array_equal(parent[self.codes], other.codes))


class Gram(NamedTuple):
    """The cross-products Z'WZ, Z'WX and X'WX."""

    panels: Floats
    tail: Floats
    cross: Floats
    dense: Floats


class Structure:
    """Z for a list of factors.

    A covariance is one block-diagonal matrix, with a block for each factor in the order given. A vector of
    effects is in elimination order; `split` labels it.
    """

    def __init__(self, factors: Sequence[Factor], n_rows: int) -> None:
        self.factors = tuple(factors)
        corners = np.cumsum([0, *(factor.size for factor in factors)])
        self.blocks = tuple(map(slice, corners[:-1], corners[1:]))
        self.size = int(corners[-1])
        chain, tail = _elimination_order(self.factors)
        order = chain + tail
        starts = np.cumsum([0, *(factors[f].n_effects for f in order)])
        self.n_effects, self.n_sparse = int(starts[-1]), int(starts[len(chain)])
        self.n_tail = self.n_effects - self.n_sparse
        self.spans = tuple(slice(*starts[order.index(f) :][:2]) for f in range(len(factors)))
        self.widest = max((factors[f].size for f in chain), default=1)

        self._index = np.empty((n_rows, self.size), np.int32)
        self._order = order
        column = 0
        for f in order:
            for j in range(factors[f].size):
                self._index[:, column] = self.spans[f].start + factors[f].codes * factors[f].size + j
                column += 1
        self._value = self._stacked(self.factors)
        row_starts = np.arange(n_rows + 1, dtype=np.int32) * self.size
        self.matrix = sparse.csr_array(
            (self._value.ravel(), self._index.ravel(), row_starts), shape=(n_rows, self.n_effects)
        )
        self.transposed = self.matrix.T
        self.pattern = self._find_pattern(order, len(chain))

    def _stacked(self, factors: Sequence[Factor]) -> Floats:
        parts = [factors[f].values for f in self._order] or [np.zeros((len(self._index), 0))]
        return np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack(parts), float)

    @property
    def by_row(self) -> tuple[Integers, Floats]:
        """Each row's columns, and its values in them."""
        return self._index, self._value

    def with_values(self, values: Sequence[Floats]) -> "Structure":
        """The same pattern with other entries."""
        changed = copy.copy(self)
        changed.factors = tuple(factor._replace(values=new) for factor, new in zip(self.factors, values, strict=True))
        changed._value = self._stacked(changed.factors)
        # Copies skip SciPy's checks of the pattern, which cost more than a small solve.
        changed.matrix, changed.transposed = copy.copy(self.matrix), copy.copy(self.transposed)
        changed.matrix.data = changed.transposed.data = changed._value.ravel()
        return changed

    def rescaled(self, by_level: Sequence[Floats]) -> "Structure":
        """Multiply each level's columns by its own number."""
        pairs = zip(self.factors, by_level, strict=True)
        return self.with_values([factor.values * scales[factor.codes, None] for factor, scales in pairs])

    def spread(self, by_level: Sequence[Floats]) -> Floats:
        """Repeat each level's number for all of its effects."""
        return np.concatenate([np.zeros(0), *(np.repeat(by_level[f], self.factors[f].size) for f in self._order)])

    def _find_pattern(self, order: list[int], n_chain: int) -> sweeps.Pattern:
        factors = [self.factors[f] for f in order]
        levels = np.array([factor.n_levels for factor in factors], np.int64)
        sizes = np.repeat(np.array([factor.size for factor in factors], np.int64), levels)
        rows: list[Integers] = [np.zeros(0, np.int64)]
        heights, column = [np.zeros(0, np.int64)], 0
        for factor in factors[:n_chain]:
            # A node's rows are the effects, from its own on, that share a row of the data with it.
            later = self._index[:, column:]
            if self.n_tail:
                pairs = np.unique(factor.codes[:, None].astype(np.int64) * self.n_effects + later)
                rows.append(pairs % self.n_effects)
                heights.append(np.bincount(pairs // self.n_effects, minlength=factor.n_levels))
            else:
                example = np.empty(factor.n_levels, np.int64)
                example[factor.codes] = np.arange(len(later))
                rows.append(later[example].ravel())
                heights.append(np.full(factor.n_levels, later.shape[1]))
            column += factor.size
        height = np.concatenate(heights)
        n_nodes = len(height)
        return sweeps.Pattern(
            first=_starts(sizes),
            corner=np.repeat(np.array([self.blocks[f].start for f in order], np.int64), levels),
            node_of=np.repeat(np.arange(n_nodes), sizes[:n_nodes]),
            row_start=_starts(height),
            rows=np.concatenate(rows),
            panel_start=_starts(height * sizes[:n_nodes]),
        )

    def gram(self, weights: Floats, dense: Floats) -> Gram:
        """Form the weighted cross-products of Z and the ``dense`` columns."""
        panels, tail = np.zeros(self.pattern.panel_start[-1]), np.zeros((self.n_tail, self.n_tail))
        sweeps.accumulate(self.pattern, self._index, self._value, weights, panels, tail)
        dense = as_columns(dense)
        weighted, cross = np.empty(dense.shape), np.zeros((self.n_effects, dense.shape[1]))
        sweeps.accumulate_cross(self._index, self._value, weights, dense, weighted, cross)
        return Gram(panels, tail, cross, dense.T.dot(weighted))

    def add_effects(self, effects: Floats, total: Floats) -> Floats:
        """Add Z times the effects to ``total``, in place."""
        assert (effects.shape, total.shape) == ((self.n_effects,), (len(self._index),))  # the loop checks no bounds
        sweeps.add_product(self._index, self._value, np.ascontiguousarray(effects), total)
        return total

    def quadratic_forms(self, panels: Floats, tail: Floats) -> Floats:
        """Return the diagonal of Z S Z', for a symmetric S given on the pattern."""
        return sweeps.quadratic_forms(self.pattern, self._index, self._value, panels, tail)

    def multiply(self, matrix: Floats, effects: Floats) -> Floats:
        """Multiply every level's effects by its factor's block of ``matrix``."""
        result = sweeps.multiply_levels(self.pattern.first, self.pattern.corner, matrix, as_columns(effects))
        return result.reshape(effects.shape)

    def outer(self, left: Floats, right: Floats) -> Floats:
        """Sum left @ right.T over each factor's levels: the derivative of left' G right in G."""
        result = np.zeros((self.size, self.size))
        sweeps.sum_outer(self.pattern.first, self.pattern.corner, as_columns(left), as_columns(right), result)
        return result

    def split(self, effects: Floats) -> list[Floats]:
        """Cut the last axis into a levels-by-columns array for each factor."""
        return [
            effects[..., span].reshape(*effects.shape[:-1], factor.n_levels, factor.size)
            for span, factor in zip(self.spans, self.factors, strict=True)
        ]


def as_columns(array: Floats) -> Floats:
    """View a vector as one column, in the single memory layout that the sweeps are compiled for."""
    return np.ascontiguousarray(array[:, None] if array.ndim == 1 else array)


def _starts(lengths: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def _elimination_order(factors: Sequence[Factor]) -> tuple[list[int], list[int]]:
    """Split the factors into a nested chain, finest first, and the tail; keep the tail smallest."""
    finest_first = sorted(range(len(factors)), key=lambda f: -factors[f].n_levels)
    chains: list[list[int]] = [[]]
    for position, start in enumerate(finest_first):
        chains.append([start])
        for f in finest_first[position + 1 :]:
            if factors[chains[-1][-1]].nests_in(factors[f]):
                chains[-1].append(f)
    chain = max(chains, key=lambda members: sum(factors[f].n_effects for f in members))
    tail = [f for f in finest_first if f not in chain]
    n_tail = sum(factors[f].n_effects for f in tail)
    if n_tail > MAX_TAIL:
        names = ", ".join(repr(factors[f].name) for f in tail)
        raise ValueError(
            f"The model is too large: {n_tail:,} random effects (of {names}) are crossed with "
            f"{factors[chain[0]].name!r}, and the limit is {MAX_TAIL:,}, because they need dense matrices. "
            "The largest factor, and those it is nested in, have no limit."
        )
    return chain, tail
