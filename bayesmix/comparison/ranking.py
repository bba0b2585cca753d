"""Rank the models by one criterion."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesmix.core.solution import DEVIANCE
from bayesmix.criteria.criterion import Criterion, standard_error
from bayesmix.support.arrays import Floats, Integers

_TIE = 1e-6  # a difference that is only the optimiser's error
_COLUMNS = ["value", "df", "delta", "delta_se", "weight", "mc_se", "best", "rule_of_two", "method", "scale"]
_COLUMNS += ["flags", "stacking_weight"]


def rank(
    results: Mapping[str, Criterion | str], orders: Mapping[str, Integers], parameters: Mapping[str, frozenset[str]]
) -> pd.DataFrame:
    """A row a model. Text in place of a result says why there is none.

    Only the commonest scale is ranked. ``parameters`` has each model's parameter names, which show the nesting.
    """
    found = {name: result for name, result in results.items() if isinstance(result, Criterion)}
    reasons = {name: result for name, result in results.items() if isinstance(result, str)}
    counts = Counter(result.scale for result in found.values())
    scale = max(counts, key=lambda scale: (counts[scale], scale == DEVIANCE), default=None)
    for name, result in found.items():
        if result.scale != scale:
            reasons[name] = f"Left empty: its scale ({result.scale}) is not the column's ({scale}). "
            reasons[name] += "Use 'cv', or give all the models one family, with its constants fixed."
    broken = {name: result for name, result in found.items() if name not in reasons and result._is_broken}
    ranked = {name: result for name, result in found.items() if name not in reasons and name not in broken}
    table = (_rank(ranked, orders, parameters) if ranked else pd.DataFrame()).reindex(
        index=list(results), columns=_COLUMNS
    )
    table = table.astype({"method": object, "scale": object}) if broken else table
    for name, result in broken.items():  # shown, but not ranked
        table.loc[name, ["value", "df", "method", "scale"]] = result.value, result.df, result.method, result.scale
    if len(ranked) == 1 < len(results) - len(broken):  # a model that has no rival has not won
        table[["delta", "delta_se", "weight", "best", "rule_of_two", "stacking_weight"]] = np.nan
    flags = [reasons[name] if name in reasons else " ".join(found[name].flags) for name in results]
    return table.assign(best=table["best"].eq(True), rule_of_two=table["rule_of_two"].eq(True), flags=flags)


def _rank(
    results: Mapping[str, Criterion], orders: Mapping[str, Integers], parameters: Mapping[str, frozenset[str]]
) -> pd.DataFrame:
    values = pd.Series({name: result.value for name, result in results.items()})
    df = pd.Series({name: result.df for name, result in results.items()})
    delta = values - values.min()

    def simplest(names: pd.Index) -> str:
        # At a zero variance a larger model has the df of the smaller, so nesting decides first.
        smallest = [name for name in names if not any(parameters[other] < parameters[name] for other in names)]
        return min(
            smallest, key=lambda name: (round(df[name], 6) if df.notna().all() else len(parameters[name]), values[name])
        )

    best = simplest(values.index[delta <= _TIE])
    chosen = simplest(values.index[delta <= 2])
    terms = {
        name: r.pointwise.to_numpy()[orders.get(name, slice(None))]
        for name, r in results.items()
        if r.pointwise is not None
    }
    can_stack = len(terms) == len(results) and results[best].scale == DEVIANCE
    return pd.DataFrame(
        {
            "value": values,
            "df": df,
            "delta": delta,
            "delta_se": pd.Series(
                {n: standard_error(t - terms[best]) for n, t in terms.items() if best in terms}, dtype=float
            ),
            "weight": pd.Series(special.softmax(-delta.to_numpy() / 2), values.index),
            "mc_se": pd.Series({name: np.nan if r.mc_se is None else r.mc_se for name, r in results.items()}),
            "best": pd.Series(values.index == best, values.index),
            "rule_of_two": pd.Series(values.index == chosen, values.index),
            "method": pd.Series({name: result.method for name, result in results.items()}),
            "scale": pd.Series({name: result.scale for name, result in results.items()}),
            "stacking_weight": _stacking(np.array(list(terms.values()))) if can_stack else np.nan,
        },
        index=values.index,
    )


def _stacking(terms: Floats) -> Floats:
    """The mixture of the models that has the best pointwise score (Yao et al., 2018). ``terms`` has a row a model."""
    densities = np.exp((terms.min(axis=0) - terms) / 2)
    n_models = len(terms)

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixed = np.maximum(weights @ densities, 1e-100)
        # With their sum as a penalty, the weights sum to one at the optimum.
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed).mean(axis=1)

    settings = {"jac": True, "bounds": [(1e-12, None)] * n_models, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    weights = optimize.minimize(loss, np.full(n_models, 1 / n_models), method="L-BFGS-B", **settings).x
    return weights / weights.sum()
