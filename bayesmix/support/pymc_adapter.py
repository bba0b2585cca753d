"""Every use of PyMC's internals. `tests/test_adapters.py` says what each must do."""

from collections.abc import Iterable
from typing import Any

import pymc as pm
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

from bayesmix.support.arrays import Tensor
from bayesmix.support.foreign_warnings import ignoring_warnings

__all__ = [
    "MeasurableOp",
    "ParameterValueError",
    "QuadPotentialDiagAdapt",
    "UndefinedMomentException",
    "change_dist_size",
    "default_transform",
    "describe",
    "is_transformed_name",
    "mean_of",
    "own_copy",
    "support_point",
]


def default_transform(distribution: Tensor) -> Any:
    """The transform that PyMC would sample under, or None."""
    return _default_transform(distribution.owner.op, distribution)


def describe(distribution: Tensor) -> str:
    return str(str_for_dist(distribution)).rpartition(" ~ ")[2]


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


def support_ndim(distribution: Tensor) -> int:
    """The number of axes along which a distribution's entries are drawn together."""
    return int(getattr(distribution.owner.op, "ndim_supp", 0) or 0)


def unbounded_graph(model: pm.Model, variable: Tensor, value: Tensor) -> Tensor:
    """A value of a free variable, as the samplers move it."""
    transform = model.rvs_to_transforms[variable]
    return value if transform is None else transform.forward(value, *variable.owner.inputs)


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
