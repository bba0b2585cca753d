"""Explain a column that is not there. Often the file was read in the wrong way."""

import re
from collections.abc import Collection

import pandas as pd

from bayesmix.support.messages import listing, unknown

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_TOP_ROWS = 20  # where a header may have been read as data


def unknown_column(name: str, columns: Collection[str] | pd.DataFrame) -> str:
    """The message for a missing column, with the likely cause if a frame shows one."""
    if isinstance(columns, pd.DataFrame) and (cause := _cause(name, columns)):
        return f"Unknown column {name!r}. {cause} The columns are {listing(columns)}."
    return unknown("column", name, columns)


def _cause(name: str, frame: pd.DataFrame) -> str | None:
    if name in frame.index.names:
        return "It is in the index, so use data.reset_index()."
    for header in frame.columns:
        if separator := _separator(name, header, is_alone=frame.shape[1] == 1):
            return f"The likely cause is a file read with the wrong separator: read it with sep={separator}."
    # Below a misplaced header, every column is text or empty.
    if any(column.dtype.kind in "biufM" and column.notna().any() for _, column in frame.head(_TOP_ROWS).items()):
        unnamed = sum(bool(re.match(r"Unnamed: \d|_duplicated_\d", header)) for header in frame.columns)
        if unnamed > max(1, frame.shape[1] / 2):
            return "The likely cause is a title row read as the header: read the file with header= or skiprows=."
        return None
    is_headless = all(header.isdigit() for header in frame.columns)
    # Under a title with no separators, pandas makes an index of all columns but the last.
    for row, (index, *cells) in enumerate(frame.head(_TOP_ROWS).itertuples(name=None), 0 if is_headless else 1):
        for cell in map(str, [*(index if isinstance(index, tuple) else [index]), *cells]):
            separator = _separator(name, cell, is_alone=False)
            if separator or cell.strip() == name:
                options = f"header={row}" + (f", sep={separator}" if separator else "")
                cause = "a header read as data" if row == 0 else "a title row read as the header"
                return f"The likely cause is {cause}: read the file with {options}" + (
                    ", or pass over the title with skiprows=." if row else "."
                )
    return None


def _separator(name: str, header: str, *, is_alone: bool) -> str | None:
    """The code for the separator that splits this name out of the header."""
    for mark, code in _SEPARATORS.items():
        fields = [field.strip(" \"'\ufeff").casefold() for field in header.split(mark)]
        # Ordinary names have spaces and commas too, as in "weight, kg".
        if len(fields) > 1 and name.casefold() in fields and (is_alone or mark not in " ," or header.count(",") > 1):
            return code
    return None
