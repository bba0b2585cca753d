"""The labels that a user gives the rows: a grouping factor, a column, a dimension of the graph, or an array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.groups import Groups
from bayesmix.core.observations import independent_groups
from bayesmix.core.source import Source
from bayesmix.formula.groups import find_levels
from bayesmix.formula.recipe import numbers
from bayesmix.support.arrays import Integers
from bayesmix.support.arviz_adapter import is_container

CHOOSE = "Choose the groups with group=."


class LabelledGroups(NamedTuple):
    groups: Groups
    labels: pd.Index

    def by_row(self) -> pd.Series:
        """Labels that give these groups again, in this order."""
        return pd.Series(pd.Categorical.from_codes(self.groups.codes, self.labels), name=self.groups.name)


def labels_of(source: Source, given: Any, argument: str) -> pd.Series:
    """A label for each of the model's rows."""
    return source.labels_named(given) if isinstance(given, str) else _of_array(source, given, argument)


def _of_array(source: Source, given: Any, argument: str) -> pd.Series:
    subject = source.subject
    if is_container(given):
        raise TypeError(f"{argument} takes labels, and these are draws. Pass them as posterior=.")
    if not np.ndim(given):
        raise TypeError(f"{argument} must be a name, or an array with a label for each row, not {given!r}.")
    labels = pd.Series(np.ravel(given) if np.ndim(given) > 1 else given)
    labels = labels.rename(argument if labels.name is None else str(labels.name))
    has_index = isinstance(given, pd.Series) and subject.axes is None and labels.index.is_unique
    if has_index and subject.index.is_unique and subject.index.isin(labels.index).all():
        return labels.loc[subject.index]
    if len(labels) in (len(subject.used), len(subject.index)):
        return subject.on_rows(labels)
    lengths = [len(axis) for axis in (subject.axes or {}).values()]
    if len(subject.responses) == 1 and lengths[:1] == [len(labels)]:  # a label for each row of a matrix
        return labels.repeat(len(subject.index) // len(labels))
    raise ValueError(f"{argument} has {len(labels)} labels, and needs one for each of the {len(subject.index)} rows.")


def named_groups(source: Source, given: Any, argument: str = "group", *, may_be_one: bool = False) -> LabelledGroups:
    """The groups that the labels make."""
    if isinstance(given, LabelledGroups):
        return given
    for factor in source.factors if isinstance(given, str) else ():
        if factor.name == given:
            return LabelledGroups(factor, source.levels(given))
    labels = labels_of(source, given, argument)
    name = str(labels.name)
    if labels.isna().any() or (labels.nunique() < 2 and not may_be_one):
        raise ValueError(f"{name!r} must have at least two groups, and none missing, to serve as the groups.")
    codes, levels = find_levels([labels])
    return LabelledGroups(Groups(name, codes), levels.named(name))


def default_groups(source: Source) -> LabelledGroups | None:
    """The factor that all others are nested in, or else the series of the errors, if the model has either."""
    observations = source.subject.observations
    if source.factors:
        return named_groups(source, independent_groups(source.factors, CHOOSE).name)
    series = observations.series
    if observations.has_correlated_rows and series.n_levels > 1:
        return LabelledGroups(series, pd.RangeIndex(series.n_levels, name=series.name))
    return None


def time_ranks(times: pd.Series) -> Integers:
    """Each row's place among the distinct times. Text has no order of its own, unless it is in ordered categories."""
    if times.isna().any():
        raise ValueError(f"The time {times.name!r} has missing values.")
    is_ordered = isinstance(times.dtype, pd.PeriodDtype) or getattr(times.dtype, "ordered", False)
    return np.unique(times.rank() if is_ordered else numbers(times, "The time"), return_inverse=True)[1]


def clusters_to_resample(source: Source, given: Any, factors: Sequence[Groups], series: Groups) -> Groups:
    """The named groups, or else the factor that all others are nested in. With no factor they are the ``series``."""
    if given is not None:
        clusters = named_groups(source, given).groups
    elif factors:
        clusters = independent_groups(factors, CHOOSE)
    else:
        clusters = series
    if not series.nests_in(clusters):
        raise ValueError(f"Resampling {clusters.name!r} would cut the series of the errors. Resample whole ones.")
    if clusters.n_levels < 2:
        raise ValueError("The effects or the errors tie all rows together, so no clusters are independent.")
    return clusters
