"""Incomplete gamma and beta functions, with derivatives of up to third order in their shapes.

Censoring and truncation need them. PyTensor's own are slow series, and stop at the first order.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import io_toposort
from scipy import special

from bayesmix.numerics.differences import mixed_difference
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pytensor_adapter import CustomOp, incomplete_function_of, with_inputs

_STEP = 3e-3  # of the distance in a shape over which the function changes: the shape, or its root if that is less


class _Incomplete(CustomOp):
    """A derivative of SciPy's function of this ``kind``, with these ``orders`` in the shapes.

    The shapes and the limit are arrays of one size.
    """

    __props__ = ("kind", "orders")

    def __init__(self, kind: str, orders: tuple[int, ...]) -> None:
        self.kind = kind
        self.orders = orders

    def output_symbols(self, *inputs: Tensor) -> list[Tensor]:
        return [inputs[-1].type()]

    def compute(self, *inputs: Floats) -> list[Floats]:
        *shapes, limit = inputs
        function = getattr(special, self.kind)
        steps = [_STEP * np.minimum(shape, np.sqrt(shape)) for shape in shapes]
        return [mixed_difference(lambda *shifted: function(*shifted, limit), shapes, self.orders, steps)]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        *shapes, limit = symbols = [variable.type() for variable in inputs]
        in_limit = self._density(shapes, limit)
        for shape, order in zip(shapes, self.orders, strict=True):
            for _ in range(order):
                in_limit = pt.grad(in_limit.sum(), shape)
        raised = (np.add(self.orders, unit).tolist() for unit in np.eye(len(shapes), dtype=int))
        slopes = [_Incomplete(self.kind, tuple(orders))(*inputs) for orders in raised]
        slopes.append(clone_replace(in_limit, dict(zip(symbols, inputs, strict=True))))
        return [weights[0] * slope for slope in slopes]

    def _density(self, shapes: Sequence[Tensor], x: Tensor) -> Tensor:
        a = shapes[0]
        b = shapes[-1]
        shared = (a - 1) * pt.log(x) - pt.gammaln(a)
        own = (b - 1) * pt.log1p(-x) + pt.gammaln(a + b) - pt.gammaln(b) if self.kind == "betainc" else -x
        density = pt.switch(pt.isinf(a + b), 0.0, pt.exp(shared + own))  # a count with no upper bound
        return -density if self.kind == "gammaincc" else density


def with_smooth_shapes(graphs: Sequence[Tensor]) -> list[Tensor]:
    """The graphs, with these functions in place of PyTensor's."""
    known: dict[Tensor, Tensor] = {}
    for node in io_toposort([], graphs):
        arguments = [known.get(variable, variable) for variable in node.inputs]
        if kind := incomplete_function_of(node):
            wide = pt.broadcast_arrays(*(pt.cast(argument, "float64") for argument in arguments))
            known[node.outputs[0]] = _Incomplete(kind, (0,) * (len(wide) - 1))(*wide)
        elif arguments != node.inputs:
            known.update(zip(node.outputs, with_inputs(node, arguments).outputs, strict=True))
    return [known.get(graph, graph) for graph in graphs]
