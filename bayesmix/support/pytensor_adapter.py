"""Every use of PyTensor beyond its documented graphs and ops. `tests/test_adapters.py` says what each must do."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.blockwise import Blockwise
from scipy import special

from bayesmix.support.arrays import Tensor


def ufunc_of(scalar_op: Any) -> Callable[..., Any] | None:
    """The NumPy or SciPy function that PyTensor names for a scalar operation."""
    if not (specification := getattr(scalar_op, "nfunc_spec", None)):
        return None
    module, _, name = specification[0].rpartition(".")
    return getattr(special if module == "scipy.special" else np, name)


def loops_over_batches(op: Any) -> bool:
    """Whether it applies a core operation to one batch at a time, for want of a NumPy function that takes them all."""
    return isinstance(op, Blockwise) and not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None))


def has_inner_graph(op: Any) -> bool:
    return isinstance(op, HasInnerGraph)


def static_shape(variable: Tensor) -> tuple[int | None, ...]:
    return infer_static_shape(variable.shape)[1] if None in variable.type.shape else variable.type.shape


def op_name(node: Apply) -> str:
    """The name of the node's operation, inside any wrapper that broadcasts it."""
    return type(
        getattr(node.op, "core_op", node.op.scalar_op if type(node.op).__name__ == "Elemwise" else node.op)
    ).__name__
