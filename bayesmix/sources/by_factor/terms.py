"""A model with terms and grouping factors, and how it reads new rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayesmix.components.family import Likelihood
from bayesmix.core.naming import NO_COVARIATES, Covariates
from bayesmix.formula.design import Design, Grouping
from bayesmix.formula.new_rows import Columns, columns_of
from bayesmix.formula.recipe import keep_rows, merge, read
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, wherever


class RowReader(ABC):
    """Turns a frame into a design's columns. A formula can, and so can a Bambi model."""

    @abstractmethod
    def covariates(self) -> Covariates: ...

    @abstractmethod
    def columns(self, design: Design, data: pd.DataFrame, chosen: Collection[str], *, draws_effects: bool) -> Columns:
        """See `columns_of`."""

    @abstractmethod
    def undropped(self, data: pd.DataFrame) -> Floats:
        """X, with the columns that the fit dropped too."""


class FormulaRows(RowReader):
    def __init__(self, design: Design, data: pd.DataFrame) -> None:
        self._design = design
        self._data = data

    def covariates(self) -> Covariates:
        design = self._design
        uses = merge(*(own.recipe.fixed_columns for own in design.by_prefix.values()))
        return covariates_of(keep_rows(read(self._data, uses), design.used), uses, list(design.recipe.fixed_columns))

    def columns(self, design: Design, data: pd.DataFrame, chosen: Collection[str], *, draws_effects: bool) -> Columns:
        return columns_of(design, data, chosen, draws_effects=draws_effects)

    def undropped(self, data: pd.DataFrame) -> Floats:
        recipe = self._design.recipe
        return recipe.predictors(read(data, recipe.fixed_columns), random=False)[0].fixed


def covariates_of(frame: pd.DataFrame, is_declared_factor: Mapping[str, bool], main: list[str]) -> Covariates:
    """Text counts as a factor, and so does a number that has only two values."""
    is_factor = {
        name: is_declared_factor[name] or column.dtype.kind != "f" or column.nunique() == 2
        for name, column in frame.items()
    }
    return Covariates(frame, is_factor, main)


class ModelTerms(NamedTuple):
    """``weights`` is the argument of `Model`. A hand-written graph has no ``reader``."""

    design: Design
    problem: Problem
    reader: RowReader | None
    weights: Any = None

    @property
    def family(self) -> Likelihood:
        return cast(Likelihood, self.problem.family)

    def checked_reader(self) -> RowReader:
        if self.reader is None:
            raise NotAvailable(NO_COVARIATES)
        return self.reader

    @property
    def factors(self) -> list[Grouping]:
        """Those of every predictor, smooths included. A further predictor's have its name before theirs."""
        designs = self.design.by_prefix.items()
        return [grouping._replace(name=prefix + grouping.name) for prefix, own in designs for grouping in own.groupings]

    def levels(self, factor: str) -> pd.Index:
        grouping = next(grouping for grouping in self.factors if grouping.name == factor)
        return grouping.levels.named(":".join(grouping.columns))

    def facts(self) -> list[str]:
        """The formula, the family and the size of the data."""
        design = self.design
        problem = self.problem
        response = design.response
        family = {f"{problem.family!r}": True, f"{response.success!r} counts as success": response.success is not None}
        rows = f"{len(design.index)}" if response.weights is None else f"{len(design.index)}, weighted"
        for side, name in ((-1, "left"), (1, "right")):
            if n_censored := np.sum(response.censoring == side):
                rows += f", {n_censored} {name}-censored"
        return [
            f"Formula: {design.text}",
            f"Family: {'; '.join(wherever(family | {f'effects: {problem.effects!r}': problem.effects}))}",
            *wherever({f"Errors: {problem.errors!r}": problem.errors}),
            "; ".join(
                [f"Rows: {rows}", *(f"{grouping.name}: {grouping.n_levels} groups" for grouping in design.groups)]
            ),
        ]
