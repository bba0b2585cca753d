"""Small operations on PyTensor graphs."""

import functools
import math
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, io_toposort

from bayesmix.numerics.derivatives.interpreter import Program, as_numpy
from bayesmix.numerics.derivatives.tails import with_exact_tails
from bayesmix.support.arrays import Booleans, Floats, Tensor
from bayesmix.support.pymc_adapter import is_distribution
from bayesmix.support.pytensor_adapter import (
    constant_of,
    frozen,
    in_double,
    is_check,
    is_dense,
    is_fill,
    is_generator,
    is_product,
    is_shape,
    is_sum,
    simplify,
    subgraph_of,
    with_inputs,
)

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
        self.shapes = dict(shapes)
        self.spans = {}
        self.size = 0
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
    return pt.TensorType("float64", np.shape(value))(name)  # pt.tensor would try the name as a dtype


def inner_product(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    return sum((pt.sum(a * b) for a, b in zip(left, right, strict=True)), pt.constant(np.float64(0)))


def all_hold(conditions: Iterable[Tensor]) -> Tensor:
    return functools.reduce(pt.and_, map(pt.all, conditions), pt.constant(np.True_))


def gradients(scalar: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    return list(pt.grad(scalar, list(inputs), disconnected_inputs="ignore")) if inputs else []


def along(outputs: Sequence[Tensor], inputs: Sequence[Tensor], tangents: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of each output along the tangents, by two reverse passes."""
    dummies = [pt.zeros_like(output) for output in outputs]
    return gradients(inner_product(gradients(inner_product(outputs, dummies), inputs), tangents), dummies)


def depends_on(outputs: Sequence[Tensor], inputs: Iterable[Tensor]) -> bool:
    return not set(inputs).isdisjoint(ancestors(outputs))


def substituted(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """A copy in double precision, with shared data at their present values and inner graphs opened."""
    known = dict(replacements)

    def find(variable: Tensor) -> Tensor:
        if variable not in known:
            known[variable] = frozen(variable)
        return known[variable]

    for node in io_toposort(list(replacements), list(outputs)):
        inputs = [find(variable) for variable in node.inputs]
        if (inner := subgraph_of(node)) and not is_distribution(node):
            results = substituted(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)))
        else:
            results = in_double(node, inputs)
        for old, new in zip(node.outputs, results, strict=True):
            known.setdefault(old, new)
    return [find(output) for output in outputs]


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
        if is_generator(variable):
            return np.random.default_rng(0)
        return self.examples[variable] if variable in self.examples else constant_of(variable)

    def _fold(self, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
        if is_check(node):
            self.conditions += [c for c in inputs[1:] if not (isinstance(c, Constant) and np.all(c.data))]
            return inputs[:1]
        if any(variable.owner and variable not in self.examples for variable in inputs):
            return with_inputs(node, inputs).outputs
        values = [self._value(variable) for variable in inputs]
        if is_fill(node) and not isinstance(inputs[0], Constant):
            inputs = [pt.zeros(np.shape(values[0]), inputs[0].dtype), inputs[1]]  # only its shape is read
            values[0] = np.zeros(np.shape(values[0]))
        node = with_inputs(node, inputs)
        try:
            results = as_numpy(node)(*values)
        except (NotImplementedError, TypeError, ValueError):
            if not is_distribution(node):  # a distribution need not be one that can be drawn from
                raise
            return node.outputs
        results = [results] if len(node.outputs) == 1 else results
        read = inputs[1:] if is_fill(node) else inputs
        is_known = is_shape(node) or all(isinstance(variable, Constant) for variable in read)
        if is_known and all(map(is_dense, node.outputs)) and not is_distribution(node):
            return [
                pt.constant(np.asarray(r, out.dtype), dtype=out.dtype)
                for r, out in zip(results, node.outputs, strict=True)
            ]
        self.examples.update(zip(node.outputs, results, strict=True))
        return node.outputs


def unsummed(term: Tensor) -> Tensor:
    """A sum would hide that its parts belong to different clusters."""
    if term.owner and is_sum(term.owner):
        return unsummed(term.owner.inputs[0])
    if term.owner and is_product(term.owner):
        first, *others = term.owner.inputs
        if not term.ndim and all(isinstance(other, Constant) for other in others):  # such as a count
            return functools.reduce(pt.mul, others, unsummed(first))
    return term


def stabilized(graphs: Sequence[Tensor]) -> list[Tensor]:
    """A simplified copy, whose tail probabilities are exact."""
    return simplify(with_exact_tails(substituted(graphs, {}))) if graphs else []
