"""A snapshot in unbounded values, once its effects are chosen.

An effect with a location and a scale becomes location + scale * u. So centred and non-centred models read alike, and a
scale can be exactly zero.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayesmix.graph.snapshot import Snapshot, reading_of
from bayesmix.numerics.derivatives.graph_tools import substituted, symbol_like
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import arguments_of, is_random, kind_of, support_point

Values = dict[str, Floats]  # the unbounded value of each variable
PRIOR_ROOT = "root of an effect's prior"
_NORMAL = ("normal", "multivariate_normal", "lognormal")
_GAUSSIAN = ("normal", "multivariate_normal", "zerosumnormal", "icar", "car", "autoregressive", "randomwalk")


class UnboundedGraph:
    """``standard`` has the distribution of each u.

    ``recipes`` has each variable's value from its unbounded one, and ``inverses`` the reverse.
    """

    def __init__(self, snapshot: Snapshot, effects: Collection[str]) -> None:
        self.snapshot = snapshot
        self.variables = snapshot.variables
        self.effects = [name for name in self.variables if name in effects]
        self.others = [name for name in self.variables if name not in effects]
        self.start: Values = {name: variable.start for name, variable in self.variables.items()}
        self.free = {name: symbol_like(start, name) for name, start in self.start.items()}
        self.standard: dict[str, Tensor] = {}
        self.recipes: dict[str, Tensor] = {}
        self.inverses = {name: variable.forward for name, variable in self.variables.items()}
        self._values: dict[Tensor, Tensor] = {}
        for name, variable in self.variables.items():  # parents come first
            recipe = self._standardized(name) if name in effects else None
            if recipe is None:
                (recipe,) = substituted([variable.backward], {variable.free: self.free[name]})
            self.recipes[name] = recipe
            self._values |= {variable.free: self.free[name], variable.symbol: self.unbounded([recipe])[0]}

    def _standardized(self, name: str) -> Tensor | None:
        variable = self.variables[name]
        u = self.free[name]
        kind = kind_of(variable.prior)
        if kind not in (*_NORMAL, "t") or variable.transform != ("log" if kind == "lognormal" else None):
            return None
        *shape, location, scale = arguments_of(variable.prior)
        if set(self.snapshot.names_in([scale])) & set(self.effects):  # a product of effects has saddles
            return None
        self.start[name] = np.zeros(u.type.shape)
        self.standard[name] = (pm.StudentT if shape else pm.Normal).dist(*shape, shape=u.type.shape)
        if kind == "multivariate_normal":
            root = pt.linalg.cholesky(scale)
            self.inverses[name] = pt.linalg.solve_triangular(root, variable.symbol - location, lower=True, b_ndim=1)
        else:
            self.inverses[name] = (variable.forward - location) / scale
        return from_standard(variable.prior, u)

    def unbounded(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """The snapshot's graphs, as graphs of ``free``."""
        return substituted(graphs, self._values)

    def examples(self, names: Iterable[str]) -> dict[Tensor, Floats]:
        """These variables' ``free`` symbols, each with its start."""
        return {self.free[name]: self.start[name] for name in names}

    def program(self, graphs: Sequence[Tensor]) -> Callable[[Values], list[Floats]]:
        """The snapshot's graphs, as a function."""
        program = Program(list(self.free.values()), self.unbounded(graphs))
        return lambda values: program(*(values[name] for name in self.free), rng=np.random.default_rng(0))

    @cached_property
    def _constrain(self) -> Callable[[Values], list[Floats]]:
        return self.program([variable.symbol for variable in self.variables.values()])

    def constrained(self, values: Values) -> dict[str, Floats]:
        """Each variable's own value."""
        return dict(zip(self.variables, self._constrain(values), strict=True))

    def is_normal(self, name: str) -> bool:
        """Whether an effect is a root times independent normals."""
        return name in self.standard and kind_of(self.standard[name]) == "normal"

    def is_gaussian(self, name: str) -> bool:
        """Whether an effect's unbounded value is jointly normal with the others."""
        variable = self.variables[name]
        has_random_scale = name not in self.standard and set(variable.parents) & set(self.effects)
        parts = [part for part in ancestors([variable.prior]) if is_random(part)]
        is_plain = all(kind_of(part) in (*_GAUSSIAN, "flat") for part in parts) and not variable.is_bounded
        return self.is_normal(name) or (is_plain and not has_random_scale)

    def log_prior(self, name: str) -> Tensor:
        """The log-density of a variable's own value, or of its u."""
        u = self.free[name]
        variable = self.variables[name]
        if self.is_normal(name):
            return -0.5 * pt.sqr(u) - np.log(2 * np.pi) / 2
        with reading_of(name):
            if name in self.standard:
                return pm.logp(self.unbounded([self.standard[name]])[0], u)
            return pm.logp(*self.unbounded([variable.prior, variable.symbol]), warn_rvs=False)

    def log_densities(self, name: str) -> list[Tensor]:
        """The terms of the log-density of an effect's unbounded value."""
        variable = self.variables[name]
        has_jacobian = variable.is_bounded and name not in self.standard
        return [self.log_prior(name), *(self.unbounded([variable.log_jacobian]) if has_jacobian else [])]

    def _effects_by(self, choose: Callable[[Tensor], Tensor]) -> dict[str, Program]:
        """For each effect, the unbounded value that is so chosen from its distribution."""
        programs = {}
        for name in self.effects:
            variable = self.variables[name]
            if name in self.standard:
                graph = choose(self.standard[name])
            else:
                (graph,) = substituted([variable.forward], {variable.symbol: choose(variable.prior)})
            programs[name] = Program(list(self.free.values()), self.unbounded([graph]))
        return programs

    @cached_property
    def _samplers(self) -> dict[str, Program]:
        return self._effects_by(lambda distribution: distribution)

    @cached_property
    def _centres(self) -> dict[str, Program]:
        return self._effects_by(centre_of)

    def _replaced(self, programs: dict[str, Program], values: Values, rng: np.random.Generator) -> Values:
        values = dict(values)
        for name, program in programs.items():
            try:
                (values[name],) = program(*(values[key] for key in self.free), rng=rng)
            except NotImplementedError as error:
                raise NotAvailable(f"PyMC cannot draw new values of {name!r}. Use new_effects=False.") from error
        return values

    def with_new_effects(self, values: Values, rng: np.random.Generator) -> Values:
        return self._replaced(self._samplers, values, rng)

    def without_effects(self, values: Values) -> Values:
        """With each at the centre of its distribution."""
        return self._replaced(self._centres, values, np.random.default_rng(0))


def from_standard(distribution: Tensor, u: Tensor) -> Tensor:
    """A value of a normal, log-normal or t distribution, from that of its standard form."""
    kind = kind_of(distribution)
    *_, location, scale = arguments_of(distribution)
    if kind == "multivariate_normal":
        return location + pt.matmul(pt.linalg.cholesky(scale).copy(name=PRIOR_ROOT), u[..., None])[..., 0]
    value = location + pt.cast(scale, "float64").copy(name=PRIOR_ROOT) * u
    return pt.exp(value) if kind == "lognormal" else value


def centre_of(distribution: Tensor) -> Tensor:
    """Where an effect is said to be zero: as a rule the mean, and for a log-normal the median."""
    typical = pt.cast(support_point(distribution), "float64")
    return from_standard(distribution, pt.zeros_like(typical)) if kind_of(distribution) == "lognormal" else typical
