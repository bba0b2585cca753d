"""Every use of PyTensor beyond its documented graphs and ops. `tests/test_adapters.py` says what each must do.

Other code may build a graph and walk its nodes. To learn what a node does, it asks here.
"""

from bayesmix.support.pytensor_adapter.batch_ops import batch_op
from bayesmix.support.pytensor_adapter.custom_op import CustomOp
from bayesmix.support.pytensor_adapter.entrywise import apply_entrywise, boxed, constant_entries
from bayesmix.support.pytensor_adapter.numpy_ops import numpy_op, ufunc_of
from bayesmix.support.pytensor_adapter.operations import (
    BatchLoop,
    batch_loop_of,
    count_factors,
    has_inner_graph,
    indexed_axes,
    is_check,
    is_fill,
    is_linear,
    is_product,
    is_shape,
    is_sum,
    kink_of,
    loops_over_batches,
    op_name,
    operation_of,
    passed_on,
    subgraph_of,
)
from bayesmix.support.pytensor_adapter.rewriting import (
    frozen,
    in_double,
    lowered,
    merged,
    rewired,
    simplify,
    unnamed,
    with_inputs,
)
from bayesmix.support.pytensor_adapter.variables import (
    constant_of,
    has_entries,
    has_named_dims,
    is_array,
    is_dense,
    is_generator,
    static_shape,
    with_dims_of,
)

__all__ = [
    "BatchLoop",
    "CustomOp",
    "apply_entrywise",
    "batch_loop_of",
    "batch_op",
    "boxed",
    "constant_entries",
    "constant_of",
    "count_factors",
    "frozen",
    "has_entries",
    "has_inner_graph",
    "has_named_dims",
    "in_double",
    "indexed_axes",
    "is_array",
    "is_check",
    "is_dense",
    "is_fill",
    "is_generator",
    "is_linear",
    "is_product",
    "is_shape",
    "is_sum",
    "kink_of",
    "loops_over_batches",
    "lowered",
    "merged",
    "numpy_op",
    "op_name",
    "operation_of",
    "passed_on",
    "rewired",
    "simplify",
    "static_shape",
    "subgraph_of",
    "ufunc_of",
    "unnamed",
    "with_dims_of",
    "with_inputs",
]
