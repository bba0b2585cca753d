"""A formula's columns on new data."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.formula.basis import outside_row_space
from bayesmix.formula.columns import as_frame, pick
from bayesmix.formula.design import Design, Grouping
from bayesmix.formula.groups import Levels, find_levels
from bayesmix.formula.recipe import Predictors, keep_rows, merge, note_gaps, read
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import listing, warn

UNDETERMINED = "The data do not determine"
_SUMMARY = re.compile(r"\.((nan)?(mean|average|median|std|var|min|max|sum|ptp|quantile|percentile|rank))\s*\(")


class FactorColumns(NamedTuple):
    """One factor on some rows. Its codes go on from the fitted levels to new ones."""

    values: Floats
    codes: Integers
    is_fitted: Booleans  # whether the row gets its level's own effect


class Columns(NamedTuple):
    """All that a predictor needs of some rows. An incomplete row has an offset of NaN."""

    index: pd.Index
    offset: Floats
    fixed: Floats | Matrix
    terms: list[FactorColumns]

    def predictor(self, fixed: Floats, effects: list[Floats]) -> Floats:
        """For coefficients, and effects by level and term, that may have a leading axis of draws."""
        total = self.offset + fixed @ self.fixed.T
        for (values, codes, is_fitted), own in zip(self.terms, effects, strict=True):
            total = total + np.vecdot(own[..., codes * is_fitted, :], values * is_fitted[:, None])
        return total


def columns_of(design: Design, new_data: Any, chosen: Collection[str], *, draws_effects: bool = False) -> Columns:
    """Those of new data, or else of the fitted rows, with the effects of the chosen factors.

    If the caller ``draws_effects`` for them, the other factors and new levels count too.
    """
    if new_data is not None:
        return _new_columns(design, new_data, chosen, draws_effects=draws_effects)
    terms = []
    for grouping in design.groupings:
        values = grouping.values(design.predictors)
        is_chosen = _is_chosen(grouping, chosen)
        terms.append(
            FactorColumns(values * (is_chosen or draws_effects), grouping.codes, np.full(len(values), is_chosen))
        )
    return Columns(design.index, design.predictors.offset, design.stored_values, terms)


def _is_chosen(grouping: Grouping, chosen: Collection[str]) -> bool:
    return grouping.is_mean or ":".join(grouping.columns) in chosen


def _new_columns(design: Design, new_data: Any, chosen: Collection[str], *, draws_effects: bool) -> Columns:
    """With the training levels and scales."""
    data = as_frame(new_data)
    recipe = design.recipe
    if found := _SUMMARY.search(design.formula.text.partition("~")[2]):
        warn(f"The formula's {found[1]}() is taken from the new data, and not the fitted. Use center() or scale().")
    needed = [name for grouping in design.groupings if _is_chosen(grouping, chosen) for name in grouping.columns]
    has_random = bool(needed) or draws_effects
    uses = merge(recipe.fixed_columns, recipe.random_columns if has_random else {})
    frame = read(data, {name: recipe.is_text.get(name, False) or is_factor for name, is_factor in uses.items()})
    if missing := [name for name in needed if name not in data.columns]:
        raise ValueError(f"The new data lack the group {missing[0]!r}. Add it, or pass include_random=False.")
    labels = {
        name: pick(data, name)
        for name in recipe.group_columns
        if name in data.columns and (draws_effects or name in needed)
    }
    gaps: dict[str, Booleans] = {}
    for name, column in [*frame.items(), *labels.items()]:
        note_gaps(gaps, str(name), column)
    complete = ~np.any([np.zeros(len(data), bool), *gaps.values()], axis=0)
    offset = np.full(len(data), np.nan)
    fixed = np.zeros((len(data), len(design.fixed.kept)))
    terms = [
        FactorColumns(
            np.zeros((len(data), len(g.effect_names))), np.zeros(len(data), np.int64), np.zeros(len(data), bool)
        )
        for g in design.groupings
    ]
    if complete.any():
        predictors = _predictors(design, frame, complete, gaps, has_random=has_random)
        warn_of_undetermined(design, predictors.fixed, data.index[complete])
        offset[complete] = predictors.offset
        fixed[complete] = predictors.fixed[:, design.fixed.kept]
        for grouping, term in zip(design.groupings, terms, strict=True):
            if draws_effects or _is_chosen(grouping, chosen):
                term.values[complete] = grouping.values(predictors)
                term.codes[complete] = level_codes(grouping, labels, complete, is_quiet=draws_effects)
                term.is_fitted[:] = (term.codes < grouping.n_levels) & _is_chosen(grouping, chosen)
    is_missing = np.isnan(offset + fixed.sum(axis=1) + sum(term.values.sum(axis=1) for term in terms))
    if gaps:
        warn(f"{is_missing.sum()} predictions are NaN, because of missing values in {listing(gaps)}.")
    offset[is_missing] = np.nan
    for matrix in (fixed, *(term.values for term in terms)):
        matrix[is_missing] = 0
    return Columns(data.index, offset, fixed, terms)


def _predictors(
    design: Design, frame: pd.DataFrame, complete: Booleans, gaps: dict[str, Booleans], *, has_random: bool
) -> Predictors:
    """Those of the complete rows. ``complete`` and ``gaps`` follow what the transforms make missing."""
    recipe = design.recipe
    kept = keep_rows(frame, complete)
    recipe.check_kinds(kept)
    predictors, made_missing = recipe.predictors(kept, random=has_random)
    gaps |= made_missing
    if made_missing and recipe.smooths:  # a basis takes no missing values, so go on without those rows
        complete[np.flatnonzero(complete)[np.any(list(made_missing.values()), axis=0)]] = False
        if not complete.any():
            raise ValueError(f"Every row is missing in {listing(made_missing)}.")
        predictors, _ = recipe.predictors(keep_rows(frame, complete), random=has_random)
    return predictors


def level_codes(grouping: Grouping, labels: dict[str, pd.Series], complete: Booleans, *, is_quiet: bool) -> Integers:
    """Without its column, each row is a new level of its own."""
    if grouping.is_mean:
        return np.zeros(complete.sum(), np.int64)
    if not set(grouping.columns) <= set(labels):
        return grouping.n_levels + np.arange(complete.sum())
    columns = [labels[name][complete] for name in grouping.columns]
    codes = codes_among(grouping.levels, columns)
    is_new = codes >= grouping.n_levels
    if is_new.any() and not (is_quiet or grouping.curve):  # random curves have a line too, which warns
        levels = find_levels([column[is_new] for column in columns])[1]
        warn(
            f"{grouping.name!r} has new levels ({listing(levels.named('').astype(str))}). Their rows get "
            "the population's prediction, with this factor's effects at zero."
        )
    return codes


def codes_among(levels: Levels, columns: list[pd.Series]) -> Integers:
    """Each row's level. New ones are numbered on from the known."""
    codes = levels.locate(columns)
    if (is_new := codes < 0).any():
        codes[is_new] = len(levels.combinations) + find_levels([column[is_new] for column in columns])[0]
    return codes


def warn_of_undetermined(design: Design, new: Floats, index: pd.Index) -> None:
    """Warn about rows outside the row space of X: their predictions depend on which columns were dropped."""
    rows, columns = outside_row_space(design.predictors.stored, design.fixed, new)
    if rows.any():
        terms = [name for name, own in design.columns_by_term.items() if columns[own].any() and name != "Intercept"]
        warn(
            f"{UNDETERMINED} {rows.sum()} of the predictions, at index {listing(index[rows])}: the fitted "
            f"rows say nothing of such values of {listing(terms)}. Those predictions are arbitrary, since they "
            "depend on the order of the terms and levels. Leave the rows out, or simplify the terms."
        )
