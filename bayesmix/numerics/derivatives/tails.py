"""Tail probabilities that keep their digits far out, with derivatives of up to third order.

Censoring and truncation need them. PyMC takes an upper tail as one less the lower. PyTensor's incomplete gamma and beta
functions underflow, and their derivatives in the shapes are slow series that stop at the first order.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import io_toposort

from bayesmix.numerics import log_tails
from bayesmix.numerics.differences import mixed_difference
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pytensor_adapter import (
    CustomOp,
    erfc_argument_of,
    incomplete_function_of,
    is_log,
    is_log_complement,
    operation_of,
    passed_on,
    with_inputs,
)

_STEP = 3e-3  # of the distance in a shape over which the function changes: the shape, or its root if that is less
_NEGLIGIBLE = -150.0  # a log-probability. Below it, the third derivative of log1mexp would overflow
_LOG_TAILS: dict[tuple[str, bool], log_tails.Tail] = {
    ("gamma", False): log_tails.log_gamma_below,
    ("gamma", True): log_tails.log_gamma_above,
    ("beta", False): log_tails.log_beta_below,
    ("beta", True): log_tails.log_beta_above,
}


class _LogTail(CustomOp):
    """A derivative of a tail's log, with these ``orders`` in the shapes. The shapes and the limit have one size."""

    __props__ = ("kind", "is_upper", "orders")
    is_entrywise = True

    def __init__(self, kind: str, is_upper: bool, orders: tuple[int, ...] | None = None) -> None:
        self.kind = kind
        self.is_upper = is_upper
        self.orders = orders or (0,) * (1 + (kind == "beta"))

    def output_symbols(self, *inputs: Tensor) -> list[Tensor]:
        return [inputs[-1].type()]

    def compute(self, *inputs: Floats) -> list[Floats]:
        *shapes, limit = inputs
        function = _LOG_TAILS[self.kind, self.is_upper]
        steps = [_STEP * np.minimum(shape, np.sqrt(shape)) for shape in shapes]
        return [mixed_difference(lambda *shifted: function(*shifted, limit), shapes, self.orders, steps)]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        *shapes, limit = symbols = [variable.type() for variable in inputs]
        hazard = pt.exp(self._log_density(shapes, limit) - _LogTail(self.kind, self.is_upper)(*symbols))
        in_limit = pt.switch(pt.isinf(sum(shapes)), 0.0, -hazard if self.is_upper else hazard)  # a count with no bound
        for shape, order in zip(shapes, self.orders, strict=True):
            for _ in range(order):
                in_limit = pt.grad(in_limit.sum(), shape)
        raised = (np.add(self.orders, unit).tolist() for unit in np.eye(len(shapes), dtype=int))
        slopes = [_LogTail(self.kind, self.is_upper, tuple(orders))(*inputs) for orders in raised]
        slopes.append(clone_replace(in_limit, dict(zip(symbols, inputs, strict=True))))
        return [weights[0] * slope for slope in slopes]

    def _log_density(self, shapes: Sequence[Tensor], x: Tensor) -> Tensor:
        a = shapes[0]
        b = shapes[-1]
        own = (b - 1) * pt.log1p(-x) + pt.gammaln(a + b) - pt.gammaln(b) if self.kind == "beta" else -x
        return (a - 1) * pt.log(x) - pt.gammaln(a) + own


def with_exact_tails(graphs: Sequence[Tensor]) -> list[Tensor]:
    """The graphs, with these tails in place of PyMC's."""
    known: dict[Tensor, Tensor] = {}
    logs: dict[Tensor, Tensor] = {}
    for node in io_toposort([], graphs):
        arguments = [known.get(variable, variable) for variable in node.inputs]
        output = node.outputs[0]
        if kind := incomplete_function_of(node):
            wide = pt.broadcast_arrays(*(pt.cast(argument, "float64") for argument in arguments))
            logs[output] = _LogTail(*kind)(*wide)
            known[output] = pt.exp(logs[output])
        elif is_log(node) and node.inputs[0] in logs:
            known[output] = logs[node.inputs[0]]
        elif is_log_complement(node) and (other := _other_tail(arguments[0])) is not None:
            known[output] = other
        elif is_log_complement(node):
            known[output] = _floored_log1mexp(arguments[0])
        elif arguments != list(node.inputs):
            known.update(zip(node.outputs, with_inputs(node, arguments).outputs, strict=True))
    return [known.get(graph, graph) for graph in graphs]


def _floored_log1mexp(x: Tensor) -> Tensor:
    return pt.log1mexp(pt.maximum(pt.cast(x, "float64"), _NEGLIGIBLE))


def _other_tail(log_tail: Tensor) -> Tensor | None:
    """log(1 - exp(log_tail)), if there is a better way to it than that formula."""
    node = log_tail.owner
    if node is None:
        return None
    if isinstance(tail := operation_of(node), _LogTail):
        return _LogTail(tail.kind, not tail.is_upper)(*node.inputs)
    if is_log_complement(node):
        return node.inputs[0].owner.inputs[0]  # from before its floor
    if (u := erfc_argument_of(node)) is not None:
        return pt.log(pt.erfcx(u) / 2) - u**2
    others = {position: _other_tail(node.inputs[position]) for position in passed_on(node)}
    if all(other is None for other in others.values()):
        return None
    inputs = list(node.inputs)
    for position, other in others.items():
        inputs[position] = _floored_log1mexp(inputs[position]) if other is None else other
    return with_inputs(node, inputs).outputs[0]
