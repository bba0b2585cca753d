"""A user's model on other data: new values for its `pymc.Data`, or other counts for its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesmix.core.naming import Covariates
from bayesmix.graph.new_rows import NewData
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import Layout
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.messages import NotAvailable, check_choice, listing
from bayesmix.support.pymc_adapter import named_dims, own_copy, value_of
from bayesmix.support.pytensor_adapter import constant_of, has_named_dims

_NO_COVARIATES = "A hand-written PyMC model has no covariates by name. Use predict, with values for its pm.Data."


class DataInputs:
    """New data are new values for the model's `pymc.Data`."""

    def covariates(self) -> Covariates:
        raise NotAvailable(_NO_COVARIATES)

    def read(self, model: pm.Model, new_data: Any, *, needs_groups: bool, needs_trials: bool) -> NewData:
        if not (isinstance(new_data, Mapping) or hasattr(new_data, "columns")):
            raise TypeError(
                f"The new data must be a dict or a frame of the model's pm.Data, not {type(new_data).__name__}."
            )
        index = new_data.index if isinstance(new_data, pd.DataFrame) else None
        return NewData(_with_data(own_copy(model), new_data), {}, index)


def _with_data(model: pm.Model, new_data: Any) -> pm.Model:
    """The model, changed in place. A dimension that changes its length is numbered, and the response follows it."""
    known = {data.name: data for data in model.data_vars if hasattr(data, "get_value")}
    given = {str(name): np.asarray(new_data[name]) for name in getattr(new_data, "columns", new_data)}
    if hasattr(new_data, "columns"):  # a frame may have other columns too
        given = {name: values for name, values in given.items() if name in known} or given
    for name in given:
        if not known:
            raise ValueError("The model has no pm.Data to replace. Wrap its covariates and group indices in pm.Data.")
        check_choice("pm.Data", name, known)
    lengths = {len(known[name].get_value()): len(values) for name, values in given.items() if values.ndim}
    responses = _behind_responses(model)
    for name, data in known.items():
        old = data.get_value()
        if name not in given and old.ndim and lengths.get(len(old), len(old)) != len(old):
            if data not in responses:
                raise ValueError(f"The new data have {listing(given)}, and need {name!r} too.")
            given[name] = np.resize(old, (lengths[len(old)], *old.shape[1:]))
    for name, values in given.items():
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} holds numbers in the model. For a group, give its index, and not its label.")
        if values.ndim != known[name].ndim:
            raise ValueError(f"{name!r} has ndim={known[name].ndim} in the model, and the new values {values.ndim}.")
        if known[name].dtype.startswith("int") and not np.array_equal(values, values.astype(int)):
            raise ValueError(f"{name!r} holds whole numbers in the model, and the new values are not.")
    coords = {
        dim: np.arange(size)
        for name, values in given.items()
        for dim, size, old in zip(
            named_dims(model).get(name) or (), values.shape, known[name].get_value().shape, strict=False
        )
        if dim and size != old and model.coords.get(dim) is not None
    }
    with ignoring_warnings("You are resizing a variable"):  # the others along its dimension are resized too
        pm.set_data({name: values.astype(known[name].dtype) for name, values in given.items()}, model, coords=coords)
    return model


def recounted(snapshot: Snapshot, counts: Floats) -> pm.Model:
    """A copy of the model in which each scored row counts this many times."""
    model = own_copy(snapshot.model)
    layout = Layout(snapshot.scored_shapes)
    for name, own in zip(snapshot.scored, layout.split(counts), strict=True):
        terms = pm.logp(model[name], value_of(model, model[name]), warn_rvs=False)
        if terms.ndim != own.ndim or has_named_dims(terms):
            raise NotAvailable(f"Part of {name!r} cannot be left out of a refit. Pass refit=False.")
        with model:
            pm.Potential(f"{name}_recounted", (own - 1) * terms)
    return model


def constant_data(model: pm.Model) -> dict[str, np.ndarray]:
    """The values of its `pymc.Data`, but for the responses."""
    responses = _behind_responses(model)
    values = {data.name: constant_of(data) for data in model.data_vars if data not in responses}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _behind_responses(model: pm.Model) -> set[Tensor]:
    return set(ancestors([value_of(model, variable) for variable in model.observed_RVs]))
