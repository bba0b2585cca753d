"""A solution's numbers in the user's units and under the user's names."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.parameters import Parameter
from bayesmix.core.solution import Solution
from bayesmix.formula.design import Design
from bayesmix.inference.refits import with_design
from bayesmix.inference.uncertainty import Uncertainty
from bayesmix.numerics.profile_limits import Chart
from bayesmix.results import summary
from bayesmix.sources.by_factor.predictions import Point, Target, chosen_factors
from bayesmix.structured import estimates
from bayesmix.structured.flags import find_flags, term_name
from bayesmix.structured.problem import Problem
from bayesmix.structured.profile import likelihood_chart
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, wherever
from bayesmix.support.reports import Section


class Tables(ABC):
    """What `Fit` shows. See it for the meanings. The defaults are those of a model with no such part."""

    solution: Solution
    index: pd.Index

    @abstractmethod
    def fixed(self) -> pd.Series: ...

    @abstractmethod
    def fixed_covariance(self) -> Floats: ...

    @abstractmethod
    def hyperparameters(self) -> pd.Series: ...

    @abstractmethod
    def parameters(self) -> pd.Series:
        """Those of the family and the other components."""

    @abstractmethod
    def random(self) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def random_covariances(self) -> dict[str, Floats]: ...

    @abstractmethod
    def predict(self, new_data: Any, include_random: Any, scale: str) -> pd.Series | pd.DataFrame: ...

    @abstractmethod
    def standard_errors(self) -> Floats:
        """Those of `all_estimates`."""

    @abstractmethod
    def ranges(self) -> dict[str, Parameter]:
        """Those of the estimates that are bounded."""

    @abstractmethod
    def chart(self) -> Chart:
        """The likelihood, with `all_estimates` as its quantities."""

    @abstractmethod
    def of_refit(self, solution: Any) -> "Tables": ...

    @abstractmethod
    def df_by_term(self) -> dict[str, float]:
        """The conventional df."""

    @abstractmethod
    def all_estimates(self) -> tuple[pd.Index, Callable[[Any], Floats]]:
        """Every parameter's name, and a picklable function from a refit to their values."""

    @abstractmethod
    def flags(self) -> tuple[str, ...]: ...

    @abstractmethod
    def heading(self, quadrature: int | None) -> tuple[str, list[str]]:
        """The summary's title and facts."""

    @abstractmethod
    def variance_sections(self, sigma: float | None) -> list[Section]: ...

    @property
    def has_sigma(self) -> bool:
        """Whether a parameter of that name is the errors' scale."""
        family = self.solution.problem.family
        return "sigma" in family.parameters or family.is_location

    def fixed_df(self) -> Floats:
        return np.full(len(self.fixed()), np.inf)

    def formula_parts(self) -> tuple[Design, Problem, Point]:
        """What predicting for new rows takes."""
        raise NotAvailable("A model from PyMC has no formula for new data. Use model.predict, with its posterior.")

    @property
    def uncertainty(self) -> Uncertainty:
        raise NotAvailable(
            "A fit on the graph itself has no prediction intervals, marginal means or shares of variance. "
            "Use model.predict, with its posterior."
        )

    def error_parameters(self) -> pd.Series:
        return pd.Series(dtype=float)

    def covariances(self) -> dict[str, pd.DataFrame]:
        return {}

    def level_weights(self) -> list[Floats]:
        return [np.ones(len(effects)) for effects in self.random().values()]

    def knots(self) -> dict[str, Floats]:
        return {}

    def smooth_df(self) -> dict[str, float]:
        return {}


