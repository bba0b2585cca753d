"""Every use of PyMC's internals. `tests/test_adapters.py` says what each must do."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as mean_of
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import ParameterValueError
from pymc.printing import str_for_dist
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pymc.util import is_transformed_name
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.pytensor_adapter import is_array, unnamed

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
    "make_deterministic",
    "mean_of",
    "named_dims",
    "own_copy",
    "put_in_place",
    "redrawn",
    "remove_variable",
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
    return str(str_for_dist(distribution)).rpartition(" ~ ")[2]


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


def _refill(variables: list[Tensor], others: list[Tensor]) -> None:
    variables.clear()  # a model's lists refuse to have their entries set
    variables.extend(others)


def _put_parents_first(model: pm.Model) -> None:
    ordered: dict[Tensor, None] = {}

    def place(variable: Tensor) -> None:
        if variable not in ordered:
            parents = set(ancestors(variable.owner.inputs))
            for parent in filter(parents.__contains__, model.free_RVs):
                place(parent)
            ordered[variable] = None

    for variable in model.free_RVs:
        place(variable)
    _refill(model.free_RVs, list(ordered))


def remove_variable(model: pm.Model, variable: Tensor) -> None:
    """Take a free variable out of a model's records, but not out of any graph that reads it."""
    _refill(model.free_RVs, [own for own in model.free_RVs if own is not variable])
    del model.named_vars[variable.name]
    model.named_vars_to_dims.pop(variable.name, None)
    _forget(model, variable)


def _forget(model: pm.Model, variable: Tensor) -> None:
    del model.values_to_rvs[model.rvs_to_values.pop(variable)]
    model.rvs_to_transforms.pop(variable, None)
    model.rvs_to_initial_values.pop(variable, None)


def _redirect(model: pm.Model, old: Tensor, new: Tensor) -> None:
    """Let all that reads the old variable read the new one. The graphs change in place, so they must be private."""
    for variable in list(ancestors(list(model.named_vars.values()))):
        if variable.owner:
            variable.owner.inputs[:] = [new if own is old else own for own in variable.owner.inputs]


def make_deterministic(model: pm.Model, old: Tensor, value: Tensor) -> None:
    """A free variable becomes a function of others."""
    dims = named_dims(model).get(old.name)
    remove_variable(model, old)
    _redirect(model, old, pm.Deterministic(old.name, value, model, dims))
    _put_parents_first(model)


def put_in_place(model: pm.Model, old: Tensor, new: Tensor, distribution: Tensor) -> None:
    """The new variable, which is the ``distribution`` with any named dimensions, takes the place of the old one.

    A free variable keeps its transform and its initial value unless its range changes.
    """
    value = value_of(model, old)
    transform = model.rvs_to_transforms.get(old)
    start = initial_value_of(model, old)
    is_free = any(own is old for own in model.free_RVs)
    ranges = [getattr(default_transform(own), "name", None) for own in (unnamed(old), distribution)]
    _forget(model, old)
    _redirect(model, old, new)
    new.name = old.name
    model.named_vars[old.name] = new
    for variables in model.free_RVs, model.observed_RVs:
        _refill(variables, [new if own is old else own for own in variables])
    if not is_free:
        model.create_value_var(new, value_var=value, transform=None, default_transform=None)
    elif ranges[0] == ranges[1] != "interval":
        model.create_value_var(new, transform=transform, default_transform=None)
        model.set_initval(new, start)
    else:
        model.create_value_var(new, transform=default_transform(distribution), default_transform=None)
        model.set_initval(new, None)
    _put_parents_first(model)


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
