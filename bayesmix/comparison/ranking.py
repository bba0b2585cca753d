"""Rank the models by one criterion."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arrays import Integers
from bayesmix.criteria.criterion import Criterion, standard_error
from bayesmix.solutions.solution import DEVIANCE

_TIE = 1e-6
_COLUMNS = ["value", "df", "delta", "delta_se", "weight", "mc_se", "best", "rule_of_two", "method", "scale"]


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
    ranked = {name: result for name, result in found.items() if name not in reasons}
    table = (_rank(ranked, orders, parameters) if ranked else pd.DataFrame()).reindex(
        index=list(results), columns=_COLUMNS
    )
    if len(ranked) == 1 < len(results):  # a model that has no rival has not won
        table[["delta", "delta_se", "weight", "best", "rule_of_two"]] = np.nan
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

    best, chosen = simplest(values.index[delta <= _TIE]), simplest(values.index[delta <= 2])
    terms = {
        name: r.pointwise.to_numpy()[orders.get(name, slice(None))]
        for name, r in results.items()
        if r.pointwise is not None
    }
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
        },
        index=values.index,
    )
