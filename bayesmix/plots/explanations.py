"""Figures that explain a comparison: where its differences arise, and whether its predictions are calibrated."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from bayesmix.comparison.result import Comparison
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.plots.canvas import Size, caption, label_points, panels, plain, starts_row, titled
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, suggests_keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 30  # rows or groups along an axis
_LONGEST_TICK = 14  # characters
_GRID = np.linspace(0, 1, 51)
_COVERAGE = 0.95
_BAND_SAMPLES = 2000  # which fix its coverage to within 0.5%
_HOW_TO_READ = "Uniform values stay in the band 95% of the time. Up, then down: too narrow. Down, then up: too wide."


@suggests_keywords
def plot_differences(
    result: Comparison, criterion: str | None = None, by: Any = None, *, ax: Any = None, figsize: Size = None
) -> "Figure":
    """Draw `Comparison.differences`: a panel for each rival of the best model, and a bar for each row or group.

    A bar above zero speaks for the best model. A red one decides: without it that rival would be ahead.
    ``ax`` is for a comparison of two models.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> models = {"level": model, "slope": model.replace("Reaction ~ Days + (Days | Subject)")}
    >>> figure = bmx.plot_differences(bmx.compare(models), "caic", by="Subject")
    """
    if not isinstance(result, Comparison):
        raise TypeError(f"plot_differences takes what compare returns, not {type(result).__name__}.")
    found = result._differences(criterion, by)
    if found.rivals.columns.empty:
        raise ValueError("There is only one model with terms, so there are no differences to draw.")
    names = found.table.index
    places = np.arange(len(names))
    is_named = len(names) <= _MOST_NAMED
    n_rivals = found.rivals.shape[1]
    figure, grid = panels(n_rivals, (6.5, 4.0) if n_rivals == 1 else (4.0, 3.4), figsize, ax=ax)
    is_decisive = found.is_decisive
    for axes, (rival, parts) in zip(grid, found.rivals.items(), strict=True):
        values = parts.to_numpy()
        colours = np.where(is_decisive[rival], "C3", "C0")
        axes.axhline(0, color="0.6", linewidth=0.8)
        if is_named:
            axes.bar(places, values, color=colours)
            ticks = [
                plain(text if len(text) <= _LONGEST_TICK else f"{text[:6]}…{text[-7:]}") for text in map(str, names)
            ]
            axes.set_xticks(places, ticks, rotation=90, fontsize=8)
        else:
            axes.vlines(places, 0, values, colors=colours, linewidth=1.2)
            axes.set_xticks([])
            label_points(axes, names, places, values, np.abs(values))
        axes.set_title(f"{titled(rival, 44)}\ndelta {values.sum():.1f}", fontsize=10)
        axes.set_xlabel(plain(found.kind))
        axes.set_ylabel("part of delta" if ax is not None or starts_row(axes) else "")
    if ax is None:
        name = label(result._chosen(criterion, "delta_se"))
        caption(figure, f"{name}: a bar above zero speaks for the best model, {found.best!r}. {found.sentence()}")
    return figure


@suggests_keywords
def plot_calibration(
    result: Comparison | Criterion, criterion: str | None = None, *, ax: Any = None, figsize: Size = None
) -> "Figure":
    """Draw the distribution function of each model's `Criterion.pit` values, less that of a uniform.

    The line of uniform values stays wholly inside the band 95% of the time (Säilynoja, Bürkner and Vehtari, 2022).
    One that rises and then falls below zero shows predictions that are too narrow, and the reverse too wide.

    Parameters
    ----------
    result
        A comparison, or what `loo` or `lfo` returned for one model.
    criterion
        For a comparison, ``"loo"`` or ``"lfo"``.
    ax
        For a single model.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> figure = bmx.plot_calibration(bmx.loo(model, random_seed=1))
    """
    found = _pits(result, criterion)
    figure, grid = panels(len(found), (3.6, 2.9), figsize, ax=ax)
    bands = {n: _band(n) for n in {len(own) for own in found.values() if not isinstance(own, NotAvailable)}}
    for axes, (name, pits) in zip(grid, found.items(), strict=True):
        axes.set_title(titled(name, 40), fontsize=10)
        if isinstance(pits, NotAvailable):
            axes.text(0.5, 0.5, titled(pits), ha="center", va="center", color="0.5", transform=axes.transAxes)
            axes.set_axis_off()
            continue
        gaps = np.searchsorted(np.sort(pits), _GRID) / len(pits) - _GRID
        gaps[-1] = 0  # a value that rounds to 1 is still below it
        lower, upper = bands[len(pits)] / len(pits) - _GRID
        is_outside = (gaps < lower - 1e-9) | (gaps > upper + 1e-9)
        axes.fill_between(_GRID, lower, upper, color="0.88", linewidth=0)
        axes.plot(_GRID, gaps, color="C0")
        axes.plot(_GRID[is_outside], gaps[is_outside], ".", color="C3")
        axes.set(xlim=(0, 1), xlabel="PIT", ylabel="share below, less uniform" if ax or starts_row(axes) else "")
    if ax is None:
        caption(figure, _HOW_TO_READ)
    return figure


def _pits(result: Comparison | Criterion, criterion: str | None) -> dict[str, Floats | NotAvailable]:
    """Each model's, or why it has none. If none has any, that is an error."""
    if isinstance(result, Comparison):
        default = "lfo" if "lfo" in result.results and "loo" not in result.results else None
        results = result.results[result._chosen(criterion or default, "value")]
    elif isinstance(result, Criterion) and criterion in (None, result.name):
        results = {label(result.name): result}
    else:
        raise TypeError("plot_calibration takes a comparison and a criterion's name, or what loo or lfo returns.")
    none = NotAvailable("Only a model's 'loo' and 'lfo' have PIT values.")
    found: dict[str, Floats | NotAvailable] = {}
    for name, own in results.items():
        try:
            found[name] = own._calibration.values(by_copy=True) if own._calibration else none
        except NotAvailable as reason:
            found[name] = reason
    reasons = [own for own in found.values() if isinstance(own, NotAvailable)]
    if len(reasons) == len(found):
        raise (reasons or [none])[0]
    return found


def _band(n: int) -> Floats:
    """The least and the most of ``n`` uniform values below each point of the grid, at one level for the whole line."""
    counts = np.random.default_rng(0).multinomial(n, np.diff(_GRID), _BAND_SAMPLES).cumsum(axis=1)[:, :-1]
    below = scipy.stats.binom(n, _GRID[1:-1])
    level = np.quantile(np.minimum(below.cdf(counts), below.sf(counts - 1)).min(axis=1), 1 - _COVERAGE)
    return np.array([[0, *limits, n] for limits in (below.ppf(level), below.isf(level))])
