"""A fit of a graph under the names of its own variables, and in their own units."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.naming import Naming, Parameters, Target, check_resampled
from bayesmix.core.parameters import Parameter
from bayesmix.core.solution import Quantities
from bayesmix.graph.engine import Engine
from bayesmix.graph.new_rows import NEW_LEVELS, Inputs
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.derivatives.graph_tools import along, building, joined
from bayesmix.numerics.derivatives.interpreter import Derivative
from bayesmix.numerics.derivatives.log_density_terms import sparse_matrix
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.sources.by_variable.predictions import FittedRows, GraphTarget
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import warn


class ByVariable(Naming):
    lists_hyperparameters = True

    def __init__(self, engine: Engine, inputs: Inputs | None = None) -> None:
        self._engine = engine
        self._inputs = inputs
        self.index = pd.RangeIndex(engine.observations.n_rows)

    def _by_label(self, names: Sequence[str], solution: GraphSolution) -> dict[str, float]:
        return dict(zip(self._engine.snapshot.all_labels(names), _own_values(names, solution), strict=True))

    @property
    def names(self) -> pd.Index:
        return pd.Index(self._engine.snapshot.all_labels(self._engine.roles.estimated))

    @property
    def values(self) -> Quantities:
        return partial(_own_values, self._engine.roles.estimated)

    def ranges(self) -> dict[str, Parameter]:
        names = [name for name in self._engine.roles.estimated if self._engine.graph.variables[name].transform == "log"]
        return dict.fromkeys(self._engine.snapshot.all_labels(names), Parameter(0.0, np.inf))

    def facts(self) -> list[str]:
        engine = self._engine
        sizes = [f"{name}: {engine.graph.start[name].size} effects" for name in engine.roles.effects]
        return [
            f"Observed: {', '.join(engine.snapshot.scored)}",
            f"Family: {engine.observations.family!r}",
            "; ".join([f"Rows: {engine.observations.n_rows}", *sizes]),
        ]

    def flags(self, solution: GraphSolution) -> tuple[str, ...]:
        return solution.flags

    def coefficients(self, solution: GraphSolution) -> dict[str, float]:
        return self._by_label(self._engine.roles.fixed, solution)

    def hyperparameters(self, solution: GraphSolution) -> pd.Series:
        return pd.Series(self._by_label(self._engine.roles.covariance, solution), dtype=float)

    def parameters(self, solution: GraphSolution) -> Parameters:
        if named := self._engine.named:
            found = named.family.reported(list(named.state(solution.values).parameters))
        else:
            found = self._by_label(self._engine.roles.dispersion, solution)
        is_scale = named or self._engine.roles.is_location  # otherwise the name may mean anything
        return Parameters(found.pop("sigma", None) if is_scale else None, found, {})

    def random(self, solution: GraphSolution) -> dict[str, pd.DataFrame]:
        found = {}
        for name in self._engine.roles.effects:
            levels, terms = self.axes(name)
            found[name] = pd.DataFrame(solution.own_values[name].reshape(len(levels), -1), levels, terms, copy=True)
        return found

    def axes(self, name: str) -> tuple[pd.Index, list[str]]:
        """An effect's levels, which run along its first axis, and its terms."""
        snapshot = self._engine.snapshot
        ndim = snapshot.variables[name].symbol.ndim
        return snapshot.levels(name, 0) if ndim else pd.RangeIndex(1), snapshot.labels(name, range(1, ndim))

    def random_covariances(self, solution: GraphSolution) -> dict[str, Floats]:
        return {
            name: solution.covariance_blocks(_slopes(name, solution), len(self.axes(name)[1]))
            for name in self._engine.roles.effects
        }

    def level_weights(self, solution: GraphSolution) -> list[Floats]:
        names = self._engine.roles.effects
        return [solution.effect_weights(name).reshape(len(self.axes(name)[0]), -1).mean(axis=1) for name in names]

    def df_by_term(self, solution: GraphSolution) -> dict[str, float]:
        roles = self._engine.roles
        parts = {"fixed effects": float(solution.count(roles.fixed)), **solution.influence.df_by_effect()}
        if roles.dispersion:
            parts[", ".join(roles.dispersion)] = solution.count(roles.dispersion)
        return parts

    def target(self, solution: Any, new_data: Any, include_random: Any, *, for_responses: bool = False) -> Target:
        if not isinstance(include_random, bool | np.bool_ | int):
            raise TypeError(f"For a fit on a graph, include_random must be True or False, not {include_random!r}.")
        check_resampled(solution, new_data, has_effects=bool(include_random))
        if new_data is None:
            return FittedRows(self._engine, has_effects=bool(include_random))
        assert self._inputs is not None
        needs_trials = for_responses or not self._engine.named
        model = self._engine.snapshot.model
        new = self._inputs.read(model, new_data, needs_groups=bool(include_random), needs_trials=needs_trials)
        target = GraphTarget(self._engine, new, has_effects=bool(include_random))
        if target.rows.origins and include_random and not for_responses:
            warn(NEW_LEVELS)
        return target


def _own_values(names: Sequence[str], solution: GraphSolution) -> Floats:
    return joined(map(solution.own_values.get, names))


def _slopes(name: str, solution: GraphSolution) -> Matrix:
    """The derivatives of an effect's own value in all that is integrated out."""
    graph = solution.estimator.engine.graph
    layout = solution.estimator.marginal.density.effects
    inputs = [graph.free[own] for own in layout.spans]
    at = [solution.values[own] for own in graph.free]
    with building():
        tangents = [free.type() for free in inputs]
        outputs = graph.unbounded([graph.variables[name].symbol])
        moved = Derivative([*graph.free.values(), *tangents], along(outputs, inputs, tangents), len(at)).given(*at)
    shape = solution.own_values[name].size, solution.influence.peak.matrix.shape[1]
    return sparse_matrix(lambda columns: joined(moved(*layout.split(columns))), shape)
