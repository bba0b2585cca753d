"""A tail S that is never formed: iterated solves and a stochastic log-determinant (Kündig and Sigrist, 2025).

With D the levels' own blocks of S, M = (D + G^-1)^-1 = R R and E = R (D - S) R, the log-determinant is exactly
that of I + G D, plus the trace of log(I - E) + E. Only that small remainder is estimated, from fixed probes. The
inverse is the estimate's own derivative, so the search and the penalties see one smooth function.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmix.numerics.linalg.factorization import INDEFINITE
from bayesmix.numerics.linalg.krylov import conjugate_gradients, log_remainders
from bayesmix.numerics.linalg.planning import Coupling
from bayesmix.numerics.linalg.sparse import add_outer, rows_of, sampled_product, with_values
from bayesmix.numerics.linalg.structure import Structure
from bayesmix.support.arrays import Floats, Integers

_LEAST_VARIANCE = 1e-10  # against what the data resolve. The derivative of a root needs it
_AT_ONCE = 20  # probes, each of which keeps its Lanczos vectors


class _Remainder(NamedTuple):
    """The estimate by each random probe. Its derivative W in D - S is on the tail's pattern, and times the coupling."""

    by_probe: Floats
    on_tail: Floats
    on_coupling: Floats
    in_root: Floats


