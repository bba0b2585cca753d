"""Change a model's variables in place. The model must be an `own_copy`, which shares no graph with another."""

import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pymc_adapter import default_transform, initial_value_of, named_dims, value_of
from bayesmix.support.pytensor_adapter import unnamed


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
        model.create_value_var(new, value_var=value.astype(new.dtype), transform=None, default_transform=None)
    elif ranges[0] == ranges[1] != "interval":
        model.create_value_var(new, transform=transform, default_transform=None)
        model.set_initval(new, start)
    else:
        model.create_value_var(new, transform=default_transform(distribution), default_transform=None)
        model.set_initval(new, None)
    _put_parents_first(model)


def observe(model: pm.Model, variable: Tensor, data: Floats) -> None:
    """Give an observed variable other data of the same shape."""
    old = value_of(model, variable)
    _forget(model, variable)
    value = old.type.make_constant(data.astype(old.dtype))
    model.create_value_var(variable, value_var=value, transform=None, default_transform=None)


def make_deterministic(model: pm.Model, old: Tensor, value: Tensor) -> None:
    """A free variable becomes a function of others."""
    dims = named_dims(model).get(old.name)
    remove_variable(model, old)
    _redirect(model, old, pm.Deterministic(old.name, value, model, dims))
    _put_parents_first(model)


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
    """Let all that reads the old variable read the new one."""
    if new.dtype != old.dtype:  # the user's model is in single precision
        new = new.astype(old.dtype)
    for variable in list(ancestors(list(model.named_vars.values()))):
        if variable.owner:
            variable.owner.inputs[:] = [new if own is old else own for own in variable.owner.inputs]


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


def _refill(variables: list[Tensor], others: list[Tensor]) -> None:
    variables.clear()  # a model's lists refuse to have their entries set
    variables.extend(others)
