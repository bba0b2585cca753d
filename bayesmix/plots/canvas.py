"""What the figures share."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


GUIDE = {"color": "0.6", "linestyle": "--", "linewidth": 1}  # the style of a line of reference
_PANELS_PER_ROW = 4
_N_LABELLED = 3  # points. More labels would overlap
_LABEL_WIDTH = 44  # characters
_CAPTION_DENSITY = 14  # characters to the inch
Size = tuple[float, float] | None


def panels(
    count: int, size: tuple[float, float] = (3.6, 3.0), figsize: Size = None, margin: float = 0, ax: Any = None
) -> tuple["Figure", list[Any]]:
    """A figure with this many panels of a given size, in rows of at most four. Or the user's axes, for one."""
    if ax is not None:
        if figsize is not None:
            raise ValueError("figsize is for a new figure, so it cannot go with ax.")
        if count > 1:
            raise ValueError(f"This figure has {count} panels, so it cannot go on one ax.")
        return ax.figure, [ax]
    n_rows = -(-count // _PANELS_PER_ROW)
    n_columns = -(-count // n_rows)
    figsize = figsize or (margin + size[0] * n_columns, size[1] * n_rows)
    figure, grid = _subplots(n_rows, n_columns, figsize=figsize)
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def one_panel(ax: Any, size: tuple[float, float], figsize: Size) -> tuple["Figure", Any]:
    """The user's axes, or those of a new figure."""
    figure, (ax,) = panels(1, size, figsize, ax=ax)
    return figure, ax


def table_of_panels(n_rows: int, widths: list[float], figsize: tuple[float, float]) -> tuple["Figure", Any]:
    """The panels of a column share their horizontal axis, and those of a row their vertical one."""
    figure, grid = _subplots(n_rows, len(widths), figsize=figsize, width_ratios=widths, sharex="col", sharey="row")
    for axes in grid.flat:
        axes.tick_params(labelbottom=True)
    return figure, grid


def _subplots(n_rows: int, n_columns: int, **options: Any) -> tuple["Figure", Any]:
    import matplotlib.pyplot as plt  # slow to import, and most programs never plot

    return plt.subplots(n_rows, n_columns, squeeze=False, layout="constrained", **options)


def caption(figure: "Figure", text: str) -> None:
    """Words beneath the figure."""
    figure.supxlabel(plain(textwrap.fill(text, int(_CAPTION_DENSITY * figure.get_figwidth()))), fontsize=9)


def row_labels(names: Iterable[object]) -> tuple[list[str], float, float]:
    """Wrapped labels for rows, the inches that they take across, and those that each row needs."""
    labels = [textwrap.fill(str(name), _LABEL_WIDTH) for name in names]
    lines = [label.splitlines() or [""] for label in labels]
    width = 0.3 + 0.075 * max(len(line) for own in lines for line in own)
    return list(map(plain, labels)), width, 0.14 + 0.15 * max(map(len, lines))


def titled(text: object, width: int = 30) -> str:
    return plain(textwrap.fill(str(text), width))


def label_points(axes: Any, labels: Any, x: Any, y: Any, interest: Any) -> None:
    """Name the few points of most interest. A line ties each name to its point, since extremes are often neighbours."""
    chosen = [position for position in np.argsort(-interest)[:_N_LABELLED] if np.isfinite(interest[position])]
    middle = np.mean(axes.get_xlim()), np.mean(axes.get_ylim())
    for is_high in (True, False):
        own = sorted((p for p in chosen if (y[p] > middle[1]) == is_high), key=lambda p: -y[p] if is_high else y[p])
        for order, position in enumerate(own):
            side = -1 if x[position] > middle[0] else 1
            axes.annotate(
                plain(str(labels[position])[:24]),
                (x[position], y[position]),
                xytext=(16 * side, (-10 if is_high else 10) * order),
                textcoords="offset points",
                fontsize=8,
                ha="right" if side < 0 else "left",
                va="center",
                arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "shrinkA": 1},
                in_layout=False,
            )


def plain(text: object) -> str:
    """The user's words, safe from Matplotlib's reading of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def starts_row(axes: Any) -> bool:
    return bool(axes.get_subplotspec().is_first_col())


def show_dates(axes: Any) -> None:
    """Label a horizontal axis of days since 1970, which is how Matplotlib counts too."""
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis_date()
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
