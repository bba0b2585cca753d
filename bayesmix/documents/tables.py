"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_LABEL_DIGITS = 15  # all that a number was given, and none that rounding added
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {
    character: f"\\text{name}{{}}"
    for character, name in zip(
        "\\~^|<>", ("backslash", "asciitilde", "asciicircum", "bar", "less", "greater"), strict=True
    )
}


def as_text(frame: pd.DataFrame, format: str, digits: int) -> str:
    labels = frame.index.to_frame(index=False)
    header = [name or "" for name in frame.index.names] + [" ".join(map(str, np.ravel(name))) for name in frame.columns]
    rows = [
        header,
        *([*left, *right] for left, right in zip(*(f.astype(object).to_numpy() for f in (labels, frame)), strict=True)),
    ]
    is_number = [False] * labels.shape[1] + [dtype.kind in "iuf" for dtype in frame.dtypes]
    widths = [_LABEL_DIGITS] * labels.shape[1] + [digits] * frame.shape[1]
    if format == "csv":
        return _csv(rows)
    return {"markdown": _markdown, "latex": _latex}[format](rows, is_number, widths)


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
