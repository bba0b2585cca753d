"""Give a user's model new values for its `pymc.Data`."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesmix.support.messages import check_choice, listing


def with_data(model: pm.Model, new_data: Any) -> pm.Model:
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
    responses = set(ancestors([model.rvs_to_values[variable] for variable in model.observed_RVs]))
    for name, data in known.items():
        old = data.get_value()
        if name not in given and old.ndim and lengths.get(len(old), len(old)) != len(old):
            if data not in responses:
                raise ValueError(f"The new data have {listing(given)}, and need {name!r} too.")
            given[name] = np.resize(old, (lengths[len(old)], *old.shape[1:]))
    for name, values in given.items():
        if known[name].dtype.startswith("int") and not np.array_equal(values, values.astype(int)):
            raise ValueError(f"{name!r} holds whole numbers in the model, and the new values are not.")
    coords = {
        dim: np.arange(size)
        for name, values in given.items()
        for dim, size, old in zip(
            model.named_vars_to_dims.get(name) or (), values.shape, known[name].get_value().shape, strict=False
        )
        if dim and size != old and model.coords.get(dim) is not None
    }
    pm.set_data({name: values.astype(known[name].dtype) for name, values in given.items()}, model, coords=coords)
    return model
