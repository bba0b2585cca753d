"""Write a result as a table or a report."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmix.comparison.result import Comparison
from bayesmix.documents.report import page_of
from bayesmix.documents.tables import as_text
from bayesmix.support.files import write_whole
from bayesmix.support.messages import check_choice, check_count, suggests_keywords

_SUFFIXES = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".html": "html"}


@suggests_keywords
def export(
    table: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    format: str | None = None,
    digits: int = 5,
    by: Any = None,
) -> str:
    """Write a table for a paper, or a report, and return its text.

    Names and labels are escaped for each format. In a CSV, text that a spreadsheet would run as a formula gets an
    apostrophe before it.

    Parameters
    ----------
    table
        A frame or a Series. A `Fit` stands for its `coefficients`, and a `Comparison`, a `Search` or a `Study` for
        its ``table``. A comparison's flags go with it.
    path
        A file to write, whose suffix gives the format: ``.csv``, ``.md``, ``.tex`` or ``.html``.
    format
        ``"csv"``, ``"markdown"``, ``"latex"`` or ``"html"``. With no path, the default is Markdown. HTML is one page
        that opens offline. That of a comparison has its table, flags and figures, each model with its priors, the
        method, the seed and the versions.
    digits
        Significant digits. Labels, whole parts, and all of a CSV are never rounded.
    by
        For a comparison's report, the groups whose `Comparison.differences` it shows. By default they are the first
        grouping factor's.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> print(bmx.export(fit.coefficients[["estimate", "se"]], format="markdown", digits=3))
    |  | estimate | se |
    | --- | ---: | ---: |
    | Intercept | 251 | 9.51 |
    | Days | 10.5 | 0.802 |
    """
    if format is None and path is not None:
        check_choice("suffix", Path(path).suffix.lower(), _SUFFIXES)
    format = format or ("markdown" if path is None else _SUFFIXES[Path(path).suffix.lower()])
    check_choice("format", format, _SUFFIXES.values())
    check_count("digits", digits)
    frame = _table_of(table)
    if by is not None and not (format == "html" and isinstance(table, Comparison)):
        raise ValueError("by= is for the report of a comparison. For a table of it, export differences(by=...).")
    text = page_of(table, frame, digits, by) if format == "html" else as_text(frame, format, digits)
    if path is not None:
        write_whole(Path(path), text)
    return text


def _table_of(result: Any) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame | pd.Series):
        return pd.DataFrame(result)
    table = result.table if hasattr(result, "table") else getattr(result, "coefficients", None)
    if table is None:
        raise TypeError("export takes a DataFrame, a Series, a Fit, a Comparison, a Search or a Study.")
    if not isinstance(result, Comparison):
        return table
    doubts = dict.fromkeys(table.index, "")
    for (criterion, model), flags in result.details["flags"].items():
        doubts[model] += f"{criterion}: {flags} " if flags else ""
    return table.assign(flags=[doubt.strip() for doubt in doubts.values()]) if any(doubts.values()) else table
