"""Figures that check a fit, and show what it made of its outliers."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.formula.columns import pick
from bayesmix.plots.canvas import GUIDE, Size, label_points, one_panel, panels, plain, titled
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import check_choice, suggests_keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = 3  # the size of a standardised residual


@suggests_keywords
def plot_weights(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw the robustness weights of the rows, and of each factor's levels. The lowest are labelled.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"), bmx.StudentT(4)).fit()
    >>> figure = bmx.plot_weights(fit)
    """
    checked_fit(fit, "plot_weights")
    weights = {"Rows": fit.robustness_weights} | {f"Levels of {name}": w for name, w in fit.cluster_weights.items()}
    figure, grid = panels(len(weights), (4.5, 3.0), figsize)
    for axes, (title, values) in zip(grid, weights.items(), strict=True):
        positions = np.arange(len(values))
        axes.axhline(1, **GUIDE)
        axes.plot(positions, values, "o", markersize=_marker_size(len(values)))
        label_points(axes, values.index, positions, values.to_numpy(), np.where(values < 0.5, -values, -np.inf))
        axes.set(title=titled(title), xlabel="position", ylabel="weight", ylim=(-0.05, None))
        axes.locator_params(axis="x", integer=True)
    return figure


@suggests_keywords
def plot_leverage(fit: Fit, *, ax: Any = None, figsize: Size = None) -> "Figure":
    """Draw each row's standardised residual against its covariates' robust distance (Rousseeuw and van Zomeren, 1990).

    Rows to the right of the upright line have outlying covariates. Those also outside the band are bad leverage points.
    A fit that they have pulled shows them inside it, so look at the plot of an `SEstimator` fit.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"), bmx.StudentT(4)).fit()
    >>> figure = bmx.plot_leverage(fit)
    """
    distances, limit = checked_fit(fit, "plot_leverage")._naming.leverage()
    if not distances.any():
        raise ValueError("This model has no continuous covariate, so no row has an outlying one.")
    residuals = fit.pearson_residuals.to_numpy()
    figure, axes = one_panel(ax, (4.5, 3.5), figsize)
    axes.axhspan(-_USUAL, _USUAL, color="0.93")
    axes.axvline(limit, **GUIDE)
    axes.plot(distances, residuals, "o", markersize=_marker_size(len(distances)))
    extremes = np.maximum(distances / limit, np.abs(residuals) / _USUAL)
    label_points(axes, fit._naming.index, distances, residuals, np.where(extremes > 1, extremes, -np.inf))
    axes.set(xlabel="robust distance of the covariates", ylabel="standardised residual")
    return figure


@suggests_keywords
def plot_qq(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw the standardised residuals, and each random effect, against normal quantiles.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> figure = bmx.plot_qq(fit)
    """
    solution = checked_fit(fit, "plot_qq")._solution
    samples = {}
    if fit.sigma is not None and solution.problem.family.is_location:
        samples["Residuals / sigma"] = pd.Series(solution.standardized_residuals, fit.fitted.index)
    samples |= {f"{term} | {name}": effects[term] for name, effects in fit.random.items() for term in effects}
    if not samples:
        raise ValueError("This fit has neither a sigma nor random effects that should be normal. Use plot_residuals.")
    figure, grid = panels(len(samples), figsize=figsize)
    for axes, (title, values) in zip(grid, samples.items(), strict=True):
        lower, upper = values.quantile([0.25, 0.75])
        _draw_qq(axes, values, (lower + upper) / 2, (upper - lower) / (2 * special.ndtri(0.75)))
        axes.set_title(titled(title))
    return figure


def _draw_qq(axes: Any, values: pd.Series, centre: float, slope: float) -> None:
    values = values.sort_values()
    quantiles = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    axes.axline((0, centre), slope=slope, **GUIDE)
    axes.plot(quantiles, values, "o", markersize=_marker_size(len(values)))
    distances = np.abs(values.to_numpy() - centre)
    label_points(
        axes, values.index, quantiles, values.to_numpy(), np.where(distances > _USUAL * slope, distances, -np.inf)
    )
    axes.set_xlabel("normal quantile")


@suggests_keywords
def plot_residuals(
    fit: Fit, x: str | None = None, *, kind: str = "quantile", random_seed: Seed = None, figsize: Size = None
) -> "Figure":
    """Draw the residuals against the fitted values, and against normal quantiles.

    A quantile residual is given the other rows, and so is the fitted value that it is drawn against.

    Parameters
    ----------
    x
        A column to draw them against, in place of the fitted values.
    kind
        ``"quantile"`` or ``"pearson"``.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> figure = bmx.plot_residuals(fit, "Days")
    """
    checked_fit(fit, "plot_residuals")
    check_choice("kind", kind, ("quantile", "pearson"))
    if kind == "quantile":
        residuals, across = (pd.Series(own, fit._naming.index) for own in fit._given_others(random_seed))
    else:
        residuals, across = fit.pearson_residuals, fit.fitted
    across = across if x is None else fit.model._source.subject.on_rows(pick(fit.model.data, x))
    figure, (left, right) = panels(2, (4.2, 3.4), figsize)
    heights = residuals.to_numpy()
    is_number = across.dtype.kind in "iuf"
    places, levels = (across.to_numpy(float), None) if is_number else pd.factorize(across, sort=True)
    left.axhline(0, **GUIDE)
    left.plot(places, heights, "o", markersize=_marker_size(len(places)), alpha=0.6, markeredgewidth=0)
    bins = pd.Series(places).rank(pct=True).mul(min(10, 1 + len(places) // 15)).pipe(np.ceil) if is_number else places
    trend = pd.DataFrame({"x": places, "y": heights}).groupby(bins).mean()
    left.plot(trend["x"], trend["y"], "-" if is_number else "_", color="C3", markersize=14)
    if levels is not None:
        left.set_xlim(-0.5, len(levels) - 0.5)
        left.set_xticks(range(len(levels)), [titled(level, 14) for level in levels], rotation=90 * (len(levels) > 4))
    elif x is None and places.min() > 0 and places.max() > 50 * places.min():
        left.set_xscale("log")
    left.set(xlabel=plain(x or "fitted value"), ylabel=f"{kind.replace('p', 'P')} residual")
    _draw_qq(right, residuals, 0, 1)
    return figure


@suggests_keywords
def plot_tuning(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw the scores that chose a tuning constant, such as gamma's two H-scores. A dot marks each minimum.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> figure = bmx.plot_tuning(model.replace(family=bmx.GammaDivergence()).fit())
    """
    checked_fit(fit, "plot_tuning")
    if fit.tuning is None:
        raise ValueError("Nothing was tuned in this fit. GammaDivergence(gamma='auto') is one that is.")
    scores = fit.tuning.replace(-np.inf, np.nan).dropna(axis=1, how="all")
    figure, grid = panels(scores.shape[1], figsize=figsize)
    for axes, (name, values) in zip(grid, scores.items(), strict=True):
        axes.plot(values, ".-", color="C0")
        axes.plot(values.idxmin(), values.min(), "o", color="C3")
        axes.set(title=plain(name), xlabel=plain(scores.index.name), ylabel="score")
    return figure


def _marker_size(n_points: int) -> int:
    return 3 if n_points > 60 else 5
