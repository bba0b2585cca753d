"""Small operations on PyTensor graphs."""

import math
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.sparse import SparseTensorType, structured_dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType

from bayesmix.numerics.derivatives.interpreter import Program, as_numpy
from bayesmix.numerics.derivatives.numpy_ops import constant_of
from bayesmix.support.arrays import Booleans, Floats, Tensor
from bayesmix.support.pymc_adapter import MeasurableOp
from bayesmix.support.pytensor_adapter import op_name

_REWRITES = ("canonicalize", "stabilize")

# PyTensor's graph building is not safe in threads, which Dask's workers are.
BUILDING = threading.RLock()


@contextmanager
def building() -> Iterator[None]:
    """Build graphs in one thread at a time, and in double precision whatever the user has set."""
    with BUILDING, pytensor.config.change_flags(floatX="float64"):
        yield


def evaluated(graph: Tensor, values: Mapping[Tensor, Any]) -> Any:
    return Program(list(values), [graph])(*values.values(), rng=np.random.default_rng(0))[0]


class Layout:
    """Named arrays, side by side in one vector."""

    def __init__(self, shapes: Mapping[Any, tuple[int, ...]]) -> None:
        self.shapes, self.spans, self.size = dict(shapes), {}, 0
        for name, shape in shapes.items():
            self.spans[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.spans[name].stop

    def split(self, vector: Floats) -> list[Floats]:
        return [vector[span].reshape(self.shapes[name]) for name, span in self.spans.items()]

    def mask(self, names: Iterable[Any]) -> Booleans:
        mask = np.zeros(self.size, bool)
        for name in names:
            mask[self.spans[name]] = True
        return mask


def joined(parts: Iterable[Any]) -> Floats:
    """The inverse of `Layout.split`."""
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def symbol_like(value: Any, name: str | None = None) -> Tensor:
    return TensorType("float64", np.shape(value))(name)


def inner_product(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    return sum((pt.sum(a * b) for a, b in zip(left, right, strict=True)), pt.constant(np.float64(0)))


def gradients(scalar: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    return list(pt.grad(scalar, list(inputs), disconnected_inputs="ignore")) if inputs else []


def along(outputs: Sequence[Tensor], inputs: Sequence[Tensor], tangents: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of each output along the tangents, by two reverse passes."""
    dummies = [pt.zeros_like(output) for output in outputs]
    return gradients(inner_product(gradients(inner_product(outputs, dummies), inputs), tangents), dummies)


def depends_on(outputs: Sequence[Tensor], inputs: Iterable[Tensor]) -> bool:
    return not set(inputs).isdisjoint(ancestors(outputs))


def lowered(graph: Any) -> Tensor:
    """A graph with named dimensions, such as `pymc.dims` builds, as plain tensors."""
    if not any(hasattr(variable.type, "dims") for variable in ancestors([graph])):
        return graph
    plain = graph.values if hasattr(graph.type, "dims") else graph
    return rewrite_graph(clone_replace(plain), include=("lower_xtensor",), clone=False)


def substituted(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """A copy in double precision, with shared data at their present values and inner graphs opened."""
    known = dict(replacements)

    def find(variable: Tensor) -> Tensor:
        if variable not in known:
            known[variable] = _frozen(variable)
        return known[variable]

    for node in io_toposort(list(replacements), list(outputs)):
        results = _in_double(node, [find(variable) for variable in node.inputs])
        for old, new in zip(node.outputs, results, strict=True):
            known.setdefault(old, new)
    return [find(output) for output in outputs]


def _frozen(variable: Tensor) -> Tensor:
    is_single = isinstance(variable.type, TensorType) and variable.dtype == "float32"
    is_data = hasattr(variable, "get_value") and not isinstance(variable.type, RandomType)
    if not (is_data or (is_single and isinstance(variable, Constant))):
        return variable
    value = constant_of(variable)
    kind = variable.type.clone(dtype="float64") if is_single else variable.type
    return kind.make_constant(value.astype(float) if is_single else value)


def _in_double(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    op, is_single = node.op, getattr(node.outputs[0], "dtype", None) == "float32"
    if isinstance(op, OpFromGraph) and not isinstance(op, MeasurableOp):
        return substituted(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if is_single and op_name(node) == "Cast":
        return [pt.cast(inputs[0], "float64")]
    if is_single and op_name(node) == "MakeVector":
        return [pt.stack(inputs)]
    if op_name(node) == "Sum" and not inputs[0].ndim:  # pm.CAR sums a scalar over an axis, which has no gradient
        return inputs
    if is_single and op_name(node) == "Sum":
        return [pt.sum(inputs[0], axis=op.axis)]
    if op_name(node) == "Dot" and isinstance(inputs[0].type, SparseTensorType) and inputs[1].ndim == 1:
        return [structured_dot(inputs[0], inputs[1][:, None])[:, 0]]  # PyTensor 2 has the gradient only for a matrix
    if isinstance(op, OpFromGraph):  # its inner graph fixes the types
        pairs = zip(inputs, node.inputs, strict=True)
        inputs = [pt.cast(new, old.dtype) if isinstance(old.type, TensorType) else new for new, old in pairs]
    if not isinstance(node, Apply):  # PyTensor 3 freezes the nodes of inner graphs
        return op.make_node(*inputs).outputs
    return node.clone_with_new_inputs(inputs, strict=False).outputs


class Folded:
    """Graphs in which all that does not vary with the inputs, shapes included, is a constant.

    Checks of parameters are taken out, and kept as ``conditions``. ``examples`` has a value for each variable.
    """

    def __init__(self, outputs: Sequence[Tensor], example: Mapping[Tensor, Floats]) -> None:
        self.examples: dict[Tensor, Any] = dict(example)
        self.conditions: list[Tensor] = []
        known: dict[Tensor, Tensor] = {}
        with np.errstate(all="ignore"):
            for node in io_toposort(list(example), list(outputs)):
                known.update(zip(node.outputs, self._fold(node, [known.get(v, v) for v in node.inputs]), strict=True))
        self.outputs = [known.get(output, output) for output in outputs]

    def _value(self, variable: Tensor) -> Any:
        if isinstance(variable.type, RandomType):
            return np.random.default_rng(0)
        return self.examples[variable] if variable in self.examples else constant_of(variable)

    def _fold(self, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        if isinstance(node.op, CheckAndRaise):
            self.conditions += [c for c in inputs[1:] if not (isinstance(c, Constant) and np.all(c.data))]
            return inputs[:1]
        if any(variable.owner and variable not in self.examples for variable in inputs):
            return node.clone_with_new_inputs(inputs, strict=False).outputs
        values, name = [self._value(variable) for variable in inputs], op_name(node)
        if name == "Second" and not isinstance(inputs[0], Constant):
            inputs = [pt.zeros(np.shape(values[0]), inputs[0].dtype), inputs[1]]
            values[0] = np.zeros(np.shape(values[0]))
        node = node.clone_with_new_inputs(inputs, strict=False)
        try:
            results = as_numpy(node)(*values)
        except (NotImplementedError, TypeError, ValueError):
            if not isinstance(node.op, MeasurableOp):  # a distribution need not be one that can be drawn from
                raise
            return node.outputs
        results = [results] if node.nout == 1 else results
        is_known = name in ("Shape", "Shape_i") or all(isinstance(v, Constant) for v in inputs[name == "Second" :])
        if is_known and all(
            type(out.type) is TensorType and not isinstance(node.op, MeasurableOp) for out in node.outputs
        ):
            return [
                pt.constant(np.asarray(r, out.dtype), dtype=out.dtype)
                for r, out in zip(results, node.outputs, strict=True)
            ]
        self.examples.update(zip(node.outputs, results, strict=True))
        return node.outputs


def stabilized(graphs: Sequence[Tensor]) -> list[Tensor]:
    """A simplified copy."""
    return simplify(substituted(graphs, {})) if graphs else []


def simplify(graph: Tensor) -> Tensor:
    """Apply PyTensor's algebraic and stabilising rewrites, such as log(sigmoid(x)) to -softplus(-x)."""
    return rewrite_graph(graph, include=_REWRITES, clone=False)
