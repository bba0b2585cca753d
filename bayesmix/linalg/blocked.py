"""The factorisation for grouped effects: nested factors level by level, and the rest densely."""

from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.linalg import sweeps
from bayesmix.linalg.structure import Gram, Structure, as_columns
from bayesmix.linalg.tail import factor_tail


class SelectedInverse(NamedTuple):
    """The inverse on the structure's pattern, and the log-determinant's derivative in G."""

    panels: Floats
    tail: Floats
    logdet_gradient: Floats


class Blocked:
    """Z'WZ + G^-1, for a G that may be singular. ``logdet`` is that of I + G Z'WZ."""

    def __init__(self, structure: Structure, gram: Gram, covariance: Floats) -> None:
        self._structure, self._panels, tail = structure, gram.panels.copy(), gram.tail.copy()
        self._gain, self._pivot = np.empty((2, structure.n_sparse, structure.widest))
        self.logdet = sweeps.eliminate(structure.pattern, covariance, self._panels, tail, self._gain, self._pivot)
        if structure.n_tail:
            self._tail = factor_tail(structure, tail, covariance)
            self.logdet += self._tail.logdet
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The random effects' precision is not positive definite.")

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        """The solution, and G^-1 times it."""
        pattern, split = self._structure.pattern, self._structure.n_sparse
        effects = as_columns(right).copy()
        dual = np.empty_like(effects)
        sweeps.substitute_forward(pattern, self._panels, self._pivot, effects)
        if self._structure.n_tail and effects.size:
            effects[split:], dual[split:] = self._tail.solve(effects[split:])
        sweeps.substitute_backward(pattern, self._panels, self._gain, self._pivot, effects, dual)
        return effects.reshape(right.shape), dual.reshape(right.shape)

    def selected_inverse(self) -> SelectedInverse:
        structure = self._structure
        gradient = np.zeros((structure.size, structure.size))
        tail = self._tail.invert(gradient) if structure.n_tail else np.zeros((0, 0))
        panels = sweeps.invert_selected(structure.pattern, self._panels, self._gain, self._pivot, tail, gradient)
        return SelectedInverse(panels, tail, gradient)
