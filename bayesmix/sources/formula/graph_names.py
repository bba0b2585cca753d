"""A formula with effects in several predictors is fitted on its graph. This shows that in the formula's terms."""

import numpy as np

from bayesmix.core.naming import FittedSmooth, Shares
from bayesmix.graph.engine import Engine
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.correlation import correlation_root
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.sources.by_factor.naming import GraphByFactor
from bayesmix.sources.by_factor.predictions import MAIN, Point
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.sources.by_variable.naming import ByVariable
from bayesmix.sources.formula.priors import Priors
from bayesmix.structured.estimates import Unknowns
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable


class FormulaOnGraph(GraphByFactor):
    def __init__(self, terms: ModelTerms, priors: Priors, engine: Engine) -> None:
        super().__init__(terms)
        self._priors = priors
        self._own = ByVariable(engine)
        self._factors = list(zip(terms.factors, (names for _, names in priors.factors(terms.design)), strict=True))

    def _roots(self, solution: GraphSolution) -> list[Floats]:
        """Each factor's Cholesky factor."""
        own = solution.own_values
        return [
            np.reshape(own[names.sd], (-1, 1))
            * correlation_root(2 * own.get(names.vine, np.zeros(0)) - 1, grouping.pairs, len(grouping.effect_names))
            for grouping, names in self._factors
        ]

    def unknowns(self, solution: GraphSolution) -> Unknowns:
        problem = self.terms.problem
        values = joined(solution.own_values[variable.name] for variable in self._priors.variables)
        fixed = self._priors.fixed_map @ values[: problem.n_fixed]
        covariances = [root @ root.T for root in self._roots(solution)]
        return Unknowns(fixed, covariances, values[len(values) - len(problem.parameters) :])

    def point(self, solution: GraphSolution) -> Point:
        fixed, _, parameters = self.unknowns(solution)
        root_of = dict(zip((names for _, names in self._factors), self._roots(solution), strict=True))
        by_predictor = {MAIN: self._priors.groups, **self._priors.further}
        roots = {key: [root_of[names] for names in groups] for key, groups in by_predictor.items()}
        effects = {
            key: [solution.own_values[names.z] @ root_of[names].T for names in groups]
            for key, groups in by_predictor.items()
        }
        return Point(fixed, parameters, effects, roots)

    def fitted_predictor(self, solution: GraphSolution) -> None:
        return None

    def random_covariances(self, solution: GraphSolution) -> dict[str, Floats]:
        spherical = self._own.random_covariances(solution)
        pairs = zip(self._factors, self._roots(solution), strict=True)
        return {
            grouping.name: root @ spherical[names.z] @ root.T for (grouping, names), root in pairs if not grouping.curve
        }

    def level_weights(self, solution: GraphSolution) -> list[Floats]:
        return [np.ones(len(effects)) for effects in self.random(solution).values()]

    def df_by_term(self, solution: GraphSolution) -> dict[str, float]:
        renamed = {names.z: grouping.name for grouping, names in self._factors}
        return {renamed.get(term, term): df for term, df in self._own.df_by_term(solution).items()}

    def shares(self, solution: GraphSolution) -> Shares:
        raise NotAvailable("With effects in several predictors, the variance does not divide into a share for each.")

    def smooth_df(self, solution: GraphSolution) -> dict[str, float]:
        df = solution.influence.df_by_effect()
        return {g.name: df[names.z] + g.curve.n_unpenalized for g, names in self._factors if g.curve}

    def smooths(self, solution: GraphSolution, name: str | None) -> list[FittedSmooth]:
        raise NotAvailable("With effects in several predictors, get a curve from predict, with interval='mean'.")
