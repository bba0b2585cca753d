"""Rank the models by one criterion."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arrays import Integers
from bayesmix.criteria.criterion import Criterion, standard_error

_TIE = 1e-6


def rank(
    results: Mapping[str, Criterion], orders: Mapping[str, Integers], parameters: Mapping[str, frozenset[str]]
) -> pd.DataFrame:
    """A row a model. ``parameters`` has the names of each model's parameters, which show what is nested in what."""
    values = pd.Series({name: result.value for name, result in results.items()})
    df = pd.Series({name: result.df for name, result in results.items()})
    delta = values - values.min()

    def simplest(names: pd.Index) -> str:
        # At a zero variance a larger model has the df of the smaller, so nesting decides first.
        smallest = [name for name in names if not any(parameters[other] < parameters[name] for other in names)]
        return min(smallest, key=lambda name: (round(df[name], 6), values[name]))

    best, chosen = simplest(values.index[delta <= _TIE]), simplest(values.index[delta <= 2])
    terms = {name: r.pointwise.to_numpy()[orders[name]] for name, r in results.items() if r.pointwise is not None}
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
            "flags": pd.Series({name: " ".join(result.flags) for name, result in results.items()}),
        },
        index=values.index,
    )
