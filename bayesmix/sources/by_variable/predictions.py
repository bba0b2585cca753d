"""What a fit on any graph predicts, for its own rows or for new ones."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesmix.components.links import LINKS
from bayesmix.core.family import NOT_ORDINAL
from bayesmix.core.naming import Predicted, Target, by_category
from bayesmix.core.parameters import Bounds
from bayesmix.graph.distributions import parameters_of, read_observation
from bayesmix.graph.engine import Engine
from bayesmix.graph.family import DRAWS_FOR_A_MEAN, SIMULATED_MEAN
from bayesmix.graph.new_rows import NewData, NewRows
from bayesmix.graph.simulation import Simulation
from bayesmix.graph.solution import GraphSolution
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.batched import Batched, side_by_side
from bayesmix.numerics.derivatives.graph_tools import building, evaluated, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.sources.by_variable.plausible import Plausible
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import NotAvailable, check_choice, warn
from bayesmix.support.pymc_adapter import UndefinedMomentException, arguments_of, kind_of, mean_of

NO_MEAN = "PyMC has no formula for this response's mean. Use model.predict, with its posterior."


def mean_graph(engine: Engine, rows: NewRows) -> Tensor | None:
    """Each row's mean, which for a named binomial is its probability. None if PyMC has no formula for it."""
    with building(), suppress(NotImplementedError, UndefinedMomentException):
        return rows.by_row(
            [read_observation(own).mean if engine.named else mean_of(own) for own in rows.distributions.values()]
        )
    return None


