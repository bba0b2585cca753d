"""One reading of a PyMC model, with the graphs that are built from it as they are needed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bayesmix.core.family import ResponseFamily
from bayesmix.core.groups import Groups
from bayesmix.core.kernel import Rows, single_rows
from bayesmix.core.observations import Observations
from bayesmix.core.solution import Arguments, Estimator
from bayesmix.graph.clusters import copied, effects_within
from bayesmix.graph.concave import ConcaveMarginal
from bayesmix.graph.factors import factors_of, reach_of
from bayesmix.graph.family import GraphFamily
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.roles import Roles
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Floats


class NamedRows(Protocol):
    """A graph's likelihood, if it is a named family with a link."""

    @property
    def family(self) -> ResponseFamily: ...

    @property
    def rows(self) -> Rows: ...

    def state(self, values: Values) -> Arguments: ...


@dataclass(frozen=True, eq=False)
class GraphRows(Observations):
    """Finding a graph's grouping factors takes a moment, so that waits until they are asked for."""

    find_groups: Callable[[], list[Groups]]
    has_effects: bool
    stand_in: ResponseFamily | None = None  # what takes the place of the family's likelihood

    @property
    def fitted_as(self) -> ResponseFamily:
        return self.stand_in or self.family

    @property
    def row_groups(self) -> list[Groups]:
        return self.find_groups()

    @property
    def series(self) -> Groups:
        """Effects that belong to no factor, as a random walk's do not, tie all rows together."""
        if self.has_effects and not self.row_groups:
            return Groups("series", np.zeros(self.n_rows, int))
        return super().series


class Engine:
    """``factors`` are the grouping factors, if they are known. Otherwise they are found from the graph."""

    start_advice = "Give the variables starting values, with initval=."

    def __init__(self, roles: Roles, named: NamedRows | None = None, factors: list[Groups] | None = None) -> None:
        self.roles = roles
        self.graph = roles.graph
        self.snapshot = roles.graph.snapshot
        self.named = named
        self._factors = factors
        self._marginals: dict[bool, Marginal] = {}
        self._copies: dict[tuple[tuple[str, ...], int], Engine] = {}

    def marginal(self, method: str) -> Marginal:
        restricted = method == "reml"
        with building():
            if restricted not in self._marginals:
                self._marginals[restricted] = Marginal(self.roles, restricted)
        return self._marginals[restricted]

    @cached_property
    def _own_family(self) -> GraphFamily:
        return GraphFamily(self.roles, self.marginal)

    @cached_property
    def observations(self) -> GraphRows:
        """With a named family, if the likelihood is one, and otherwise the graph's own."""
        if self.named:
            return GraphRows(self.named.family, self.named.rows, self.factors, bool(self.roles.effects))
        return GraphRows(self._own_family, single_rows(self.snapshot.response), self.factors, bool(self.roles.effects))

    def arguments(self, values: Values) -> Arguments:
        """Those of that family's kernel."""
        return (self.named or self._own_family.kernel).state(values)

    @cached_property
    def reach(self) -> dict[str, Matrix]:
        """For each effect, which of its entries reach each row."""
        return reach_of(self.marginal("ml"))

    def factors(self) -> list[Groups]:
        if self._factors is None:
            self._factors = factors_of(self.snapshot, self.reach)
        return self._factors

    def with_copies(self, clusters: Groups, n_copies: int) -> "Engine":
        """The rows this many times over, each time with new effects for the clusters."""
        key = tuple(effects_within(self.roles, self.reach, clusters)), n_copies
        with building():
            if key not in self._copies:
                self._copies[key] = Engine(copied(self.roles, *key), factors=[])
        return self._copies[key]


@dataclass(frozen=True)
class OnGraph(Estimator[Any]):
    """What a fit on a graph minimises. ``method`` is "ml" or "reml", which ignore the priors, or "map"."""

    engine: Engine
    method: str
    avoids_modes: bool = field(default=False, kw_only=True)  # whether Laplace's method has failed

    @property
    def marginal(self) -> Marginal:
        return self.likelihood(self.method)

    def likelihood(self, method: str) -> Marginal:
        plain = self.engine.marginal(method)
        return ConcaveMarginal(plain) if self.avoids_modes else plain

    def gradient(self, peak: Peak) -> tuple[Floats, Floats]:
        """That of its objective, in the parameters and in the data."""
        slope, pull = self.marginal.gradient(peak)
        return slope + (self.marginal.prior(peak.parameters)[1] if self.method == "map" else 0), pull


@dataclass(frozen=True, eq=False)
class GraphState:
    """Every variable's unbounded value. The kernel's arguments are found only if they are asked for."""

    engine: Engine
    values: Values

    @cached_property
    def _arguments(self) -> Arguments:
        return self.engine.arguments(self.values)

    @property
    def predictor(self) -> Floats:
        return self._arguments.predictor

    @property
    def parameters(self) -> Floats:
        return self._arguments.parameters
