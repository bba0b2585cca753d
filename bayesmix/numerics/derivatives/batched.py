"""Run a graph at many points in one pass."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesmix.numerics.derivatives.graph_tools import Folded, Layout, joined, substituted
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor

_TRIAL_SHIFTS = np.array([0.0, 1e-3, 2e-3])  # relative; three points show whether a batch mixes its members up


class Batched:
    """Graphs of some arrays, as a function of a vector that holds them side by side, or of a matrix of such vectors.

    The graphs' checks are left out. Where a batch fails, or gets another answer at the ``example``, a loop stands in.
    ``width`` is the size of the largest array on the way.
    """

    def __init__(
        self, example: Mapping[Tensor, Floats], outputs: Sequence[Tensor], kind: type[Program] = Program
    ) -> None:
        folded = Folded(substituted(outputs, {}), example)
        outputs = folded.outputs
        self.width = max([1, *(value.size for value in folded.examples.values() if isinstance(value, np.ndarray))])
        self._layout = Layout({symbol: np.shape(value) for symbol, value in example.items()})
        self._one = kind(list(example), outputs)
        self._many: Program | None = None
        start = joined(example.values())
        points = start + np.where(start, start, 1) * _TRIAL_SHIFTS[:, None]
        expected = self(points)
        try:
            self._many = kind(list(example), outputs, is_batched=True)
            is_same = all(np.allclose(*pair, equal_nan=True) for pair in zip(self(points), expected, strict=True))
        except (NotImplementedError, TypeError, ValueError, IndexError):
            is_same = False
        self._many = self._many if is_same else None

    @property
    def is_vectorized(self) -> bool:
        return self._many is not None

    def __call__(self, points: Floats) -> list[Floats]:
        if points.ndim == 1:
            return self._one.given()(*self._layout.split(points))
        if self._many is None:
            return [np.array(part) for part in zip(*map(self, points), strict=True)]
        count = len(points)
        columns = np.ascontiguousarray(points.T)
        inputs = [columns[span].reshape(*self._layout.shapes[name], count) for name, span in self._layout.spans.items()]
        found = (part.transpose(-1, *range(part.ndim - 1)) for part in self._many.given()(*inputs))
        return [part if len(part) == count else np.repeat(part, count, axis=0) for part in found]


def side_by_side(batches: Sequence[Floats]) -> Floats:
    """Arrays that share their first axis, as one matrix."""
    return np.concatenate([batch.reshape(len(batch), -1).T for batch in batches]).T
