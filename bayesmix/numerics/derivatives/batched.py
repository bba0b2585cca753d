"""Run a graph at many points in one pass."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from bayesmix.numerics.derivatives.graph_tools import Layout, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor

_TRIAL_SHIFTS = np.array([0.0, 1e-3, 2e-3])  # relative; three points show whether a batch mixes its members up


class Batched:
    """Graphs of some arrays, as a function of a vector that holds them side by side, or of a matrix of such vectors.

    PyTensor vectorises the graphs. Where it cannot, or gets another answer at the ``example``, a loop stands in.
    """

    def __init__(self, example: Mapping[Tensor, Floats], outputs: Sequence[Tensor]) -> None:
        self._layout = Layout({symbol: np.shape(value) for symbol, value in example.items()})
        self._one = Program(list(example), outputs)
        self._many: Program | None = None
        points = joined(example.values()) * (1 + _TRIAL_SHIFTS[:, None])
        expected = self(points)
        self._shapes = [part.shape[1:] for part in expected]
        batches = {symbol: pt.tensor(dtype=symbol.dtype, shape=(None, *symbol.type.shape)) for symbol in example}
        try:
            self._many = Program(list(batches.values()), vectorize_graph(list(outputs), batches))
            is_same = all(np.allclose(*pair, equal_nan=True) for pair in zip(self(points), expected, strict=True))
        except (NotImplementedError, TypeError, ValueError, IndexError):
            is_same = False
        self._many = self._many if is_same else None

    def __call__(self, points: Floats) -> list[Floats]:
        if points.ndim == 1:
            return self._one(*self._layout.split(points))
        if self._many is None:
            return [np.array(part) for part in zip(*map(self, points), strict=True)]
        inputs = [points[:, span].reshape(-1, *self._layout.shapes[name]) for name, span in self._layout.spans.items()]
        pairs = zip(self._many(*inputs), self._shapes, strict=True)
        return [np.broadcast_to(part, (len(points), *shape)) for part, shape in pairs]
