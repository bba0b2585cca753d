"""The posterior of any graph."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesmix.core.integrands import NARROW, Blocking, NormalModel
from bayesmix.core.kernel import single_rows
from bayesmix.core.posterior import Approximation, LatentPosterior, Unsuited, Whitening
from bayesmix.core.stored_draws import check_sizes
from bayesmix.graph.blocks import Links
from bayesmix.graph.draw_density import DrawDensity, likelihood_terms, own_values
from bayesmix.graph.draws import layout_of
from bayesmix.graph.engine import Engine
from bayesmix.graph.field import Field
from bayesmix.graph.nodes import nodes_of
from bayesmix.graph.normal_rows import normal_model_of
from bayesmix.graph.roles import LONG
from bayesmix.graph.simulation import Simulation, Unknowns
from bayesmix.graph.snapshot import Snapshot
from bayesmix.graph.whitening import GraphWhitening
from bayesmix.numerics.derivatives.batched import side_by_side
from bayesmix.numerics.derivatives.graph_tools import building, evaluated
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import sample_labels
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import kind_of

_FEW_ROWS = 1000  # for which wide blocks take under a minute
MAX_EFFECTS_IN_SERIES = 32  # in one block, if they are tied together. Its curvature takes a gradient for each


class GraphPosterior(LatentPosterior):
    """Its sampler takes each row as often as ``counts`` says. For ``is_by_entry``, see `DrawDensity`."""

    def __init__(self, engine: Engine, counts: Floats | None = None, *, is_by_entry: bool = False) -> None:
        self._engine = engine
        self._snapshot = engine.snapshot
        self._is_by_entry = is_by_entry
        rows = single_rows(engine.snapshot.response)
        self._rows = rows if counts is None else rows._replace(counts=counts)

    @property
    def work(self) -> int:
        return len(self._rows.response) + sum(start.size for start in self._engine.graph.start.values())

    def approximation(self) -> Approximation:
        raise Unsuited("the model is not a named family with one linear predictor and normal effects")

    def whitening(self, rng: np.random.Generator) -> Whitening:
        return GraphWhitening(self._engine.marginal("ml"), self._rows, rng)

    @cached_property
    def _terms(self) -> list[Tensor]:
        return likelihood_terms(self._snapshot)

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(Unknowns(self._snapshot.examples), self._terms)

    def _density(self, vectors: Sequence[str] = ()) -> DrawDensity:
        return DrawDensity(self._engine.roles, self._terms, vectors, is_by_entry=self._is_by_entry)

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        snapshot = self._snapshot
        check_sizes(draws, sizes_of(snapshot, snapshot.variables))
        terms = dict(zip(snapshot.scored, self._simulation(own_values(snapshot, draws)), strict=True))
        return {"log_likelihood": self._labelled(terms, snapshot.scored_shapes, draws)}

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        roles = self._engine.roles
        snapshot = self._snapshot
        variables = {name: own for name, own in snapshot.variables.items() if name not in roles.effects}
        with building():
            graphs = {name: pm.logp(own.prior, own.symbol, warn_rvs=False) for name, own in variables.items()}
        graphs |= roles.parameter_potentials
        values = own_values(snapshot, draws, roles.effects)
        terms = dict(zip(graphs, Simulation(Unknowns(snapshot.examples), list(graphs.values()))(values), strict=True))
        shapes = {name: variables[name].symbol.type.shape if name in variables else () for name in terms}
        return self._labelled(terms, shapes, draws)

    def _labelled(self, terms: Mapping[str, Floats], shapes: Mapping[str, Any], draws: xr.Dataset) -> xr.Dataset:
        """Log-densities of variables with these shapes. That of a vector has no axis for its entries."""
        terms = {name: _without_summed_axes(own, shapes[name]) for name, own in terms.items()}
        layout = layout_of(self._snapshot)
        dims = {name: layout.dims.get(name, ())[: own.ndim - 1] for name, own in terms.items()}
        return layout._replace(dims=dims).labelled(terms, sample_labels(draws))

    def row_terms(self, draws: xr.Dataset) -> Iterator[list[Floats]]:
        return ([side_by_side(parts)] for parts in self._simulation.batches(own_values(self._snapshot, draws)))

    @cached_property
    def vectors(self) -> Integers | None:
        if self._is_by_entry:
            return None
        snapshot = self._snapshot
        counts = [np.size(evaluated(term, snapshot.examples)) for term in self._terms]
        lengths = [snapshot.observed[name].data.size // n for name, n in zip(snapshot.scored, counts, strict=True)]
        return np.repeat(np.arange(sum(counts)), np.repeat(lengths, counts)) if max(lengths) > 1 else None

    def normal_model(self, draws: xr.Dataset) -> NormalModel | None:
        roles = self._engine.roles
        kinds = {kind_of(self._snapshot.observed[name].distribution) for name in self._snapshot.scored}
        if roles.effects and roles.is_location and kinds == {"normal"}:
            with suppress(NotAvailable):
                return normal_model_of(self._field(draws))
        return None

    def _field(self, draws: xr.Dataset) -> Field:
        return Field(self._engine.marginal("ml"), self._density(), draws)

    def blocking(self, draws: xr.Dataset, lines: Integers, *, is_whole: bool, is_normal: bool) -> Blocking:
        """Those that belong to the groups; or else the most that fall into blocks, and quick ones if they can."""
        # A vector of parameters that may have an entry for each group is integrated out like any effect.
        n_lines = int(lines.max()) + 1
        links = Links(self._density(self._engine.roles.vectors(min(n_lines, LONG) if n_lines > 1 else LONG)), draws)
        is_single = np.bincount(lines).max() == 1
        blocking = links.within(lines) if is_whole else links.within(lines, MAX_EFFECTS_IN_SERIES)
        if not blocking.is_real.size or (is_single and (blocking.n_held or self._engine.roles.long)):
            rows = slice(None) if self.vectors is None else np.unique(self.vectors, return_index=True)[1]
            partitions = [*(factor.codes[rows] for factor in self._engine.factors()), 0 * lines]
            blockings = [blocking, *(links.within(codes, MAX_EFFECTS_IN_SERIES) for codes in partitions)]
            blocking = max(blockings, key=lambda own: (_is_quick(own), own.is_real.sum()))
        if is_single and not is_normal and blocking.n_held >= max(blocking.is_real.sum(), 1):
            with suppress(NotAvailable):
                return nodes_of(self._field(draws)) or blocking
        return blocking


def _is_quick(blocking: Blocking) -> bool:
    """Each row may need a mode of its own, so a wider block has to have few rows."""
    width = len(blocking.is_real)
    if width <= NARROW:
        return width > 0
    sizes = np.bincount(blocking.of_rows + 1)[1:]
    return bool(width * sizes.max() <= MAX_EFFECTS_IN_SERIES and sizes.sum() <= _FEW_ROWS)


def sizes_of(snapshot: Snapshot, names: Iterable[str]) -> dict[str, int]:
    return {name: math.prod(snapshot.variables[name].symbol.type.shape) for name in names}


def _without_summed_axes(terms: Floats, shape: tuple[int, ...]) -> Floats:
    while terms.shape[1:] != shape[: terms.ndim - 1] and terms.shape[-1] == 1:
        terms = terms[..., 0]
    return terms
