"""Profile and Wald intervals for every estimate of a fit."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.core.naming import Naming
from bayesmix.core.parameters import Parameter
from bayesmix.core.solution import Solution
from bayesmix.numerics.profile_limits import Profile
from bayesmix.results.wald import tails, wald_limits
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, listing, warn


def interval_table(
    solution: Solution, naming: Naming, level: float, wald: tuple[Floats, pd.DataFrame] | None
) -> pd.DataFrame:
    """A profile, unless there are the estimates' standard errors and the coefficients' limits for ``wald``."""
    names = naming.names
    estimate = naming.values(solution)
    known = naming.ranges()
    ranges = [known.get(name, Parameter(-np.inf, np.inf)) for name in names]
    limits = np.full((len(names), 2), np.nan)
    if wald is None:
        _fill_by_profile(limits, solution, naming, ranges, level)
    else:
        errors, coefficients = wald
        limits[:] = wald_limits(estimate, np.where(errors > 0, errors, np.nan), ranges, level).T
        limits[names.get_indexer(coefficients.index)] = coefficients[["lower", "upper"]]
        # At an edge, such as a variance of zero, there is no curvature to go by.
        limits[[own.edge_at(value) is not None for own, value in zip(ranges, estimate, strict=True)]] = np.nan
        with suppress(NotAvailable):
            _fill_by_profile(limits, solution, naming, ranges, level)
    if (is_missing := np.isnan(limits).any(axis=1)).any():
        warn(f"No {'wald' if wald else 'profile'} interval was found for {listing(names[is_missing])}. Use bootstrap.")
    warn_of_undefined(names[np.isnan(estimate)])
    return pd.DataFrame({"estimate": estimate, "lower": limits[:, 0], "upper": limits[:, 1]}, names)


def warn_of_undefined(names: pd.Index) -> None:
    if len(names):
        warn(f"{listing(names)} is NaN. A correlation has no value where one of its effects does not vary.")


def _fill_by_profile(limits: Floats, solution: Solution, naming: Naming, ranges: list[Parameter], level: float) -> None:
    """Find the limits that are still NaN."""
    if not np.isnan(limits).any():
        return
    drop = special.ndtri(tails(level)[1]) ** 2 / 2
    profile = Profile(solution.estimator.profile_space(solution), naming.values, drop)
    names = naming.names
    for position, end in np.argwhere(np.isnan(limits)).tolist():
        own = ranges[position]
        inside = profile.inside[position]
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
    is_first = correlation.startswith(f"corr({term}, ")
    is_second = correlation.endswith(f", {term} | {group}")
    return name.startswith("sd(") and correlation.endswith(f" | {group}") and (is_first or is_second)
