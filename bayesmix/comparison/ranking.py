"""Rank the models by one criterion."""

import math
import statistics
from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import scipy
from scipy import special

from bayesmix.core.solution import DEVIANCE
from bayesmix.core.units import Units
from bayesmix.criteria.criterion import Criterion
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import NotAvailable, wherever

Key = TypeVar("Key")

SAME_VALUE = 1e-6  # a difference that is only the optimiser's error
_TWO = 2 + SAME_VALUE  # the AIC's price for one parameter, which is all the delta of a model with an idle one
_COLUMNS = ["value", "df", "delta", "delta_se", "weight", "mc_se", "best", "rule_of_two", "method", "scale"]
_COLUMNS += ["flags", "stacking_weight", "p_worse", "diag_diff", "tie"]
_VERDICTS = ["delta", "delta_se", "weight", "best", "rule_of_two", "stacking_weight", "p_worse", "tie"]
# Where the normal approximation behind p_worse is poor (Sivula et al., 2025), in ArviZ's words.
_FEW_UNITS = 100
_NEAR_EQUAL = 8  # which is 4 in the expected log-density
_OTHER_TERMS = (
    "Left empty: it scores other sets of entries than the others do, as when only some have a vector response."
)


class Standing(NamedTuple):
    """The results that compete, those that are only shown, and why the other models have none."""

    ranked: dict[str, Criterion]
    broken: dict[str, Criterion]
    reasons: dict[str, str]

    @classmethod
    def of(cls, results: Mapping[str, Criterion | NotAvailable]) -> "Standing":
        """Only the commonest scale is ranked."""
        found = {name: result for name, result in results.items() if isinstance(result, Criterion)}
        reasons = {name: str(result) for name, result in results.items() if name not in found}
        scales = [result.scale for result in found.values()]
        scale = max(scales, key=lambda scale: (scales.count(scale), scale == DEVIANCE), default=None)
        for name, result in found.items():
            if result.scale != scale:
                reasons[name] = f"Left empty: its scale ({result.scale}) is not the column's ({scale}). "
                reasons[name] += "Use 'cv', or give all the models one family, with its constants fixed."
        reasons |= dict.fromkeys(_with_other_terms({n: r for n, r in found.items() if n not in reasons}), _OTHER_TERMS)
        broken = {name: result for name, result in found.items() if name not in reasons and result._is_broken}
        return cls({n: r for n, r in found.items() if n not in reasons and n not in broken}, broken, reasons)

    @property
    def is_unopposed(self) -> bool:
        """A model that has no rival has not won."""
        return len(self.ranked) == 1 and bool(self.reasons)


class Scored(Protocol):
    @property
    def value(self) -> float: ...

    @property
    def df(self) -> float: ...


def choices(results: Mapping[Key, Scored], parameters: Mapping[Key, frozenset[str]]) -> tuple[Key, Key]:
    """The best model, and that of the rule of two. ``parameters`` has each one's names, which show the nesting."""
    least = min(result.value for result in results.values())
    has_df = not any(math.isnan(result.df) for result in results.values())

    def size(name: Key) -> tuple[float, float]:
        return round(results[name].df, 6) if has_df else len(parameters[name]), round(results[name].value, 6)

    def simplest(within: float) -> Key:
        names = [name for name, result in results.items() if result.value - least <= within]
        # At a zero variance a larger model has the df of the smaller, so nesting decides first.
        return min((n for n in names if not any(parameters[other] < parameters[n] for other in names)), key=size)

    return simplest(SAME_VALUE), simplest(_TWO)


def rank(
    results: Mapping[str, Criterion | NotAvailable],
    orders: Mapping[str, Integers],
    parameters: Mapping[str, frozenset[str]],
) -> pd.DataFrame:
    """A row a model."""
    standing = ranked, broken, reasons = Standing.of(results)
    table = (_rank(ranked, orders, parameters) if ranked else pd.DataFrame()).reindex(
        index=list(results), columns=_COLUMNS
    )
    table = table.astype({"method": object, "scale": object}) if broken else table
    for name, result in broken.items():  # shown, but not ranked
        table.loc[name, ["value", "df", "method", "scale"]] = result.value, result.df, result.method, result.scale
    if standing.is_unopposed:
        table[[*_VERDICTS, "diag_diff"]] = np.nan
    flags = [reasons[name] if name in reasons else " ".join((ranked | broken)[name].flags) for name in results]
    verdicts = {name: table[name].eq(True) for name in ("best", "rule_of_two", "tie")}
    return table.assign(**verdicts, flags=flags, diag_diff=table["diag_diff"].astype(object).fillna(""))


