"""Draw a comparison."""

from typing import TYPE_CHECKING

import numpy as np

from bayesmix.comparison.result import Comparison
from bayesmix.criteria.criterion import label
from bayesmix.plots.canvas import Size, caption, panels, row_labels, starts_row
from bayesmix.support import arviz_adapter
from bayesmix.support.messages import check_choice, suggests_keywords, wherever

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINEAR = 10  # differences up to here matter, so the axis turns logarithmic only beyond
_BARS = "Bars: s.e. of the difference from the best."
_CROSSES = "Crosses: flagged in the table."


@suggests_keywords
def plot_compare(
    result: Comparison, *, sort: bool | str = False, differences: bool = False, figsize: Size = None
) -> "Figure":
    """Draw the criteria side by side with ArviZ: a panel a criterion, and a row a model.

    The dashed line is at the best value. A bar spans one standard error of the difference from the best, where
    the criterion has one. A cross marks a flagged value.

    Parameters
    ----------
    sort
        Whether to put the best model first: by the first criterion, or by the one that is named.
    differences
        Whether to draw the differences from the best. Beyond 10 that axis is logarithmic, so that a poor model does
        not hide the others.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> models = {"level": model, "slope": model.replace("Reaction ~ Days + (Days | Subject)")}
    >>> figure = bmx.plot_compare(bmx.compare(models), differences=True)
    """
    if not isinstance(result, Comparison):
        raise TypeError(f"plot_compare takes what compare returns, not {type(result).__name__}.")
    table = result.table.dropna(axis=1, how="all")
    if table.empty:
        raise ValueError("Every cell of the comparison is empty, so there is nothing to draw.")
    if sort:
        check_choice("criterion to sort by", by := table.columns[0] if sort is True else sort, table.columns)
        table = table.sort_values(by)
    rows = -np.arange(len(table))
    names, width, height = row_labels(table.index)
    figure, grid = panels(table.shape[1], (2.6, 1.4 + max(height, 0.4) * len(table)), figsize, margin=width)
    for axes, criterion in zip(grid, table.columns, strict=True):
        details = result.details.loc[criterion].loc[table.index]
        values = details["delta" if differences else "value"].to_numpy()
        is_flagged = (details["flags"] != "").to_numpy()
        arviz_adapter.draw_comparison(axes, values, details["delta_se"].to_numpy())
        axes.plot(values[is_flagged], rows[is_flagged] + 0.25, "x", color="C3", markersize=5)
        for row in rows[np.isnan(values)]:
            axes.text(
                0.5, row, "not comparable", transform=axes.get_yaxis_transform(), ha="center", va="center", color="0.5"
            )
        axes.set_title(f"{label(criterion)}\nfor {result.predicts[criterion]}", fontsize=11)
        axes.set_yticks(rows, names if starts_row(axes) else [""] * len(rows))
        axes.set(xlabel="", ylabel="", ylim=(rows[-1] - 0.6, 0.6))
        axes.tick_params(labelsize=9)
        if differences and np.nanmax(values, initial=0) > 3 * _LINEAR:
            axes.set_xscale("symlog", linthresh=_LINEAR, linscale=1.5)
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.locator_params(axis="x", nbins=4)
            axes.ticklabel_format(axis="x", useOffset=False)
        axes.margins(x=0.1)
    has_bars = result.details["delta_se"].gt(0).any()
    has_flags = (result.details["flags"] != "").any()
    legend = [
        "Differences from the best." if differences else "Smaller is better.",
        *wherever({_BARS: has_bars, _CROSSES: has_flags}),
    ]
    caption(figure, " ".join(legend))
    return figure