class IterativeTail:
    """S is the ``blocks``' tail, less what the chain absorbs."""

    def __init__(self, structure: Structure, blocks: Coupling, covariance: Floats) -> None:
        self._structure = structure
        self._blocks = blocks
        self._covariance = covariance
        tail = blocks.tail
        across = blocks.tail_by_chain
        self._absorbing = sampled_product(across, blocks.pivots, across)
        shapes = [(structure.factors[f].n_levels, structure.factors[f].size) for f in structure.tail]
        sizes = np.repeat(*np.transpose(shapes)[::-1])
        rows = rows_of(tail)
        node_of = np.repeat(np.arange(len(sizes)), sizes)
        self._is_own = node_of[rows] == node_of[tail.indices]
        starts = np.append(0, np.cumsum(sizes[node_of])).astype(np.int32)
        self._diagonal = sparse.csr_array((tail.data[self._is_own], tail.indices[self._is_own], starts), tail.shape)
        self._diagonal.data -= sampled_product(self._absorbing, across, self._diagonal).data

        self._own = self._by_factor(self._diagonal.data)
        self._spans = [structure.blocks[f] for f in structure.tail]
        self._inflations = [
            np.eye(d.shape[1]) + covariance[s, s] @ d for d, s in zip(self._own, self._spans, strict=True)
        ]
        self._gains = [np.linalg.inv(inflation) for inflation in self._inflations]
        self._pivots = [gain @ covariance[span, span] for gain, span in zip(self._gains, self._spans, strict=True)]

    def _by_factor(self, entries: Floats) -> list[Floats]:
        """The levels' blocks of a block-diagonal matrix."""
        factors = [self._structure.factors[f] for f in self._structure.tail]
        parts = np.split(entries, np.cumsum([factor.n_effects * factor.size for factor in factors])[:-1])
        return [part.reshape(-1, factor.size, factor.size) for part, factor in zip(parts, factors, strict=True)]

    def _matrix(self, by_factor: list[Floats]) -> sparse.csr_array:
        return with_values(self._diagonal, np.concatenate([blocks.ravel() for blocks in by_factor]))

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        """(S + G^-1)^-1 times the right side, and G^-1 times that."""
        blocks = self._blocks
        to_effects = self._matrix(self._pivots)
        to_dual = self._matrix([k.mT for k in self._gains])
        return conjugate_gradients(
            lambda x: blocks.tail @ x - self._absorbing @ (blocks.chain_by_tail @ x),
            lambda residual: (to_effects @ residual, to_dual @ residual),
            right,
        )

    @cached_property
    def _roots(self) -> list[tuple[Floats, Floats]]:
        """The eigenvalues and the axes of R's blocks."""
        found = []
        for pivots, own in zip(self._pivots, self._own, strict=True):
            variances, axes = np.linalg.eigh(pivots)
            found.append((np.sqrt(np.maximum(variances, _LEAST_VARIANCE / np.abs(own).max())), axes))
        return found

    def _probes(self) -> Iterator[tuple[Floats, Integers]]:
        """Columns, and which random probe each belongs to; -1 for those that count in all of them.

        Each lies along one principal axis of one factor, which keeps the estimate smooth where a variance is zero.
        """
        structure = self._structure
        probes = self._structure.probes
        assert probes
        rng = np.random.default_rng(probes.seed)
        for f, span in zip(structure.tail, self._spans, strict=True):
            factor = structure.factors[f]
            start = structure.spans[f].start - structure.plan.n_swept
            if factor.n_levels <= probes.number:
                by_level = np.eye(factor.n_levels)
                owners = np.full(factor.n_levels, -1)
            else:
                # All levels can shift against the chain's. That direction would hold most of the noise.
                shift = np.sqrt(structure.level_counts[f] / len(factor.codes))[:, None]
                signs = 2.0 * rng.integers(2, size=(factor.n_levels, probes.number)) - 1
                by_level = np.hstack([shift, signs - shift * (shift.T @ signs)])
                owners = np.arange(-1, probes.number)
            for axis in np.linalg.eigh(self._covariance[span, span])[1].T:
                for some in np.array_split(np.arange(len(owners)), -(-len(owners) // _AT_ONCE)):
                    columns = np.zeros((structure.n_tail, len(some)))
                    columns[start : start + factor.n_effects] = np.kron(by_level[:, some], axis[:, None])
                    yield columns, owners[some]

    @cached_property
    def _remainder(self) -> _Remainder:
        assert self._structure.probes
        tail = self._blocks.tail
        across = self._blocks.chain_by_tail
        number = self._structure.probes.number
        root = self._matrix([axes * roots[:, None] @ axes.mT for roots, axes in self._roots])
        direct = with_values(tail, -tail.data)
        direct.data[self._is_own] += self._diagonal.data

        def times(vectors: Floats) -> Floats:
            scaled = root @ vectors
            return root @ (direct @ scaled + self._absorbing @ (across @ scaled))

        found = _Remainder(np.zeros(number), np.zeros(tail.nnz), np.zeros(across.nnz), np.zeros(root.nnz))
        for columns, owners in self._probes():
            values, lefts, rights = log_remainders(times, columns)
            found.by_probe[owners[owners >= 0]] += values[owners >= 0]
            found.by_probe[:] += values[owners < 0].sum()
            for left, right in zip(lefts, rights, strict=True):
                right = np.multiply(right, np.where(owners < 0, 1, 1 / number), order="C")
                scaled_left = root @ left
                scaled_right = root @ right
                on_chain = across @ scaled_left
                add_outer(scaled_left, scaled_right, tail, found.on_tail)
                add_outer(on_chain, scaled_right, across, found.on_coupling)
                add_outer(direct @ scaled_left + self._absorbing @ on_chain, right, root, found.in_root)
        return found

    @cached_property
    def logdets(self) -> Floats:
        """The estimate by each random probe."""
        signs, logs = np.concatenate([np.linalg.slogdet(inflation) for inflation in self._inflations], axis=1)
        if not (signs > 0).all():
            raise np.linalg.LinAlgError(INDEFINITE)
        return logs.sum() + self._remainder.by_probe

    @property
    def logdet(self) -> float:
        return float(self.logdets.mean())

    def invert(self, gradient: Floats) -> tuple[Floats, Floats]:
        """The inverse on the tail's pattern, and the coupling times it on its own. Adds to G's ``gradient``."""
        remainder = self._remainder
        corrections = []
        for f, (in_root, span) in enumerate(zip(self._by_factor(remainder.in_root), self._spans, strict=True)):
            (roots, axes) = self._roots[f]
            gain = self._gains[f]
            pivot = self._pivots[f]
            in_pivot = axes @ (axes.mT @ (in_root + in_root.mT) @ axes / (roots[:, None] + roots[..., None])) @ axes.mT
            gradient[span, span] += np.sum((self._own[f] + gain.mT @ in_pivot) @ gain, axis=0)
            corrections.append(pivot - pivot @ in_pivot @ pivot)
        own = self._matrix(corrections)
        on_tail = -remainder.on_tail
        across = self._blocks.chain_by_tail
        on_tail[self._is_own] = own.data
        own.data += remainder.on_tail[self._is_own]
        return on_tail, sampled_product(across, own, across).data - remainder.on_coupling
