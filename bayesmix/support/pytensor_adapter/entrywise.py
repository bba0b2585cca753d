"""Apply a node to small tensors that are held as NumPy arrays, with a scalar graph for each entry."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from bayesmix.support.pytensor_adapter.operations import UNCHANGED

# These only move entries about, so they can be run on the entries' positions.
_REARRANGING = ("Subtensor", "Reshape", "Alloc")


def apply_entrywise(node: Any, parts: list[Any]) -> Any:
    """The entries of the node's output, from those of each input."""
    op = node.op
    kind = type(op).__name__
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
    if kind in UNCHANGED:
        return parts[0]
    if kind == "MakeVector":
        return np.stack(parts)
    if kind == "Join":
        has_axis = hasattr(op, "axis")  # or else the axis is its first input
        return np.concatenate(parts[0 if has_axis else 1 :], op.axis if has_axis else _numbers(parts[0]).item())
    if kind in ("Shape", "Shape_i"):
        return constant_entries(np.array(parts[0].shape, np.int64)[getattr(op, "i", ...)])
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


def boxed(value: Any) -> Any:
    """A scalar graph as an array of entries with no axes. An array stays as it is."""
    if isinstance(value, np.ndarray):
        return value
    box = np.empty((), object)
    box[()] = value
    return box


def constant_entries(data: Any) -> Any:
    """A constant for each entry of the data."""
    return _each(lambda value: pt.constant(value, dtype=value.dtype), np.asarray(data))


def _numbers(entries: Any) -> Any:
    values = [entry.data if isinstance(entry, Constant) else entry.eval(mode="FAST_COMPILE") for entry in entries.flat]
    return np.array(values, int).reshape(entries.shape)
