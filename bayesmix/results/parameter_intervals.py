"""Profile and Wald intervals for every estimate of a fit."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.core.parameters import Parameter
from bayesmix.numerics.profile_limits import Profile
from bayesmix.results.wald import t_table, tails, wald_limits
from bayesmix.sources.by_factor.naming import Tables
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, check_choice, listing, warn


def coefficient_table(tables: Tables, level: float) -> pd.DataFrame:
    return t_table(tables.fixed(), np.sqrt(tables.fixed_covariance().diagonal()), tables.fixed_df(), level)


def interval_table(tables: Tables, level: float, method: str) -> pd.DataFrame:
    check_choice("method", method, ("profile", "wald"))
    (names, values_of), known = tables.all_estimates(), tables.ranges()
    estimate, ranges = values_of(tables.solution), [known.get(name, Parameter(-np.inf, np.inf)) for name in names]
    limits = np.full((len(names), 2), np.nan)
    if method == "profile":
        _fill_by_profile(limits, tables, ranges, level)
    else:
        limits[:] = wald_limits(estimate, tables.standard_errors(), ranges, level).T
        coefficients = coefficient_table(tables, level)
        limits[names.get_indexer(coefficients.index)] = coefficients[["lower", "upper"]]
        # At an edge, such as a variance of zero, there is no curvature to go by.
        limits[[own.edge_at(value) is not None for own, value in zip(ranges, estimate, strict=True)]] = np.nan
        with suppress(NotAvailable):
            _fill_by_profile(limits, tables, ranges, level)
    if (is_missing := np.isnan(limits).any(axis=1)).any():
        warn(f"No {method} interval was found for {listing(names[is_missing])}. Use bootstrap.")
    return pd.DataFrame({"estimate": estimate, "lower": limits[:, 0], "upper": limits[:, 1]}, names)


def _fill_by_profile(limits: Floats, tables: Tables, ranges: list[Parameter], level: float) -> None:
    """Find the limits that are still NaN."""
    if not np.isnan(limits).any():
        return
    profile, names = Profile(tables.chart(), special.ndtri(tails(level)[1]) ** 2 / 2), tables.all_estimates()[0]
    for position, end in np.argwhere(np.isnan(limits)).tolist():
        own, inside = ranges[position], profile.inside[position]
        edge = (own.lower, own.upper)[end]
        # Where an effect need not vary, its correlations can be anything. The SDs come before them.
        sds = [row for row in range(position) if _is_sd_of(names[row], names[position])]
        is_known = (limits[sds, 0] == 0).any() or _snapped(profile.best[position], own, inside) == edge
        limits[position, end] = edge if is_known else _snapped(profile.limit(position, 2 * end - 1), own, inside)


def _snapped(value: float, limits: Parameter, inside: float) -> float:
    """The value, or the end of its range if it is as good as there."""
    if (edge := limits.edge_at(value)) is not None:
        return edge
    return limits.lower if value < limits.lower + 1e-4 * abs(inside) else value


def _is_sd_of(name: str, correlation: str) -> bool:
    term, _, group = name.removeprefix("sd(").rpartition(" | ")
    is_first, is_second = correlation.startswith(f"corr({term}, "), correlation.endswith(f", {term} | {group}")
    return name.startswith("sd(") and correlation.endswith(f" | {group}") and (is_first or is_second)
