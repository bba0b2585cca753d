"""A result as one HTML page that needs nothing else: no script, no link and no other file."""

import base64
import html
import io
import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import Any

import pandas as pd

from bayesmix.comparison.result import Comparison
from bayesmix.criteria.criterion import label
from bayesmix.documents.methods import paragraph
from bayesmix.plots.comparison import plot_compare
from bayesmix.plots.explanations import plot_calibration, plot_differences
from bayesmix.plots.study import plot_study
from bayesmix.studies.result import Study
from bayesmix.support.messages import NotAvailable, silenced
from bayesmix.support.reports import Reported

_PACKAGES = ("bayesmix", "pymc", "pytensor", "arviz", "numpy", "scipy", "pandas")
_PIXELS_TO_THE_INCH = 96  # in CSS. The images have half as many again, to stay sharp
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.6rem; border-bottom: 1px solid #e4e4e4; text-align: right; vertical-align: top; }
tbody th, .models td, .models th { text-align: left; }
tbody th { font-weight: normal; }
p { max-width: 52rem; }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0; }
"""


def page_of(result: Any, table: pd.DataFrame, digits: int, by: Any) -> str:
    """``table`` is shown for a result that has no report of its own."""
    with silenced():
        if isinstance(result, Comparison):
            parts = list(_comparison(result, by))
        elif isinstance(result, Reported):
            parts = [result._repr_html_()]
            parts += [_figure(partial(plot_study, result), "The study")] if isinstance(result, Study) else []
        else:
            with pd.option_context("display.max_colwidth", None):
                parts = [table.to_html(border=0, na_rep="", float_format=f"{{:.{digits}g}}".format)]
    title = "Model comparison" if isinstance(result, Comparison) else "bayesmix"
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    body = "\n".join([*parts, _text(f"Made with {_versions()}.")])
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n'
    )


def _comparison(result: Comparison, by: Any) -> Iterator[str]:
    yield "<h1>Model comparison</h1>"
    yield result._repr_html_()
    if result.table.notna().any(axis=None):
        yield _figure(partial(plot_compare, result, differences=True), "Each model's difference from the best")
    yield from _section("What decides it", _differences(result, by))
    yield from _section("Calibration", _calibrations(result))
    yield from _section("Models", _models(result))
    seed = "No seed is on record." if result._seed is None else f"The comparison had random_seed={result._seed}."
    options = f" Its options were {dict(result._contest.options)}." if result._contest.options else ""
    yield from _section("Method", [_text(paragraph(result)), _text(seed + options)])


def _section(title: str, parts: Iterable[str]) -> list[str]:
    found = list(parts)
    return [f"<h2>{title}</h2>", *found] if found else []


def _differences(result: Comparison, by: Any) -> Iterator[str]:
    """A sentence for each criterion that has terms, and a figure for the leading one."""
    sources = (model._source for model in result._contest.models.values())
    factor = next((own.name for source in sources for own in source.factors if own.n_levels < len(own.codes)), None)
    leading = result._chosen(None, "delta_se")
    for criterion in result.results:
        is_asked_for = by is not None and criterion == leading
        if is_asked_for or result.details.loc[criterion, "delta_se"].count() > 1:
            has_own_groups = criterion in ("logo", "mwaic") and not is_asked_for
            groups = None if has_own_groups else factor if by is None else by
            found = result._differences(criterion, groups)
            yield _text(f"{label(criterion)}: the best model is {found.best!r}. {found.sentence()}")
            if criterion == leading:
                yield _figure(partial(plot_differences, result, criterion, groups), "The parts of each difference")


def _calibrations(result: Comparison) -> Iterator[str]:
    for criterion in ("loo", "lfo"):
        if criterion in result.results:
            with suppress(NotAvailable):
                figure = _figure(partial(plot_calibration, result, criterion), "Calibration of each model")
                yield _text(f"Where each row falls in the prediction that {label(criterion)} makes without it.")
                yield figure


def _models(result: Comparison) -> Iterator[str]:
    for name in result.table.index:
        yield f"<h3>{html.escape(name)}</h3>"
        model = result._contest.models.get(name)
        if model is None:
            yield _text("Only its draws were given.")
            continue
        yield f'<div class="models">{model._source.report_with_priors()._repr_html_()}</div>'
        if name in result.fits:
            yield f"<details><summary>Estimates</summary>{result.fits[name]._repr_html_()}</details>"


def _figure(plot: Callable[[], Any], description: str) -> str:
    import matplotlib.pyplot as plt

    with plt.ioff():
        figure = plot()
    image = io.BytesIO()
    try:
        figure.savefig(image, format="png", dpi=1.5 * _PIXELS_TO_THE_INCH, facecolor="white")
    finally:
        plt.close(figure)
    width = round(figure.get_figwidth() * _PIXELS_TO_THE_INCH)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img alt="{html.escape(description)}" width="{width}" src="{source}">'


def _text(words: str) -> str:
    return f"<p>{html.escape(words)}</p>"


def _versions() -> str:
    found = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):  # a checkout that was never installed
            found.append(f"{package} {metadata.version(package)}")
    return ", ".join(found)
