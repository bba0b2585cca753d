"""A graph's log-density in many draws at once, term by term, as a function of its standardised effects."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesmix.graph.marginal import effect_terms, parameter_terms
from bayesmix.graph.response_density import response_cdfs, response_logp
from bayesmix.graph.roles import Roles
from bayesmix.graph.simulation import Simulation, Unknowns
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.batched import Batched, side_by_side
from bayesmix.numerics.derivatives.graph_tools import (
    Folded,
    Layout,
    building,
    evaluated,
    gradients,
    inner_product,
    stabilized,
    substituted,
    symbol_like,
    unsummed,
)
from bayesmix.numerics.derivatives.interpreter import Derivative
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.labels import flat, n_draws_of, spaced
from bayesmix.support.messages import NotAvailable, listing
from bayesmix.support.pymc_adapter import kind_of

_REFERENCE_DRAWS = 100  # enough for a rough mean and SD


def likelihood_terms(snapshot: Snapshot) -> list[Tensor]:
    """Those of each scored variable, as graphs of the variables' own values."""
    observed = (snapshot.observed[name] for name in snapshot.scored)
    with building():
        terms = [response_logp(own, data.astype(_value_type(own.dtype))) for own, data in observed]
        return stabilized(Folded(substituted(terms, {}), snapshot.examples).outputs)


def _value_type(dtype: str) -> str:
    return "int64" if "int" in dtype else "float64"


def own_values(snapshot: Snapshot, draws: xr.Dataset, optional: Sequence[str] = ()) -> Floats:
    """The variables side by side, with a row a draw. Any possible value stands in for an ``optional`` one."""
    if missing := [name for name in snapshot.variables if name not in draws and name not in optional]:
        raise NotAvailable(f"The posterior has no draws of {listing(missing)}.")
    n_draws = n_draws_of(draws)
    pairs = zip(snapshot.variables, snapshot.examples.values(), strict=True)
    parts = [
        flat(draws, name) if name in draws else np.tile(np.ravel(example), (n_draws, 1)) for name, example in pairs
    ]
    return np.hstack(parts, dtype=float)


class DrawDensity:
    """A point has the unbounded parameters, and then the effects. Arrays have a row for each of many points.

    The effects are ``movable``, and so are these ``vectors`` of parameters, such as a baseline for each study.
    With ``is_by_entry``, a likelihood that is written as one sum has a term for each entry.
    """

    def __init__(
        self, roles: Roles, likelihood: Sequence[Tensor], vectors: Sequence[str], *, is_by_entry: bool
    ) -> None:
        self.roles = roles
        graph = roles.graph
        names = [*graph.others, *graph.effects]
        self.layout = Layout({name: graph.start[name].shape for name in names})
        self.movable = [name for name in vectors if "flat" not in kind_of(graph.variables[name].prior)] + graph.effects
        self._example = graph.examples(names)
        self._to_points = Simulation(Unknowns(graph.snapshot.examples), [graph.inverses[name] for name in names])
        with building():
            rows = Folded(graph.unbounded(likelihood), self._example).outputs
            self._rows = list(map(unsummed, rows)) if is_by_entry else rows
            priors = effect_terms(roles)
            if self.movable != graph.effects:
                priors += parameter_terms(roles)
            priors = Folded(substituted(priors, {}), self._example).outputs
            self._priors = [*map(unsummed, stabilized(priors)), pt.zeros(1)]
            self._of_rows, self._of_priors = (Batched(self._example, own) for own in (self._rows, self._priors))

    def points(self, draws: xr.Dataset, size: int, optional: Sequence[str] = ()) -> Iterator[Floats]:
        """So many draws at a time. ``optional`` effects that were not drawn are at their start."""
        graph = self.roles.graph
        values = own_values(graph.snapshot, draws, optional)
        for start in range(0, len(values), size):
            points = side_by_side(self._to_points(values[start : start + size]))
            for name in set(optional) - set(draws):
                points[:, self.layout.spans[name]] = graph.start[name].ravel()
            yield points

    def reference(self, draws: xr.Dataset) -> Floats:
        """The points of a few draws, which need not have the effects."""
        return np.vstack([*self.points(spaced(draws, _REFERENCE_DRAWS), _REFERENCE_DRAWS, self.roles.effects)])

    def rows(self, points: Floats) -> Floats:
        return side_by_side(self._of_rows(points))

    def cdfs(self, points: Floats) -> Floats:
        return side_by_side(self._of_cdfs(points))

    @cached_property
    def _of_cdfs(self) -> Batched:
        graph = self.roles.graph
        with building():
            distributions = graph.unbounded(
                [graph.snapshot.observed[name].distribution for name in graph.snapshot.scored]
            )
            return Batched(self._example, response_cdfs(graph.snapshot, distributions))

    def priors(self, points: Floats) -> Floats:
        """All other terms that bear on the ``movable`` variables."""
        return side_by_side(self._of_priors(points))

    def slopes(self, points: Floats, counts: Floats) -> Floats:
        """Those of all terms in the ``movable`` variables, in their order, with each row counted so many times."""
        columns = np.concatenate([points.T, np.broadcast_to(counts[:, None], (len(counts), len(points)))])
        return side_by_side(self._slopes(columns.T))

    @cached_property
    def _slopes(self) -> Batched:
        effects = [self.roles.graph.free[name] for name in self.movable]
        with building():
            counts = {
                symbol_like(ones): ones
                for ones in (np.ones_like(evaluated(own, self._example), float) for own in self._rows)
            }
            total = inner_product(self._rows, list(counts)) + sum(map(pt.sum, self._priors))
            return Batched(self._example | counts, gradients(total, effects), Derivative)
