"""The posterior of any graph."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pymc as pm
import xarray as xr

from bayesmix.core.conditional import Conditionals
from bayesmix.core.groups import Groups
from bayesmix.core.kernel import single_rows
from bayesmix.core.posterior import Approximation, Posterior, Unsuited, Whitening
from bayesmix.core.stored_draws import check_sizes
from bayesmix.graph.conditional import GraphDraws
from bayesmix.graph.draws import layout_of
from bayesmix.graph.engine import Engine
from bayesmix.graph.simulation import Simulation, Unknowns
from bayesmix.graph.snapshot import Snapshot
from bayesmix.graph.whitening import GraphWhitening
from bayesmix.numerics.derivatives.graph_tools import Folded, building, joined, stabilized, substituted
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import flat, sample_labels
from bayesmix.support.messages import NotAvailable

_NO_LOGO = "LOGO needs linear effects that are normal, and all in one predictor of a named family. Use maic."


class GraphPosterior(Posterior):
    """Its sampler takes each row as often as ``counts`` says."""

    is_on_graph = True

    def __init__(self, engine: Engine, counts: Floats | None = None) -> None:
        self._engine = engine
        self._snapshot = snapshot = engine.snapshot
        rows = single_rows(joined(snapshot.observed[name].data for name in snapshot.scored))
        self._rows = rows if counts is None else rows._replace(counts=counts)

    @property
    def work(self) -> int:
        return len(self._rows.response) + sum(start.size for start in self._engine.graph.start.values())

    def approximation(self) -> Approximation:
        raise Unsuited("the model is not a named family with one linear predictor and normal effects")

    def whitening(self, rng: np.random.Generator) -> Whitening:
        return GraphWhitening(self._engine.marginal("ml"), self._rows, rng)

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        snapshot = self._snapshot
        check_sizes(draws, sizes_of(snapshot, snapshot.variables))
        with building():
            observed = (snapshot.observed[name] for name in snapshot.scored)
            logps = [pm.logp(own, data.astype(_value_type(own.dtype)), warn_rvs=False) for own, data in observed]
            logps = stabilized(Folded(substituted(logps, {}), snapshot.examples).outputs)
        values = np.hstack([flat(draws, name) for name in snapshot.variables], dtype=float)
        terms = dict(zip(snapshot.scored, Simulation(Unknowns(snapshot.examples), logps)(values), strict=True))
        layout = layout_of(snapshot)
        # A vector's density has no axis for its entries.
        terms = {name: _without_summed_axes(own, snapshot.observed[name].data.shape) for name, own in terms.items()}
        layout = layout._replace(dims={name: layout.dims[name][: own.ndim - 1] for name, own in terms.items()})
        return {"log_likelihood": layout.labelled(terms, sample_labels(draws))}

    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        return GraphDraws(self._engine.roles, draws).conditionals()

    def check_group_terms(self) -> None:
        raise NotAvailable(_NO_LOGO)

    def group_terms(self, groups: Groups) -> Callable[[xr.Dataset], Floats]:
        raise NotAvailable(_NO_LOGO)


def sizes_of(snapshot: Snapshot, names: Iterable[str]) -> dict[str, int]:
    return {name: math.prod(snapshot.variables[name].symbol.type.shape) for name in names}


def _value_type(dtype: str) -> str:
    return "int64" if "int" in dtype else "float64"


def _without_summed_axes(terms: Floats, shape: tuple[int, ...]) -> Floats:
    while terms.shape[1:] != shape[: terms.ndim - 1] and terms.shape[-1] == 1:
        terms = terms[..., 0]
    return terms
