"""Draw a study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmix.criteria.criterion import label
from bayesmix.plots.canvas import GUIDE, Size, caption, plain, row_labels, table_of_panels
from bayesmix.studies.result import Study
from bayesmix.support.messages import suggests_keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CELL = 0.5  # inches across, for each model
_DARK = 0.6  # a share, beyond which its cell needs white text


@suggests_keywords
def plot_study(found: Study, *, figsize: Size = None) -> "Figure":
    """Draw, for each criterion and truth, how often each model is chosen, the true model's bias, and the regret.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> models = {"level": model, "slope": model.replace("Reaction ~ Days + (Days | Subject)")}
    >>> figure = bmx.plot_study(bmx.study(models, n=50, random_seed=1))
    """
    if not isinstance(found, Study):
        raise TypeError(f"plot_study takes what study returns, not {type(found).__name__}.")
    chosen = found.chosen
    short = found._short_names
    criteria, truths = (chosen.index.unique(level) for level in ("criterion", "truth"))
    keys = {name: f"{number} {name}" for name, number in short.items() if number != name}
    names, margin, height = row_labels(keys.get(truth, truth) if found.is_fitted else truth for truth in truths)
    widths = [max(_CELL * len(short), 2.2), 1.8, 1.8]
    size = margin + sum(widths) + 0.8, 0.7 + len(criteria) * (1.2 + max(height, 0.35) * len(truths))
    figure, grid = table_of_panels(len(criteria), widths, figsize or size)
    bias = found._of_true_model(found.bias), found._of_true_model(found.bias_se)
    for criterion, (of_shares, of_bias, of_regret) in zip(criteria, grid, strict=True):
        _draw_shares(of_shares, chosen.loc[criterion].rename(columns=short))
        of_shares.set_title(f"{plain(label(criterion))}: percent chosen", fontsize=10)
        of_shares.set_yticks(range(len(truths)), names, fontsize=9)
        of_shares.set_ylabel("truth")
        _draw_estimates(of_bias, "bias", *(own.loc[criterion] for own in bias))
        _draw_estimates(of_regret, "regret", found.regret.loc[criterion], found.regret_se.loc[criterion])
    unnamed = [key for name, key in keys.items() if not (found.is_fitted and name in truths)]
    legend = f"The bias is the {'true' if found.is_fitted else 'best'} model's. Bars: two Monte Carlo standard errors."
    caption(figure, " ".join([*(f"{key}." for key in unnamed), legend]))
    return figure


def _draw_shares(axes: Any, shares: pd.DataFrame) -> None:
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares.to_numpy()):
        text = "" if np.isnan(share) else f"{100 * share:.0f}"
        axes.text(column, row, text, ha="center", va="center", fontsize=9, color="white" if share > _DARK else "0.1")
    is_long = max(map(len, shares.columns)) > 6
    style = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
    axes.set_xticks(range(shares.shape[1]), map(plain, shares.columns), fontsize=9, **style)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _draw_estimates(axes: Any, title: str, values: pd.Series, errors: pd.Series) -> None:
    axes.axvline(0, **GUIDE)
    axes.errorbar(values.to_numpy(), np.arange(len(values)), xerr=2 * errors.to_numpy(), fmt="o", markersize=4)
    axes.set_title(title, fontsize=10)
    axes.tick_params(left=False, labelleft=False, labelsize=9)
    axes.spines[["top", "right", "left"]].set_visible(False)
