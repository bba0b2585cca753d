"""Every use of PyMC's internals. `tests/test_adapters.py` says what each must do."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import ParameterValueError
from pymc.printing import str_for_dist
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pymc.util import is_transformed_name
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle

from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.pymc_adapter.means import mean_of
from bayesmix.support.pytensor_adapter import is_array

__all__ = [
    "MeasurableOp",
    "ParameterValueError",
    "QuadPotentialDiagAdapt",
    "UndefinedMomentException",
    "apply_transform",
    "arguments_of",
    "censored_parts",
    "change_dist_size",
    "default_transform",
    "describe",
    "event_ndim",
    "graph_of",
    "has_separate_entries",
    "inflated_parts",
    "initial_value_of",
    "is_custom",
    "is_distribution",
    "is_minibatch",
    "is_random",
    "is_transformed_name",
    "kind_of",
    "mean_of",
    "named_dims",
    "own_copy",
    "redrawn",
    "support_point",
    "transform_of",
    "value_of",
    "variable_of",
    "with_arguments",
    "with_size_of",
    "without_size",
]

_ALIASES = {"studentt": "t", "nbinom": "negative_binomial"}


def is_distribution(node: Apply) -> bool:
    """Whether PyMC has a density for what the node gives."""
    return isinstance(node.op, MeasurableOp)


def is_random(variable: Any) -> bool:
    """Whether it is a distribution's draw, rather than the generator that comes with one, or anything else."""
    node = getattr(variable, "owner", None)
    return hasattr(node, "op") and is_distribution(node) and is_array(variable)


def kind_of(variable: Tensor) -> str:
    """The name of a random variable's distribution."""
    op = variable.owner.op
    name = str(getattr(op, "name", None) or type(op).__name__).lower().removesuffix("rv")
    return _ALIASES.get(name, name)


def is_custom(variable: Tensor) -> bool:
    """Whether it is a `pymc.CustomDist`, whose kind is any name that the user chose."""
    return "Custom" in type(variable.owner.op).__mro__[1].__name__


def is_minibatch(variable: Tensor) -> bool:
    return "Minibatch" in type(variable.owner.op).__name__


def event_ndim(variable: Tensor) -> int:
    """The axes of one draw: none for a normal, and one for a multivariate normal."""
    return variable.owner.op.ndim_supp


def has_separate_entries(variable: Tensor) -> bool:
    """Whether each entry is known to be drawn by itself, from the arguments' entries at its own position."""
    op = variable.owner.op
    signature = getattr(op, "extended_signature", None) or getattr(op, "signature", None)
    return bool(signature) and not re.search(r"\(\w", str(signature))


def arguments_of(variable: Tensor) -> list[Tensor]:
    """A distribution's arguments as PyMC holds them, without its generator and size."""
    return list(variable.owner.op.dist_params(variable.owner))


def with_arguments(variable: Tensor, arguments: list[Floats]) -> Tensor:
    """A distribution of the same kind, with these in place of `arguments_of`."""
    op = variable.owner.op
    return getattr(op, "rv_op", op)(*map(pt.as_tensor, arguments))


def without_size(variable: Tensor) -> Tensor:
    """One of NumPy's distributions, with the shape of its arguments."""
    generator, _, *arguments = variable.owner.inputs
    return variable.owner.op.make_node(generator, None, *arguments).outputs[variable.index]


def with_size_of(old: Tensor, new: Tensor) -> Tensor:
    """The new distribution, with the old one's size if that was given any."""
    size = old.owner.op.size_param(old.owner)
    return change_dist_size(new, size) if is_array(size) else new


