"""Draw fitted curves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmix.formula.columns import is_dates
from bayesmix.numerics.differences import central_difference
from bayesmix.plots.canvas import Size, panels, plain, show_dates, titled
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.results.smooth_curve import smooth_curve
from bayesmix.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_smooth(
    fit: Fit, name: str | None = None, *, residuals: bool = True, ax: Any = None, figsize: Size = None, **options: Any
) -> "Figure":
    """Draw each smooth, or the named one, with its band and its partial residuals, on the scale of the link.

    Other keywords, such as ``band`` and ``level``, go to `smooth_curve`. Ticks mark the knots that a lasso kept.

    Examples
    --------
    >>> fit = bmx.Model("accel ~ s(times)", bmx.load_data("mcycle")).fit()
    >>> figure = bmx.plot_smooth(fit)
    """
    solution = checked_fit(fit, "plot_smooth")._solution
    smooths = fit._naming.smooths(solution, name or None)
    tables = [smooth_curve(fit, smooth.name, **options) for smooth in smooths]
    if ax is not None and len(smooths) > 1:
        raise ValueError("ax takes one smooth. Name it.")
    figure, grid = panels(len(smooths), (5.0, 3.4) if len(smooths) < 3 else (3.6, 3.0), figsize, ax=ax)
    link = solution.problem.family.link
    response = fit.model._source.subject.responses[0] if link == "identity" else f"{link} of the mean"
    working = _working_residuals(fit)
    first_of_term: dict[Any, Any] = {}
    for axes, smooth, table in zip(grid, smooths, tables, strict=True):
        if (first := first_of_term.setdefault(smooth.term, axes)) is not axes:  # the levels of one by=
            axes.sharex(first)
            axes.sharey(first)
        if residuals and smooth.observed is not None:
            is_own = ~np.isnan(smooth.observed)
            x = smooth.observed[is_own]
            heights = smooth_curve(fit, smooth.name)["estimate"]
            partial = np.interp(x, heights.index, heights) + working[is_own]
            axes.plot(x, partial, "o", color="0.55", markersize=3 if len(x) < 1000 else 1, markeredgewidth=0)
        axes.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, linewidth=0, zorder=3)
        axes.plot(table["estimate"], color="C0", zorder=4)
        if smooth.has_chosen_knots:
            knots = fit.knots[smooth.name]
            axes.plot(knots, np.full(len(knots), 0.02), "|", color="C3", transform=axes.get_xaxis_transform())
        column = fit.model.data.get(table.index.name)
        if column is not None and is_dates(column):
            show_dates(axes)
        axes.set(
            title=titled(f"{smooth.name}, {fit.smooths.loc[smooth.name, 'df']:.1f} df"),
            xlabel=plain(table.index.name),
            ylabel=plain(response),
        )
    return figure


def _working_residuals(fit: Fit) -> Floats:
    """The residuals on the scale of the link."""
    predictor, rows, parameters = fit._solution.row_fit
    kernel = fit._solution.problem.kernel
    slopes = central_difference(
        lambda shift: kernel.expectation(predictor + shift, rows, parameters), 1e-6 * (1 + np.abs(predictor))
    )
    return fit.residuals.to_numpy() / slopes
