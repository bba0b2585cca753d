"""The random-effects matrix Z, with the elimination order and sparsity that every refit reuses."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayesmix.numerics.linalg import products
from bayesmix.numerics.linalg.planning import Plan, Planner
from bayesmix.support.arrays import Booleans, Floats, Integers

_WIDE = 100  # columns, from which it pays to let BLAS form half of a symmetric product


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


@dataclass(eq=False)
class Gram:
    """The cross-products Z'WZ, Z'WX and X'WX."""

    panels: Floats
    tail: Floats
    cross: Floats
    dense: Floats

    @property
    def width(self) -> int:
        return len(self.dense)

    def crossed(self, effects: Floats) -> Floats:
        """X'WZ times columns of effects."""
        return self.cross.T @ effects


class Probes(NamedTuple):
    """The random vectors with which the iterative solver estimates what it does not compute."""

    number: int
    seed: int


class Structure:
    """Z for a list of factors.

    A covariance is one block-diagonal matrix, with a block for each factor in the order given. A vector of
    effects has the chain's first and then the tail's; `split` labels it. With ``keeps_zeros``, a factor of one level
    stays zero in the rows where it is so now, as one level's curve is. With ``probes``, the tail is iterated on.
    """

    def __init__(
        self, factors: Sequence[Factor], n_rows: int, *, keeps_zeros: bool = False, probes: Probes | None = None
    ) -> None:
        self.factors = tuple(factors)
        self._keeps_zeros = keeps_zeros
        corners = np.cumsum([0, *(factor.size for factor in factors)])
        self.blocks = tuple(map(slice, corners[:-1], corners[1:]))
        self.size = int(corners[-1])
        chain, tail = _elimination_order(self.factors)
        order = chain + tail
        starts = np.cumsum([0, *(factors[f].n_effects for f in order)])
        self.n_effects = int(starts[-1])
        self.n_tail = int(starts[-1] - starts[len(chain)])
        self.tail = tuple(tail)
        self.probes = probes if tail else None
        self.spans = tuple(slice(*starts[order.index(f) :][:2]) for f in range(len(factors)))

        self._index = np.empty((n_rows, self.size), np.int32)
        self._order = order
        column = 0
        for f in order:
            for j in range(factors[f].size):
                self._index[:, column] = self.spans[f].start + factors[f].codes * factors[f].size + j
                column += 1
        self._is_entry = self._find_entries()
        row_starts = np.arange(n_rows + 1, dtype=np.int32) * self.size
        if self._is_entry is not None:
            row_starts[1:] = np.cumsum(np.count_nonzero(self._is_entry, axis=1))
        entries = self._entries(self._stacked(self.factors)), self._entries(self._index), row_starts
        self.matrix = sparse.csr_array(entries, shape=(n_rows, self.n_effects))
        self.transposed = self.matrix.T
        shapes = np.array([(factors[f].size, factors[f].n_levels, corners[f]) for f in order], np.int64).reshape(-1, 3)
        self.planner = Planner(self._index, shapes[:, 0], shapes[:, 1], shapes[:, 2], len(chain), self._is_entry)

    def _find_entries(self) -> Booleans | None:
        """Which cells of each row are stored, or None if all are."""
        ordered = [self.factors[f] for f in self._order]
        if not self._keeps_zeros or sum(factor.n_levels == 1 for factor in ordered) < 2:
            return None
        is_present = np.column_stack([factor.values.any(axis=1) | (factor.n_levels > 1) for factor in ordered])
        return None if is_present.all() else np.repeat(is_present, [factor.size for factor in ordered], axis=1)

    def _entries(self, by_row: Floats) -> Floats:
        """Those that `matrix` stores."""
        return by_row.ravel() if self._is_entry is None else by_row[self._is_entry]

    def like(self, factors: Sequence[Factor], n_rows: int) -> "Structure":
        """Other factors, solved in the same way."""
        return Structure(factors, n_rows, keeps_zeros=self._keeps_zeros, probes=self.probes)

    def with_probes(self, probes: Probes) -> "Structure":
        changed = copy.copy(self)
        changed.probes = probes
        for name in "plan", "by_row":
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def plan(self) -> Plan:
        if self.probes:
            return self.planner.iterative
        if not self.planner.can_be_exact:
            names = ", ".join(repr(self.factors[f].name) for f in self.tail)
            largest = self.factors[self._order[0]]
            raise ValueError(
                f"The model is too large for this machine's memory: {self.n_tail:,} random effects (of {names}) are "
                f"crossed with {largest.name!r}, and an exact solver needs dense matrices for them. The iterative "
                "solver does not. It serves fit() and the AICs, for normal effects and independent errors."
            )
        return self.planner.exact

    def _stacked(self, factors: Sequence[Factor]) -> Floats:
        parts = [factors[f].values for f in self._order] or [np.zeros((len(self._index), 0))]
        return np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack(parts), float)

    @cached_property
    def level_counts(self) -> list[Integers]:
        return [np.bincount(factor.codes, minlength=factor.n_levels) for factor in self.factors]

    @cached_property
    def by_row(self) -> tuple[Integers, Floats]:
        """Each row's effects, as the plan numbers them, and its values in them."""
        index = self.plan.index
        columns = self.plan.columns
        value = self.matrix.data.reshape(self._index.shape) if self._is_entry is None else self._stacked(self.factors)
        return index, value if columns is None else np.take_along_axis(value, columns, 1) * (columns >= 0)

    def with_values(self, values: Sequence[Floats]) -> "Structure":
        """The same pattern with other entries."""
        changed = copy.copy(self)
        changed.factors = tuple(factor._replace(values=new) for factor, new in zip(self.factors, values, strict=True))
        vars(changed).pop("by_row", None)
        # Copies skip SciPy's checks of the pattern, which cost more than a small solve.
        changed.matrix = copy.copy(self.matrix)
        changed.transposed = copy.copy(self.transposed)
        changed.matrix.data = changed.transposed.data = self._entries(self._stacked(changed.factors))
        return changed

    def rescaled(self, by_level: Sequence[Floats]) -> "Structure":
        """Multiply each level's columns by its own number."""
        pairs = zip(self.factors, by_level, strict=True)
        return self.with_values([factor.values * scales[factor.codes, None] for factor, scales in pairs])

    def spread(self, by_level: Sequence[Floats]) -> Floats:
        """Repeat each level's number for all of its effects."""
        return np.concatenate([np.zeros(0), *(np.repeat(by_level[f], self.factors[f].size) for f in self._order)])

    def gram(self, weights: Floats, dense: Floats | None = None) -> Gram:
        """Form the weighted cross-products of Z and the ``dense`` columns."""
        pattern = self.plan.stored
        n_dense = self.plan.n_dense
        panels = np.zeros(pattern.panel_start[-1])
        tail = np.zeros((n_dense, n_dense))
        products.accumulate(pattern, *self.by_row, weights, panels, tail)
        if dense is None:
            return Gram(panels, tail, np.zeros((self.n_effects, 0)), np.zeros((0, 0)))
        dense = as_columns(dense)
        weighted = np.empty(dense.shape)
        cross = np.zeros((self.n_effects, dense.shape[1]))
        products.accumulate_cross(*self._compressed, weights, dense, weighted, cross)
        if dense.shape[1] < _WIDE or weights.min() < 0:
            return Gram(panels, tail, cross, dense.T.dot(weighted))
        np.multiply(dense, np.sqrt(weights)[:, None], out=weighted)
        return Gram(panels, tail, cross, weighted.T.dot(weighted))

    @property
    def _compressed(self) -> tuple[Integers, Integers, Floats]:
        return self.matrix.indptr, self.matrix.indices, self.matrix.data

    def add_effects(self, effects: Floats, total: Floats) -> Floats:
        """Add Z times the effects to ``total``, in place."""
        assert (effects.shape, total.shape) == ((self.n_effects,), (len(self._index),))  # the loop checks no bounds
        products.add_product(*self._compressed, np.ascontiguousarray(effects), total)
        return total

    def quadratic_forms(self, panels: Floats, tail: Floats) -> Floats:
        """Return the diagonal of Z S Z', for a symmetric S given on the pattern."""
        return products.quadratic_forms(self.plan.stored, *self.by_row, panels, tail)

    def row_products(self, panels: Floats, tail: Floats) -> Floats:
        """Return Z S where Z has entries, laid out as in `at_rows`."""
        found = products.row_products(self.plan.stored, *self.by_row, panels, tail)
        if self.plan.columns is None:
            return found
        padded = np.zeros((len(found), self.size + 1))
        np.put_along_axis(padded, self.plan.columns, found, 1)
        return padded[:, :-1]

    def at_rows(self, effects: Floats) -> Floats:
        """Each row's own effects, which `by_factor` labels."""
        return effects[self._index]

    def by_factor(self, on_rows: Floats) -> list[Floats]:
        """Cut numbers for each of Z's entries into arrays like the factors' values."""
        parts = np.split(on_rows, np.cumsum([self.factors[f].size for f in self._order])[:-1], axis=1)
        return [parts[self._order.index(f)] for f in range(len(self.factors))]

    def multiply(self, matrix: Floats, effects: Floats) -> Floats:
        """Multiply every level's effects by its factor's block of ``matrix``."""
        result = products.multiply_levels(self.planner.first, self.planner.corner, matrix, as_columns(effects))
        return result.reshape(effects.shape)

    def by_level(self, matrix: Floats) -> sparse.csr_array:
        """What `multiply` applies, as a sparse matrix."""
        own = [(self.factors[f].n_levels, matrix[self.blocks[f], self.blocks[f]]) for f in self._order]
        return sparse.csr_array(sparse.block_diag([sparse.kron(sparse.eye_array(n), block) for n, block in own]))

    def part_of(self, matrix: Floats, kept: Sequence[int]) -> Floats:
        """The blocks of ``matrix`` that belong to these factors."""
        return block_diag(np.zeros((0, 0)), *(matrix[self.blocks[f], self.blocks[f]] for f in kept))

    def outer(self, left: Floats, right: Floats) -> Floats:
        """Sum left @ right.T over each factor's levels: the derivative of left' G right in G."""
        result = np.zeros((self.size, self.size))
        products.sum_outer(self.planner.first, self.planner.corner, as_columns(left), as_columns(right), result)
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


def _elimination_order(factors: Sequence[Factor]) -> tuple[list[int], list[int]]:
    """Split the factors into a nested chain, finest first, and the tail; keep the tail smallest."""
    finest_first = sorted(range(len(factors)), key=lambda f: -factors[f].n_levels)
    chains: list[list[int]] = [[]]
    for position, start in enumerate(finest_first):
        if len(chains[-1]) == len(factors) - position + 1:  # the last took all the rest, so no later one is longer
            break
        chains.append([start])
        for f in finest_first[position + 1 :]:
            if factors[chains[-1][-1]].nests_in(factors[f]):
                chains[-1].append(f)
    chain = max(chains, key=lambda members: sum(factors[f].n_effects for f in members))
    return chain, [f for f in finest_first if f not in chain]
