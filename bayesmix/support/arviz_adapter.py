"""Every difference between ArviZ 0.x and 1.x, and every use of what ArviZ does not document."""

import dataclasses
import functools
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.support.arrays import Floats
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.labels import SAMPLE_DIMS, Arrangement, in_sample_order, n_draws_of

ArvizGroups = dict[str, xr.Dataset]  # a posterior's groups, by name
IS_LEGACY = metadata.version("arviz").startswith("0.")


def _arviz() -> Any:
    """Importing it takes longer than importing PyMC, and a fit does not need it."""
    import arviz

    return arviz


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's own object for these groups."""
    return _arviz().InferenceData(**groups) if IS_LEGACY else xr.DataTree.from_dict(groups)


def is_container(item: Any) -> bool:
    return isinstance(item, xr.DataTree) or (IS_LEGACY and isinstance(item, _arviz().InferenceData))


def groups_of(posterior: Any) -> ArvizGroups:
    """Those of an ArviZ object, with their draws, and their rows, in one order. Anything else has none."""
    if not is_container(posterior):
        return {}
    if isinstance(posterior, xr.DataTree):
        groups = {name: child.to_dataset() for name, child in posterior.children.items()}
    else:
        groups = {name: posterior[name] for name in posterior.groups()}
    rows = Arrangement.of(groups.get("observed_data", xr.Dataset()))
    return {
        name: in_sample_order(rows.arrange(group) if name.startswith("log_likelihood") else group)
        for name, group in groups.items()
    }


def rounded_tail(length: float) -> int:
    """As the installed ArviZ rounds the length of a Pareto tail, so that plain LOO is the same as `arviz.loo`."""
    return int(np.ceil(length) if IS_LEGACY else np.floor(length))


def relative_efficiency(draws: xr.Dataset | None) -> float:
    """The mean effective sample size over the number of draws, as in `arviz.loo`, among the variables that have one."""
    if draws is None or draws.sizes.get("chain", 1) == 1:
        return 1.0
    with ignoring_warnings():
        found = _arviz().ess(_anonymous(draws), method="mean")
    sizes = np.concatenate([np.ravel(found[name]) for name in found.data_vars])
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean()) / n_draws_of(draws) if len(sizes) else 1.0


def _anonymous(draws: xr.Dataset) -> xr.Dataset:
    """Without the user's names, which may be those of dimensions that ArviZ makes along the way."""
    arrays = [draws[name].transpose(*SAMPLE_DIMS, ...).to_numpy() for name in draws.data_vars]
    flat = [array.reshape(*array.shape[:2], -1) for array in arrays]
    return xr.Dataset({f"v{i}": ((*SAMPLE_DIMS, f"d{i}"), array) for i, array in enumerate(flat)})


def rhats(draws: xr.Dataset) -> pd.Series:
    """Each variable's worst R-hat. There are none if the chains or the draws are too few to tell."""
    if draws.sizes["chain"] < 2 or draws.sizes["draw"] < 4:
        return pd.Series(dtype=float)
    with ignoring_warnings():  # a constant has no R-hat
        found = _arviz().rhat(_anonymous(draws))
        return pd.Series([float(found[name].max()) for name in found.data_vars], list(draws.data_vars), float)


def elpd_data(
    kind: str,
    elpd: Floats,
    se: float,
    df: float,
    n_draws: int | None,
    warning: bool,
    psis: tuple[pd.Series, float] | None,
) -> Any:
    """A criterion in the form that `arviz.compare` takes: pointwise, and on the log scale.

    ``psis`` has each point's Pareto k, and the largest that is reliable.
    """
    pointwise = xr.DataArray(elpd, dims="row")
    shared = {"se": se, "n_samples": n_draws, "n_data_points": len(elpd), "warning": warning}
    diagnostics = {"pareto_k": psis and _by_label(psis[0]), "good_k": psis and psis[1]}
    if IS_LEGACY:
        kind = {"logo": "loo", "lfo": "loo", "mwaic": "waic"}.get(kind, kind)
        if kind not in ("waic", "loo"):
            raise NotImplementedError(
                f"ArviZ {_arviz().__version__} compares only WAIC and LOO. Use bayesmix.compare and its "
                "to_arviz, or ArviZ 1, which needs Python 3.12."
            )
        entries = {f"elpd_{kind}": elpd.sum(), "se": se, f"p_{kind}": df, **shared, f"{kind}_i": pointwise}
        entries |= (
            {"pareto_k": diagnostics["pareto_k"], "scale": "log", "good_k": psis[1]} if psis else {"scale": "log"}
        )
        return _arviz().ELPDData(data=list(entries.values()), index=list(entries))
    from arviz_stats.utils import ELPDData

    entries = {"elpd": float(elpd.sum()), "p": df, "scale": "log", "elpd_i": pointwise, **shared, **diagnostics}
    if "kind" in {field.name for field in dataclasses.fields(ELPDData)}:
        return ELPDData(kind=kind, **entries)
    return _elpd_class(kind)(**entries)


def comparison_frame(frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    """From the columns that ArviZ 1 gives a comparison, to those of the installed one."""
    if not IS_LEGACY:
        return frame
    kind = "waic" if kind in ("waic", "mwaic") else "loo"
    frame = frame.assign(elpd_diff=frame["elpd_diff"].abs(), scale="log").drop(columns=["p_worse", "diag_diff"])
    return frame.rename(columns={"elpd": f"elpd_{kind}", "p": f"p_{kind}"})


def _by_label(values: pd.Series) -> xr.DataArray:
    """For ArviZ's plots. The terms have no labels, lest it pair two models' rows by them."""
    is_plain = values.index.is_unique and values.index.nlevels == 1
    return xr.DataArray(values.to_numpy(), {"row": values.index.to_numpy()} if is_plain else None, "row")


@functools.cache
def _elpd_class(kind: str) -> Any:
    """ArviZ 1.3 has a class for each kind. Pickle cannot find ours by name, so it is told how to make one."""
    from arviz_stats.utils import ELPDData

    return type("ELPDData", (ELPDData,), {"_kind": kind, "__reduce__": lambda self: (_blank_elpd, (kind,), vars(self))})


def _blank_elpd(kind: str) -> Any:
    return object.__new__(_elpd_class(kind))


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
    _arviz().plot_compare(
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
