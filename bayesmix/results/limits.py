"""Profile and Wald intervals for every estimate of a fit."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.messages import NotAvailable, check_choice, listing, warn
from bayesmix.optimize.profile import Profile
from bayesmix.results.intervals import t_table, tails, wald_limits
from bayesmix.results.tables import Tables


def coefficient_table(tables: Tables, level: float) -> pd.DataFrame:
    return t_table(tables.fixed(), np.sqrt(tables.fixed_covariance().diagonal()), tables.fixed_df(), level)


def interval_table(tables: Tables, level: float, method: str) -> pd.DataFrame:
    check_choice("method", method, ("profile", "wald"))
    (names, values_of), known = tables.all_estimates(), tables.ranges()
    estimate, ranges = values_of(tables.solution), [known.get(name, (-np.inf, np.inf)) for name in names]
    limits = np.full((len(names), 2), np.nan)
    if method == "profile":
        _fill_by_profile(limits, tables, ranges, level)
    else:
        limits[:] = wald_limits(estimate, tables.standard_errors(), ranges, level).T
        coefficients = coefficient_table(tables, level)
        limits[names.get_indexer(coefficients.index)] = coefficients[["lower", "upper"]]
        # At an edge, such as a variance of zero, there is no curvature to go by.
        limits[np.isclose(np.abs(estimate), 1, rtol=0, atol=1e-8) & names.str.startswith("corr")] = np.nan
        with suppress(NotAvailable):
            _fill_by_profile(limits, tables, ranges, level)
    if (is_missing := np.isnan(limits).any(axis=1)).any():
        warn(f"No {method} interval was found for {listing(names[is_missing])}. Use bootstrap.")
    return pd.DataFrame({"estimate": estimate, "lower": limits[:, 0], "upper": limits[:, 1]}, names)


def _fill_by_profile(limits: Floats, tables: Tables, ranges: list[tuple[float, float]], level: float) -> None:
    """Find the limits that are still NaN."""
    if not np.isnan(limits).any():
        return
    profile, names = Profile(tables.chart(), special.ndtri(tails(level)[1]) ** 2 / 2), tables.all_estimates()[0]
    for position, end in np.argwhere(np.isnan(limits)).tolist():
        edge = ranges[position][end]
        # Where an effect need not vary, its correlations can be anything. The SDs come before them.
        sds = [row for row in range(position) if _is_sd_of(names[row], names[position])]
        scale = 1.0 if np.isfinite(ranges[position]).all() else abs(profile.inside[position])
        is_edge = (limits[sds, 0] == 0).any() or abs(profile.best[position] - edge) < 1e-6 * scale
        limit = edge if is_edge else profile.limit(position, 2 * end - 1)
        limits[position, end] = edge if abs(limit - edge) < 1e-4 * scale else np.clip(limit, *ranges[position])


def _is_sd_of(name: str, correlation: str) -> bool:
    term, _, group = name.removeprefix("sd(").rpartition(" | ")
    is_first, is_second = correlation.startswith(f"corr({term}, "), correlation.endswith(f", {term} | {group}")
    return name.startswith("sd(") and correlation.endswith(f" | {group}") and (is_first or is_second)
