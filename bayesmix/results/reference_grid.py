"""The balanced grid that marginal means average over (Searle, Speed and Milliken, 1980)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.naming import Covariates
from bayesmix.core.solution import Solution
from bayesmix.formula.groups import tidy
from bayesmix.formula.new_rows import UNDETERMINED
from bayesmix.results.fit import Fit
from bayesmix.results.wald import t_table
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.messages import check_choice, listing, silenced, warn

MAX_GRID_CELLS = 100_000  # each is a row of a dense design
_MOST_VALUES = 12  # a covariate with more is continuous


def levels_of(column: pd.Series) -> list[Any]:
    return [tidy(value) for value in column.drop_duplicates().sort_values().tolist()]


def grid_of(values: Mapping[str, list[Any]], frame: pd.DataFrame) -> pd.DataFrame:
    """Every combination. Numbers that were categories in the frame stay so."""
    grid = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)
    return grid.astype({name: "category" for name in values if isinstance(frame[name].dtype, pd.CategoricalDtype)})


class Cells:
    """The averages of the grid's rows within each combination of some columns."""

    def __init__(self, fit: Fit, names: list[str], at: Mapping[str, Any] | None) -> None:
        self._fit = fit
        covariates = fit.model._source.covariates()
        values = _values(covariates, names, dict(at or {}), fit.model._source.subject.observations.rows.counts)
        if (size := math.prod(map(len, values.values()))) > MAX_GRID_CELLS:
            raise ValueError(
                f"The grid has {size:,} cells, and the limit is {MAX_GRID_CELLS:,}. Fix some factors with at=."
            )
        grid = grid_of(values, covariates.frame)
        labels = pd.MultiIndex.from_product([values[name] for name in names], names=names)
        self.labels = labels if len(names) > 1 else labels.get_level_values(0)
        with ignoring_warnings(UNDETERMINED):  # only the averages have to be determined
            self.target = fit._naming.target(fit._solution, grid, False)
        shares = self._nested_shares(covariates, grid).reshape(len(self.labels), -1)
        shares[~shares.any(axis=1)] = 1  # a combination that cannot exist is then found to be undetermined
        self._shares = shares / shares.sum(axis=1, keepdims=True)

    def _nested_shares(self, covariates: Covariates, grid: pd.DataFrame) -> Floats:
        """A nested level exists only under its own parent, and has an equal part of that parent's share."""
        nestings = _nestings(covariates)
        exists = np.ones(len(grid), bool)
        for columns in nestings:
            exists &= pd.MultiIndex.from_frame(grid[columns]).isin(pd.MultiIndex.from_frame(covariates.frame[columns]))
        if exists.all():
            return np.ones(len(grid))
        exists |= ~self._is_undetermined(lambda rows: rows)
        shares = 1.0 * exists
        for name, *parents in nestings:
            shares[exists] /= grid[exists].groupby(parents, observed=True)[name].transform("nunique").to_numpy()
        return shares

    def _is_undetermined(self, combine: Any) -> Booleans:
        with silenced():
            return self.target.is_undetermined(combine)

    def table(self, weights: Floats, index: pd.Index, level: float) -> pd.DataFrame:
        """For these combinations of the cells, a row each, on the scale of the link."""

        def combined(rows: Floats) -> Floats:
            by_cell = np.einsum("ij,ij...->i...", self._shares, rows.reshape(*self._shares.shape, *rows.shape[1:]))
            return np.tensordot(weights, by_cell, 1)

        def estimates(near: Solution) -> Floats:
            return combined(self.target.linked(near))

        variances, df = self._fit._uncertainty.of_predictions(estimates)
        table = t_table(pd.Series(estimates(self._fit._solution), index), np.sqrt(variances), df, level)
        if (is_lost := self._is_undetermined(combined)).any():
            warn(f"The data do not determine {listing(index[is_lost])}, as when a cell is empty. Those rows are NaN.")
            table[is_lost] = np.nan
        return table


def _values(covariates: Covariates, names: list[str], at: dict[str, Any], counts: Floats) -> dict[str, list[Any]]:
    """Each column's, with the named ones first."""
    frame = covariates.frame
    for name in [*names, *at]:
        check_choice("column of the fixed terms", name, covariates.main)
    values: dict[str, list[Any]] = {}
    for name in [*names, *covariates.main]:
        if name in at:
            values[name] = np.ravel(at[name]).tolist()
        elif covariates.is_factor[name] or name in names:
            values[name] = levels_of(frame[name])
            if not covariates.is_factor[name] and len(values[name]) > _MOST_VALUES:
                raise ValueError(f"{name!r} is a number. Choose its values, as in at={{{name!r}: [0, 1]}}.")
        else:
            values[name] = [frame[name].mean() if (counts == 1).all() else np.average(frame[name], weights=counts)]
    return values


def _nestings(covariates: Covariates) -> list[list[str]]:
    """Each nested factor, followed by its parents: those that its level decides, or without which no term has it."""
    frame = covariates.frame
    factors = [name for name in covariates.main if covariates.is_factor[name]]

    def needs(name: str, other: str) -> bool:
        terms = [term for term in covariates.terms if name in term]
        return bool(terms) and all(other in term for term in terms)

    def is_within(name: str, other: str) -> bool:
        decides = len(frame[[name, other]].drop_duplicates()) == frame[name].nunique()
        return decides or (needs(name, other) and not needs(other, name))

    found = [[name, *(other for other in factors if other != name and is_within(name, other))] for name in factors]
    return [columns for columns in found if len(columns) > 1]