def censored_parts(variable: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The distribution before any censoring, and the lower and upper limits if there is some."""
    if kind_of(variable) != "censored" or is_custom(variable):
        return variable, []
    return variable.owner.inputs[0], variable.owner.inputs[1:]


def inflated_parts(variable: Tensor) -> tuple[Tensor, Tensor | None]:
    """The distribution without any extra zeros, and the probability that a row is not one of those."""
    parts = [own for own in variable.owner.inputs if is_random(own)]
    is_mixture = kind_of(variable).endswith("mixture") and len(parts) == 2
    if not (is_mixture and kind_of(parts[0]) == "diracdelta"):
        return variable, None
    return parts[1], variable.owner.inputs[-3][..., 1]


def redrawn(variable: Tensor) -> Tensor:
    """A new variable with the same distribution and parents, which a replacement of the old one leaves alone."""
    return variable.owner.clone().outputs[variable.index]


def apply_transform(method: Callable[..., Tensor], value: Tensor, variable: Tensor) -> Tensor:
    """Call a transform's ``forward``, ``backward`` or ``log_jac_det``, which reads any bounds from the variable."""
    return method(value, *variable.owner.inputs)


def default_transform(distribution: Tensor) -> Any:
    """The transform that PyMC would sample under, or None."""
    return _default_transform(distribution.owner.op, distribution)


def describe(distribution: Tensor) -> str:
    """As PyMC prints it, but with numbers for constants, and a name for the scale where users give a rate."""
    text = str(str_for_dist(_with_numbers(distribution))).rpartition(" ~ ")[2]
    return re.sub(r"\b(Exponential\(|Gamma\([^,()]*, )", r"\1scale=", text)


def _with_numbers(variable: Tensor) -> Tensor:
    def folded(own: Tensor) -> Tensor:
        if own.name or not own.owner or not is_array(own):
            return own
        if is_random(own) or isinstance(own.owner.op, DimShuffle):  # PyMC prints what is inside those
            return _with_numbers(own)
        is_constant = all(isinstance(root, Constant) for root in graph_inputs([own]))
        return pt.as_tensor(own.eval(mode=Mode(linker="py", optimizer=None))) if is_constant else own

    node = variable.owner
    return node.clone_with_new_inputs(list(map(folded, node.inputs)), strict=False).outputs[variable.index]


def value_of(model: pm.Model, variable: Tensor) -> Tensor:
    """The graph of an observed variable's data."""
    return model.rvs_to_values[variable]


def variable_of(model: pm.Model, value: Tensor) -> Tensor:
    """The variable that one of the sampler's values stands for."""
    return model.values_to_rvs[value]


def transform_of(model: pm.Model, variable: Tensor) -> Any:
    """The transform that this model samples a free variable under, or None."""
    return model.rvs_to_transforms[variable]


def initial_value_of(model: pm.Model, variable: Tensor) -> Any:
    """The ``initval`` that a free variable was given, or None."""
    return model.rvs_to_initial_values.get(variable)


def named_dims(model: pm.Model) -> Mapping[str, tuple[str | None, ...]]:
    """The ``dims`` of each variable that was given any."""
    return model.named_vars_to_dims


def own_copy(model: pm.Model) -> pm.Model:
    """`pymc.Model.copy`, which refuses initial values and unnamed dimensions, and reorders the variables."""
    bare = object.__new__(type(model))
    bare.__dict__.update(model.__dict__, rvs_to_initial_values=dict.fromkeys(model.free_RVs))
    unnamed = {name: dims for name, dims in model.named_vars_to_dims.items() if None in dims}
    bare.named_vars_to_dims = {name: dims for name, dims in model.named_vars_to_dims.items() if name not in unnamed}
    with ignoring_warnings("Detected variables likely created by GP"):
        own = bare.copy()
    for variables, originals in (own.free_RVs, model.free_RVs), (own.observed_RVs, model.observed_RVs):
        order = [variable.name for variable in originals]
        variables.sort(key=lambda variable, order=order: order.index(variable.name))
    own.rvs_to_initial_values.update({own[rv.name]: value for rv, value in model.rvs_to_initial_values.items()})
    own.named_vars_to_dims.update(unnamed)
    return own


def graph_of(step: Any, graphs: Iterable[pm.Model]) -> pm.Model:
    """The graph that a step, or a list of them, was compiled for. No copy of it will do."""
    moved = {value for own in (step if isinstance(step, list | tuple) else [step]) for value in own.vars}
    for graph in graphs:
        if moved <= set(graph.value_vars):
            return graph
    raise ValueError(
        "step= belongs to another graph. Make it under `with model.pymc:`. It cannot serve for another model, nor for "
        "a refit, which has other rows."
    )
