"""A NumPy function for each node of a PyTensor graph."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from scipy import special
from scipy.linalg import blas

from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.pytensor_adapter.operations import has_inner_graph, op_name
from bayesmix.support.pytensor_adapter.variables import is_dense

_VARIADIC = {"Add": np.add, "Mul": np.multiply}
_SMALL_INTEGERS = ("bool", "int8", "uint8", "int16", "uint16")  # NumPy takes their logs in half or single precision
_REDUCTIONS = {"Sum": np.add, "Max": np.maximum}
_SHORT_AXIS = 4  # entries, up to which a loop over the columns beats NumPy's reduction
_WITHOUT_UFUNC: dict[str, Callable[..., Any]] = {
    "Softplus": lambda x: np.log1p(np.exp(-np.abs(x, dtype=float))) + np.maximum(x, 0),  # thrice as fast as logaddexp
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.zeta(2, x),
    "PolyGamma": special.polygamma,
    "Reciprocal": lambda x: np.divide(1.0, x),
    "Identity": lambda x: x,
    "Clip": lambda x, lower, upper: np.where(x < lower, lower, np.where(x > upper, upper, x)),
}


def ufunc_of(scalar_op: Any) -> Callable[..., Any] | None:
    """The NumPy or SciPy function that PyTensor names for a scalar operation."""
    if not (specification := getattr(scalar_op, "nfunc_spec", None)):
        return None
    module, _, name = specification[0].rpartition(".")
    return getattr(special if module == "scipy.special" else np, name)


def numpy_op(node: Apply) -> Callable[..., Any]:
    """It returns a list if the node has several outputs. The commonest steps are spared PyTensor's checks."""
    op = node.op
    if isinstance(op, Elemwise) and node.nout == 1:
        function = _elementwise(op.scalar_op)
        if node.outputs[0].dtype.startswith("float") and all(v.dtype in _SMALL_INTEGERS for v in node.inputs):
            return lambda *arguments: function(*(np.asarray(argument, float) for argument in arguments))
        return function
    if isinstance(op, CAReduce) and (ufunc := _REDUCTIONS.get(type(op).__name__)):
        return functools.partial(_reduce, ufunc, op.axis)
    if isinstance(op, DimShuffle) and [axis for axis in op.new_order if axis != "x"] == [*range(node.inputs[0].ndim)]:
        widening = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: np.asarray(x)[widening]
    if op_name(node) == "SolveTriangular":
        return functools.partial(solve_triangular, getattr(op, "core_op", op))
    if isinstance(op, RandomVariable):
        return lambda rng, size, *given: [
            rng,
            np.asarray(op.rng_fn(rng, *given, None if size is None else tuple(size))),
        ]
    if has_inner_graph(op):  # a scan has to be linked to its inner graph
        linked = _linked(op, *(variable.type for variable in node.inputs))
        return lambda *arguments: linked(*_typed(node, arguments))
    return functools.partial(_perform, node)


@functools.lru_cache(maxsize=64)
def _linked(op: Any, *types: Any) -> Callable[..., Any]:
    """A fit runs a scan thousands of times, so it is compiled. One that draws stays in Python, for NumPy's streams."""
    inputs = [kind() for kind in types]
    mode = "FAST_COMPILE" if any(isinstance(kind, RandomType) for kind in types) else None
    with ignoring_warnings("PyTensor could not link to a BLAS"):  # the user asked for no compiling
        function = pytensor.function(inputs, op(*inputs), mode=mode, on_unused_input="ignore")
    lock = threading.Lock()  # a compiled function keeps its arguments in itself

    def one_at_a_time(*arguments: Any) -> Any:
        with lock:
            return function(*arguments)

    return one_at_a_time


def _perform(node: Apply, *arguments: Any) -> Any:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, _typed(node, arguments), storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


def _typed(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    pairs = zip(node.inputs, arguments, strict=True)
    return [np.asarray(value, v.dtype) if is_dense(v) else value for v, value in pairs]


def solve_triangular(op: Any, matrix: Any, right: Any) -> Any:
    """It broadcasts over leading axes. Many small systems are solved together, an unknown at a time."""
    columns = np.asarray(right, float)[..., None] if op.b_ndim == 1 else right
    batch = np.broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
    solved = np.array(np.broadcast_to(columns, batch + columns.shape[-2:]), float)
    size = matrix.shape[-1]
    if math.prod(batch) > size * solved.shape[-1]:
        for row in range(size) if op.lower else reversed(range(size)):
            known = slice(row) if op.lower else slice(row + 1, size)
            solved[..., row, :] -= np.einsum("...j,...jk->...k", matrix[..., row, known], solved[..., known, :])
            solved[..., row, :] /= 1 if op.unit_diagonal else matrix[..., row, row, None]
    elif solved.size:
        matrices = np.broadcast_to(matrix, batch + matrix.shape[-2:])
        for index in np.ndindex(batch):
            solved[index] = blas.dtrsm(1.0, matrices[index], solved[index], lower=op.lower, diag=op.unit_diagonal)
    return solved[..., 0] if op.b_ndim == 1 else solved


def _reduce(ufunc: np.ufunc, axis: tuple[int, ...] | None, x: Any) -> Any:
    """NumPy is slow along a short last axis, such as a mixture's components."""
    if axis == (1,) and np.ndim(x) == 2 and 1 < x.shape[1] <= _SHORT_AXIS and x.dtype == float:
        return functools.reduce(ufunc, x.T)
    return ufunc.reduce(x, axis=axis)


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
    return ufunc_of(scalar_op) or np.vectorize(scalar_op.impl)
