"""Every use of Bambi's internals. `tests/test_adapters.py` says what each must do.

Its graph has centred predictors and standardised effects. The draws that it returns have neither.
"""

from typing import Any

import numpy as np
import xarray as xr

from bayesmix.graph.roles import Roles
from bayesmix.support.arrays import Floats


def is_bambi_model(model: Any) -> bool:
    return hasattr(model, "backend") and hasattr(model, "build")


def bambi_graph(bambi_model: Any) -> Any:
    if bambi_model.backend is None:
        raise ValueError("The Bambi model has no PyMC graph yet. Call its build() first.")
    return bambi_model.backend.model


def column_means(bambi_model: Any) -> Floats | None:
    """What Bambi took from the fixed effects' columns: empty if nothing, and None if this version does not say."""
    parts = list(getattr(bambi_model.backend, "distributional_components", {}).values())
    if len(parts) != 1 or not hasattr(parts[0], "design_matrix_without_intercept"):
        return None
    matrix = parts[0].design_matrix_without_intercept
    return np.zeros(0) if matrix is None else np.mean(matrix, axis=0)


def in_graph_terms(posterior: xr.Dataset, roles: Roles, means: Floats | None) -> xr.Dataset:
    """Draws of the graph's own variables."""
    intercept, *slopes = roles.fixed
    if means is None or len(means) not in (0, sum(roles.graph.start[name].size for name in slopes)):
        raise ValueError(
            "Bambi's draws are not of its graph's variables. Give from_pymc the Bambi model, or use sample()."
        )
    found = {}
    if len(means) and all(name in posterior for name in roles.fixed):
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        coefficients = np.concatenate([posterior[name].to_numpy().reshape(shape) for name in slopes], axis=-1)
        found[intercept] = posterior[intercept] + coefficients @ means
    for name in roles.effects:
        term = name.removesuffix("_offset")
        if name not in posterior and term in posterior and f"{term}_sigma" in posterior:
            found[name] = (posterior[term] / posterior[f"{term}_sigma"]).transpose(
                *("chain", "draw", *roles.graph.snapshot.model.named_vars_to_dims[name])
            )
    return posterior.assign(found).assign_attrs(modeling_interface="bayesmix")
