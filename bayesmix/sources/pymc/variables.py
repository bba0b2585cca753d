"""A linear graph's own variables and priors, as the structured solver takes them."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesmix.core.parameters import Bounds
from bayesmix.core.posterior import Unsuited
from bayesmix.graph.draws import Recorder
from bayesmix.graph.roles import Roles
from bayesmix.numerics.derivatives.batched import Batched, side_by_side
from bayesmix.numerics.derivatives.graph_tools import (
    Folded,
    Layout,
    all_hold,
    building,
    gradients,
    inner_product,
    joined,
    stabilized,
    substituted,
)
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.sources.by_factor.predictions import MAIN, Point
from bayesmix.sources.pymc.design_matrices import Indexing
from bayesmix.sources.pymc.linear_form import LinearForm
from bayesmix.structured.posterior.variables import Draws, Frame, Variables
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.labels import Arrangement, flat, n_draws_of, sample_labels

_ELEMENTWISE = (None, "log", "logodds", "interval")  # the transforms that leave each entry free within its range
_BATCH = 1_000_000  # rows times draws


class GraphVariables(Variables):
    """The coefficients have their own values, in which the predictor is linear. The others are unbounded.

    The effects are always the standard normals behind them, so a centred model reads as a non-centred one does.
    With an error structure, whose parameters are the ``further`` variables, the form is that of the graph without it.
    """

    def __init__(self, roles: Roles, form: LinearForm, layout: Arrangement, further: Sequence[str]) -> None:
        self._further = further
        self._roles = roles
        self._graph = graph = roles.graph
        self._form = form
        self._layout = layout
        self._own_start = graph.constrained(graph.start)
        self._outer = [name for name in graph.others if name not in roles.fixed]
        self._inputs = {name: graph.variables[name].symbol for name in roles.fixed}
        self._inputs |= {name: graph.free[name] for name in [*self._outer, *roles.effects]}
        self._start = graph.start | {name: self._own_start[name] for name in roles.fixed}
        self._vector = Layout({name: self._start[name].shape for name in [*roles.fixed, *self._outer]})
        self.bounds = Bounds(np.full(self._vector.size, -np.inf), np.full(self._vector.size, np.inf))
        self.is_logarithmic = self._vector.mask(name for name in self._outer if graph.variables[name].is_bounded)
        self.to_fixed = np.linalg.solve(form.first.problem.fixed_transform, form.first.to_kept)

    def check_can_sample(self) -> None:
        graph = self._graph
        _ = self._recorder  # it refuses some
        is_free = all(graph.variables[name].transform in _ELEMENTWISE for name in self._roles.fixed)
        if not (is_free and self.to_fixed.shape[0] == self.to_fixed.shape[1] and self._vector.size):
            raise Unsuited("the fixed effects are collinear, or tied to each other")
        if any(set(graph.variables[name].parents) & set(graph.effects) for name in graph.others):
            raise Unsuited("a parameter's prior depends on the effects")

    def _in_inputs(self, graphs: Sequence[Tensor], names: Iterable[str]) -> Folded:
        """The snapshot's graphs, as graphs of these inputs."""
        values: dict[Tensor, Tensor] = {}
        for name, variable in self._graph.variables.items():  # parents come first
            if name in self._roles.fixed:
                values.setdefault(variable.free, substituted([variable.forward], values)[0])
                continue
            (own,) = substituted([self._graph.recipes[name]], values)
            values |= {variable.free: self._inputs[name], variable.symbol: own}
        return Folded(substituted(graphs, values), self._example(names))

    def _example(self, names: Iterable[str]) -> dict[Tensor, Floats]:
        return {self._inputs[name]: self._start[name] for name in names}

    @cached_property
    def _prior(self) -> Batched:
        snapshot = self._graph.snapshot
        example = self._example(self._vector.spans)
        with building():
            variables = [snapshot.variables[name] for name in self._vector.spans]
            terms = [pm.logp(variable.prior, variable.symbol, warn_rvs=False) for variable in variables]
            terms += [snapshot.variables[name].log_jacobian for name in self._outer]
            folded = self._in_inputs([*terms, *snapshot.potentials.values()], self._vector.spans)
            total = sum(map(pt.sum, stabilized(folded.outputs)), pt.constant(np.float64(0)))
            is_valid = all_hold(folded.conditions)
            gradient = pt.concatenate([part.ravel() for part in gradients(total, list(example))])
            return Batched(example, Folded([pt.switch(is_valid, total, -np.inf), gradient], example).outputs)

    def logp(self, values: Floats) -> tuple[Floats, Floats]:
        total, gradient = self._prior(values)
        return total, gradient

    @cached_property
    def _unknown_graphs(self) -> list[Tensor]:
        """The root and the parameters. A root's column is what one standard normal adds to its level's effects."""
        form = self._form
        reading = form.reading
        structure = form.first.problem.structure
        with building():
            root = pt.zeros((structure.size, structure.size))
            for grouping, members, span in zip(
                form.first.design.groupings, form.first.members, structure.blocks, strict=True
            ):
                loadings = [one for layout in members for one in form.predictor.loading_graphs(layout)]
                to_effects = grouping.transform @ np.linalg.pinv(grouping.standardized)
                root = root[span, span].set(pt.dot(to_effects, pt.stack(loadings, axis=1)))
            parameters = form.known.parameters_among(reading.dispersion_graphs)
            held = {
                reading.symbols[name]: pt.as_tensor(form.origin[name]) for name in [*reading.fixed, *reading.effects]
            }
            own = self._graph.variables
            parameters += [own[name].symbol for name in self._further]
            held = {variable.symbol: own[name].symbol for name, variable in reading.variables.items()} | held
            graphs = substituted([root, pt.stack(parameters) if parameters else pt.zeros(0)], held)
            return self._in_inputs(graphs, self._vector.spans).outputs

    @cached_property
    def _unknowns(self) -> list[Batched]:
        with building():
            return [Batched(self._example(self._vector.spans), [graph]) for graph in self._unknown_graphs]

    def root(self, values: Floats) -> Floats:
        return self._unknowns[0](values)[0]

    def parameters(self, values: Floats) -> Floats:
        return self._unknowns[1](values)[0]

    @cached_property
    def _pull_back(self) -> Program:
        inputs = list(self._example(self._vector.spans))
        with building():
            weights = [graph.type() for graph in self._unknown_graphs]
            return Program(inputs + weights, gradients(inner_product(self._unknown_graphs, weights), inputs))

    def pull_back(self, values: Floats, in_root: Floats, in_parameters: Floats) -> Floats:
        return joined(self._pull_back(*self._vector.split(values), in_root, in_parameters))

    def first_frame(self, problem: Problem, guess: State) -> Frame:
        origin = joined(self._example(self._vector.spans).values())
        units = np.where(self.is_logarithmic, 1, np.maximum(np.abs(origin), 1))
        from_fixed = np.linalg.inv(self.to_fixed)
        units[: problem.n_fixed] = problem.spread * np.linalg.norm(from_fixed, axis=1)
        from_data = np.concatenate([from_fixed @ guess.fixed, origin[problem.n_fixed :]])
        is_possible = np.isfinite(self.logp(from_data)[0])
        return Frame(from_data if is_possible else origin, units, np.zeros(len(origin), bool))

    def other_frames(self, problem: Problem, guess: State, optima: Sequence[State]) -> list[Frame]:
        first = self.first_frame(problem, guess)
        initial = joined(self._example(self._vector.spans).values())
        rivals = [self.first_frame(problem, state) for state in optima]
        return [first._replace(origin=initial), *rivals]

    def name_at(self, position: int) -> str:
        return next(name for name, span in self._vector.spans.items() if span.stop > position)

    @cached_property
    def _from_own(self) -> Batched:
        """The inputs, from every variable's own value."""
        graph = self._graph
        example = {variable.symbol: self._own_start[name] for name, variable in graph.variables.items()}
        graphs = [self._inputs[name] if name in self._roles.fixed else graph.inverses[name] for name in self._inputs]
        with building():
            return Batched(example, Folded(substituted(graphs, {}), example).outputs)

    def read(self, draws: xr.Dataset) -> Draws:
        n_draws = n_draws_of(draws)
        own = [
            flat(draws, name)
            if name in draws or name in self._roles.estimated
            else np.tile(start.ravel(), (n_draws, 1))
            for name, start in self._own_start.items()
        ]
        inputs = dict(zip(self._inputs, self._from_own(np.hstack(own)), strict=True))
        values = np.hstack(
            [np.zeros((n_draws, 0)), *(inputs[name].reshape(n_draws, -1) for name in self._vector.spans)]
        )
        roots = self._roots(values)
        effects: list[Floats | None] = []
        for used, layouts, span in self._factors():
            spherical = np.concatenate([_by_level(inputs[layout.name], layout)[:, used] for layout in layouts], axis=-1)
            is_drawn = all(layout.name in draws for layout in layouts)
            effects.append(spherical @ roots[:, span, span].mT if is_drawn else None)
        return Draws(values, effects, [])

    def _roots(self, draws: Floats) -> Floats:
        """A batch at a time, since the graphs have arrays of rows within them."""
        n_batches = min(len(draws), 1 + len(draws) * self._form.first.problem.n_rows // _BATCH)
        return np.concatenate([self.root(batch) for batch in np.array_split(draws, n_batches)])

    def _factors(self) -> Iterator[tuple[Integers, list[Indexing], slice]]:
        """Each one's levels that have rows, its variables, and its block of the root."""
        first = self._form.first
        for grouping, members, span in zip(
            first.design.groupings, first.members, first.problem.structure.blocks, strict=True
        ):
            yield grouping.levels.combinations[:, 0], members, span

    @cached_property
    def _to_own(self) -> Batched:
        """The inverse of `_from_own`."""
        with building():
            symbols = list(self._graph.snapshot.examples)
            return Batched(self._example(self._inputs), self._in_inputs(symbols, self._inputs).outputs)

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self._graph.snapshot)

    def labelled(self, draws: Draws, chains: int, rng: np.random.Generator) -> xr.Dataset:
        n_draws = len(draws.values)
        roots = self._roots(draws.values)
        # A level that has no rows keeps a draw from its prior.
        normals = {name: rng.standard_normal((n_draws, *self._start[name].shape)) for name in self._roles.effects}
        for (used, layouts, span), effects in zip(self._factors(), draws.effects, strict=True):
            spherical = effects @ np.linalg.inv(roots[:, span, span]).mT
            parts = np.split(spherical, np.cumsum([layout.size for layout in layouts])[:-1], axis=-1)
            for layout, part in zip(layouts, parts, strict=True):
                levels_first = np.moveaxis(normals[layout.name], 1 + (layout.axis or 0), 1)
                levels_first[:, used] = part.reshape(n_draws, len(used), *levels_first.shape[2:])
        inputs = np.hstack([draws.values, *(own.reshape(n_draws, -1) for own in normals.values())])
        return self._recorder(side_by_side(self._to_own(inputs)), chains, rng)

    def by_row(self, terms: Floats, draws: xr.Dataset) -> xr.Dataset:
        reading = self._form.reading
        return self._layout.labelled({reading.name: terms.reshape(-1, *reading.response.shape)}, sample_labels(draws))

    def points(self, draws: xr.Dataset) -> Point:
        found = self.read(draws)
        problem = self._form.first.problem
        roots = self._roots(found.values)
        if any(effects is None for effects in found.effects):
            raise ValueError("The posterior has no draws of the effects.")
        return Point(
            self.fixed(found.values) @ problem.fixed_transform.T,
            self.parameters(found.values),
            {MAIN: cast(list[Floats], found.effects)},
            {MAIN: [roots[:, span, span] for span in problem.structure.blocks]},
        )


def _by_level(draws: Floats, layout: Indexing) -> Floats:
    """A variable's draws, by levels and then columns."""
    return np.moveaxis(draws, 1 + (layout.axis or 0), 1).reshape(len(draws), layout.n_levels, layout.size)
