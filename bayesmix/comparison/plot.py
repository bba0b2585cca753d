"""Draw a comparison."""

import textwrap
from typing import Any

import numpy as np

from bayesmix import arviz_adapter
from bayesmix.comparison.result import Comparison, label
from bayesmix.messages import suggests_keywords

_PANELS_PER_ROW = 4


@suggests_keywords
def plot_compare(result: Comparison, *, figsize: tuple[float, float] | None = None) -> Any:
    """Draw the criteria side by side with ArviZ: a panel a criterion, and a row a model.

    The dashed line is at the best value. A bar spans one standard error of the difference from the best, where
    the criterion has one. A cross marks a flagged value.

    Returns
    -------
    matplotlib.figure.Figure
    """
    import matplotlib.pyplot as plt

    if not isinstance(result, Comparison):
        raise TypeError(f"plot_compare takes what compare returns, not {type(result).__name__}.")
    table = result.table
    n_rows = -(-table.shape[1] // _PANELS_PER_ROW)
    n_columns = -(-table.shape[1] // n_rows)
    size = figsize or (2 + 2.4 * n_columns, n_rows * (1.4 + 0.45 * len(table)))
    figure, grid = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")
    rows, names = -np.arange(len(table)), [textwrap.fill(name, 32) for name in table.index]
    for position, (axes, criterion) in enumerate(zip(grid.flat, table.columns, strict=False)):
        details = result.details.loc[criterion]
        values, is_flagged = details["value"].to_numpy(), (details["flags"] != "").to_numpy()
        arviz_adapter.draw_comparison(axes, values, details["delta_se"].to_numpy())
        axes.plot(values[is_flagged], rows[is_flagged] + 0.25, "x", color="C3", markersize=5)
        axes.set_title(f"{label(criterion)}\nfor {result.predicts[criterion]}", fontsize=11)
        axes.set_yticks(rows, names if position % n_columns == 0 else [""] * len(rows), parse_math=False)
        axes.set(xlabel="", ylabel="", ylim=(rows[-1] - 0.6, 0.6))
        axes.tick_params(labelsize=9)
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.margins(x=0.1)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid.flat[table.shape[1] :]:
        axes.remove()
    legend = ["Deviance scale: smaller is better."]
    legend += ["Bars: s.e. of the difference from the best."] * bool(result.details["delta_se"].gt(0).any())
    legend += ["Crosses: flagged in the table."] * bool((result.details["flags"] != "").any())
    figure.supxlabel(textwrap.fill(" ".join(legend), int(14 * size[0])), fontsize=9)
    return figure
