"""A graph's responses on other data, given its variables' own values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayesmix.graph.distributions import is_known
from bayesmix.graph.new_levels import LevelReader
from bayesmix.graph.roles import Roles
from bayesmix.graph.simulation import Simulation
from bayesmix.graph.unbounded import centre_of
from bayesmix.numerics.derivatives.graph_tools import building, evaluated, substituted
from bayesmix.support.arrays import Tensor
from bayesmix.support.messages import NotAvailable, warn
from bayesmix.support.pymc_adapter import arguments_of, support_point, without_size
from bayesmix.support.pytensor_adapter import has_named_dims

NEW_LEVELS = "Some rows have new levels. They get the population's prediction, with those effects at zero."


@dataclass(frozen=True)
class NewData:
    """A model with the fitted one's variables, and ``replacements`` in its graph. ``index`` may label the rows."""

    model: pm.Model
    replacements: Mapping[Tensor, Tensor] = field(default_factory=dict)
    index: pd.Index | None = None


class Inputs(Protocol):
    """The way from what a user passes as new data into a model's graph."""

    def read(self, model: pm.Model, new_data: Any, *, needs_groups: bool, needs_trials: bool) -> NewData: ...


class NewRows:
    """``distributions`` are the scored variables', as graphs of the snapshot's symbols and of fresh ones.

    A variable is fresh if it is ``unknown``, or has another shape now. So are a new level's effects, and any response
    that another depends on, unless ``keeps_responses``. ``origins`` has the free variable behind each such symbol.
    """

    def __init__(
        self, roles: Roles, new: NewData, unknown: Collection[str] = (), *, keeps_responses: bool = False
    ) -> None:
        self._snapshot = snapshot = roles.graph.snapshot
        self._reader = reader = LevelReader(roles, new.model, new.replacements)
        self.unknowns = reader.unknowns
        self.origins = reader.origins
        self._drawn: dict[str, Tensor] = {}
        self.distributions: dict[str, Tensor] = {}
        with building():
            resized = self._renew_variables(new.model, unknown)
            upstream = set(ancestors([part for name in snapshot.scored for part in new.model[name].owner.inputs]))
            for rv in new.model.observed_RVs:
                if rv.name in snapshot.scored or rv in upstream:
                    self.distributions[rv.name] = self._distribution(rv)
                if rv in upstream and not keeps_responses:
                    self._drawn[rv.name] = reader.draw(rv, self.distributions[rv.name])
            self.distributions = {name: self.distributions[name] for name in snapshot.scored}
            self.shapes = {name: self._shape_of(name, own) for name, own in self.distributions.items()}
        n_rows = sum(int(np.prod(shape)) for shape in self.shapes.values())
        self.index = new.index if new.index is not None and len(new.index) == n_rows else pd.RangeIndex(n_rows)
        row_counts = [shape[:1] for shape in self.shapes.values()]
        for name, shape in resized.items():
            if name not in roles.effects or shape[:1] not in row_counts:
                warn(
                    f"{name!r} has another shape in the new data, so it is all drawn afresh from its prior, and the "
                    "fitted levels lose their values. To keep them, give a new level only an index beyond the last."
                )

    def _renew_variables(self, model: pm.Model, unknown: Collection[str]) -> dict[str, tuple[int, ...]]:
        """Make fresh those that must be, and return the shapes that have changed."""
        resized = {}
        for name, variable in self._snapshot.variables.items():
            prior = self._distribution(model[name])
            if (shape := self._shape_of(name, prior)) != variable.symbol.type.shape:
                resized[name] = shape
            if name in resized or name in unknown:
                self.origins[self._reader.draw(model[name], prior)] = name
        return resized

    def _distribution(self, rv: Tensor) -> Tensor:
        """A response follows its arguments to their new length, even if its own data stay as they were."""
        fitted = self._snapshot.observed.get(rv.name)
        if fitted and is_known(fitted.distribution) and not has_named_dims(rv):
            shapes = [np.shape(evaluated(own, self._snapshot.examples)) for own in arguments_of(fitted.distribution)]
            if np.broadcast_shapes(*shapes) == fitted.data.shape:
                rv = without_size(rv)
        try:
            return self._reader.distribution(rv)
        except NotImplementedError as error:
            raise NotAvailable(f"PyMC cannot rebuild the distribution of {rv.name!r} for other rows.") from error

    def _shape_of(self, name: str, distribution: Tensor) -> tuple[int, ...]:
        try:
            return np.shape(evaluated(support_point(distribution), self.unknowns.examples))
        except ValueError as error:
            raise ValueError(
                f"The arguments of {name!r} do not fit its shape in the new data. Let the shape follow the data, with "
                "dims= or shape=x.shape."
            ) from error

    def at_centres(self, graph: Tensor) -> Tensor:
        """With all that is fresh at the centre of its distribution."""
        centres: dict[Tensor, Tensor] = {}
        for symbol, distribution in self.unknowns.fresh.items():
            (centres[symbol],) = substituted([centre_of(distribution)], centres)
        return substituted([graph], centres)[0]

    def by_row(self, graphs: Collection[Tensor]) -> Tensor:
        """A graph for each response, as one vector."""
        pairs = zip(graphs, self.shapes.values(), strict=True)
        return pt.concatenate([pt.broadcast_to(graph, shape).ravel() for graph, shape in pairs])

    def responses(self) -> Simulation:
        unknowns = self.unknowns.copy()
        try:
            with building():
                symbols = [
                    self._drawn[name] if name in self._drawn else unknowns.add(own)
                    for name, own in self.distributions.items()
                ]
                pairs = zip(symbols, self.distributions.values(), strict=True)
                return Simulation(unknowns, [symbol.astype(own.dtype) for symbol, own in pairs])
        except NotImplementedError as error:
            raise NotAvailable(f"PyMC cannot simulate the response: {error}") from error
