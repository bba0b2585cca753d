"""A fit under the names of its terms and grouping factors."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bayesmix.core.naming import FittedSmooth, Leverage, Naming, Parameters, Shares, Spread, Target, check_resampled
from bayesmix.core.parameters import Parameter
from bayesmix.core.solution import Quantities, Solution
from bayesmix.formula.design import Grouping
from bayesmix.sources.by_factor.predictions import Point, Predictions, chosen_factors
from bayesmix.sources.by_factor.shares import shares_of
from bayesmix.sources.by_factor.smooths import FormulaSmooth, chosen_curves
from bayesmix.sources.by_factor.target import FactorTarget
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.structured.estimates import Listing, Unknowns, named, parameter_names, ranges
from bayesmix.structured.flags import find_flags, term_name
from bayesmix.structured.leverage import leverage
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import wherever


class ByFactor(Naming):
    """It reads the structured solver's solutions. For a graph's, subclasses say where the same unknowns are."""

    def __init__(self, terms: ModelTerms) -> None:
        self.terms = terms
        self.index = terms.design.index

    def unknowns(self, solution: Any) -> Unknowns:
        return Unknowns.of(solution.problem, solution.state)

    def point(self, solution: Any) -> Point:
        return Point.of(solution.problem, solution.state)

    def linear(self, solution: Any) -> MixedSolution:
        """The solution as a linear mixed model, whose equations give the effects' errors and df."""
        return solution

    @cached_property
    def names(self) -> pd.Index:
        return parameter_names(self.terms.design, self.terms.problem)

    @cached_property
    def listing(self) -> Listing:
        return Listing.of(self.terms.design, self.terms.problem)

    @property
    def values(self) -> Quantities:
        return partial(_values, self.listing)

    def ranges(self) -> dict[str, Parameter]:
        return ranges(self.terms.problem, self.names)

    def facts(self) -> list[str]:
        return self.terms.facts()

    def flags(self, solution: Any) -> tuple[str, ...]:
        return find_flags(self.terms.design, solution)

    @cached_property
    def _fixed_names(self) -> list[str]:
        return self.terms.design.fixed_names

    def _named(self, solution: Any) -> tuple[dict[str, float], dict[str, float]]:
        fixed, _, parameters = self.unknowns(solution)
        return named(self.listing.components, dict(zip(self._fixed_names, fixed, strict=True)), parameters)

    def coefficients(self, solution: Any) -> dict[str, float]:
        return self._named(solution)[0]

    def hyperparameters(self, solution: Any) -> pd.Series:
        fixed, others = self._named(solution)
        return pd.Series(self.values(solution), self.names).iloc[len(fixed) : len(self.names) - len(others)]

    def parameters(self, solution: Any) -> Parameters:
        problem = self.terms.problem
        found = self._named(solution)[1]
        of_errors = {
            name: found.pop(name) for name in list(found) if problem.errors and name not in problem.family.parameters
        }
        return Parameters(found.pop("sigma", None), found, of_errors)

    def _by_group(self, by_factor: Iterable[Any]) -> list[tuple[Grouping, Any]]:
        """Without the smooths."""
        return [
            (grouping, own) for grouping, own in zip(self.terms.factors, by_factor, strict=True) if not grouping.curve
        ]

    def spreads(self, solution: Any) -> dict[str, Spread]:
        return {
            grouping.name: Spread(pd.DataFrame(matrix, grouping.effect_names, grouping.effect_names), grouping.pairs)
            for grouping, matrix in self._by_group(self.unknowns(solution).covariances)
        }

    def random(self, solution: Any) -> dict[str, pd.DataFrame]:
        return {
            grouping.name: pd.DataFrame(effects, self.terms.levels(grouping.name), grouping.effect_names)
            for grouping, effects in self._by_group(self.point(solution).all_effects)
        }

    def random_covariances(self, solution: Any) -> dict[str, Floats]:
        pairs = self._by_group(self.linear(solution).information.effect_covariances())
        return {grouping.name: grouping.transform @ blocks @ grouping.transform.T for grouping, blocks in pairs}

    def level_weights(self, solution: Any) -> list[Floats]:
        return solution.level_weights

    def df_by_term(self, solution: Any) -> dict[str, float]:
        problem = self.terms.problem
        parts = {"fixed effects": float(problem.n_fixed)}
        for block, df in zip(problem.blocks, self.linear(solution).df_by_block(), strict=True):
            parts[term_name(self.terms.design, block)] = df
        if problem.family.parameters:
            names = [*problem.family.parameters, *wherever({"error structure": problem.errors})]
            parts[", ".join(names)] = solution.dispersion_df
        return parts

    def fitted_predictor(self, solution: Any) -> Floats | None:
        return solution.state.predictor

    def target(self, solution: Any, new_data: Any, include_random: Any, *, for_responses: bool = False) -> Target:
        chosen = chosen_factors(self.terms.design, include_random)
        check_resampled(solution, new_data, has_effects=bool(chosen))
        predictions = Predictions(self.terms, new_data, chosen, for_responses=for_responses)
        fitted = self.fitted_predictor(solution) if new_data is None and include_random is True else None
        return FactorTarget(self.terms, predictions, self.point, fitted)

    def shares(self, solution: Any) -> Shares:
        problem = self.terms.problem
        if not solution.problem.is_resampled:  # a refit may be to a simulated response
            problem = problem.with_response(solution.problem.rows.response)
        return shares_of(self.terms._replace(problem=problem), self.point(solution))

    def leverage(self) -> Leverage:
        return leverage(self.terms.problem)

    def knots(self, solution: Any) -> dict[str, Floats]:
        factors = enumerate(self.terms.factors)
        return {g.name: g.curve.knots[solution.kept_knots.get(factor, ...)].copy() for factor, g in factors if g.curve}

    def smooth_df(self, solution: Any) -> dict[str, float]:
        curves = [self.terms.design.groupings[block.factor].curve for block in self.terms.problem.blocks]
        if not any(curves):
            return {}
        pairs = zip(curves, solution.df_by_block(), strict=True)
        return {curve.name: df + curve.n_unpenalized for curve, df in pairs if curve}

    def smooths(self, solution: Any, name: str | None) -> list[FittedSmooth]:
        if not self.terms.problem.has_smooths:
            return super().smooths(solution, name)
        factors = chosen_curves(self.terms.design, name)
        return [FormulaSmooth(self.terms, own, has_chosen_knots=own in solution.kept_knots) for own in factors]


def _values(listing: Listing, solution: MixedSolution) -> Floats:
    return listing.values(Unknowns.of(solution.problem, solution.state))


class GraphByFactor(ByFactor):
    """The same for a fit on a graph, whose flags are in the graph's own terms."""

    @property
    def values(self) -> Quantities:
        return self._listed

    def _listed(self, solution: Solution) -> Floats:
        return self.listing.values(self.unknowns(solution))

    def flags(self, solution: Solution) -> tuple[str, ...]:
        return solution.flags

    def knots(self, solution: Solution) -> dict[str, Floats]:
        return {grouping.name: grouping.curve.knots.copy() for grouping in self.terms.factors if grouping.curve}
