"""Find the random effects, their covariance parameters and the fixed effects in a user's PyMC model.

Every effect is rewritten as its mean plus a root times standard normals u, so centred and non-centred models read
alike. Roles are then told by what each variable does to the mean, at random points.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from bayesmix.arrays import Floats
from bayesmix.companion.observed import arguments_of, kind_of, read_observation
from bayesmix.derivatives.interpreter import Program
from bayesmix.messages import check_choice, listing, warn

Point = dict[str, Floats]
PRIOR_ROOT = "root of an effect's prior"
_NORMAL = ("normal", "multivariate_normal")


def program(inputs: Sequence[Any], outputs: Sequence[Any]) -> Program:
    return Program(
        inputs, rewrite_graph([pt.as_tensor(output) for output in outputs], include=("merge1",), clone=False)
    )


def along(output: Any, inputs: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The derivative of the output along the tangents, by two reverse passes."""
    dummy = pt.zeros_like(output)
    pulled = pt.grad(pt.sum(output * dummy), inputs, disconnected_inputs="ignore")
    return pt.grad(
        sum(pt.sum(a * b) for a, b in zip(pulled, tangents, strict=True)), dummy, disconnected_inputs="ignore"
    )


class Reading:
    """A point has a value for each free variable: u for an effect, and the variable's own value for any other."""

    def __init__(self, model: pm.Model, chosen: Sequence[str] | None) -> None:
        if len(model.observed_RVs) != 1:
            found = listing(variable.name for variable in model.observed_RVs) or "none"
            raise ValueError(f"from_pymc needs exactly one observed variable, and this model has {found}.")
        if model.potentials:
            raise ValueError(
                f"The potential {model.potentials[0].name!r} is neither prior nor likelihood to from_pymc."
            )
        self.model, self.observed = model, model.observed_RVs[0]
        self.variables = {variable.name: variable for variable in model.free_RVs}
        for name, variable in self.variables.items():
            if not variable.dtype.startswith("float"):
                raise ValueError(f"{name!r} is discrete, and a Laplace fit needs continuous variables.")
        self.observation = read_observation(self.observed)
        self.response = np.asarray(Program([], [model.rvs_to_values[self.observed]])()[0], float)
        self.shapes = {name: tuple(shape) for name, shape in model.eval_rv_shapes().items()}
        self._parents = {name: self._free_in(variable.owner.inputs) for name, variable in self.variables.items()}
        for name in chosen or ():
            check_choice("free variable", name, self.variables)
        centred = [name for name in self.variables if self._parents[name] and self._size(name) > 1]
        self._bind([name for name in centred if self._is_normal(name)] if chosen is None else list(chosen))
        if chosen is None:
            self._bind(self.effects + self._non_centred())
            for name in set(centred) - set(self.effects):
                self._require_normal(name)
        rng = np.random.default_rng(0)
        probes, quiet = self._probes(rng), self.zeros(self.effects)
        others = [name for name in self.variables if name not in self.effects]
        self.fixed = [name for name in others if self._moves([here | quiet for here in probes], name, rng)]
        self.covariance = [name for name in others if name not in self.fixed and self._moves(probes, name, rng)]
        self.dispersion = [name for name in self.variables if self._moves(probes, name, rng, of_mean=False)]
        in_mean, has_role = set(ancestors([self.mean])), self.fixed + self.covariance + self.dispersion
        if idle := [n for n in others if self.symbols[n] in in_mean and n not in has_role]:
            warn(f"{listing(idle)} does not move the mean at its initial value, so it is not estimated. Set initval=.")
        if shared := set(self.dispersion) & {*self.effects, *self.fixed}:
            raise ValueError(f"{min(shared)!r} moves both the mean and the dispersion of {self.observed.name!r}.")

    def _size(self, name: str) -> int:
        return int(np.prod(self.shapes[name]))

    def _is_normal(self, name: str) -> bool:
        return kind_of(self.variables[name]) in _NORMAL and self.model.rvs_to_transforms[self.variables[name]] is None

    def _require_normal(self, name: str) -> None:
        if not self._is_normal(name):
            raise ValueError(
                f"{name!r} is a random effect, but is not Normal or MvNormal. Choose with random_effects=."
            )

    def _free_in(self, graphs: Sequence[Any]) -> list[str]:
        found = set(ancestors(graphs, blockers=self.model.free_RVs))
        return [name for name, variable in self.variables.items() if variable in found]

    def _bind(self, effects: list[str]) -> None:
        """Rewrite the observation in terms of a point."""
        self.effects = [name for name in self.variables if name in effects]
        self.symbols = {name: variable.type(name) for name, variable in self.variables.items()}
        self._values: dict[Any, Any] = {}
        for name, variable in self.variables.items():  # parents come first
            value = self.symbols[name]
            if name in effects:
                self._require_normal(name)
                mean, scale = self.rewritten(arguments_of(variable))
                is_vector = kind_of(variable) != "normal"
                root = (pt.linalg.cholesky(scale) if is_vector else pt.cast(scale, "float64")).copy(name=PRIOR_ROOT)
                value = mean + (pt.sum(root * value[..., None, :], -1) if is_vector else root * value)
            self._values[variable] = variable.type.filter_variable(value)
        observation = self.observation
        parts = self.rewritten([observation.mean, *observation.dispersion.values()])
        self.mean, *dispersion = (pt.broadcast_to(part, self.response.shape).ravel() for part in parts)
        self._evaluate = program(list(self.symbols.values()), [self.mean, *dispersion])

    def rewritten(self, graphs: Sequence[Any]) -> list[Any]:
        """These graphs of the model's variables, as graphs of a point."""
        # PyTensor 2's graph_replace fails where one replaced variable is another's parent.
        return list(clone_replace(list(graphs), self._values))

    def evaluate(self, point: Point) -> list[Floats]:
        """The mean and the dispersion parameters of every row."""
        return self._evaluate(*(point[name] for name in self.variables))

    def constrained(self, name: str, free: Any) -> Any:
        """The graph of a variable's value from its unbounded value."""
        variable = self.variables[name]
        transform = self.model.rvs_to_transforms[variable]
        if transform is None:
            return free
        return transform.backward(free, *self.rewritten(variable.owner.inputs))

    def free_shape(self, name: str) -> tuple[int, ...]:
        return self.shapes[self.model.rvs_to_values[self.variables[name]].name]

    def point_at(self, free: dict[str, Floats]) -> Point:
        point: Point = {}
        for name in self.variables:
            value = self.constrained(name, pt.as_tensor(np.asarray(free[name], float)))
            point[name] = program([self.symbols[known] for known in point], [value])(*point.values())[0]
        return point

    def random_point(self, rng: np.random.Generator, size: float = 0.3) -> Point:
        """A point with small, unremarkable values, at which no link overflows."""
        return self.point_at({name: size * rng.uniform(0.3, 1, self.free_shape(name)) for name in self.variables})

    def zeros(self, names: Sequence[str]) -> Point:
        return {name: np.zeros(self.shapes[name]) for name in names}

    def typical_point(self, rng: np.random.Generator) -> Point:
        """A point beside the model's own start, where a nonlinear curve has the shape that its author meant."""
        initial, free = self._initial, {}
        for name in self.variables:
            jitter = 1e-3 * rng.uniform(0.3, 1, self.free_shape(name))
            free[name] = jitter if name in self.effects else initial[name] * (1 + jitter) + jitter
        return self.point_at(free)

    @cached_property
    def _initial(self) -> dict[str, Floats]:
        start = self.model.initial_point(0)
        return {name: start[self.model.rvs_to_values[variable].name] for name, variable in self.variables.items()}

    def _probes(self, rng: np.random.Generator) -> list[Point]:
        """Two points, since a link or a curve can be flat at either. Small coefficients suit a calendar year."""
        small = {n: value * 1e-3 if self._is_unbounded(n) else value for n, value in self.random_point(rng).items()}
        return [small, self.typical_point(rng)]

    def _moves(self, points: list[Point], name: str, rng: np.random.Generator, *, of_mean: bool = True) -> bool:
        for point in points:
            shift = rng.uniform(0.05, 0.1, np.shape(point[name])) * np.where(point[name] == 0, 1e-3, point[name])
            before, after = (
                self.evaluate(at)[slice(0, 1) if of_mean else slice(1, None)]
                for at in (point, point | {name: point[name] + shift})
            )
            if not np.allclose(before, after, rtol=1e-12, atol=0, equal_nan=True):
                return True
        return False

    def _is_unbounded(self, name: str) -> bool:
        return self.model.rvs_to_transforms[self.variables[name]] is None

    def _non_centred(self) -> list[str]:
        """Standardised effects: another variable scales them, and does nothing when they are zero.

        An unbounded scale, such as the log of an SD, counts only for vectors whose prior is a standard normal.
        """
        others = [name for name in self.variables if name not in self.effects]
        vectors = [n for n in others if self._size(n) > 1 and self._is_unbounded(n) and not self._is_off_centre(n)]
        found = self._scaled(vectors, [name for name in others if not self._is_unbounded(name)])
        found += self._scaled([name for name in vectors if name not in found and self._is_standard(name)], others)
        for name in found:
            self._require_normal(name)
        return found

    def _scaled(self, vectors: list[str], candidates: list[str]) -> list[str]:
        rng = np.random.default_rng(0)
        probes = self._probes(rng)
        quiet = [here | self.zeros(vectors + self.effects) for here in probes]
        scales = [name for name in candidates if vectors and not self._moves(quiet, name, rng)]

        def is_scaled(name: str) -> bool:
            alone = [point | {name: here[name]} for point, here in zip(quiet, probes, strict=True)]
            return any(self._moves(alone, scale, rng) for scale in scales)

        return [name for name in vectors if name not in scales and is_scaled(name)]

    def _constant_normal(self, name: str) -> list[Floats] | None:
        """The mean and the SD of a normal prior that depends on no variable."""
        variable = self.variables[name]
        return (
            Program([], arguments_of(variable))() if kind_of(variable) == "normal" and not self._parents[name] else None
        )

    def _is_off_centre(self, name: str) -> bool:
        return (prior := self._constant_normal(name)) is not None and bool(np.any(prior[0]))

    def _is_standard(self, name: str) -> bool:
        return (prior := self._constant_normal(name)) is not None and bool(np.all(prior[1] == 1))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps((self.model, self.effects))

    def __setstate__(self, state: bytes) -> None:
        self.__init__(*cloudpickle.loads(state))  # type: ignore[misc]
