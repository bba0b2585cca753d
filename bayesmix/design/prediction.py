"""The linear predictor on new data."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Booleans, Floats
from bayesmix.design.basis import outside_row_space
from bayesmix.design.columns import as_frame, pick
from bayesmix.design.design import Design
from bayesmix.design.recipe import keep_rows, merge, note_gaps, read
from bayesmix.messages import listing, warn

_SUMMARY = re.compile(r"\.((nan)?(mean|average|median|std|var|min|max|sum|ptp|quantile|percentile|rank))\s*\(")


def predict_linear(
    design: Design, new_data: Any, fixed: Floats, effects: list[Floats], include_random: bool
) -> pd.Series:
    """Evaluate offset + X beta + Z b, with the training levels and scales. Incomplete rows give NaN."""
    if design.recipe is None:
        raise ValueError("A model from PyMC has no formula to apply to new data. Use pymc.sample_posterior_predictive.")
    data, recipe = as_frame(new_data), design.recipe
    if found := _SUMMARY.search(design.formula.text.partition("~")[2]):
        warn(f"The formula's {found[1]}() is taken from the new data, and not the fitted. Use center() or scale().")
    uses = merge(recipe.fixed_columns, recipe.random_columns if include_random else {})
    frame = read(data, {name: recipe.is_text.get(name, False) or is_factor for name, is_factor in uses.items()})
    labels = {}
    for name in recipe.group_columns if include_random else []:
        if name not in data.columns:
            raise ValueError(f"The new data lack the group {name!r}. Add it, or pass include_random=False.")
        labels[name] = pick(data, name)
    gaps: dict[str, Booleans] = {}
    for name, column in [*frame.items(), *labels.items()]:
        note_gaps(gaps, str(name), column)
    complete = ~np.any([np.zeros(len(data), bool), *gaps.values()], axis=0)
    result = np.full(len(data), np.nan)
    if complete.any():
        kept = keep_rows(frame, complete)
        recipe.check_kinds(kept)
        predictors, made_missing = recipe.predictors(kept, random=include_random)
        gaps |= made_missing
        if made_missing and recipe.smooths:  # a basis takes no missing values, so go on without those rows
            complete[np.flatnonzero(complete)[np.any(list(made_missing.values()), axis=0)]] = False
            if not complete.any():
                raise ValueError(f"Every row is missing in {listing(made_missing)}.")
            predictors, _ = recipe.predictors(keep_rows(frame, complete), random=include_random)
        _warn_of_undetermined(design, predictors.fixed, data.index[complete])
        values = predictors.offset + predictors.fixed[:, design.fixed.kept] @ fixed
        for grouping, known in zip(design.groupings, effects, strict=True):
            if grouping.is_mean:
                values += grouping.values(predictors) @ known[0]
            if grouping.is_mean or not include_random:
                continue
            columns = [labels[name][complete] for name in grouping.columns]
            codes = grouping.levels.locate(columns)
            if (codes < 0).any() and not grouping.curve:  # random curves have a line too, which warns
                new = dict.fromkeys(
                    ":".join(map(str, row)) for row in zip(*(c[codes < 0] for c in columns), strict=True)
                )
                warn(
                    f"{grouping.name!r} has new levels ({listing(new)}). Their rows get the population's "
                    "prediction, with this factor's effects at zero."
                )
            values += np.sum(grouping.values(predictors) * known[codes], axis=1) * (codes >= 0)
        result[complete] = values
    if gaps:
        warn(f"{np.isnan(result).sum()} predictions are NaN, because of missing values in {listing(gaps)}.")
    return pd.Series(result, index=data.index)


def _warn_of_undetermined(design: Design, new: Floats, index: pd.Index) -> None:
    """Warn about rows outside the row space of X: their predictions depend on which columns were dropped."""
    rows, columns = outside_row_space(design.predictors.fixed, design.fixed, new)
    if rows.any():
        terms = [name for name, own in design.columns_by_term.items() if columns[own].any() and name != "Intercept"]
        warn(
            f"The data do not determine {rows.sum()} of the predictions, at index {listing(index[rows])}: the fitted "
            f"rows say nothing of such values of {listing(terms)}. Those predictions are arbitrary, since they "
            "depend on the order of the terms and levels. Leave the rows out, or simplify the terms."
        )
