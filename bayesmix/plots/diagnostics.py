"""Figures that show what a fit made of its outliers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.messages import suggests_keywords
from bayesmix.plots.canvas import panels, plain, starts_row
from bayesmix.problem.leverage import leverage
from bayesmix.results.fit import Fit, parts_of, tables_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELLED = 3
_USUAL = 3  # the size of a standardised residual
Size = tuple[float, float] | None


@suggests_keywords
def plot_weights(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw the robustness weights of the rows, and of each factor's levels. The lowest are labelled."""
    tables_in(fit, "plot_weights")
    weights = {"Rows": fit.robustness_weights} | {f"Levels of {name}": w for name, w in fit.cluster_weights.items()}
    figure, grid = panels(len(weights), (4.5, 3.0), figsize)
    for axes, (title, values) in zip(grid, weights.items(), strict=True):
        positions = np.arange(len(values))
        axes.axhline(1, color="0.6", linestyle="--", linewidth=1)
        axes.plot(positions, values, "o", markersize=3 if len(values) > 60 else 5)
        _label(axes, values.index, positions, values.to_numpy(), np.where(values < 0.5, -values, -np.inf))
        axes.set(title=plain(title), xlabel="position", ylabel="weight", ylim=(-0.05, None))
        axes.locator_params(axis="x", integer=True)
    return figure


@suggests_keywords
def plot_leverage(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw each row's standardised residual against its covariates' robust distance (Rousseeuw and van Zomeren, 1990).

    Rows to the right of the upright line have outlying covariates. Those also outside the band are bad leverage points.
    A fit that they have pulled shows them inside it, so look at the plot of an `SEstimator` fit.
    """
    design, solution = parts_of(fit, "plot_leverage")
    distances, limit = leverage(solution.problem)
    if not distances.any():
        raise ValueError("This model has no continuous covariate, so no row has an outlying one.")
    residuals = solution.standardized_residuals
    if fit.sigma is None:  # the score over its SD, which is Pearson's residual
        slopes, bends = solution.problem.derivatives(solution.state, "e", "ee")
        residuals = slopes / np.sqrt(np.abs(bends) * solution.problem.rows.counts)
    figure, (axes,) = panels(1, (4.5, 3.5), figsize)
    axes.axhspan(-_USUAL, _USUAL, color="0.93")
    axes.axvline(limit, color="0.6", linestyle="--", linewidth=1)
    axes.plot(distances, residuals, "o", markersize=3 if len(distances) > 60 else 5)
    extremes = np.maximum(distances / limit, np.abs(residuals) / _USUAL)
    _label(axes, design.index, distances, residuals, np.where(extremes > 1, extremes, -np.inf))
    axes.set(xlabel="robust distance of the covariates", ylabel="standardised residual")
    return figure


@suggests_keywords
def plot_qq(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw the standardised residuals, and each random effect, against normal quantiles."""
    solution = tables_in(fit, "plot_qq").solution
    samples = {}
    if fit.sigma is not None:
        samples["Residuals / sigma"] = pd.Series(solution.standardized_residuals, fit.fitted.index)
    samples |= {f"{term} | {name}": effects[term] for name, effects in fit.random.items() for term in effects}
    if not samples:
        raise ValueError("This fit has neither a sigma nor random effects, so nothing in it should be normal.")
    figure, grid = panels(len(samples), figsize=figsize)
    for axes, (title, values) in zip(grid, samples.items(), strict=True):
        values = values.sort_values()
        quantiles = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        lower, upper = values.quantile([0.25, 0.75])
        centre, slope = (lower + upper) / 2, (upper - lower) / (2 * special.ndtri(0.75))
        axes.axline((0, centre), slope=slope, color="0.6", linestyle="--", linewidth=1)
        axes.plot(quantiles, values, "o", markersize=3 if len(values) > 60 else 5)
        distances = np.abs(values.to_numpy() - centre)
        _label(axes, values.index, quantiles, values.to_numpy(), np.where(distances > 3 * slope, distances, -np.inf))
        axes.set(title=plain(title), xlabel="normal quantile")
    return figure


@suggests_keywords
def plot_estimates(fits: Mapping[str, Fit] | Any, *, figsize: Size = None) -> "Figure":
    """Draw each fixed effect with two standard errors, and each SD, across fits: a panel a parameter.

    Parameters
    ----------
    fits
        Fits by name, or what `compare` returns.
    """
    fits = getattr(fits, "fits", fits)
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("plot_estimates takes a dict of fits by name, or what compare returns.")
    estimates: dict[str, dict[int, tuple[float, float]]] = {}
    for row, fit in enumerate(fits.values()):
        tables_in(fit, "plot_estimates")
        found = dict(zip(fit.fixed.index, zip(fit.fixed, 2 * fit.fixed_se, strict=True), strict=True))
        for group, covariance in fit.covariances.items():
            found |= {f"sd({term} | {group})": (np.sqrt(covariance.loc[term, term]), 0.0) for term in covariance}
        for name, pair in (found | ({} if fit.sigma is None else {"sigma": (fit.sigma, 0.0)})).items():
            estimates.setdefault(name, {})[-row] = pair
    figure, grid = panels(len(estimates), (2.4, 0.9 + 0.35 * len(fits)), figsize, margin=1.5)
    for axes, (name, by_row) in zip(grid, estimates.items(), strict=True):
        values, errors = np.transpose(list(by_row.values()))
        axes.errorbar(values, list(by_row), xerr=errors, fmt="o")
        axes.set_yticks(-np.arange(len(fits)), [plain(label) if starts_row(axes) else "" for label in fits])
        axes.set_title(plain(name), fontsize=10)
        axes.set_ylim(0.4 - len(fits), 0.6)
        axes.margins(x=0.15)
    return figure


@suggests_keywords
def plot_tuning(fit: Fit, *, figsize: Size = None) -> "Figure":
    """Draw the scores that chose a tuning constant, such as gamma's two H-scores. A dot marks each minimum."""
    tables_in(fit, "plot_tuning")
    if fit.tuning is None:
        raise ValueError("Nothing was tuned in this fit. GammaDivergence(gamma='auto') is one that is.")
    scores = fit.tuning.replace(-np.inf, np.nan).dropna(axis=1, how="all")
    figure, grid = panels(scores.shape[1], figsize=figsize)
    for axes, (name, values) in zip(grid, scores.items(), strict=True):
        axes.plot(values, ".-", color="C0")
        axes.plot(values.idxmin(), values.min(), "o", color="C3")
        axes.set(title=plain(name), xlabel=plain(scores.index.name), ylabel="score")
    return figure


def _label(axes: Any, labels: pd.Index, x: Any, y: Any, interest: Any) -> None:
    # Each label has its own height, since the extremes are often neighbours.
    for order, position in enumerate(np.argsort(-interest)[:_LABELLED]):
        if np.isfinite(interest[position]):
            point = x[position], y[position]
            axes.annotate(
                plain(labels[position]), point, xytext=(4, 2 + 7 * order), textcoords="offset points", fontsize=8
            )
