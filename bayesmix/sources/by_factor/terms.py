"""A model with terms and grouping factors, and how it reads new rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayesmix.components.family import Likelihood
from bayesmix.core.kernel import Rows
from bayesmix.core.naming import Covariates
from bayesmix.formula.design import Design, Grouping
from bayesmix.formula.new_rows import Columns
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import wherever


class NewColumns(ABC):
    """New data, as a model with terms and grouping factors reads them."""

    frame: pd.DataFrame | None = None

    @abstractmethod
    def columns(self, design: Design, chosen: Collection[str], *, draws_effects: bool) -> Columns:
        """See `columns_of`."""

    @abstractmethod
    def undropped(self) -> Floats:
        """X, with the columns that the fit dropped too."""

    @abstractmethod
    def rows(self, parameters: Floats) -> Rows:
        """The trials and the precisions, given the components' parameters."""


class RowReader(ABC):
    @abstractmethod
    def covariates(self) -> Covariates: ...

    @abstractmethod
    def read(self, new_data: Any, *, needs_groups: bool, needs_trials: bool) -> NewColumns: ...


def covariates_of(
    frame: pd.DataFrame, is_declared_factor: Mapping[str, bool], main: list[str], terms: list[set[str]]
) -> Covariates:
    """Text counts as a factor, and so does a number that has only two values."""
    is_factor = {
        name: is_declared_factor[name] or column.dtype.kind != "f" or column.nunique() == 2
        for name, column in frame.items()
    }
    return Covariates(frame, is_factor, main, terms)


class ModelTerms(NamedTuple):
    design: Design
    problem: Problem
    reader: RowReader

    @property
    def family(self) -> Likelihood:
        return cast(Likelihood, self.problem.family)

    @property
    def factors(self) -> list[Grouping]:
        """Those of every predictor, smooths included. A further predictor's have its name before theirs."""
        designs = self.design.by_prefix.items()
        return [grouping._replace(name=prefix + grouping.name) for prefix, own in designs for grouping in own.groupings]

    def with_error_scales(self, rows: Rows, data: pd.DataFrame | None, parameters: Floats) -> Rows:
        """With what an error structure adds to the precisions of new rows, or else of the fitted ones."""
        problem = self.problem
        if not problem.errors:
            return rows
        own = parameters[..., len(problem.family.parameters) :]
        return rows._replace(precision=rows.precision / problem.errors.relative_sds(self.design, data, own) ** 2)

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
