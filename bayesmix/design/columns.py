"""Bring any frame's columns to three plain kinds: floats, text and categories."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.messages import listing, unknown

_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,\s]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_MISSING_WORDS = {"", "-", ".", "?", "na", "n/a", "nan", "null", "none", "missing", "#n/a"}
_DATE_KINDS = ("date", "datetime", "datetime64")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_EXACT_FLOAT = 2**53
_DAY = pd.Timedelta(days=1)


def as_frame(data: Any) -> pd.DataFrame:
    """Copy a pandas frame, a Polars frame or a dict of arrays into a pandas frame with text column names."""
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    if isinstance(data, Mapping):
        lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns differ in length: {lengths}.")
        data = pd.DataFrame(dict(data))
    if not isinstance(data, pd.DataFrame):
        kind = type(data).__name__
        raise TypeError(f"The data must be a pandas or Polars DataFrame or a dict of arrays, not {kind}.")
    if not len(data):
        raise ValueError("The data have no rows.")
    frame = data.copy()
    frame.columns = [str(name) for name in frame.columns]
    return frame


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():  # floats would merge long identifiers
        return pd.array(column.to_list(), "UInt64" if column.dtype.is_unsigned_integer() else "Int64")
    return column.to_numpy()


def pick(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column of this name."""
    if name not in frame.columns:
        raise ValueError(unknown("column", name, frame.columns))
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}. Rename all but one.")
    return column


def plain(column: pd.Series, *, is_factor: bool = False) -> pd.Series:
    """Numbers and booleans become floats, dates become days, and the rest text. Rows are renumbered."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind == "c":
        raise ValueError(f"Column {column.name!r} holds complex numbers.")
    is_long_label = is_factor and column.dtype.kind in "iu" and bool((column.abs() > _EXACT_FLOAT).any())
    if is_long_label:
        return column.astype(object).map(str, na_action="ignore").astype(object).where(column.notna(), None)
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    column = column.astype(object).where(column.notna(), None)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMERIC_KINDS:
        return column.astype(float)
    if kind in _DATE_KINDS and not is_factor:
        return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / _DAY
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column) / _DAY
    text = column.map(str, na_action="ignore").astype(object)
    if not is_factor:
        _refuse_numbers_as_text(text)
    return text


def is_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or pd.api.types.infer_dtype(column, skipna=True) in _DATE_KINDS


def _refuse_numbers_as_text(text: pd.Series) -> None:
    values = list(text.dropna().unique())
    numbers = [value for value in values if _NUMBER.fullmatch(value)]
    gaps = [value for value in values if value.strip().casefold() in _MISSING_WORDS]
    # A few numbers among words, such as 0, 1, 2, "3+", make an ordinary factor.
    if not numbers or (len(numbers) + len(gaps) < len(values) and len(numbers) <= max(10, len(values) / 2)):
        return
    culprits = [value for value in values if not re.fullmatch(r"-?\d+(\.\d+)?", value)] or values
    raise ValueError(
        f"Column {text.name!r} holds numbers as text, such as {listing(culprits, most=3)}. "
        f"Convert it with pandas.to_numeric, or, for a factor in the formula, write C({text.name})."
    )


def check_finite(name: str, values: Any) -> None:
    """Raise if numbers include an infinity."""
    if values.dtype.kind == "f" and (count := int(np.isinf(values).sum())):
        raise ValueError(f"{name!r} is infinite in {count} of the rows. Correct or remove them.")
