"""Draw fitted curves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmix.formula.columns import is_dates
from bayesmix.plots.canvas import Size, one_panel, panels, plain, show_dates, titled
from bayesmix.results.fit import Fit, parts_of
from bayesmix.results.smooth_curve import find_curve, lone_curves, smooth_curve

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
    design, solution = parts_of(fit, "plot_smooth")
    names: list[Any] = [name] if name else lone_curves(design) or [None]
    tables = [smooth_curve(fit, own, **options) for own in names]
    if ax is not None and len(names) > 1:
        raise ValueError("ax takes one smooth. Name it.")
    if ax is None:
        figure, grid = panels(len(names), (5.0, 3.4) if len(names) < 3 else (3.6, 3.0), figsize)
    else:
        figure, grid = one_panel(ax, (0, 0), figsize)[0], [ax]
    problem, state = solution.problem, solution.state
    up, down = (problem.kernel.expectation(state.predictor + s, problem.rows, state.parameters) for s in (1e-6, -1e-6))
    working = fit.residuals.to_numpy() / (1 if problem.family.is_location else (up - down) / 2e-6)
    first_of_term: dict[Any, Any] = {}
    for axes, own, table in zip(grid, names, tables, strict=True):
        factor, curve = find_curve(design, own)
        if (first := first_of_term.setdefault(curve.spline.term, axes)) is not axes:  # the levels of one by=
            axes.sharex(first)
            axes.sharey(first)
        if residuals and curve.multipliers is None:
            x = curve.x[curve.is_own]
            heights = smooth_curve(fit, own)["estimate"]
            partial = np.interp(x, heights.index, heights) + working[curve.is_own]
            axes.plot(x, partial, "o", color="0.55", markersize=3 if len(x) < 1000 else 1, markeredgewidth=0)
        axes.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, linewidth=0, zorder=3)
        axes.plot(table["estimate"], color="C0", zorder=4)
        if factor in solution.kept_knots:
            knots = fit.knots[curve.name]
            axes.plot(knots, np.full(len(knots), 0.02), "|", color="C3", transform=axes.get_xaxis_transform())
        column = fit.model.data.get(table.index.name)
        if column is not None and is_dates(column):
            show_dates(axes)
        response = design.response.name if problem.family.link == "identity" else f"{problem.family.link} of the mean"
        axes.set(
            title=titled(f"{curve.name}, {fit.smooths.loc[curve.name, 'df']:.1f} df"),
            xlabel=plain(table.index.name),
            ylabel=plain(response),
        )
    return figure
