"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import os
import re
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.support.files import write_whole
from bayesmix.support.messages import check_choice, check_count, suggests_keywords

_LABEL_DIGITS = 15  # all that a number was given, and none that rounding added
_SUFFIXES = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {
    character: f"\\text{name}{{}}"
    for character, name in zip(
        "\\~^|<>", ("backslash", "asciitilde", "asciicircum", "bar", "less", "greater"), strict=True
    )
}


@suggests_keywords
def export(
    table: Any, path: str | os.PathLike[str] | None = None, *, format: str | None = None, digits: int = 5
) -> str:
    """Write a table for a paper, and return its text.

    Parameters
    ----------
    table
        A frame or a Series. A `Fit` stands for its `coefficients`, and a `Comparison` or a `Search` for its ``table``.
        A comparison's flags go with it.
    path
        A file to write, whose suffix gives the format: ``.csv``, ``.md`` or ``.tex``.
    format
        ``"csv"``, ``"markdown"`` or ``"latex"``. With no path, the default is Markdown.
    digits
        Significant digits. Labels, whole parts, and all of a CSV are never rounded.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> print(bmx.export(fit.coefficients[["estimate", "se"]], format="markdown", digits=3))
    |  | estimate | se |
    | --- | ---: | ---: |
    | Intercept | 251 | 9.51 |
    | Days | 10.5 | 0.802 |
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        table = _table_of(table)
    if format is None and path is not None:
        check_choice("suffix", Path(path).suffix.lower(), _SUFFIXES)
    format = format or ("markdown" if path is None else _SUFFIXES[Path(path).suffix.lower()])
    check_choice("format", format, _SUFFIXES.values())
    check_count("digits", digits)
    frame = pd.DataFrame(table)
    labels = frame.index.to_frame(index=False)
    header = [name or "" for name in frame.index.names] + [" ".join(map(str, np.ravel(name))) for name in frame.columns]
    rows = [
        header,
        *([*left, *right] for left, right in zip(*(f.astype(object).to_numpy() for f in (labels, frame)), strict=True)),
    ]
    is_number = [False] * labels.shape[1] + [dtype.kind in "iuf" for dtype in frame.dtypes]
    widths = [_LABEL_DIGITS] * labels.shape[1] + [digits] * frame.shape[1]
    text = _csv(rows) if format == "csv" else {"markdown": _markdown, "latex": _latex}[format](rows, is_number, widths)
    if path is not None:
        write_whole(Path(path), text)
    return text


def _table_of(result: Any) -> pd.DataFrame:
    table = result.table if hasattr(result, "table") else getattr(result, "coefficients", None)
    if table is None:
        raise TypeError("export takes a DataFrame, a Series, a Fit, a Comparison or a Search.")
    if not hasattr(result, "details"):
        return table
    doubts = dict.fromkeys(table.index, "")
    for (criterion, model), flags in result.details["flags"].items():
        doubts[model] += f"{criterion}: {flags} " if flags else ""
    return table.assign(flags=[doubt.strip() for doubt in doubts.values()]) if any(doubts.values()) else table


def _csv(rows: list[list[Any]]) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    safe = [[re.sub(r"^(?=[=+@\t\r-])", "'", cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    return pd.DataFrame(safe).to_csv(index=False, header=False, lineterminator="\n")


def _cells(
    rows: list[list[Any]], widths: list[int], escape: Callable[[str], str], number: Callable[[str], str]
) -> list[list[str]]:
    def shown(cell: Any, digits: int) -> str:
        if pd.isna(cell) is True:
            return ""
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return number(f"{cell:.0f}" if 10**digits <= abs(float(cell)) < 1e15 else f"{cell:.{digits}g}")
        return escape(" ".join(str(cell).split()))

    return [list(map(shown, row, widths)) for row in rows]


def _markdown(rows: list[list[Any]], is_number: list[bool], widths: list[int]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text).replace("&", "&amp;").replace("<", "&lt;")

    header, *body = _cells(rows, widths, escape, str)
    return "".join(
        f"| {' | '.join(row)} |\n" for row in [header, ["---:" if flag else "---" for flag in is_number], *body]
    )


def _latex(rows: list[list[Any]], is_number: list[bool], widths: list[int]) -> str:
    def number(text: str) -> str:
        return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty") + "$"

    cells = _cells(rows, widths, lambda text: text.translate(str.maketrans(_LATEX)), number)
    header, *body = (" & ".join(row) + r" \\" for row in cells)
    columns = "".join("r" if flag else "l" for flag in is_number)
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )
