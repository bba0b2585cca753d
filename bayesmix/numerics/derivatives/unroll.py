"""Rewrite the log-density of one observation so that it has scalars only, and so broadcasts freely.

PyMC builds a few small tensors even there: a mixture stacks its components, and a check stacks its conditions.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

_UNCHANGED = ("ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "ViewOp", "DeepCopyOp")
# These only move entries about, so they can be run on the entries' positions.
_REARRANGING = ("Subtensor", "Reshape", "Alloc")


def unroll(inputs: list[Any], output: Any) -> tuple[Any, list[Any]]:
    """Return the output as an elementwise graph, and the conditions that its parameters must meet."""
    conditions: list[Any] = []
    (result,) = _unroll({symbol: _boxed(symbol) for symbol in inputs}, [output], conditions)
    return result.item(), conditions


def _unroll(known: dict[Any, Any], outputs: list[Any], conditions: list[Any]) -> list[Any]:
    def entries(variable: Any) -> Any:
        return known[variable] if variable in known else _constants(variable.data)

    for node in io_toposort(list(known), outputs):
        op, parts = node.op, [entries(variable) for variable in node.inputs]
        if isinstance(op, OpFromGraph):
            results = _unroll(dict(zip(op.inner_inputs, parts, strict=True)), op.inner_outputs, conditions)
        elif isinstance(op, CheckAndRaise):
            conditions += [condition.item().astype(bool) for condition in parts[1:]]
            results = parts[:1]
        else:
            results = [_apply(node, parts)]
        known.update(zip(node.outputs, map(_boxed, results), strict=True))
    return [entries(output) for output in outputs]


def _apply(node: Any, parts: list[Any]) -> Any:
    op, kind = node.op, type(node.op).__name__
    if isinstance(op, Elemwise):
        return _each(Elemwise(op.scalar_op), *parts)
    if isinstance(op, DimShuffle):
        kept = parts[0].transpose([*op.shuffle, *op.drop])
        return kept.reshape([1 if axis == "x" else parts[0].shape[axis] for axis in op.new_order])
    if isinstance(op, CAReduce) or kind == "LogSumExp":
        combine = Elemwise(op.scalar_op) if isinstance(op, CAReduce) else pt.logaddexp
        axes = list(range(parts[0].ndim) if op.axis is None else op.axis)
        moved = np.moveaxis(parts[0], axes, range(len(axes)))
        slices = moved.reshape(-1, *moved.shape[len(axes) :])
        return functools.reduce(functools.partial(_each, combine), (slices[i, ...] for i in range(len(slices))))
    if kind in _UNCHANGED:
        return parts[0]
    if kind == "MakeVector":
        return np.stack(parts)
    if kind == "Join":
        has_axis = hasattr(op, "axis")
        return np.concatenate(parts[0 if has_axis else 1 :], op.axis if has_axis else _numbers(parts[0]).item())
    if kind in ("Shape", "Shape_i"):
        return _constants(np.array(parts[0].shape, np.int64)[getattr(op, "i", ...)])
    if kind in _REARRANGING:
        positions: list[Any] = [None]
        op.perform(node, [np.arange(parts[0].size).reshape(parts[0].shape), *map(_numbers, parts[1:])], [positions])
        return parts[0].ravel()[np.asarray(positions[0], int)]
    raise ValueError(f"The log-density uses {op}, which bayesmix cannot differentiate row by row.")


def _each(function: Any, *parts: Any) -> Any:
    parts = np.broadcast_arrays(*parts)
    result = np.empty(parts[0].shape, object)
    for position in np.ndindex(result.shape):
        result[position] = function(*(part[position] for part in parts))
    return result


def _boxed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value
    box = np.empty((), object)
    box[()] = value
    return box


def _constants(data: Any) -> Any:
    return _each(lambda value: pt.constant(value, dtype=value.dtype), np.asarray(data))


def _numbers(entries: Any) -> Any:
    values = [entry.data if isinstance(entry, Constant) else entry.eval(mode="FAST_COMPILE") for entry in entries.flat]
    return np.array(values, int).reshape(entries.shape)