class GraphTarget(Target):
    """Unless it ``has_effects``, a mean has them at their centres, and a response has fresh ones."""

    def __init__(self, engine: Engine, new: NewData | None, *, has_effects: bool) -> None:
        self._engine = engine
        self._new = new
        self._has_effects = has_effects
        self._link = LINKS[engine.observations.family.link]
        self._plausible: Plausible | None = None
        self._simulations: dict[Tensor, Simulation] = {}
        self.index = self.rows.index if new else pd.RangeIndex(engine.observations.n_rows)
        spread = float(np.std(engine.observations.rows.response)) or 1.0
        self.unit = abs(float(self._link.forward(np.array(spread)))) if self._link.has_units else 1.0

    @cached_property
    def rows(self) -> NewRows:
        new = self._new or NewData(self._engine.snapshot.model)
        return NewRows(self._engine.roles, new, keeps_responses=self._new is None)

    @cached_property
    def _mean(self) -> Tensor | None:
        return mean_graph(self._engine, self.rows)

    def _program(self, graph: Tensor) -> Program:
        with building():
            return Program(list(self._engine.snapshot.examples), [self.rows.at_centres(graph)])

    def _own_values(self, solution: GraphSolution) -> list[Floats]:
        graph = self._engine.graph
        values = solution.values if self._has_effects else graph.without_effects(solution.values)
        return list(graph.constrained(values).values())

    @cached_property
    def _mean_program(self) -> Program:
        if self._mean is None:
            raise NotAvailable(NO_MEAN)
        return self._program(self._mean)

    def _means(self, solution: GraphSolution) -> Floats:
        return self._mean_program(*self._own_values(solution), rng=np.random.default_rng(0))[0]

    @np.errstate(divide="ignore")
    def predictor(self, solution: GraphSolution) -> Floats:
        return self._link.forward(self._means(solution))

    def linked(self, solution: GraphSolution) -> Floats:
        return self.predictor(solution)

    def unlinked(self, values: Floats) -> Floats:
        with building():
            return evaluated(self._link.inverse(pt.as_tensor(values)), {})

    def predict(self, solution: GraphSolution, scale: str, predictor: Floats | None = None) -> pd.Series:
        if scale == "link":
            solution.problem.family.require("link", advice="Use scale='response'.")
            return pd.Series(self.predictor(solution) if predictor is None else predictor, self.index)
        return pd.Series(self._expectation(solution) if predictor is None else self.unlinked(predictor), self.index)

    def probabilities(self) -> Predicted:
        distribution, *others = self.rows.distributions.values()
        if others or kind_of(distribution) != "categorical":
            raise ValueError(NOT_ORDINAL)
        with building():
            (shares,) = arguments_of(distribution)
            size = evaluated(shares, self.rows.unknowns.examples).shape[-1]
            (shape,) = self.rows.shapes.values()
            graph = pt.broadcast_to(shares, (*shape, size)).ravel()
        return self._argument(graph, Bounds(0, 1), by_category(self.index, [str(own) for own in range(size)]))

    def parameter(self, name: str) -> Predicted:
        with building():
            each = [parameters_of(own) for own in self.rows.distributions.values()]
            check_choice("parameter of the response", name, [key for key in each[0] if all(key in own for own in each)])
            graph = self.rows.by_row([own[name] for own in each])
        return self._argument(graph, Bounds(0, 1 if name == "psi" else np.inf), self.index)

    def _argument(self, graph: Tensor, bounds: Bounds, index: pd.Index) -> Predicted:
        """An argument of the response's distribution, whose error is taken as normal on its unbounded scale."""
        program = self._program(graph)

        def predictor(near: GraphSolution) -> Floats:
            return bounds.free(program(*self._own_values(near), rng=np.random.default_rng(0))[0])

        def unseen(near: GraphSolution) -> Floats:
            return np.broadcast_to(self._fresh_variances(near, graph, bounds.free), len(index))

        return Predicted(index, 1.0, predictor, lambda _, free: bounds.constrain(free)[0], unseen)

    def _expectation(self, solution: GraphSolution) -> Floats:
        if self._mean is not None:
            return self._means(solution)
        warn(SIMULATED_MEAN)
        points = np.tile(joined(self._own_values(solution)), (DRAWS_FOR_A_MEAN, 1))
        return side_by_side(self._responses(points, np.random.default_rng(0))).mean(axis=0)

    def _fresh_variances(self, solution: GraphSolution, graph: Tensor, scale: Callable[[Floats], Floats]) -> Floats:
        """Those that new levels' effects give a graph, on some scale."""
        if not (self._has_effects and self.rows.unknowns.fresh):
            return np.zeros(())
        if graph not in self._simulations:
            self._simulations[graph] = Simulation(self.rows.unknowns, [graph])
        points = np.tile(joined(self._own_values(solution)), (DRAWS_FOR_A_MEAN, 1))
        return scale(self._simulations[graph](points, np.random.default_rng(0))[0]).var(axis=0)

    def unseen_variances(self, solution: GraphSolution) -> Floats:
        return np.broadcast_to(self._fresh_variances(solution, self._mean, self._link.forward), len(self.index))

    @cached_property
    def _normal_sds(self) -> Program | None:
        distributions = self.rows.distributions.values()
        is_normal = all(kind_of(own) == "normal" for own in distributions) and self._link is LINKS["identity"]
        if not (is_normal and self._engine.roles.is_location and self._has_effects) or self.rows.unknowns.fresh:
            return None
        return self._program(self.rows.by_row([arguments_of(own)[-1] for own in distributions]))

    def normal_variances(self, solution: GraphSolution) -> Floats | None:
        return self._normal_sds(*self._own_values(solution))[0] ** 2 if self._normal_sds else None

    @cached_property
    def _responses(self) -> Simulation:
        return self.rows.responses()

    @cached_property
    def _constrain(self) -> Batched:
        graph = self._engine.graph
        with building():
            return Batched(graph.examples(graph.free), graph.unbounded(list(graph.snapshot.examples)))

    def draw(self, solution: GraphSolution, n: int, rng: np.random.Generator, sds: Floats | None = None) -> Floats:
        graph = self._engine.graph
        drawn: list[Values] = [solution.values] * n
        if sds is not None:  # no one number moves a row of any graph, so the variables themselves are drawn
            self._plausible = self._plausible or Plausible(solution)
            drawn = self._plausible.draw(n, rng)
        if not self._has_effects:
            drawn = [graph.with_new_effects(values, rng) for values in drawn]
        points = side_by_side(self._constrain(np.array([joined(map(values.get, graph.free)) for values in drawn])))
        responses = side_by_side(self._responses(points, rng)).astype(float)
        return responses if sds is None else responses / self._trials

    @cached_property
    def _trials(self) -> Floats | float:
        trials = read_observation(*self.rows.distributions.values()).trials if self._engine.named else None
        return 1.0 if trials is None else evaluated(self.rows.by_row([trials]), {})


class FittedRows(GraphTarget):
    """The fit's own kernel gives their means at once, even where PyMC has no formula for them."""

    def __init__(self, engine: Engine, *, has_effects: bool) -> None:
        super().__init__(engine, None, has_effects=has_effects)

    def _arguments(self, solution: GraphSolution) -> Floats:
        return solution.state.predictor if self._has_effects else solution.fixed_predictor

    def predictor(self, solution: GraphSolution) -> Floats:
        return self._arguments(solution) if self._engine.named else super().predictor(solution)

    def _expectation(self, solution: GraphSolution) -> Floats:
        return solution.problem.kernel.mean(self._arguments(solution))