class DesignTables(Tables):
    """Those of a model with a linear predictor."""

    def __init__(self, design: Design, mixed: MixedSolution) -> None:
        self.design, self.mixed, self.solution, self.index = design, mixed, mixed, design.index

    def fixed(self) -> pd.Series:
        return pd.Series(
            estimates.named_at(self.mixed.problem, self.mixed.state, self.design.fixed_names)[0], dtype=float
        )

    def fixed_covariance(self) -> Floats:
        return self.uncertainty.coefficient_covariance.copy()

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(with_design(self.solution))

    def fixed_df(self) -> Floats:
        return self.uncertainty.coefficient_df()

    def standard_errors(self) -> Floats:
        values = partial(estimates.parameter_values, estimates.layout(self.design), self.mixed.problem)
        errors = np.sqrt(self.uncertainty.covariance(values).diagonal())
        return np.where(errors > 0, errors, np.nan)

    def ranges(self) -> dict[str, Parameter]:
        return estimates.ranges(self.mixed.problem, self.all_estimates()[0])

    def chart(self) -> Chart:
        return likelihood_chart(self.mixed, estimates.layout(self.design))

    def of_refit(self, solution: MixedSolution) -> Tables:
        return DesignTables(self.design, solution)

    def formula_parts(self) -> tuple[Design, Problem, Point]:
        return self.design, self.mixed.problem, Point.of(self.mixed.problem, self.mixed.state)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "uncertainty"}

    def hyperparameters(self) -> pd.Series:
        names, values = self.all_estimates()
        return pd.Series(values(self.solution), names).iloc[len(self.fixed()) : len(names) - len(self.parameters())]

    def parameters(self) -> pd.Series:
        return pd.Series(estimates.named_at(self.mixed.problem, self.mixed.state)[1], dtype=float)

    def error_parameters(self) -> pd.Series:
        problem = self.mixed.problem
        if not problem.errors:
            return super().error_parameters()
        return self.parameters().drop(list(problem.family.parameters), errors="ignore")

    def covariances(self) -> dict[str, pd.DataFrame]:
        pairs = zip(self.design.groups, estimates.covariances(self.mixed.problem, self.mixed.state), strict=False)
        return {g.name: pd.DataFrame(matrix, g.effect_names, g.effect_names) for g, matrix in pairs}

    def random(self) -> dict[str, pd.DataFrame]:
        pairs = zip(self.design.groups, estimates.effects(self.mixed.problem, self.mixed.state.effects), strict=False)
        return {g.name: pd.DataFrame(values, g.levels.named(g.name), g.effect_names) for g, values in pairs}

    def random_covariances(self) -> dict[str, Floats]:
        problem = self.mixed.problem
        transforms = [problem.effect_transform[span, span] for span in problem.structure.blocks]
        parts = zip(self.design.groups, transforms, self.mixed.information.effect_covariances(), strict=False)
        return {grouping.name: transform @ blocks @ transform.T for grouping, transform, blocks in parts}

    def level_weights(self) -> list[Floats]:
        return self.mixed.level_weights

    def knots(self) -> dict[str, Floats]:
        kept, groupings = self.mixed.kept_knots, enumerate(self.design.groupings)
        return {g.name: g.curve.knots[kept.get(factor, ...)].copy() for factor, g in groupings if g.curve}

    def smooth_df(self) -> dict[str, float]:
        curves = [self.design.groupings[block.factor].curve for block in self.mixed.problem.blocks]
        pairs = zip(curves, self.mixed.df_by_block(), strict=True)
        return {curve.name: df + curve.n_unpenalized for curve, df in pairs if curve}

    def predict(self, new_data: Any, include_random: Any, scale: str) -> pd.Series | pd.DataFrame:
        design, problem, point = self.formula_parts()
        if new_data is None and problem.is_resampled:
            raise NotAvailable("A refit to resampled rows predicts only for new data.")
        # Standardised coordinates keep more digits.
        main = self.mixed.state.predictor if new_data is None and include_random is True else None
        chosen = chosen_factors(design, include_random)
        if chosen and problem.is_resampled:
            raise NotAvailable("A refit to resampled rows has other groups. Pass include_random=False.")
        return Target(design, problem, new_data, chosen).predict(point, scale, main)

    def df_by_term(self) -> dict[str, float]:
        problem = self.mixed.problem
        parts = {"fixed effects": float(problem.n_fixed)}
        for block, df in zip(problem.blocks, self.mixed.df_by_block(), strict=True):
            parts[term_name(self.design, block)] = df
        if problem.family.parameters:
            names = [*problem.family.parameters, *wherever({"error structure": problem.errors})]
            parts[", ".join(names)] = self.solution.score.dispersion_df
        return parts

    def all_estimates(self) -> tuple[pd.Index, Callable[[Any], Floats]]:
        return estimates.parameter_names(self.design, self.mixed.problem), partial(
            _values, estimates.layout(self.design)
        )

    def flags(self) -> tuple[str, ...]:
        return find_flags(self.design, self.mixed)

    def heading(self, quadrature: int | None) -> tuple[str, list[str]]:
        return summary.title(self.mixed, quadrature), summary.facts(self.design, self.mixed.problem)

    def variance_sections(self, sigma: float | None) -> list[Section]:
        return [summary.variance_section(self.design.groups, self.covariances(), sigma)]


def _values(layout: estimates.Pairs, solution: MixedSolution) -> Floats:
    return estimates.parameter_values(layout, solution.problem, solution.state)
