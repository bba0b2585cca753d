"""A fit of a formula's own graph, shown in the formula's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design, Grouping
from bayesmix.graph.naming import GraphTables, constrained
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.correlation import correlation_root
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.results import summary
from bayesmix.sources.by_factor.predictions import MAIN, Point, Target, chosen_factors
from bayesmix.sources.formula.priors import GroupNames, Priors
from bayesmix.structured import estimates
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.reports import Section


class Variables(NamedTuple):
    """Where the formula's estimates are among the graph's variables."""

    design: Design
    problem: Problem
    priors: Priors

    @property
    def factors(self) -> list[tuple[Grouping, GroupNames]]:
        """Those of a further predictor have its name before theirs."""
        prefixes = [
            key and f"{key}_" for key, own in {"": self.design, **self.design.further}.items() for _ in own.groupings
        ]
        pairs = zip(prefixes, self.priors.factors(self.design), strict=True)
        return [(grouping._replace(name=prefix + grouping.name), names) for prefix, (grouping, names) in pairs]

    @property
    def coefficients(self) -> list[str]:
        """The variables behind `Fit.fixed`."""
        pairs = zip(self._parameters, self.problem.parameters.values(), strict=True)
        return self._fixed + [name for name, limits in pairs if limits.is_coefficient]

    @property
    def _fixed(self) -> list[str]:
        return [variable.name for variable in self.priors.variables[: self.priors.n_fixed_terms]]

    @property
    def _parameters(self) -> list[str]:
        variables = self.priors.variables
        return [variable.name for variable in variables[len(variables) - len(self.problem.parameters) :]]

    def fixed(self, own: dict[str, Floats]) -> Floats:
        return self.priors.fixed_map @ joined(map(own.get, self._fixed))

    def parameters(self, own: dict[str, Floats]) -> Floats:
        return joined(map(own.get, self._parameters))

    def named(self, own: dict[str, Floats]) -> tuple[dict[str, float], dict[str, float]]:
        fixed = dict(zip(self.design.fixed_names, self.fixed(own), strict=True))
        return estimates.named(self.problem, fixed, self.parameters(own))

    def roots(self, own: dict[str, Floats]) -> list[Floats]:
        """Each factor's Cholesky factor."""
        return [
            np.reshape(own[names.sd], (-1, 1))
            * correlation_root(2 * own.get(names.vine, np.zeros(0)) - 1, grouping.pairs, len(grouping.effect_names))
            for grouping, names in self.factors
        ]

    def all_values(self, solution: GraphSolution) -> Floats:
        own = constrained(solution)
        (fixed, others), pairs = self.named(own), zip(self.factors, self.roots(own), strict=True)
        spreads = [estimates.spreads(root @ root.T, g.pairs, is_smooth=bool(g.curve)) for (g, _), root in pairs]
        return joined([list(fixed.values()), *spreads, list(others.values())])


class FormulaTables(GraphTables):
    def __init__(self, variables: Variables, solution: GraphSolution) -> None:
        super().__init__(solution)
        self._variables, self._own, self.index = variables, constrained(solution), variables.design.index
        self._factors = list(zip(variables.factors, variables.roots(self._own), strict=True))
        self._groups = [(g, names, root) for (g, names), root in self._factors if not g.curve]

    def fixed(self) -> pd.Series:
        return pd.Series(self._variables.named(self._own)[0], dtype=float)

    def fixed_covariance(self) -> Floats:
        covariance, fixed_map = self.covariance_of(self._variables.coefficients), self._variables.priors.fixed_map
        uncentred = block_diag(fixed_map, np.eye(len(covariance) - len(fixed_map)))
        return uncentred @ covariance @ uncentred.T

    def parameters(self) -> pd.Series:
        return pd.Series(self._variables.named(self._own)[1], dtype=float)

    @property
    def has_sigma(self) -> bool:
        return "sigma" in self._variables.problem.parameters

    def hyperparameters(self) -> pd.Series:
        names, values = self.all_estimates()
        return pd.Series(values(self.solution), names).drop([*self.fixed().index, *self.parameters().index])

    def all_estimates(self) -> tuple[pd.Index, Callable[[Any], Floats]]:
        design = self._variables.design
        further = estimates.further_hyperparameter_names(design)
        names = [*self.fixed().index, *estimates.hyperparameter_names(design), *further, *self.parameters().index]
        return pd.Index(names), self._variables.all_values

    def covariances(self) -> dict[str, pd.DataFrame]:
        return {g.name: pd.DataFrame(root @ root.T, g.effect_names, g.effect_names) for g, _, root in self._groups}

    def random(self) -> dict[str, pd.DataFrame]:
        return {
            g.name: pd.DataFrame(self._own[names.z] @ root.T, g.levels.named(":".join(g.columns)), g.effect_names)
            for g, names, root in self._groups
        }

    def random_covariances(self) -> dict[str, Floats]:
        spherical = GraphTables(self.solution).random_covariances()
        return {g.name: root @ spherical[names.z] @ root.T for g, names, root in self._groups}

    def knots(self) -> dict[str, Floats]:
        return {g.name: g.curve.knots.copy() for (g, _), _ in self._factors if g.curve}

    def smooth_df(self) -> dict[str, float]:
        dfs = self.solution.df_by_effect()
        return {g.name: dfs[names.z] + g.curve.n_unpenalized for (g, names), _ in self._factors if g.curve}

    def df_by_term(self) -> dict[str, float]:
        names = {names.z: grouping.name for (grouping, names), _ in self._factors}
        return {names.get(term, term): df for term, df in super().df_by_term().items()}

    def ranges(self) -> dict[str, Parameter]:
        return estimates.ranges(self._variables.problem, self.all_estimates()[0])

    def of_refit(self, solution: GraphSolution) -> "FormulaTables":
        return FormulaTables(self._variables, solution)

    def formula_parts(self) -> tuple[Design, Problem, Point]:
        variables, own = self._variables, self._own
        by_predictor = {MAIN: variables.priors.groups, **variables.priors.further}
        root_of = {names: root for (_, names), root in self._factors}
        roots = {key: [root_of[names] for names in groups] for key, groups in by_predictor.items()}
        effects = {key: [own[names.z] @ root_of[names].T for names in groups] for key, groups in by_predictor.items()}
        return (
            variables.design,
            variables.problem,
            Point(variables.fixed(own), variables.parameters(own), effects, roots),
        )

    def predict(self, new_data: Any, include_random: Any, scale: str) -> pd.Series | pd.DataFrame:
        design, problem, point = self.formula_parts()
        return Target(design, problem, new_data, chosen_factors(design, include_random)).predict(point, scale)

    def heading(self, quadrature: int | None) -> tuple[str, list[str]]:
        return super().heading(quadrature)[0], summary.facts(self._variables.design, self._variables.problem)

    def variance_sections(self, sigma: float | None) -> list[Section]:
        return [summary.variance_section([g for g, _, _ in self._groups], self.covariances(), sigma)]
