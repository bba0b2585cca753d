"""Incomplete gamma and beta functions, with derivatives of up to third order in their shapes.

Censoring and truncation need them. PyTensor's own are slow series, and stop at the first order.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import io_toposort
from scipy import special

from bayesmix.support.arrays import Tensor
from bayesmix.support.pytensor_adapter import op_name

_FUNCTIONS = {"GammaInc": special.gammainc, "GammaIncC": special.gammaincc, "BetaInc": special.betainc}
_STENCILS = (  # central differences of each order, as a weight for each number of steps
    {0: 1.0},
    {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12},
    {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12},
    {-2: -0.5, -1: 1.0, 1: -1.0, 2: 0.5},
)


class _Incomplete(Op):
    """A derivative with these ``orders`` in the shapes. The shapes and the limit are arrays of one size."""

    __props__ = ("kind", "orders")

    def __init__(self, kind: str, orders: tuple[int, ...]) -> None:
        self.kind, self.orders = kind, orders

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, [inputs[-1].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        *shapes, limit = inputs
        choices = []
        for shape, order in zip(shapes, self.orders, strict=True):
            step = 3e-3 * np.minimum(shape, np.sqrt(shape)) if order else 1.0
            choices.append([(shape + k * step, weight / step**order) for k, weight in _STENCILS[order].items()])
        points = (zip(*choice, strict=True) for choice in itertools.product(*choices))
        output_storage[0][0] = np.asarray(
            sum(_FUNCTIONS[self.kind](*at, limit) * math.prod(weights) for at, weights in points)
        )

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

    L_op = pullback  # its name before PyTensor 3

    def _density(self, shapes: Sequence[Tensor], x: Tensor) -> Tensor:
        a, b = shapes[0], shapes[-1]
        shared = (a - 1) * pt.log(x) - pt.gammaln(a)
        own = (b - 1) * pt.log1p(-x) + pt.gammaln(a + b) - pt.gammaln(b) if self.kind == "BetaInc" else -x
        density = pt.switch(pt.isinf(a + b), 0.0, pt.exp(shared + own))  # a count with no upper bound
        return -density if self.kind == "GammaIncC" else density


def with_smooth_shapes(graphs: Sequence[Tensor]) -> list[Tensor]:
    """The graphs, with these functions in place of PyTensor's."""
    known: dict[Tensor, Tensor] = {}
    for node in io_toposort([], graphs):
        arguments = [known.get(variable, variable) for variable in node.inputs]
        if op_name(node) in _FUNCTIONS:
            wide = pt.broadcast_arrays(*(pt.cast(argument, "float64") for argument in arguments))
            known[node.outputs[0]] = _Incomplete(op_name(node), (0,) * (len(wide) - 1))(*wide)
        elif arguments != node.inputs:
            known.update(zip(node.outputs, node.clone_with_new_inputs(arguments, strict=False).outputs, strict=True))
    return [known.get(graph, graph) for graph in graphs]
