"""Turn the response into numbers. Of two text levels, one counts as success."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmix.formula.columns import distinct, plain, uncategorized
from bayesmix.formula.misspelt_labels import (
    describe_spellings,
    folded,
    marks_advice,
    missing_marks,
    spellings,
    warn_of_slips,
)
from bayesmix.formula.text_dates import date_advice
from bayesmix.formula.text_numbers import number_advice
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import listing, warn

_YES = {"yes", "y", "true", "t"}
_NO = {"no", "n", "false", "f"}
_CENSORING = {"left": -1.0, "none": 0.0, "right": 1.0}
MAX_CATEGORIES = 30  # more suggests a continuous response


class Response(NamedTuple):
    """The left side of the formula, and the weights.

    ``success`` is the text level that counts as 1. ``censoring`` is -1 for left, 0 for none and 1 for right.
    ``categories`` has an ordinal response's labels, in order.
    """

    name: str
    values: Floats
    trials: Floats | None
    weights: Floats | None
    success: str | None
    censoring: Floats | None = None
    categories: tuple[str, ...] = ()


def code_response(column: pd.Series) -> tuple[Floats, str | None]:
    """The values, and the text level that counts as 1."""
    values = plain(uncategorized(column))
    if values.dtype.kind == "f":
        return values.to_numpy(), None
    name = str(column.name)
    levels = sorted(distinct(values))
    marks = missing_marks(levels)
    meanings = sorted({folded(level) for level in levels})
    if len(levels) > 2 and len(meanings) == 2 and not marks:
        successes = [level for level in levels if folded(level) == meanings[1]]
        warn(f"{describe_spellings(name, spellings(levels))} They are merged, and {successes[0]!r} counts as success.")
        return values.isin(successes).to_numpy(float), successes[0]
    if len(levels) != 2:
        cure = number_advice(name, levels) or date_advice(name, levels) or (marks_advice(name, marks) if marks else "")
        cure = cure or (describe_spellings(name, clashes) if (clashes := spellings(levels)) else "")
        wanted = f"The response {name!r} must be numeric, or text with two levels, but it has {listing(levels)}."
        raise ValueError(f"{wanted} {cure}".strip())
    warn_of_slips(name, values)
    failure, success = levels
    if folded(failure) in _YES and folded(success) in _NO:  # "Yes" sorts before "no"
        success = failure
    elif folded(failure) > folded(success) or meanings == ["ja", "nein"]:
        warn(
            f"In {name!r}, {success!r} counts as success, because it sorts after {failure!r}. "
            f"For the reverse, make the response I(`{name}` == {failure!r})."
        )
    return (values == success).to_numpy(float), success


def code_categories(column: pd.Series, whole: pd.Series | None) -> tuple[Floats, tuple[str, ...]]:
    """An ordinal response as whole numbers that rise with it, and its labels. ``whole`` has the rows left out too."""
    name = str(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        declared = (column if whole is None else whole).cat.categories
        if empty := [level for level in declared if not (column == level).any()]:
            raise ValueError(
                f"No row of {name!r} is in the category {listing(empty)}, so its cutpoint cannot be estimated. "
                "Merge it with a neighbour, or drop it with remove_unused_categories()."
            )
        levels = column.cat.categories
        codes = column.cat.codes.to_numpy()
    else:
        values = plain(uncategorized(column))
        if values.dtype.kind != "f":
            raise ValueError(
                f"The categories of {name!r} have no order: {listing(sorted(distinct(values)))}. Give them one, "
                f"as in pd.Categorical(data[{name!r}], [lowest, ..., highest], ordered=True)."
            )
        codes, levels = pd.factorize(values, sort=True)
        _warn_of_gaps(name, levels.to_numpy())
    if len(levels) > MAX_CATEGORIES:
        raise ValueError(f"{name!r} has {len(levels)} categories, and the limit is {MAX_CATEGORIES}. Merge some.")
    scores = pd.to_numeric(levels.astype(object), errors="coerce").to_numpy(float)
    if not (np.all(scores % 1 == 0) and np.all(np.diff(scores) > 0)):
        scores = 1.0 + np.arange(len(levels))
    return scores[codes], tuple(f"{level:g}" if isinstance(level, float) else str(level) for level in levels)


def _warn_of_gaps(name: str, levels: Floats) -> None:
    steps = np.diff(levels)
    if (steps == 1).any() and (steps > 1).any():
        missing = levels[:-1][steps > 1] + 1
        warn(f"No row of {name!r} is in the category {listing(missing)}, so the model gives it no probability.")


def code_censoring(status: pd.Series, original: pd.Series | None) -> Floats:
    """Bambi's and brms's codes. ``original`` is the data's own column, in which booleans are not yet numbers."""
    is_boolean = pd.api.types.infer_dtype(status if original is None else original) == "boolean"
    values = plain(status.astype(object), is_factor=True)
    codes = values if values.dtype.kind == "f" else values.map(lambda label: _CENSORING.get(folded(label), np.nan))
    if not (is_known := codes.isin(_CENSORING.values())).all():
        raise ValueError(
            f"The censoring status {status.name!r} has {listing(values[~is_known].unique(), 3)}. Use 'left', 'none' "
            "and 'right'; or -1, 0 and 1; or True for right-censored rows, as in censored(time, status == 1)."
        )
    if values.dtype.kind == "f" and not is_boolean and set(codes) == {0, 1}:
        warn(
            f"In {status.name!r}, 1 is read as right-censored. If it marks the event, as in R's Surv, write "
            f"{status.name} == 0 as the status. If not, {status.name} == 1 silences this."
        )
    if codes.all() and codes.nunique() == 1:
        raise ValueError(f"By {status.name!r}, every row is censored on the same side, so there is nothing to fit.")
    return codes.to_numpy(float)
