"""Figures of what a model estimated."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.core.source import Source
from bayesmix.formula.columns import is_dates
from bayesmix.model import Model, model_of
from bayesmix.plots.canvas import GUIDE, Size, one_panel, panels, row_labels, show_dates, starts_row, titled
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.results.reference_grid import grid_of, levels_of
from bayesmix.results.wald import tails
from bayesmix.support.messages import check_choice, suggests_keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 40  # more would overlap
_MOST_LINES = 12  # in one column of a legend


@suggests_keywords
def plot_estimates(fits: Mapping[str, Fit] | Any, *, figsize: Size = None) -> "Figure":
    """Draw each fixed effect with two standard errors, and each SD, across fits: a panel a parameter.

    Parameters
    ----------
    fits
        Fits by name, one fit, or what `compare` returns.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> figure = bmx.plot_estimates({"normal": model.fit(), "t": model.replace(family=bmx.StudentT(4)).fit()})
    """
    fits = {"": fits} if isinstance(fits, Fit) else getattr(fits, "fits", fits)
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("plot_estimates takes a dict of fits by name, one fit, or what compare returns.")
    estimates: dict[str, dict[int, tuple[float, float]]] = {}
    for row, fit in enumerate(fits.values()):
        checked_fit(fit, "plot_estimates")
        found = dict(zip(fit.fixed.index, zip(fit.fixed, 2 * fit.fixed_se, strict=True), strict=True))
        for group, covariance in fit.covariances.items():
            found |= {f"sd({term} | {group})": (np.sqrt(covariance.loc[term, term]), 0.0) for term in covariance}
        for name, pair in (found | ({} if fit.sigma is None else {"sigma": (fit.sigma, 0.0)})).items():
            estimates.setdefault(name, {})[-row] = pair
    labels, width, height = row_labels(fits)
    figure, grid = panels(len(estimates), (2.4, 1.0 + height * len(fits)), figsize, margin=width)
    for axes, (name, by_row) in zip(grid, estimates.items(), strict=True):
        values, errors = np.transpose(list(by_row.values()))
        axes.errorbar(values, list(by_row), xerr=errors, fmt="o")
        axes.set_yticks(-np.arange(len(fits)), labels if starts_row(axes) else [""] * len(labels), fontsize=9)
        axes.set_title(titled(name, 26), fontsize=10)
        axes.set_ylim(0.4 - len(fits), 0.6)
        axes.locator_params(axis="x", nbins=4)
        axes.margins(x=0.15)
    return figure


def _source_of(fit: Fit | Model, posterior: Any, caller: str) -> Source:
    if posterior is None:
        checked_fit(fit, caller)
    model = model_of(fit)
    if not isinstance(model, Model):
        raise TypeError(f"{caller} takes a Fit, or a Model with posterior=, not {type(fit).__name__}.")
    return model._source


@suggests_keywords
def plot_effects(
    fit: Fit | Model,
    x: str,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    posterior: Any = None,
    level: float = 0.95,
    ax: Any = None,
    figsize: Size = None,
) -> "Figure":
    """Draw the predicted mean against a column, with its band, for a group whose effects are zero.

    Other numbers are at their means, and other factors at their commonest levels, unless ``at`` gives a value.

    Parameters
    ----------
    fit
        A fit; or a model, with its ``posterior``.
    by
        A column whose levels each get a line. A number gets three: at its mean, and one SD to either side.

    Examples
    --------
    >>> fit = bmx.Model("distance ~ Sex + age + (1 | Subject)", bmx.load_data("orthodont")).fit()
    >>> figure = bmx.plot_effects(fit, "age", by="Sex")
    """
    source = _source_of(fit, posterior, "plot_effects")
    frame, is_factor, *_ = source.covariates()
    at = dict(at or {})
    for name in [x, *filter(None, [by]), *at]:
        check_choice("column of the fixed terms", name, frame.columns)
    values = {name: [own.mode()[0] if is_factor[name] else own.mean()] for name, own in frame.items()}
    values[x] = levels_of(frame[x]) if is_factor[x] else np.linspace(frame[x].min(), frame[x].max(), 100).tolist()
    if by is not None:
        is_few = is_factor[by] or frame[by].nunique() <= 5
        values[by] = levels_of(frame[by]) if is_few else [frame[by].mean() + k * frame[by].std() for k in (-1, 0, 1)]
    values |= {name: np.ravel(given).tolist() for name, given in at.items()}
    if x == by or any(len(own) > 1 for name, own in values.items() if name not in (x, by)):
        raise ValueError("x and by are two different columns, and at= gives any other one value.")
    grid = grid_of(values, frame)
    table = _band(fit, source, posterior, grid, level)
    lines = values[by] if by else [None]
    figure, axes = one_panel(ax, (5.0 + 1.6 * bool(by), 3.6), figsize)
    for position, line in enumerate(lines):
        own = table[grid[by] == line] if by else table
        colour = _colour(position, len(lines))
        label = titled(f"{line:.3g}" if isinstance(line, float) else line, 24)
        if is_factor[x]:
            places = np.arange(len(own)) + 0.6 * ((position + 0.5) / len(lines) - 0.5)
            axes.vlines(places, own["lower"], own["upper"], color=colour)
            axes.plot(places, own["prediction"], "o", color=colour, label=label)
        else:
            axes.fill_between(
                values[x], own["lower"], own["upper"], color=colour, alpha=0.5 / (1 + len(lines)), linewidth=0
            )
            axes.plot(values[x], own["prediction"], color=colour, label=label)
    if is_factor[x]:
        axes.set_xticks(
            range(len(values[x])), [titled(one, 16) for one in values[x]], rotation=90 * (len(values[x]) > 4)
        )
    elif is_dates(source.data[x]):
        show_dates(axes)
    if by:  # by its handles, since Matplotlib would hide a label that starts with an underscore
        handles = axes.lines[-len(lines) :]
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(lines) // _MOST_LINES)}
        axes.legend(
            handles, [one.get_label() for one in handles], title=titled(by, 24), frameon=False, fontsize=8, **place
        )
    axes.set(xlabel=titled(x, 50), ylabel=titled(source.subject.responses[0], 36))
    return figure


def _band(fit: Any, source: Source, posterior: Any, grid: pd.DataFrame, level: float) -> pd.DataFrame:
    if posterior is None:
        return fit.predict(grid, include_random=False, interval="mean", level=level)
    means = source.means_in(source.own_draws(posterior), grid)
    lower, upper = np.quantile(means, tails(level), axis=0)
    return pd.DataFrame({"prediction": means.mean(axis=0), "lower": lower, "upper": upper})


def _colour(position: int, count: int) -> Any:
    from matplotlib import colormaps

    return f"C{position}" if count <= 10 else colormaps["turbo"]((position + 0.5) / count)


@suggests_keywords
def plot_random(
    fit: Fit | Model, group: str | None = None, *, posterior: Any = None, level: float = 0.95, figsize: Size = None
) -> "Figure":
    """Draw each level's effect with its interval, in the order of its factor's first effect: a panel a term.

    Parameters
    ----------
    fit
        A fit, whose intervals are given its parameters; or a model, with its ``posterior``.
    group
        One grouping factor. By default all are drawn.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> figure = bmx.plot_random(fit)
    """
    tables = _effect_tables(fit, posterior, level)
    if not tables:
        raise ValueError("The model has no grouping factor.")
    if group is not None:
        check_choice("grouping factor", group, tables)
        tables = {group: tables[group]}
    shown = [(name, term, [part[term] for part in parts]) for name, parts in tables.items() for term in parts[0]]
    labelled = [parts[0].index for parts in tables.values() if len(parts[0]) <= _MOST_LABELS]
    width = max((row_labels(index)[1] for index in labelled), default=0.3)
    height = max((0.75 * row_labels(index)[2] * len(index) for index in labelled), default=0)
    figure, grid = panels(len(shown), (2.8 + width, 1.0 + max(height, 2.2)), figsize)
    for axes, (name, term, (centre, lower, upper)) in zip(grid, shown, strict=True):
        order = np.argsort(tables[name][0].iloc[:, 0].to_numpy())
        rows = np.arange(len(centre))
        axes.axvline(0, **GUIDE)
        axes.hlines(
            rows, lower.iloc[order], upper.iloc[order], color="C0", alpha=0.6, linewidth=min(1.5, 150 / len(rows))
        )
        axes.plot(centre.iloc[order], rows, "o", color="C0", markersize=4 if len(rows) <= _MOST_LABELS else 1.5)
        axes.set_yticks(
            *((rows, row_labels(centre.index[order])[0]) if len(rows) <= _MOST_LABELS else ([], [])), fontsize=8
        )
        axes.set_title(titled(f"{term} | {name}"), fontsize=10)
    return figure


def _effect_tables(fit: Any, posterior: Any, level: float) -> dict[str, list[pd.DataFrame]]:
    """By factor: the effects, and their lower and upper limits."""
    source = _source_of(fit, posterior, "plot_random")
    if posterior is None:
        errors = fit.random_se
        quantiles = special.ndtri(tails(level))
        return {name: [own, *(own + z * errors[name] for z in quantiles)] for name, own in fit.random.items()}
    tables = {}
    for name, (draws, levels, terms) in source.effects_in(source.own_draws(posterior)).items():
        parts = draws.mean(axis=0), *np.quantile(draws, tails(level), axis=0)
        tables[name] = [pd.DataFrame(part, levels, terms) for part in parts]
    return tables
