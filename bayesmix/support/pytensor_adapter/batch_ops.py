"""A NumPy function for each node of a graph that runs at many points at once.

Every dense array has one more axis, the last, with an entry for each point, or with one for all. Most operations are
then what they were, and NumPy's inner loops run along the points, however short the graph's own axes are.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy import sparse

from bayesmix.support.pytensor_adapter.numpy_ops import numpy_op, solve_triangular
from bayesmix.support.pytensor_adapter.operations import UNCHANGED, indices_of, op_name
from bayesmix.support.pytensor_adapter.variables import constant_of, has_entries, is_dense

Function = Callable[..., Any]
_REDUCTIONS = {"Sum": np.add, "Prod": np.multiply, "Max": np.maximum, "Min": np.minimum, "All": np.logical_and}
_REDUCTIONS |= {"Any": np.logical_or}
# These count axes from the first, and leave any further one alone.
_FROM_THE_FIRST = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "IncSubtensor", "Join", "Split")
_ALONG_AN_AXIS = ("CumOp", "Softmax", "LogSoftmax", "SoftmaxGrad")


def batch_op(node: Apply, single: Function) -> Function:
    """``single`` does the node's work for one point. An operation that has no rule here calls it for each."""
    op = node.op
    name = type(op).__name__
    ndim = getattr(node.inputs[0], "ndim", 0)
    indices = [variable for variable in node.inputs if not _is_real(variable)]
    has_fixed_indices = _is_real(node.outputs[0]) and all(map(_is_fixed, indices))
    if op_name(node) == "Sigmoid":
        return lambda x: 1 / (1 + np.exp(-x))  # four times as fast as SciPy's
    if op_name(node) == "Pow" and np.size(power := constant_of(node.inputs[1])) == 1 and power is not None:
        return lambda x, _: x ** float(power.item())  # NumPy then squares, or takes a root, with no logarithm
    if isinstance(op, Elemwise) or getattr(op, "is_entrywise", False):
        return single if node.nout == 1 else functools.partial(_point_by_point, node, single)
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop, ndim]
        places = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
        return lambda x: x.transpose(order)[places]
    if name in _REDUCTIONS:
        return functools.partial(_REDUCTIONS[name].reduce, axis=tuple(range(ndim)) if op.axis is None else op.axis)
    if name in UNCHANGED:
        return lambda x, *_: x
    if name == "MakeVector":
        return lambda *entries: np.stack(_aligned(entries))
    if name == "ExtractDiag":
        return lambda x: x.diagonal(op.offset, op.axis1, op.axis2).swapaxes(-1, -2)
    if op_name(node) == "AllocDiag" and _is_plain_diagonal(getattr(op, "core_op", op)):
        return lambda x: np.where(np.eye(x.shape[-2], dtype=bool)[..., None], x[..., None, :], 0.0)
    if op_name(node) == "Dot" and all(is_dense(v) and v.ndim >= 2 for v in node.inputs):
        return _matmul
    if op_name(node) == "SolveTriangular":
        return _points_first(functools.partial(solve_triangular, getattr(op, "core_op", op)))
    if op_name(node) == "Cholesky" and getattr(op, "core_op", op).lower:
        return functools.partial(_cholesky, functools.partial(_point_by_point, node, single))
    if has_fixed_indices and name == "Reshape":
        return lambda x, shape: x.reshape(*shape[:, 0], x.shape[-1])
    if has_fixed_indices and name == "Alloc":
        return lambda x, *shape: np.broadcast_to(x, (*(size.item() for size in shape), x.shape[-1]))
    if has_fixed_indices and name.startswith("AdvancedIncSubtensor") and _is_real(node.inputs[1]):
        return _Scatter(node)
    if has_fixed_indices and (name in _FROM_THE_FIRST or (name in _ALONG_AN_AXIS and op.axis is not None)):
        return functools.partial(_as_it_is, node, numpy_op(node))
    return functools.partial(_point_by_point, node, single)


def _is_real(variable: Any) -> bool:
    return is_dense(variable) and variable.dtype.startswith("float")


