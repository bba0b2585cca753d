"""The mixed-model equations at many covariances at once, so that no loop over draws runs in Python."""

import numpy as np

from bayesmix.numerics.linalg import products, sweeps
from bayesmix.numerics.linalg.pattern import Pattern
from bayesmix.numerics.linalg.structure import Structure
from bayesmix.numerics.linalg.tail import factor_tail
from bayesmix.support.arrays import Booleans, Floats, Integers, compiled

_ENTRIES = 250_000  # in one batch


def entries_of(structure: Structure) -> int:
    """The size of the arrays that one member of a batch needs."""
    return int(structure.matrix.shape[0] + structure.plan.stored.panel_start[-1] + structure.plan.n_dense**2)


def batch_size(structure: Structure) -> int:
    return 1 + _ENTRIES // entries_of(structure)


def grams(structure: Structure, weights: Floats, values: Floats | None = None) -> tuple[Floats, Floats]:
    """The panels and the tail of Z'WZ, for each row of weights. Each may have its own ``values``, as in `by_row`."""
    pattern = structure.plan.stored
    n_dense = structure.plan.n_dense
    panels = np.zeros((len(weights), pattern.panel_start[-1]))
    tails = np.zeros((len(weights), n_dense, n_dense))
    _accumulate(pattern, *_by_row(structure, values), np.ascontiguousarray(weights), panels, tails)
    return panels, tails


def _by_row(structure: Structure, values: Floats | None) -> tuple[Integers, Floats]:
    index, own = structure.by_row
    return index, own[None] if values is None else np.ascontiguousarray(values)


class Batch:
    """`Blocked` for an exact plan, with a first axis for the members. It overwrites its panels and tails.

    A member that is not positive definite has a ``logdet`` of NaN.
    """

    def __init__(self, structure: Structure, panels: Floats, tails: Floats, covariances: Floats) -> None:
        assert not structure.probes
        self._plan = structure.plan
        self._panels = panels
        covariances = np.ascontiguousarray(covariances)
        self._gain, self._pivot = np.empty((2, len(panels), self._plan.n_swept, self._plan.widest))
        self.logdet = _eliminate(self._plan.swept, covariances, panels, tails, self._gain, self._pivot)
        self._tails = np.empty(len(panels) if self._plan.n_dense else 0, object)
        for member in range(len(self._tails)):
            self._tails[member] = factor_tail(structure, tails[member], covariances[member])
            self.logdet[member] += self._tails[member].logdet

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        """Each member's solution for its own right side, and G^-1 times it."""
        pattern = self._plan.swept
        split = self._plan.n_swept
        effects = self._plan.ordered(right[..., None], 1)
        dual = np.empty_like(effects)
        _forward(pattern, self._panels, self._pivot, effects)
        for member, tail in enumerate(self._tails):
            effects[member, split:], dual[member, split:] = tail.solve(effects[member, split:])
        _backward(pattern, self._panels, self._gain, self._pivot, effects, dual)
        return self._plan.restored(effects[..., 0], 1), self._plan.restored(dual[..., 0], 1)

    def variances(self, rows: Structure, values: Floats | None = None) -> Floats:
        """Each member's inverse, as a quadratic form in each row of a matrix with Z's pattern."""
        unused = np.zeros((rows.size, rows.size))
        tails = np.empty((len(self._panels), self._plan.n_dense, self._plan.n_dense))
        for member, tail in enumerate(self._tails):
            tails[member] = tail.invert(unused)
        return _variances(
            self._plan.swept, *_by_row(rows, values), self._panels, self._gain, self._pivot, tails, unused
        )

    def adopt(self, other: "Batch", members: Booleans) -> None:
        """Take these members from another batch."""
        for name in "_panels", "_gain", "_pivot", "logdet", "_tails":
            if len(own := getattr(self, name)):
                own[members] = getattr(other, name)[members]


@compiled
def _accumulate(
    pattern: Pattern, index: Integers, value: Floats, weights: Floats, panels: Floats, tails: Floats
) -> None:
    for m in range(len(weights)):
        products.accumulate(pattern, index, value[m % len(value)], weights[m], panels[m], tails[m])


@compiled
def _eliminate(
    pattern: Pattern, covariances: Floats, panels: Floats, tails: Floats, gain: Floats, pivot: Floats
) -> Floats:
    logdets = np.empty(len(panels))
    for m in range(len(panels)):
        logdets[m] = sweeps.eliminate(pattern, covariances[m], panels[m], tails[m], gain[m], pivot[m])
    return logdets


@compiled
def _forward(pattern: Pattern, panels: Floats, pivot: Floats, right: Floats) -> None:
    for m in range(len(panels)):
        sweeps.substitute_forward(pattern, panels[m], pivot[m], right[m])


@compiled
def _backward(pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats, solution: Floats, dual: Floats) -> None:
    for m in range(len(panels)):
        sweeps.substitute_backward(pattern, panels[m], gain[m], pivot[m], solution[m], dual[m])


@compiled
def _variances(
    pattern: Pattern,
    index: Integers,
    value: Floats,
    panels: Floats,
    gain: Floats,
    pivot: Floats,
    tails: Floats,
    gradient: Floats,
) -> Floats:
    result = np.empty((len(panels), len(index)))
    for m in range(len(panels)):
        inverse = np.zeros(panels.shape[1])
        sweeps.invert_selected(pattern, panels[m], gain[m], pivot[m], tails[m], inverse, gradient)
        forms = products.quadratic_forms(pattern, index, value[m % len(value)], inverse, tails[m])
        for row in range(len(forms)):  # assigning the slice would double the time to compile
            result[m, row] = forms[row]
    return result
