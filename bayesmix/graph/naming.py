"""What a fit of a general graph shows."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design
from bayesmix.graph.estimator import Engine, GraphEstimator
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.derivatives.graph_tools import along, building, joined
from bayesmix.numerics.derivatives.interpreter import Derivative
from bayesmix.numerics.derivatives.log_density_terms import sparse_matrix
from bayesmix.numerics.differences import inverse_root, jacobians
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.numerics.minimizer import Trial
from bayesmix.numerics.profile_limits import FAR, Chart
from bayesmix.results import summary
from bayesmix.results.wald import NO_PROFILE
from bayesmix.sources.by_factor.naming import DesignTables, Tables
from bayesmix.sources.by_factor.predictions import NOT_ORDINAL
from bayesmix.structured.flags import NOT_CONVERGED, undetermined_flag
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable
from bayesmix.support.reports import Section

_BLOCK = 2_000_000  # entries of a dense right side


class GraphTables(Tables):
    """The graph's own variables, in their own units."""

    solution: GraphSolution

    def __init__(self, solution: GraphSolution) -> None:
        self.solution, self.index = solution, pd.RangeIndex(solution.problem.n_rows)

    @property
    def _engine(self) -> Engine:
        return self.solution.estimator.engine

    def _series(self, names: Sequence[str]) -> pd.Series:
        labels = [label for name in names for label in self._engine.snapshot.labels(name)]
        return pd.Series(_own_values(names, self.solution), labels, dtype=float)

    def fixed(self) -> pd.Series:
        return self._series(self._engine.roles.fixed)

    def hyperparameters(self) -> pd.Series:
        return self._series(self._engine.roles.covariance)

    def parameters(self) -> pd.Series:
        if known := self._engine.known:
            return pd.Series(known.family.reported(list(self.solution.state.parameters)), dtype=float)
        return self._series(self._engine.roles.dispersion)

    def fixed_covariance(self) -> Floats:
        return self.covariance_of(self._engine.roles.fixed)

    def covariance_of(self, fixed: Sequence[str]) -> Floats:
        """From the Hessian of the objective, and under REML from that of the integrand."""
        solution, density = self.solution, self.solution.estimator.marginal.density
        is_outer = np.array(
            [name not in density.effects.spans for name in fixed for _ in self._engine.snapshot.labels(name)], bool
        )
        spread = self._through_parameters(lambda near: _own_values(fixed, near))
        covariance = spread.T @ spread
        if not is_outer.all():
            slopes = self._slopes(fixed).toarray().T
            covariance += slopes.T @ solution.peak.factor.solve(slopes)
        return covariance

    def _moved(self, point: Floats, effects: Floats) -> GraphSolution:
        return replace(self.solution, position=self.solution.position._replace(point=point), effects=effects)

    def _through_parameters(self, function: Callable[[GraphSolution], Floats]) -> Floats:
        """As in `Uncertainty`."""
        solution, place, moving = self.solution, self.solution.position, self.solution.position.is_moving

        def sides(shift: Floats) -> tuple[Floats, Floats]:
            peak = solution.nearby(shift, moving)
            gradient = (solution.estimator.gradient(peak)[0] * place.units)[moving]
            return gradient, function(self._moved(peak.parameters, peak.effects))

        if not moving.any():
            return np.zeros((0, len(function(solution))))
        return inverse_root(*jacobians(sides, int(moving.sum()), 1e-3))

    def standard_errors(self, values: Callable[[Any], Floats] | None = None) -> Floats:
        errors = np.linalg.norm(self._through_parameters(values or self.all_estimates()[1]), axis=0)
        return np.where(errors > 0, errors, np.nan)

    def ranges(self) -> dict[str, Parameter]:
        names = [name for name in self._engine.roles.estimated if self._engine.graph.variables[name].transform == "log"]
        return dict.fromkeys(self._series(names).index, Parameter(0.0, np.inf))

    def chart(self, values: Callable[[Any], Floats] | None = None) -> Chart:
        if self.solution.estimator.method == "map":
            raise NotAvailable(NO_PROFILE)
        solution, estimator = self.solution, GraphEstimator(self._engine, "ml")
        if solution.estimator.method != "ml":
            solution = estimator.solve(solution.problem)
        place, marginal, values_of = solution.position, estimator.marginal, values or self.all_estimates()[1]
        is_used, origin = place.units > 0, place.point.copy()
        origin[list(place.held)] = marginal.density.start[list(place.held)]  # there is no slope near an edge
        held = np.clip((place.point - origin)[is_used] / place.units[is_used], -FAR, FAR)

        def at(shift: Floats) -> Floats:
            return place._replace(point=origin).shifted(shift, is_used)

        def objective(shift: Floats) -> Trial:
            peak = marginal.peak(at(shift), solution.problem.rows.response, solution.effects)
            return Trial(marginal.value(peak), (marginal.gradient(peak)[0] * place.units)[is_used], None)

        def quantities(shift: Floats) -> Floats:
            return values_of(replace(solution, position=place._replace(point=at(shift), held={})))

        far = np.full(len(held), FAR)
        return Chart(objective, quantities, held, 0 * held, -far, far, np.ones(len(held), bool))

    def of_refit(self, solution: GraphSolution) -> Tables:
        return tables_of(solution)

    def random(self) -> dict[str, pd.DataFrame]:
        snapshot, own, found = self._engine.snapshot, constrained(self.solution), {}
        for name in self._engine.roles.effects:
            levels = snapshot.levels(name, 0) if own[name].ndim else pd.RangeIndex(1)
            found[name] = pd.DataFrame(
                own[name].reshape(len(levels), -1), levels, snapshot.labels(name, range(1, own[name].ndim)), copy=True
            )
        return found

    def _slopes(self, names: Sequence[str]) -> Matrix:
        """The derivatives of the variables' own values in all that is integrated out."""
        graph, layout = self._engine.graph, self.solution.estimator.marginal.density.effects
        inputs, at = [graph.free[name] for name in layout.spans], [self.solution.values[name] for name in graph.free]
        with building():
            tangents = [free.type() for free in inputs]
            outputs = graph.unbounded([graph.variables[n].symbol for n in names])
            moved = Derivative([*graph.free.values(), *tangents], along(outputs, inputs, tangents), len(at)).given(*at)
        shape = len(_own_values(names, self.solution)), self.solution.peak.matrix.shape[1]
        return sparse_matrix(lambda columns: joined(moved(*layout.split(columns))), shape)

    def random_covariances(self) -> dict[str, Floats]:
        found = {}
        for name, effects in self.random().items():
            slopes, (n_levels, size), blocks = self._slopes([name]), effects.shape, []
            for levels in np.array_split(np.arange(n_levels), min(n_levels, 1 + math.prod(slopes.shape) // _BLOCK)):
                right = slopes[levels[0] * size : (levels[-1] + 1) * size].toarray().T
                left, right = (
                    side.reshape(-1, len(levels), size) for side in (self.solution.peak.factor.solve(right), right)
                )
                blocks.append(np.einsum("elj,elk->ljk", left, right))
            found[name] = np.concatenate(blocks)
        return found

    def predict(self, new_data: Any, include_random: Any, scale: str) -> pd.Series | pd.DataFrame:
        if new_data is not None:
            self.formula_parts()
        if not isinstance(include_random, bool | np.bool_ | int):
            raise TypeError(f"For a fit on a graph, include_random must be True or False, not {include_random!r}.")
        if scale == "probabilities":
            raise ValueError(NOT_ORDINAL)
        problem = self.solution.problem
        predictor = self.solution.state.predictor if include_random else self.solution.fixed_predictor
        if scale == "link":
            problem.require("link")
        return pd.Series(predictor if scale == "link" else problem.kernel.mean(predictor), self.index)

    def df_by_term(self) -> dict[str, float]:
        roles = self._engine.roles
        parts = {"fixed effects": float(self.solution.count(roles.fixed)), **self.solution.df_by_effect()}
        return parts | (
            {", ".join(roles.dispersion): self.solution.count(roles.dispersion)} if roles.dispersion else {}
        )

    def all_estimates(self) -> tuple[pd.Index, Callable[[Any], Floats]]:
        names = self._engine.roles.estimated
        return self._series(names).index, partial(_own_values, names)

    def flags(self) -> tuple[str, ...]:
        solution, roles, own = self.solution, self._engine.roles, constrained(self.solution)
        flags = [separated] if (separated := solution.separation()) else []
        if not solution.record.converged:
            flags.append(NOT_CONVERGED)
        for name in solution.at_edges(roles.estimated):
            variable = roles.graph.variables[name]
            is_singular = name in roles.covariance and (
                variable.transform != "interval" or np.isin(own[name], (0, -1, 1)).any()
            )
            if not is_singular and (variable.is_bounded or name not in roles.fixed):
                shown = f"{name} = {own[name]:.4g}" if own[name].ndim == 0 else f"An entry of {name}"
                flags.append(f"{shown} is at the edge of its range, so it is not a true maximum.")
        if names := solution.undetermined():
            flags.append(undetermined_flag(names))
        return (*flags, *solution.flags)

    def heading(self, quadrature: int | None) -> tuple[str, list[str]]:
        has_effects = bool(self._engine.roles.effects)
        title = summary.fitted_by("General", has_effects, self.solution.estimator.method)
        return f"{title} (Laplace approximation)" if has_effects else title, graph_facts(self._engine)

    def variance_sections(self, sigma: float | None) -> list[Section]:
        sections = [summary.estimate_section("Hyperparameters", self.hyperparameters())]
        return sections if sigma is None else [*sections, summary.variance_section([], {}, sigma)]


class TouchingTables(DesignTables):
    """Covariances and effects by grouping factor, from the linear model that touches the graph at its estimate."""

    solution: GraphSolution

    def __init__(self, solution: GraphSolution) -> None:
        super().__init__(*_touching(solution))
        self.solution, self._own = solution, GraphTables(solution)

    def fixed_covariance(self) -> Floats:
        transform = self.mixed.problem.fixed_transform
        return transform @ self.mixed.fixed_covariance @ transform.T

    def fixed_df(self) -> Floats:
        return Tables.fixed_df(self)

    def standard_errors(self) -> Floats:
        return self._own.standard_errors(self.all_estimates()[1])

    def chart(self) -> Chart:
        return self._own.chart(self.all_estimates()[1])

    def of_refit(self, solution: Any) -> Tables:
        return tables_of(solution)

    def hyperparameters(self) -> pd.Series:
        return self._own.hyperparameters()

    def df_by_term(self) -> dict[str, float]:
        is_grouped = all(grouping.n_levels > 1 for grouping in self.design.groups)
        return super().df_by_term() if is_grouped else self._own.df_by_term()

    def all_estimates(self) -> tuple[pd.Index, Callable[[Any], Floats]]:
        names, values = super().all_estimates()
        return names, partial(_touching_values, values)

    def flags(self) -> tuple[str, ...]:
        return self._own.flags()

    def heading(self, quadrature: int | None) -> tuple[str, list[str]]:
        translation = self.solution.estimator.engine.translation
        title, facts = super().heading(quadrature)
        return title if translation and translation.blocks is not None else self._own.heading(quadrature)[0], facts

    def variance_sections(self, sigma: float | None) -> list[Section]:
        grouped = [grouping for grouping in self.design.groups if grouping.n_levels > 1]
        return [summary.variance_section(grouped, self.covariances(), sigma), *self._own.variance_sections(None)]


def tables_of(solution: GraphSolution) -> Tables:
    if solution.estimator.engine.translation:
        with suppress(np.linalg.LinAlgError):
            return TouchingTables(solution)
    return GraphTables(solution)


def graph_facts(engine: Engine) -> list[str]:
    sizes = [f"{name}: {engine.graph.start[name].size} effects" for name in engine.roles.effects]
    return [
        f"Observed: {', '.join(engine.snapshot.scored)}",
        f"Family: {engine.observations.family!r}",
        "; ".join([f"Rows: {engine.observations.n_rows}", *sizes]),
    ]


def constrained(solution: GraphSolution) -> dict[str, Floats]:
    """Each variable's own value. One that stopped just short of its edge, to keep its precision, is shown at it."""
    graph, density, place = solution.estimator.engine.graph, solution.estimator.marginal.density, solution.position
    point = place.point.copy()
    for axis, origin in place.held.items():
        if point[axis] < origin and solution.estimator.marginal.mask(solution.estimator.engine.roles.covariance)[axis]:
            point[axis] = -np.inf
    at_edge = graph.constrained(density.values(point, solution.effects))
    own = graph.constrained(solution.values)
    return own | {name: at_edge[name] for name in graph.others if np.isfinite(at_edge[name]).all()}


def _own_values(names: Sequence[str], solution: GraphSolution) -> Floats:
    return joined(map(constrained(solution).get, names))


def _touching(solution: GraphSolution) -> tuple[Design, MixedSolution]:
    translation = solution.estimator.engine.translation
    assert translation is not None
    point, is_exact = translation.reading.point_at(solution.values), translation.blocks is not None
    linearized = translation.linearize(translation.origin if is_exact else point)
    problem = linearized.problem.with_response(solution.problem.rows.response)
    state, ranks = translation.state(point, linearized), [block.size for block in problem.blocks]
    return linearized.design, MixedSolution(
        problem, solution.estimator, state, solution.loglik, ranks, solution.record, None
    )


def _touching_values(values: Callable[[MixedSolution], Floats], solution: GraphSolution) -> Floats:
    return values(_touching(solution)[1])
