"""Bring any frame's columns to three plain kinds: floats, text and categories."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.formula.missing_columns import unknown_column
from bayesmix.formula.text_numbers import refuse_numbers_as_text
from bayesmix.support.labels import only_column

_DATE_KINDS = ("date", "datetime", "datetime64")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_EXACT_FLOAT = 2**53  # larger whole numbers lose digits as floats
_DAY = pd.Timedelta(days=1)


def as_frame(data: Any) -> pd.DataFrame:
    """Copy a pandas frame, a Polars frame or a dict of arrays into a pandas frame with text column names."""
    if _is_polars(data) and hasattr(data, "get_columns"):
        data = {column.name: column for column in data.get_columns()}
    if isinstance(data, Mapping):
        data = {name: _from_polars(values) if _is_polars(values) else values for name, values in data.items()}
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


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def _from_polars(column: Any) -> Any:
    if column.dtype.is_nested():  # NumPy would give a matrix
        return np.fromiter(column.to_list(), object, len(column))
    if zone := getattr(column.dtype, "time_zone", None):  # NumPy has no zones, and days follow the local clock
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    if type(column.dtype).__name__ in ("Int128", "UInt128"):  # NumPy has no such type
        return np.array(column.to_list())
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():  # floats would merge long identifiers
        return pd.array(column.to_list(), "UInt64" if column.dtype.is_unsigned_integer() else "Int64")
    return column.to_numpy()


def pick(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column of this name."""
    if name not in frame.columns:
        raise ValueError(unknown_column(name, frame))
    return only_column(frame, name)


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
    text = column if kind == "string" else column.map(str, na_action="ignore").astype(object)
    if not is_factor:
        refuse_numbers_as_text(str(text.name), distinct(text))
    return text


def uncategorized(column: pd.Series) -> pd.Series:
    """The values themselves, if the column has them as categories."""
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column


def is_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or pd.api.types.infer_dtype(column, skipna=True) in _DATE_KINDS


def distinct(text: pd.Series) -> list[str]:
    return text.dropna().unique().tolist()


def check_finite(name: str, values: Any) -> None:
    """Raise if numbers include an infinity."""
    if values.dtype.kind == "f" and (count := np.count_nonzero(np.isinf(np.asarray(values)))):
        raise ValueError(f"{name!r} is infinite in {count} of the rows. Correct or remove them.")
