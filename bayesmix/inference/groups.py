"""The groups that a user names: a grouping factor, or any column."""

from collections.abc import Sequence

import pandas as pd

from bayesmix.core.groups import Groups
from bayesmix.core.observations import independent_groups
from bayesmix.core.source import Source
from bayesmix.formula.groups import column_levels
from bayesmix.support.messages import unknown

CHOOSE = "Choose the groups with group=."


def named_groups(source: Source, name: str, factors: Sequence[Groups]) -> Groups:
    """One of these factors, or else a column of the model's data."""
    if not isinstance(name, str):
        raise TypeError(
            f"group must be the name of a column, not {type(name).__name__}. For a graph, pass data= to from_pymc."
        )
    for factor in factors:
        if factor.name == name:
            return factor
    if name not in source.data.columns and factors:
        raise ValueError(unknown("column", name, [*(factor.name for factor in factors), *source.data.columns]))
    return Groups(name, column_levels(source.data, source.subject.used, name)[0])


def group_labels(source: Source, groups: Groups) -> pd.Index:
    if any(factor.name == groups.name for factor in source.subject.observations.row_groups):
        return source.levels(groups.name)
    return column_levels(source.data, source.subject.used, groups.name)[1].named(groups.name)


def clusters_to_resample(source: Source, name: str | None, factors: Sequence[Groups], series: Groups) -> Groups:
    """The named groups, or else the factor that all others are nested in. With no factor they are the ``series``."""
    if name is not None:
        clusters = named_groups(source, name, factors)
    elif factors:
        clusters = independent_groups(factors, CHOOSE)
    else:
        clusters = series
    if not series.nests_in(clusters):
        raise ValueError(f"Resampling {clusters.name!r} would cut the series of the errors. Resample whole ones.")
    if clusters.n_levels < 2:
        raise ValueError("The effects or the errors tie all rows together, so no clusters are independent.")
    return clusters