def _is_fixed(variable: Any) -> bool:
    return all(isinstance(source, Constant) for source in graph_inputs([variable]))


def _is_plain_diagonal(op: Any) -> bool:
    """Whether it makes a matrix from a vector, as the derivative of a Cholesky factor does."""
    return op.offset == 0 and op.inner_inputs[0].ndim == 1


def _at(variable: Any, value: Any, point: int = 0) -> Any:
    return value[..., point % value.shape[-1]] if has_entries(variable) else value


def _aligned(arrays: Any) -> list[Any]:
    """With an entry for each point."""
    count = max(array.shape[-1] for array in arrays)
    return [a if a.shape[-1] == count else np.repeat(a, count, axis=-1) for a in arrays]


def _as_it_is(node: Apply, function: Function, *arguments: Any) -> Any:
    pairs = list(zip(node.inputs, arguments, strict=True))
    reals = iter(_aligned([value for variable, value in pairs if _is_real(variable)]))
    return function(*(next(reals) if _is_real(variable) else _at(variable, value) for variable, value in pairs))


def _point_by_point(node: Apply, single: Function, *arguments: Any) -> Any:
    pairs = list(zip(node.inputs, arguments, strict=True))
    count = max((value.shape[-1] for variable, value in pairs if has_entries(variable)), default=1)
    results = [single(*(_at(variable, value, point) for variable, value in pairs)) for point in range(count)]
    outputs = []
    for variable, parts in zip(node.outputs, [results] if node.nout == 1 else zip(*results, strict=True), strict=True):
        if not has_entries(variable) and count > 1:
            raise NotImplementedError(f"{variable.type} has no axis for the points.")
        outputs.append(np.moveaxis(np.array(parts), 0, -1) if has_entries(variable) else parts[0])
    return outputs[0] if node.nout == 1 else outputs


def _points_first(function: Function) -> Function:
    """For a function that broadcasts over leading axes."""
    return lambda *arguments: np.moveaxis(function(*(np.moveaxis(a, -1, 0).copy() for a in arguments)), 0, -1)


def _matmul(left: Any, right: Any) -> Any:
    """A matrix that all points share multiplies them all in one call."""
    if left.ndim == right.ndim == 3 and left.shape[-1] == 1:
        return np.tensordot(left[..., 0], right, 1)
    if left.ndim == right.ndim == 3 and right.shape[-1] == 1:
        return right[..., 0].T @ left
    return _points_first(np.matmul)(left, right)


def _cholesky(one_at_a_time: Function, matrices: Any) -> Any:
    try:
        return _points_first(np.linalg.cholesky)(matrices)
    except np.linalg.LinAlgError:
        return one_at_a_time(matrices)


class _Scatter:
    """Add to an array at constant indices, or set it there. A sparse product adds far faster than `numpy.add.at`."""

    def __init__(self, node: Apply) -> None:
        self._node = node
        self._plan: tuple[tuple[int, ...], sparse.csr_array] | None = None

    def _indices(self, given: Any) -> tuple[Any, ...]:
        return indices_of(self._node.op, list(map(_at, self._node.inputs[2:], given)))

    def __call__(self, base: Any, values: Any, *given: Any) -> Any:
        op = self._node.op
        if op.set_instead_of_inc or getattr(op, "ignore_duplicates", False):
            result = _aligned([base, values])[0].copy()
            indices = self._indices(given)
            result[indices] = values if op.set_instead_of_inc else result[indices] + values
            return result
        if self._plan is None:
            places = np.arange(base[..., 0].size).reshape(base.shape[:-1])[self._indices(given)]
            entries = np.ones(places.size), (places.ravel(), np.arange(places.size))
            self._plan = places.shape, sparse.csr_array(entries, (base[..., 0].size, places.size))
        shape, matrix = self._plan
        count = values.shape[-1]
        added = matrix @ np.broadcast_to(values, (*shape, count)).reshape(-1, count)
        return base + added.reshape(*base.shape[:-1], count)
