"""What a graph's posterior predicts, for its own rows or for new ones."""

import numpy as np
import xarray as xr

from bayesmix.graph.draw_density import own_values
from bayesmix.graph.engine import Engine
from bayesmix.graph.new_rows import NewData, NewRows
from bayesmix.graph.simulation import Simulation, Unknowns
from bayesmix.graph.unbounded import centre_of
from bayesmix.numerics.derivatives.graph_tools import building, substituted
from bayesmix.sources.by_variable.predictions import NO_MEAN, mean_graph
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import Arrangement, sample_labels
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import named_dims


def _points(engine: Engine, draws: xr.Dataset) -> Floats:
    """The snapshot's variables side by side. One that has no draws is fresh, and its place is not read."""
    return own_values(engine.snapshot, draws, optional=list(engine.snapshot.variables))


def drawn_responses(engine: Engine, new: NewData, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    rows = NewRows(engine.roles, new, [name for name in engine.snapshot.variables if name not in draws])
    responses = dict(zip(rows.shapes, rows.responses()(_points(engine, draws), rng), strict=True))
    dims = named_dims(new.model)
    sizes = {dim: size for name in responses for dim, size in zip(dims.get(name, ()), rows.shapes[name], strict=False)}
    labels = {dim: own for dim, own in new.model.coords.items() if own is not None and len(own) == sizes.get(dim)}
    return Arrangement(dims, labels).labelled(responses, sample_labels(draws))


def drawn_means(engine: Engine, new: NewData, draws: xr.Dataset) -> Floats:
    """With all effects at their centres."""
    rows = NewRows(engine.roles, new)
    if (mean := mean_graph(engine, rows)) is None:
        raise NotAvailable(NO_MEAN)
    with building():
        mean = rows.at_centres(mean)
        for name in reversed(engine.roles.effects):  # children first
            variable = engine.snapshot.variables[name]
            (mean,) = substituted([mean], {variable.symbol: centre_of(variable.prior)})
    return Simulation(Unknowns(engine.snapshot.examples), [mean])(_points(engine, draws))[0]
