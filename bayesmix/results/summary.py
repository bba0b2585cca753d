"""A fit's printed form, laid out as lme4 users expect."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmix.core.naming import Spread
from bayesmix.numerics.correlation import correlations
from bayesmix.support.reports import Section, number


def variance_section(spreads: Mapping[str, Spread], sigma: float | None) -> Section:
    """The variances, with each effect's correlations with those above it."""
    rows = {}
    for factor, (table, pairs) in spreads.items():
        covariance = table.to_numpy()
        correlation = correlations(covariance)
        for later, name in enumerate(table.index):
            shown = " ".join(number(correlation[i, j], ".2f") or "-" for i, j in pairs if j == later)
            rows[factor, name] = (number(covariance[later, later]), number(np.sqrt(covariance[later, later])), shown)
    if sigma is not None:
        rows["Residual", ""] = number(sigma**2), number(sigma), ""
    if not rows:
        return "Random effects", pd.DataFrame()
    table = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=[None, None]), ["Variance", "Std.Dev.", "Corr"]
    )
    return "Random effects", table if table["Corr"].any() else table.drop(columns="Corr")


def estimate_section(heading: str, estimates: pd.Series, errors: pd.Series | None = None, ratio: str = "") -> Section:
    table = pd.DataFrame({"Estimate": estimates.map(number)})
    if errors is not None:
        table["Std. Error"] = errors.map(number)
        table[ratio] = (estimates / errors).map(lambda value: number(value, ".2f"))
    return heading, table