def aligned_terms(results: Mapping[str, Criterion], orders: Mapping[str, Integers]) -> dict[str, tuple[Floats, Units]]:
    """The terms of those that have any, in one order."""
    return {
        name: result._units.aligned(result.pointwise.to_numpy(), orders.get(name))
        for name, result in results.items()
        if result.pointwise is not None
    }


def _with_other_terms(results: Mapping[str, Criterion]) -> list[str]:
    sizes = {name: len(result.pointwise) for name, result in results.items() if result.pointwise is not None}
    return [name for name, size in sizes.items() if size != statistics.mode(sizes.values())]


def _rank(
    results: Mapping[str, Criterion], orders: Mapping[str, Integers], parameters: Mapping[str, frozenset[str]]
) -> pd.DataFrame:
    values = pd.Series({name: result.value for name, result in results.items()})
    df = pd.Series({name: result.df for name, result in results.items()})
    delta = values - values.min()
    best, chosen = choices(results, parameters)
    aligned = aligned_terms(results, orders)
    terms, units = aligned.get(best, (None, Units()))
    compared = {} if terms is None else aligned
    errors = pd.Series(
        {name: units.standard_error(own - terms) for name, (own, _) in compared.items()}, values.index, float
    )
    is_rival = values.index != best
    is_few = terms is not None and units.observations(terms)[1].sum() < _FEW_UNITS
    cautions = [
        ", ".join(wherever({f"N < {_FEW_UNITS}": is_few, "|elpd_diff| < 4": own < _NEAR_EQUAL})) for own in delta
    ]
    can_stack = len(aligned) == len(results) and results[best].scale == DEVIANCE
    return pd.DataFrame(
        {
            "value": values,
            "df": df,
            "delta": delta,
            "delta_se": errors,
            "weight": pd.Series(special.softmax(-delta.to_numpy() / 2), values.index),
            "mc_se": pd.Series({name: np.nan if r.mc_se is None else r.mc_se for name, r in results.items()}),
            "best": pd.Series(values.index == best, values.index),
            "rule_of_two": pd.Series(values.index == chosen, values.index),
            "method": pd.Series({name: result.method for name, result in results.items()}),
            "scale": pd.Series({name: result.scale for name, result in results.items()}),
            "stacking_weight": _stacking([own for own, _ in aligned.values()], units) if can_stack else np.nan,
            "p_worse": special.ndtr((delta / errors).where(delta > SAME_VALUE, 0)).where(is_rival & errors.notna()),
            "diag_diff": np.where(is_rival & errors.notna(), cautions, ""),
            "tie": is_rival & (delta <= np.fmax(_TWO, 2 * errors)),
        },
        index=values.index,
    )


def _stacking(pointwise: list[Floats], units: Units) -> Floats:
    """The mixture of the models that has the best pointwise score (Yao et al., 2018)."""
    copies = np.ones(len(pointwise[0])) if units.copies is None else units.copies
    terms = np.array(pointwise) / copies
    shares = copies / copies.sum()
    densities = np.exp((terms.min(axis=0) - terms) / 2)
    n_models = len(terms)

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixed = np.maximum(weights @ densities, 1e-100)
        # With their sum as a penalty, the weights sum to one at the optimum.
        return weights.sum() - np.log(mixed) @ shares, 1 - (densities / mixed) @ shares

    settings = {"jac": True, "bounds": [(1e-12, None)] * n_models, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    weights = scipy.optimize.minimize(loss, np.full(n_models, 1 / n_models), method="L-BFGS-B", **settings).x
    return weights / weights.sum()
