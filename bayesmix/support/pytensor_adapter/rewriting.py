"""Copy a graph's parts with changes, and apply PyTensor's own rewrites, which go by name."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.sparse import SparseTensorType, structured_dot

from bayesmix.support.arrays import Tensor
from bayesmix.support.pytensor_adapter.operations import op_name, subgraph_of
from bayesmix.support.pytensor_adapter.variables import constant_of, has_named_dims, is_array, is_generator


def simplify(graph: Tensor) -> Tensor:
    """Apply PyTensor's algebraic and stabilising rewrites, such as log(sigmoid(x)) to -softplus(-x)."""
    faulty = ("local_sign_div",)  # it loses a broadcast, and prints a traceback
    return rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=faulty, clone=False)


def merged(graphs: Sequence[Tensor]) -> list[Tensor]:
    """The graphs, changed in place to share whatever they compute alike."""
    return rewrite_graph(graphs, include=("merge1",), clone=False)


def lowered(graph: Any) -> Tensor:
    """A graph with named dimensions, such as `pymc.dims` builds, as plain tensors."""
    if not any(map(has_named_dims, ancestors([graph]))):
        return graph
    plain = graph.values if has_named_dims(graph) else graph
    return rewrite_graph(clone_replace(plain), include=("lower_xtensor",), clone=False)


def unnamed(variable: Any) -> Tensor:
    """A random variable with named dimensions as a plain one, of the very same parents."""
    if not (hasattr(variable, "type") and has_named_dims(variable)):
        return variable
    if op_name(variable.owner) == "XTensorFromTensor":
        return variable.owner.inputs[0]
    stand_ins = {own: own.type() for own in variable.owner.inputs if not is_generator(own)}
    inputs = [stand_ins.get(own, own) for own in variable.owner.inputs]
    plain = lowered(with_inputs(variable.owner, inputs).outputs[variable.index])
    return rewired(plain, {stand_in: own for own, stand_in in stand_ins.items()})


def rewired(graph: Tensor, replacements: Mapping[Tensor, Tensor]) -> Tensor:
    """Only what depends on a replacement is copied. A variable that replaces itself hides its own parents."""
    known = dict(replacements)
    for node in io_toposort(list(replacements), [graph]):
        inputs = [known.get(own, own) for own in node.inputs]
        if any(map(operator.is_not, inputs, node.inputs)):
            known = dict(zip(node.outputs, with_inputs(node, inputs).outputs, strict=True)) | known
    return known.get(graph, graph)


def with_inputs(node: Apply, inputs: Sequence[Tensor]) -> Apply:
    """A copy of the node on other inputs, whose types may differ."""
    if not isinstance(node, Apply):  # PyTensor 3 freezes the nodes of inner graphs
        return node.op.make_node(*inputs)
    return node.clone_with_new_inputs(inputs, strict=False)


def frozen(variable: Tensor) -> Tensor:
    """Shared data as a constant, and a constant in double precision. Anything else stays as it is."""
    is_single = is_array(variable) and variable.dtype == "float32"
    is_data = hasattr(variable, "get_value") and not is_generator(variable)
    if not (is_data or (is_single and isinstance(variable, Constant))):
        return variable
    value = constant_of(variable)
    kind = variable.type.clone(dtype="float64") if is_single else variable.type
    return kind.make_constant(value.astype(float) if is_single else value)


def in_double(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """The node's outputs on inputs of double precision: in that precision too, and in a form that has a gradient."""
    name = op_name(node)
    is_single = getattr(node.outputs[0], "dtype", None) == "float32"
    if is_single and name == "Cast":
        return [pt.cast(inputs[0], "float64")]
    if is_single and name == "MakeVector":
        return [pt.stack(inputs)]
    if name == "Sum" and not inputs[0].ndim:  # pm.CAR sums a scalar over an axis, which has no gradient
        return inputs
    if is_single and name == "Sum":
        return [pt.sum(inputs[0], axis=node.op.axis)]
    if name == "Dot" and isinstance(inputs[0].type, SparseTensorType) and inputs[1].ndim == 1:
        return [structured_dot(inputs[0], inputs[1][:, None])[:, 0]]  # PyTensor 2 has the gradient only for a matrix
    if subgraph_of(node):  # that fixes the types
        pairs = zip(inputs, node.inputs, strict=True)
        inputs = [pt.cast(new, old.dtype) if is_array(old) else new for new, old in pairs]
    return with_inputs(node, inputs).outputs
