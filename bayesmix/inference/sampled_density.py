"""Whether a sampler ran on this graph, by the log-density that it recorded with each draw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesmix.numerics.derivatives.graph_tools import building, evaluated
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.labels import SAMPLE_DIMS
from bayesmix.support.pymc_adapter import apply_transform, transform_of, value_of

_NAMES = ("lp", "logp")  # PyMC's, and nutpie's
_N_DRAWS = 4  # that are checked. Between two, another density might change alike by chance
_TOLERANCE = 0.05  # of a log-density. It passes a sampler in single precision


def is_of_another_density(graph: pm.Model, draws: xr.Dataset, statistics: xr.Dataset) -> bool:
    """False if that cannot be told. Samplers drop constants, and some record minus the log-density."""
    name = next((name for name in _NAMES if name in statistics), None)
    if name is None or not all(rv.name in draws for rv in graph.free_RVs):
        return False
    draws, recorded = xr.align(draws, statistics[name])
    if not recorded.size:
        return False
    places = np.linspace(0, recorded.sizes["draw"] - 1, _N_DRAWS).astype(int)
    chosen = [dict(zip(SAMPLE_DIMS, (0, place), strict=True)) for place in places]
    with building():
        density = graph.logp()
        own = np.diff([evaluated(density, _unbounded(graph, draws.isel(one))) for one in chosen])
    theirs = np.diff([float(recorded.isel(one)) for one in chosen])
    return bool(np.any(np.abs(np.abs(own) - np.abs(theirs)) > _TOLERANCE))


def _unbounded(graph: pm.Model, draw: xr.Dataset) -> dict[Tensor, Floats]:
    """A draw in the sampler's coordinates. A variable's bounds may depend on the earlier ones."""
    values: dict[Tensor, Floats] = {}
    for rv in graph.free_RVs:
        value = pt.as_tensor(draw[rv.name].to_numpy())
        if transform := transform_of(graph, rv):
            (value,) = graph.replace_rvs_by_values([apply_transform(transform.forward, value, rv)])
        values[value_of(graph, rv)] = evaluated(value, values)
    return values
