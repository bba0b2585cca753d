"""Plain questions about what a node does. PyTensor has no public way to ask most of them, so they go by class names."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type_other import NoneTypeT

from bayesmix.support.arrays import Tensor

UNCHANGED = ("SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar")  # they keep the values
_LINEAR_IN_ALL = {
    *("Add", "Sub", "Neg", "Identity", "Cast", "Second", "Switch", "Sum", "ViewOp", "DeepCopyOp", "SpecifyShape"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "DimShuffle", "Reshape", "Alloc"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Join", "Split", "MakeVector", "Repeat"),
    *("JoinDims", "SplitDims", "SparseFromDense", "DenseFromSparse", "Transpose"),
}
_LINEAR_IN_EACH = {"Mul", "Dot", "BatchedDot", "StructuredDot", "TrueDot", "Convolve1d"}  # with the others held
_LINEAR_IN_ONE = {"TrueDiv": 0, "Solve": 1, "SolveTriangular": 1, "CholeskySolve": 1}  # the input at this position
_KINKS = {
    **dict.fromkeys(("Maximum", "ScalarMaximum"), "maximum"),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), "minimum"),
    **dict.fromkeys(("LT", "LE", "GT", "GE"), "comparison"),
    "Abs": "abs",
    "Clip": "clip",
}
_INCOMPLETE_FUNCTIONS = {"GammaInc": ("gamma", False), "GammaIncC": ("gamma", True), "BetaInc": ("beta", False)}
_LARGER_NORMAL_TAIL = ("Log1p", "TrueDiv", "Neg", "Erfc")
_SHAPES = ("Shape", "Shape_i")
_PASSED_ON = {"Switch": (1, 2), "Second": (1,), "DimShuffle": (0,), "Alloc": (0,)}


def op_name(node: Apply) -> str:
    """The name of the node's operation, inside any wrapper that broadcasts it."""
    if type(node.op) is Elemwise:
        return type(node.op.scalar_op).__name__
    return type(getattr(node.op, "core_op", node.op)).__name__


def operation_of(node: Apply) -> Hashable:
    """A key that is equal for nodes that do the same to their inputs."""
    return node.op


def is_linear(node: Apply, positions: list[int]) -> bool:
    """Whether the outputs are real, and linear in the inputs at these positions, taken together."""
    name = op_name(node)
    if not all("float" in getattr(output, "dtype", "") for output in node.outputs):
        return False
    if name == "Switch" and 0 in positions:  # its condition
        return False
    if name in _LINEAR_IN_ALL or (name == "CumOp" and node.op.mode == "add"):
        return True
    return len(positions) == 1 and (name in _LINEAR_IN_EACH or _LINEAR_IN_ONE.get(name) == positions[0])


def is_sum(node: Apply) -> bool:
    """Whether it sums one array over some of its axes."""
    return op_name(node) == "Sum"


def is_product(node: Apply) -> bool:
    """Whether it multiplies its inputs, entry by entry."""
    return op_name(node) == "Mul"


def is_log(node: Apply) -> bool:
    return op_name(node) == "Log"


def is_log_complement(node: Apply) -> bool:
    """Whether it is log(1 - exp(x))."""
    return op_name(node) == "Log1mexp"


def erfc_argument_of(node: Apply) -> Tensor | None:
    """If the node is log1p(-erfc(u) / 2), as PyMC writes the log of a normal's larger tail: that u."""
    steps = [node]
    while len(steps) < len(_LARGER_NORMAL_TAIL) and steps[-1].inputs[0].owner:
        steps.append(steps[-1].inputs[0].owner)
    if tuple(map(op_name, steps)) != _LARGER_NORMAL_TAIL:
        return None
    divisor = get_underlying_scalar_constant_value(steps[1].inputs[1], raise_not_constant=False)
    return steps[-1].inputs[0] if divisor == 2 else None


def incomplete_function_of(node: Apply) -> tuple[str, bool] | None:
    """If it is one: "gamma" or "beta", and whether it is the upper tail."""
    return _INCOMPLETE_FUNCTIONS.get(op_name(node))


def kink_of(node: Apply) -> str | None:
    """What users call it, if it has a corner or a step."""
    return _KINKS.get(op_name(node))


def indices_of(op: Any, given: Sequence[Any]) -> tuple[Any, ...]:
    """What an indexing operation puts in the brackets, from its inputs after the arrays. PyTensor 3 flattens those."""
    is_flat = hasattr(op, "idx_list") and hasattr(subtensor, "unflatten_index_variables")
    return tuple(subtensor.unflatten_index_variables(list(given), op.idx_list) if is_flat else given)


def indexed_axes(node: Apply) -> dict[int, int]:
    """If the node takes entries of its first input by arrays of integers: the axis of each, by its input's position."""
    if not op_name(node).startswith("AdvancedSubtensor"):
        return {}
    indices = [
        own for own in indices_of(node.op, node.inputs[1:]) if not isinstance(getattr(own, "type", 0), NoneTypeT)
    ]
    return {node.inputs.index(own): axis for axis, own in enumerate(indices) if "int" in getattr(own, "dtype", "")}


def is_shape(node: Apply) -> bool:
    """Whether it gives its input's shape, or one length in it."""
    return op_name(node) in _SHAPES


def is_fill(node: Apply) -> bool:
    """Whether it broadcasts its second input to the shape of its first."""
    return op_name(node) == "Second"


def is_check(node: Apply) -> bool:
    """Whether it passes its first input on, and raises an error unless all the others are true."""
    return isinstance(node.op, CheckAndRaise)


def count_factors(node: Apply) -> int:
    """How many leading inputs multiply the result: all of a product's, a quotient's numerator, or else none."""
    return {"Mul": len(node.inputs), "TrueDiv": 1}.get(op_name(node), 0)


def passed_on(node: Apply) -> tuple[int, ...]:
    """If the node only chooses among the entries of some inputs, or repeats them: the positions of those."""
    return (0,) if is_check(node) else _PASSED_ON.get(op_name(node), ())


class Subgraph(NamedTuple):
    inputs: list[Tensor]
    outputs: list[Tensor]


def subgraph_of(node: Apply) -> Subgraph | None:
    """The graph that the node only wraps, and that could stand in its place. A scan's is not such a one."""
    op = node.op.core_op if isinstance(node.op, Blockwise) and not node.op.batch_ndim(node) else node.op
    return Subgraph(op.inner_inputs, op.inner_outputs) if isinstance(op, OpFromGraph) else None


def has_inner_graph(op: Any) -> bool:
    return isinstance(op, HasInnerGraph)


def loops_over_batches(op: Any) -> bool:
    """Whether it applies a core operation to one batch at a time, for want of a NumPy function that takes them all."""
    if not isinstance(op, Blockwise) or type(op.core_op).__name__ == "SolveTriangular":  # we have one for that
        return False
    return not (op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None))


class BatchLoop(NamedTuple):
    """``core`` is applied at each position along the inputs' first ``n_axes``."""

    core: Apply
    n_axes: int


def batch_loop_of(node: Apply) -> BatchLoop | None:
    """The loop that the node stands for, if it `loops_over_batches`."""
    if not loops_over_batches(node.op):
        return None
    n_axes = node.op.batch_ndim(node)
    inputs = [variable.type.clone(shape=variable.type.shape[n_axes:])() for variable in node.inputs]
    return BatchLoop(node.op.core_op.make_node(*inputs), n_axes)
