"""Every difference between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats

ArvizGroups = dict[str, xr.Dataset]  # a posterior's groups, by name
IS_LEGACY = az.__version__.startswith("0.")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's own object for these groups."""
    return az.InferenceData(**groups) if IS_LEGACY else xr.DataTree.from_dict(groups)


def groups_of(posterior: Any) -> ArvizGroups | None:
    """The groups of an ArviZ object, or None if it is not one."""
    if isinstance(posterior, xr.DataTree):
        return {name: child.to_dataset() for name, child in posterior.children.items()}
    if IS_LEGACY and isinstance(posterior, az.InferenceData):
        return {name: posterior[name] for name in posterior.groups()}
    return None


class Psis(NamedTuple):
    """Each point's leave-one-out log-density and Pareto k, and the largest k that is reliable."""

    elpd: Floats
    pareto_k: Floats
    good_k: float


def psis_loo(draws: xr.Dataset | None, log_likelihood: xr.DataArray) -> Psis:
    """Pareto-smoothed importance sampling. The posterior's draws give the relative efficiency."""
    groups = {"log_likelihood": log_likelihood.to_dataset(name="y")} | ({} if draws is None else {"posterior": draws})
    options: dict[str, Any] = {"scale": "log"} if IS_LEGACY else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # high k values become flags on the result
        result = az.loo(container(groups), pointwise=True, reff=1.0 if draws is None else None, **options)
    elpd = result.loo_i if IS_LEGACY else result.elpd_i
    return Psis(np.ravel(elpd), np.ravel(result.pareto_k), float(result.good_k))


def largest_rhat(draws: xr.Dataset) -> float:
    """The worst R-hat, or NaN if there are too few chains or draws to tell."""
    if draws.sizes["chain"] < 2 or draws.sizes["draw"] < 4:
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a constant has no R-hat
        found = az.rhat(draws)
        return float(np.nanmax([np.nan, *(found[name].max() for name in found.data_vars)]))


def elpd_data(
    kind: str, elpd: Floats, se: float, df: float, n_draws: int | None, warning: bool, psis: Psis | None
) -> Any:
    """A criterion in the form that `arviz.compare` takes: pointwise, and on the log scale."""
    pointwise = xr.DataArray(elpd, dims="row")
    shared = {"se": se, "n_samples": n_draws, "n_data_points": len(elpd), "warning": warning}
    diagnostics = {"pareto_k": psis and xr.DataArray(psis.pareto_k, dims="row"), "good_k": psis and psis.good_k}
    if IS_LEGACY:
        kind = {"logo": "loo", "mwaic": "waic"}.get(kind, kind)
        if kind not in ("waic", "loo"):
            raise NotImplementedError(
                f"ArviZ {az.__version__} compares only WAIC and LOO. Use bayesmix.compare and "
                "bayesmix.plot_compare, or ArviZ 1, which needs Python 3.12."
            )
        entries = {f"elpd_{kind}": elpd.sum(), "se": se, f"p_{kind}": df, **shared, f"{kind}_i": pointwise}
        entries |= (
            {"pareto_k": diagnostics["pareto_k"], "scale": "log", "good_k": psis.good_k} if psis else {"scale": "log"}
        )
        return az.ELPDData(data=list(entries.values()), index=list(entries))
    from arviz_stats.utils import ELPDData

    entries = {"elpd": float(elpd.sum()), "p": df, "scale": "log", "elpd_i": pointwise, **shared, **diagnostics}
    if "kind" in {field.name for field in dataclasses.fields(ELPDData)}:
        return ELPDData(kind=kind, **entries)
    return type("ELPDData", (ELPDData,), {"_kind": kind})(**entries)


def draw_comparison(axes: Any, values: Floats, errors: Floats) -> None:
    """Draw one criterion's values with ArviZ: a row a model, from the top, and a line at the smallest."""
    rows = -np.arange(len(values), dtype=float)
    shown = np.isfinite(values)
    if IS_LEGACY and shown.sum() > 1:
        table = pd.DataFrame({"elpd_loo": values, "se": np.nan_to_num(errors), "rank": 0, "scale": "deviance"})
        _draw_legacy(axes, table)
        return
    if IS_LEGACY:
        axes.plot(values, rows, "o", color="C0")
        return
    from arviz_plots.backend import matplotlib as backend

    backend.vline(np.nanmin(values), axes, color="0.6", linestyle="--", width=1)
    for row, value, error in zip(rows[shown], values[shown], errors[shown], strict=True):
        if error > 0:
            backend.line([value - error, value + error], [row, row], axes, color="C0")
    backend.scatter(values[shown], rows[shown], axes, color="C0")


def _draw_legacy(axes: Any, table: pd.DataFrame) -> None:
    style = {"color_ic": "C0", "marker_fc": "C0", "color_ls_min_ic": "0.6"}
    az.plot_compare(
        table,
        ax=axes,
        order_by_rank=False,
        plot_ic_diff=False,
        legend=False,
        title=False,
        plot_kwargs=style,
        show=False,
    )
    # ArviZ spreads the rows over (-1, 0), and marks the first as the best.
    stretch = len(table) - 1
    for line in axes.lines[:-1]:
        line.set_ydata(np.asarray(line.get_ydata(), float) * stretch)
    for bars in axes.collections:
        bars.set_segments([segment * [1, stretch] for segment in bars.get_segments() if len(segment)])
    axes.lines[-1].set_xdata([table["elpd_loo"].min()] * 2)
