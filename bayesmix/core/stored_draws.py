"""Checks that draws from elsewhere belong to a model."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS, flat


def check_sizes(posterior: xr.Dataset, sizes: dict[str, int]) -> None:
    """Refuse draws that lack one of these variables, or have it in another size."""
    for name, size in sizes.items():
        if (found := flat(posterior, name).shape[1]) != size:
            raise ValueError(f"The posterior's {name!r} has {found} entries, and this model's has {size}.")


def check_log_likelihood(groups: ArvizGroups, name: str, compute: Callable[[xr.Dataset], ArvizGroups]) -> None:
    """Compare the first draw's stored terms, if there is one for each row, with the model's own."""
    stored = groups["log_likelihood"].get(name) if "log_likelihood" in groups else None
    if stored is None or stored.ndim == len(SAMPLE_DIMS):
        return
    first = {dim: groups["posterior"][dim][:1].to_numpy() for dim in SAMPLE_DIMS}
    own = compute(groups["posterior"].sel(first))["log_likelihood"][name]
    if own.shape != stored.sel(first).shape or not np.allclose(own, stored.sel(first), rtol=1e-4, atol=1e-4):
        raise ValueError("The posterior's log-likelihood is not this model's, so it is of another model or other data.")
