"""A fit on a graph, shown by grouping factor through the linear model that is tangent to it at the estimate."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.naming import Naming, Shares, Target
from bayesmix.core.parameters import Parameter
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.sources.by_factor.naming import GraphByFactor
from bayesmix.sources.by_factor.predictions import Point
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.sources.by_variable.naming import ByVariable
from bayesmix.sources.pymc.linear_form import LinearForm, Linearized
from bayesmix.sources.pymc.linear_rows import LinearRows
from bayesmix.sources.pymc.new_data import DataInputs
from bayesmix.sources.pymc.observed_mean import OwnValues
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.structured.estimates import Unknowns, parameter_names, ranges
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable


def naming_of(engine: ReadModel, solution: GraphSolution, inputs: DataInputs) -> Naming:
    if engine.form:
        is_linear = engine.form.is_exact and solution.problem.fitted_as.is_likelihood
        with suppress(np.linalg.LinAlgError):
            return (LinearGraph if is_linear else Tangent)(engine, solution, inputs)
    return ByVariable(engine, inputs)


class LinearGraph(GraphByFactor):
    """For a graph that a formula could state."""

    lists_hyperparameters = True
    _last_roots: tuple[bytes | None, list[Floats]] = None, []

    def __init__(self, engine: ReadModel, solution: GraphSolution, inputs: DataInputs) -> None:
        self._engine = engine
        self._own = ByVariable(engine, inputs)
        self._linearized = self._linearize(solution)
        self._to_kept = self._linearized.to_kept
        self._fitted = solution, self._as_linear(solution, self._linearized)
        super().__init__(ModelTerms(self._linearized.design, self._linearized.problem, LinearRows(engine, inputs)))

    @property
    def _form(self) -> LinearForm:
        assert self._engine.form is not None
        return self._engine.form

    def _at(self, solution: GraphSolution) -> OwnValues:
        return self._form.reading.point_at(solution.values)

    def _linearize(self, solution: GraphSolution) -> Linearized:
        return self._form.first

    def _as_linear(self, solution: GraphSolution, linearized: Linearized) -> MixedSolution:
        problem = linearized.problem.with_response(solution.problem.rows.response)
        state = self._form.state(self._at(solution), linearized)
        ranks = [block.size for block in problem.blocks]
        return MixedSolution(problem, solution.estimator, state, solution.loglik, ranks, solution.record, None)

    def linear(self, solution: GraphSolution) -> MixedSolution:
        if solution is self._fitted[0]:
            return self._fitted[1]
        if solution.problem.is_resampled:
            raise NotAvailable("A refit of a graph to resampled rows has only its estimates.")
        return self._as_linear(solution, self._linearize(solution))

    def _roots(self, at: OwnValues) -> list[Floats]:
        """They take derivatives, and depend on the covariance's variables alone, which few steps of a profile move."""
        key = joined(at[name] for name in self._engine.roles.covariance).tobytes()
        last, roots = self._last_roots
        if key != last:
            roots = [root for _, root in self._form.by_factor(at, self._linearized)]
            self._last_roots = key, roots
        return roots

    def _unknowns(self, at: OwnValues, roots: list[Floats]) -> Unknowns:
        covariances = [root @ root.T for root in roots]
        return Unknowns(self._to_kept @ self._form.coefficients(at), covariances, self._form.known.parameters(at))

    def unknowns(self, solution: GraphSolution) -> Unknowns:
        at = self._at(solution)
        return self._unknowns(at, self._roots(at))

    def point(self, solution: GraphSolution) -> Point:
        at = self._at(solution)
        by_factor = self._form.by_factor(at, self._linearized)
        unknowns = self._unknowns(at, [root for _, root in by_factor])
        return Point.around(unknowns, [spherical @ root.T for spherical, root in by_factor])

    def coefficient_covariance(self, solution: GraphSolution) -> Floats | None:
        linear = self.linear(solution)
        return linear.problem.fixed_transform @ linear.fixed_covariance @ linear.problem.fixed_transform.T

    def hyperparameters(self, solution: GraphSolution) -> pd.Series:
        return self._own.hyperparameters(solution)

    def level_weights(self, solution: Any) -> list[Floats]:
        found = []
        for grouping, members in zip(self._linearized.design.groupings, self._linearized.members, strict=True):
            layout = members[0]
            by_level = self._form.predictor.folded(layout, solution.effect_weights(layout.name))
            found.append(by_level[grouping.levels.combinations[:, 0]].mean(axis=1))
        return found


class Tangent(LinearGraph):
    """For any other. What the tangent would get wrong comes from the graph itself."""

    def _linearize(self, solution: GraphSolution) -> Linearized:
        return self._form.linearize(self._at(solution))

    @property
    def _is_grouped(self) -> bool:
        return all(grouping.n_levels > 1 for grouping in self.terms.design.groups)

    @cached_property
    def _is_listed_by_factor(self) -> bool:
        """Whether SDs and correlations say all. Dense effects have no factor, and would have an SD for each entry."""
        n_spreads = sum(len(own.effect_names) + len(own.pairs) for own in self.terms.design.groups)
        n_own = sum(self._engine.graph.start[name].size for name in self._engine.roles.covariance)
        return self._is_grouped and n_spreads >= n_own

    @cached_property
    def names(self) -> pd.Index:
        if self._is_listed_by_factor:
            return super().names
        return pd.Index([*self._fixed_names, *self._own.hyperparameters(self._fitted[0]).index, *self._of_family()])

    def _of_family(self, solution: GraphSolution | None = None) -> dict[str, float]:
        return self.terms.family.reported(list((solution or self._fitted[0]).state.parameters))

    def _listed(self, solution: Any) -> Floats:
        if not self._is_listed_by_factor:
            parts = self.coefficients(solution), self._own.hyperparameters(solution), self._of_family(solution)
            return np.array([value for part in parts for _, value in part.items()])
        try:
            return super()._listed(solution)
        except np.linalg.LinAlgError:  # far out on a profile
            return np.full(len(self.names), np.nan)

    def ranges(self) -> dict[str, Parameter]:
        by_factor = ranges(self.terms.problem, parameter_names(self.terms.design, self.terms.problem))
        return by_factor if self._is_listed_by_factor else self._own.ranges() | by_factor

    def coefficients(self, solution: GraphSolution) -> dict[str, float]:
        return dict(zip(self._fixed_names, self._to_kept @ self._form.coefficients(self._at(solution)), strict=True))

    def coefficient_covariance(self, solution: GraphSolution) -> None:
        return None

    def df_by_term(self, solution: GraphSolution) -> dict[str, float]:
        is_tangent = self._is_grouped and solution.problem.fitted_as.is_likelihood  # the tangent has no weights
        return super().df_by_term(solution) if is_tangent else self._own.df_by_term(solution)

    def target(self, solution: Any, new_data: Any, include_random: Any, *, for_responses: bool = False) -> Target:
        is_plain = include_random is False or (include_random is True and not self._is_grouped)
        is_tangent = new_data is None and not is_plain
        return (super().target if is_tangent else self._own.target)(
            solution, new_data, include_random, for_responses=for_responses
        )

    def shares(self, solution: GraphSolution) -> Shares:
        return self._own.shares(solution)
