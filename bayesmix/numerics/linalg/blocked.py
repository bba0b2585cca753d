"""The factorisation for grouped effects: node by node as far as the plan goes, and then the tail."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from bayesmix.numerics.linalg import sweeps
from bayesmix.numerics.linalg.factorization import INDEFINITE
from bayesmix.numerics.linalg.iterative import IterativeTail
from bayesmix.numerics.linalg.planning import Coupling
from bayesmix.numerics.linalg.sparse import with_values
from bayesmix.numerics.linalg.structure import Gram, Structure, as_columns
from bayesmix.numerics.linalg.tail import DefiniteTail, Tail, factor_tail
from bayesmix.support.arrays import Floats

_EMPTY = np.zeros((0, 0))


class SelectedInverse(NamedTuple):
    """The inverse on the structure's pattern, and the log-determinant's derivative in G."""

    panels: Floats
    tail: Floats
    logdet_gradient: Floats


class Blocked:
    """Z'WZ + G^-1, for a G that may be singular. ``logdet`` is that of I + G Z'WZ."""

    def __init__(self, structure: Structure, gram: Gram, covariance: Floats) -> None:
        self._size = structure.size
        self._plan = structure.plan
        lower = gram.tail.copy()
        self._panels = np.concatenate([gram.panels, [0.0]])  # the last is for cells that the pattern lacks
        self._gain, self._pivot = np.empty((2, self._plan.n_swept, self._plan.widest))
        pattern = self._plan.swept
        coupling = self._plan.coupling
        in_sweep = _EMPTY if coupling else lower
        self._logdet = sweeps.eliminate(pattern, covariance, self._panels, in_sweep, self._gain, self._pivot)
        self.tail: Tail | DefiniteTail | IterativeTail | None = None
        if coupling and structure.probes:
            self.tail = IterativeTail(structure, self._blocks(coupling), covariance)
        elif lower.size:
            if coupling:
                self._across = self._panels.take(self._plan.dense_coupling)
                absorbed = self._across.T @ (_filled(coupling.pivots, self._pivot) @ self._across)
                np.subtract(lower, absorbed, out=lower, where=np.tri(len(lower), dtype=bool))
            self.tail = factor_tail(structure, lower, covariance)
        # An iterative tail's costs more than a solve, so it waits until it is asked for.
        if not np.isfinite(self._logdet if structure.probes else self.logdet):
            raise np.linalg.LinAlgError(INDEFINITE)

    def _blocks(self, coupling: Coupling) -> Coupling:
        sources = self._panels, self._panels, self._pivot, self._panels
        return Coupling(*map(_filled, coupling, sources))

    @property
    def logdet(self) -> float:
        return self._logdet + (self.tail.logdet if self.tail else 0.0)

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        """The solution, and G^-1 times it."""
        plan = self._plan
        split = self._plan.n_swept
        effects = plan.ordered(as_columns(right))
        dual = np.empty_like(effects)
        sweeps.substitute_forward(plan.swept, self._panels, self._pivot, effects)
        if self.tail and effects.size:
            effects[split:], dual[split:] = self.tail.solve(effects[split:])
        sweeps.substitute_backward(plan.swept, self._panels, self._gain, self._pivot, effects, dual)
        return plan.restored(effects).reshape(right.shape), plan.restored(dual).reshape(right.shape)

    def selected_inverse(self) -> SelectedInverse:
        coupling = self._plan.coupling
        tail = _EMPTY
        panels = np.zeros(len(self._panels))
        gradient = np.zeros((self._size, self._size))
        if isinstance(self.tail, IterativeTail):
            assert coupling
            panels[coupling.tail.data], panels[coupling.chain_by_tail.data] = self.tail.invert(gradient)
        elif self.tail:
            tail = self.tail.invert(gradient)
            if coupling:
                # BLAS reads the lower triangle alone.
                panels[self._plan.dense_coupling] = blas.dsymm(1.0, tail.T, self._across.T).T
        in_sweep = _EMPTY if coupling else tail
        sweeps.invert_selected(self._plan.swept, self._panels, self._gain, self._pivot, in_sweep, panels, gradient)
        return SelectedInverse(panels, tail, gradient)


def _filled(cells: sparse.csr_array, source: Floats) -> sparse.csr_array:
    return with_values(cells, source.take(cells.data))
