"""A solution's numbers in the user's units and under the user's names."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.design.design import Design
from bayesmix.messages import wherever
from bayesmix.reports import Section
from bayesmix.results import summary
from bayesmix.results.covariance import coefficient_covariance
from bayesmix.results.flags import find_flags, term_name
from bayesmix.results.predictions import Linear, Predictors
from bayesmix.solutions import estimates
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.solutions.solution import Solution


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
    def predict(self, new_data: Any, include_random: bool, scale: str) -> pd.Series | pd.DataFrame: ...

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
        return self._fixed_covariance.copy()

    @cached_property
    def _fixed_covariance(self) -> Floats:
        return coefficient_covariance(self.mixed)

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

    def predict(self, new_data: Any, include_random: bool, scale: str) -> pd.Series | pd.DataFrame:
        problem, state = self.mixed.problem, self.mixed.state
        main = Linear(self.design, problem.fixed_transform @ state.fixed, estimates.effects(problem, state.effects))
        if new_data is None:  # standardised coordinates keep more digits
            values = problem.predictor(state.fixed, state.effects * (problem.is_smooth | include_random))
        predictor = pd.Series(values, self.index) if new_data is None else main.at(new_data, include_random)
        return Predictors(problem.family, main, state.parameters, {}).predict(
            predictor, new_data, include_random, scale
        )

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


def _values(layout: estimates.Layout, solution: MixedSolution) -> Floats:
    return estimates.parameter_values(layout, solution.problem, solution.state)
