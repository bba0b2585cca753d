"""Run a small PyTensor graph as a sequence of NumPy calls.

Compiling a density's derivatives takes seconds, and gains little on graphs of a few elementwise steps. Run
this way they are ready at once, broadcast over any shape, keep IEEE infinities, and are safe in threads.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType
from scipy import special

_VARIADIC = {"Add": np.add, "Mul": np.multiply}
_REDUCTIONS = {"Sum": np.add, "Max": np.maximum}
_WITHOUT_UFUNC: dict[str, Callable[..., Any]] = {
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.zeta(2, x),
    "PolyGamma": special.polygamma,
    "Reciprocal": lambda x: np.divide(1.0, x),
    "Identity": lambda x: x,
    "Clip": np.clip,
}


class Program:
    """The outputs as a function of the inputs. Random variables are seeded by the call's ``rng``."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        nodes = io_toposort(inputs, outputs)
        slots = {variable: slot for slot, variable in enumerate(inputs)}
        for variable in [*(v for node in nodes for v in (*node.inputs, *node.outputs)), *outputs]:
            slots.setdefault(variable, len(slots))
        self._initial = [_constant(variable) for variable in slots]
        self._generators = [
            slot for v, slot in slots.items() if isinstance(v.type, RandomType) and not v.owner and v not in inputs
        ]
        self._outputs = [slots[variable] for variable in outputs]
        last_use = {slots[variable]: node for node in nodes for variable in node.inputs}
        self._steps = [
            (
                _as_numpy(node),
                node,
                [slots[variable] for variable in node.inputs],
                [slots[variable] for variable in node.outputs],
                [slot for slot, user in last_use.items() if user is node and slot not in self._outputs],
            )
            for node in nodes
        ]
        self._inner = {
            node: Program(node.op.inner_inputs, node.op.inner_outputs)
            for node in nodes
            if isinstance(node.op, OpFromGraph)
        }

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        values = [*inputs, *self._initial[len(inputs) :]]
        for slot in self._generators:
            assert rng is not None
            values[slot] = np.random.default_rng(rng.integers(2**63))
        with np.errstate(all="ignore"):
            for function, node, sources, targets, finished in self._steps:
                arguments = [values[slot] for slot in sources]
                if function:
                    values[targets[0]] = function(*arguments)
                else:
                    for slot, value in zip(targets, self._perform(node, arguments), strict=True):
                        values[slot] = value
                for slot in finished:
                    values[slot] = None
        return [values[slot] for slot in self._outputs]

    def _perform(self, node: Any, arguments: list[Any]) -> list[Any]:
        if node in self._inner:
            return self._inner[node](*arguments)
        if isinstance(node.op, RandomVariable):
            rng, size, *parameters = arguments
            return [rng, np.asarray(node.op.rng_fn(rng, *parameters, None if size is None else tuple(size)))]
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        typed = [
            np.asarray(value, variable.dtype) if isinstance(variable.type, TensorType) else value
            for variable, value in zip(node.inputs, arguments, strict=True)
        ]
        node.op.perform(node, typed, storage)
        return [cell[0] for cell in storage]


def _constant(variable: Any) -> Any:
    if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType):
        return variable.get_value()
    if not isinstance(variable, Constant):
        return None
    # PyTensor stores 0.5 as a float32, in which NumPy would then do any arithmetic among constants.
    is_float = getattr(variable, "dtype", "").startswith("float")
    return np.asarray(variable.data, float) if is_float else variable.data


def _as_numpy(node: Any) -> Callable[..., Any] | None:
    """A plain function for the commonest steps, which spares them PyTensor's checks."""
    op = node.op
    if isinstance(op, Elemwise) and node.nout == 1:
        return _elementwise(op.scalar_op)
    if isinstance(op, CAReduce) and (ufunc := _REDUCTIONS.get(type(op).__name__)):
        return functools.partial(ufunc.reduce, axis=op.axis)
    if isinstance(op, DimShuffle) and [axis for axis in op.new_order if axis != "x"] == [*range(node.inputs[0].ndim)]:
        widening = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: np.asarray(x)[widening]
    return None


def _second(like: Any, value: Any) -> Any:
    shape = np.broadcast(like, value).shape
    return np.full(shape, value) if np.shape(value) != shape else value


def _elementwise(scalar_op: Any) -> Callable[..., Any]:
    kind = type(scalar_op).__name__
    if kind in _VARIADIC:
        return lambda *terms: functools.reduce(_VARIADIC[kind], terms)
    if kind in _WITHOUT_UFUNC:
        return _WITHOUT_UFUNC[kind]
    if kind == "Second":
        return _second
    if kind == "Cast":
        dtype = scalar_op.o_type.dtype
        return lambda x: np.asarray(x).astype(float if dtype.startswith("float") else dtype)
    if specification := getattr(scalar_op, "nfunc_spec", None):
        module, _, name = specification[0].rpartition(".")
        return getattr(special if module == "scipy.special" else np, name)
    return np.vectorize(scalar_op.impl)
