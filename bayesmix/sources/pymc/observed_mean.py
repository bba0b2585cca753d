"""A graph with one observed variable of a known kind, as a mean and a dispersion at any point."""

import copy
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayesmix.graph.distributions import read_observation
from bayesmix.graph.new_rows import NewRows
from bayesmix.graph.roles import Roles
from bayesmix.graph.unbounded import Values, from_standard
from bayesmix.numerics.derivatives.graph_tools import substituted
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pymc_adapter import kind_of

OwnValues = dict[str, Floats]  # the unbounded value of each effect, and the own value of any other variable


class ObservedMean:
    def __init__(self, roles: Roles) -> None:
        self.graph = graph = roles.graph
        (self.name,) = graph.snapshot.scored
        distribution, self.response = graph.snapshot.observed[self.name]
        self.variables = graph.variables
        self.kind = kind_of(distribution)
        self.effects = roles.effects
        self.fixed = roles.fixed
        self.covariance = roles.covariance
        self.dispersion = roles.dispersion
        self.symbols = {n: graph.free[n] if n in self.effects else v.symbol for n, v in self.variables.items()}
        self._values: dict[Tensor, Tensor] = {}
        for name in self.effects:
            (self._values[self.variables[name].symbol],) = substituted([graph.recipes[name]], self._values)
        self._read(distribution)

    def _read(self, distribution: Tensor) -> None:
        self.shapes = {name: symbol.type.shape for name, symbol in self.symbols.items()}
        self.observation = read_observation(distribution)
        parts = substituted([self.observation.mean, *self.observation.dispersion.values()], self._values)
        self.mean, *self.dispersion_graphs = (pt.broadcast_to(part, self.response.shape).ravel() for part in parts)
        self._evaluate = Program(list(self.symbols.values()), [self.mean, *self.dispersion_graphs])

    def on(self, rows: NewRows) -> tuple["ObservedMean", dict[str, str]]:
        """The same for new rows, whose fresh normal effects are further variables; and the origin of each of those."""
        other = copy.copy(self)
        other.symbols = dict(self.symbols)
        other._values = dict(self._values)
        origins = {}
        for number, (symbol, name) in enumerate(rows.origins.items()):
            key = f"{name}/{number}"  # no variable's name has a slash
            origins[key] = name
            other.symbols[key] = symbol.type()
            value = from_standard(rows.unknowns.fresh[symbol], other.symbols[key])
            (other._values[symbol],) = substituted([value], other._values)
        other.response = np.zeros(rows.shapes[self.name])
        other._read(rows.distributions[self.name])
        return other, origins

    def evaluate(self, point: OwnValues) -> list[Floats]:
        """The mean and the dispersion parameters of every row."""
        return self._evaluate(*(point[name] for name in self.symbols))

    def free_shape(self, name: str) -> tuple[int, ...]:
        return self.graph.start[name].shape

    def point_at(self, values: Values) -> OwnValues:
        return self.graph.constrained(values) | {name: values[name] for name in self.effects}

    def random_point(self, rng: np.random.Generator, size: float = 0.3) -> OwnValues:
        """A point with small, unremarkable values, at which no link overflows."""
        return self.point_at({name: size * rng.uniform(0.3, 1, self.free_shape(name)) for name in self.variables})

    def zeros(self, names: Sequence[str]) -> OwnValues:
        return {name: np.zeros(self.shapes[name]) for name in names}

    def typical_point(self, rng: np.random.Generator) -> OwnValues:
        """A point beside the model's own start, where a nonlinear curve has the shape that its author meant."""
        jitters = {name: 1e-3 * rng.uniform(0.3, 1, start.shape) for name, start in self.graph.start.items()}
        return self.point_at({name: self.graph.start[name] * (1 + jitter) + jitter for name, jitter in jitters.items()})
