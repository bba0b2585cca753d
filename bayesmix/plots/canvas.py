"""What the figures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PANELS_PER_ROW = 4


def panels(
    count: int, size: tuple[float, float] = (3.6, 3.0), figsize: tuple[float, float] | None = None, margin: float = 0
) -> tuple["Figure", list[Any]]:
    """A figure with this many panels of a given size, in rows of at most four."""
    import matplotlib.pyplot as plt  # slow to import, and most programs never plot

    n_rows = -(-count // _PANELS_PER_ROW)
    n_columns = -(-count // n_rows)
    figsize = figsize or (margin + size[0] * n_columns, size[1] * n_rows)
    figure, grid = plt.subplots(n_rows, n_columns, figsize=figsize, squeeze=False, layout="constrained")
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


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
