"""A graph's draws as PyMC would return them: every variable under its own name and dimensions."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmix.core.posterior import Unsuited
from bayesmix.graph.reader import Reader
from bayesmix.graph.simulation import Simulation
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import Arrangement, dims_or_default, numbered
from bayesmix.support.messages import listing
from bayesmix.support.pymc_adapter import named_dims


def layout_of(snapshot: Snapshot) -> Arrangement:
    """An axis with no name or no labels has those that PyMC gives it in the draws."""
    model = snapshot.model
    dims: dict[str, Any] = dict(named_dims(model))
    labels: dict[str, Any] = {}
    shapes = {name: variable.symbol.type.shape for name, variable in snapshot.variables.items()}
    for name, shape in (shapes | {name: own.data.shape for name, own in snapshot.observed.items()}).items():
        dims[name] = dims_or_default(name, dims.get(name), len(shape))
        labels |= {dim: range(size) for dim, size in zip(dims[name], shape, strict=False)}
    return Arrangement(dims, labels | {dim: values for dim, values in model.coords.items() if values is not None})


class Recorder:
    """It adds the deterministics, and draws the variables that no data bear on, as a prediction node is."""

    def __init__(self, snapshot: Snapshot) -> None:
        model = snapshot.model
        idle = [rv for rv in model.free_RVs if rv.name not in snapshot.variables]
        linked = {*snapshot.observed, *snapshot.potentials}
        apart = [term.name for term in (*model.observed_RVs, *model.potentials) if term.name not in linked]
        if idle and apart:
            raise Unsuited(f"{listing(apart)} has no bearing on the response")
        reader = Reader(model)
        snapshot.introduce(reader, model)
        with building():
            try:
                for rv in idle:
                    reader.draw(rv, reader.distribution(rv))
            except NotImplementedError as error:
                raise Unsuited(f"{rv.name!r} has no bearing on the response, and cannot be drawn") from error
            graphs = {own.name: reader.folded(own) for own in (*model.free_RVs, *model.deterministics)}
        self._names = list(graphs)
        self._simulation = Simulation(reader.unknowns, list(graphs.values()))
        self._layout = layout_of(snapshot)

    def __call__(self, values: Floats, chains: int, rng: np.random.Generator) -> xr.Dataset:
        """``values`` has a row a draw, with the own values of the snapshot's variables side by side."""
        arrays = dict(zip(self._names, self._simulation(values, rng), strict=True))
        dims = {name: self._fitting_dims(name, array.shape[1:]) for name, array in arrays.items()}
        return self._layout._replace(dims=dims).labelled(arrays, numbered(len(values), chains))

    def _fitting_dims(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        """PyMC does not hold a deterministic to its dims, and some of Bambi's have other lengths."""
        dims, labels = self._layout
        if len(dims.get(name, ())) != len(shape):
            return []
        pairs = zip(dims.get(name, ()), shape, strict=True)
        return [dim if len(labels.get(dim, range(size))) == size else None for dim, size in pairs]
