"""The functions that a formula may call. An argument means what it does in R and in formulaic."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayesmix.formula.groups import tidy
from bayesmix.support.arrays import Floats
from bayesmix.support.formulaic_adapter import TRANSFORMS, plain_values, stateful_transform
from bayesmix.support.messages import check_count, listing, warn


class UnknownLevels(ValueError):
    """A factor has values that are not among its levels."""


def check_levels(values: Any, levels: Any) -> None:
    """Raise for a value that is not a level."""
    found = pd.Series(values).dropna().unique()
    if new := set(found).difference(levels):
        raise UnknownLevels(listing(sorted(new, key=str)))


def _categorical(data: Any, *arguments: Any, **keywords: Any) -> Any:
    # Every number is a float by now, but level 2 should not be labelled 2.0.
    if isinstance(data, pd.Series) and data.dtype.kind == "f":
        data = data.map({value: tidy(value) for value in data.unique()})
    if keywords.get("levels") is not None:
        check_levels(data, keywords["levels"])
    return TRANSFORMS["C"](data, *arguments, **keywords)


@stateful_transform
def _factor(data: Any, *arguments: Any, _state: Any = None, **keywords: Any) -> Any:
    """R's second argument is the levels, which formulaic would take for the weights of a contrast."""
    if "has_levels" not in _state:
        is_list = len(arguments) == 1 and np.ndim(arguments[0]) == 1 and "levels" not in keywords
        _state["has_levels"] = is_list and set(pd.Series(data).dropna()) <= set(arguments[0])
    if _state["has_levels"]:
        return _categorical(data, levels=list(arguments[0]), **keywords)
    return _categorical(data, *arguments, **keywords)


def _label(level: Any) -> str:
    """R's levels are text, so 4 and "4" name the same one."""
    return str(tidy(level))


def _levels_of(data: Any, wanted: list[Any]) -> tuple[list[Any], list[Any]]:
    """All the levels, and the wanted ones as the data spell them."""
    levels = {_label(level): level for level in pd.Categorical(data).categories}
    if missing := [level for level in wanted if _label(level) not in levels]:
        raise ValueError(f"there is no level {listing(missing)}. The levels are {listing(levels)}.")
    return list(levels.values()), [levels[_label(level)] for level in wanted]


@stateful_transform
def _relevel(data: Any, ref: Any, _state: Any = None) -> Any:
    data = plain_values(data)
    if not _state:
        levels, (first,) = _levels_of(data, [ref])
        ordered = [first, *(level for level in levels if level != first)]
        _state["levels"] = list(map(tidy, ordered))
    return _categorical(data, levels=_state["levels"])


@stateful_transform
def _dummy(data: Any, levelsToKeep: Any = None, _state: Any = None) -> Any:
    """lme4's: a numeric column for each of these levels, by default for all but the first."""
    data = pd.Series(plain_values(data))
    if not _state:
        levels, kept = _levels_of(data, [] if levelsToKeep is None else np.ravel(levelsToKeep).tolist())
        _state.update(levels=levels, kept=kept or levels[1:])
    check_levels(data, _state["levels"])
    columns = {_label(level): np.where(data.isna(), np.nan, data == level) for level in _state["kept"]}
    return columns if len(columns) > 1 else columns.popitem()[1]


@stateful_transform
def _scale(data: Any, center: Any = True, scale: Any = True, ddof: float = 1, _state: Any = None) -> Floats:
    # formulaic's own would spread one missing value over all rows.
    values = np.asarray(data, float)
    if not _state:
        finite = np.ma.masked_invalid(values)
        centre = _setting("center", center, np.ma.filled(finite.mean(axis=0), np.nan), 0.0)
        squares = np.ma.filled(((finite - centre) ** 2).sum(axis=0), np.nan)
        spread = _setting("scale", scale, np.sqrt(squares / (finite.count(axis=0) - ddof)), 1.0)
        _state.update(centre=centre, spread=np.where(spread == 0, 1.0, spread))
    return (values - _state["centre"]) / _state["spread"]


def _setting(name: str, given: Any, estimate: Any, neutral: float) -> Any:
    """True asks for the estimate, False for none, and a number for itself."""
    numbers = np.asarray(given)
    if numbers.dtype.kind in "iuf" and np.isfinite(numbers).all():
        if numbers.size not in (1, np.size(estimate)):
            raise ValueError(f"{name}= takes True, False or one number for each column.")
        return numbers.astype(float)
    if given is not None and numbers.dtype.kind != "b":
        warn(f"{name}={given!r} in scale() is not True, False or a finite number. It counts as {bool(given)}.")
    return estimate if given else neutral


@stateful_transform
def _standardize(data: Any, center: Any = True, rescale: Any = True, _state: Any = None, **keywords: Any) -> Floats:
    return _scale(data, center, **{"scale": rescale} | keywords, _state=_state)


@stateful_transform
def _center(data: Any, _state: Any = None) -> Floats:
    return _scale(data, scale=False, _state=_state)


def _log(x: Any, base: Any = None, **keywords: Any) -> Any:
    """NumPy's second argument is where to write the result."""
    return np.log(x, **keywords) if base is None else np.log(x, **keywords) / np.log(base)


@stateful_transform
def _b_splines(x: Any, df: Any = None, knots: Any = None, *arguments: Any, _state: Any = None, **keywords: Any) -> Any:
    """R sorts the knots. formulaic does not, and then its columns are not a spline's."""
    return TRANSFORMS["bs"](x, df, None if knots is None else sorted(knots), *arguments, _state=_state, **keywords)


@stateful_transform
def _natural_splines(
    x: Any, df: int | None = None, knots: Any = None, intercept: bool = False, _state: Any = None
) -> Any:
    """Cubic B-splines, combined so that they have no curvature at the data's ends, and go on straight from there."""
    x = np.asarray(x, float)
    if not _state:
        seen = x[np.isfinite(x)]
        if knots is None:
            check_count("df", df := 1 + intercept if df is None else df, least=1 + intercept)
            knots = np.quantile(seen, np.linspace(0, 1, df + 1 - intercept)[1:-1])
        inner = np.sort(np.ravel(knots))
        ends = np.array([seen.min(), seen.max()])
        if (np.diff([ends[0], *inner, ends[1]]) <= 0).any():
            raise ValueError("the knots must be distinct, and inside the data's range. Lower df, or give knots=.")
        columns = np.eye(len(inner) + 4)[:, 0 if intercept else 1 :]
        spline = scipy.interpolate.BSpline(np.sort([*np.repeat(ends, 4), *inner]), columns, 3)
        free = np.linalg.qr(spline(ends, 2).T, "complete")[0][:, 2:]
        _state.update(knots=spline.t, coefficients=columns @ free)
    spline = scipy.interpolate.BSpline(_state["knots"], _state["coefficients"], 3)
    inside = np.clip(x, spline.t[0], spline.t[-1])
    return dict(enumerate((spline(inside) + (x - inside)[:, None] * spline(inside, 1)).T, 1))


FUNCTIONS = {
    # lag and hashed would depend on the order of the rows, or on chance.
    **{name: function for name, function in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "pi")},
    **{"C": _categorical, "factor": _factor, "log": _log, "bs": _b_splines, "ns": _natural_splines},
    **{"ordered": _factor, "relevel": _relevel, "dummy": _dummy, "c": lambda *values: list(values)},
    "exp10": lambda x: 10.0**x,  # formulaic's is the tenth power
    **{"scale": _scale, "standardize": _standardize, "center": _center},
    **{"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None},
}
