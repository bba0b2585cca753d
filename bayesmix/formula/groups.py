"""Number the levels of a grouping factor, whatever type its labels have."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.support.arrays import Integers


class Levels(NamedTuple):
    """The distinct labels of each column, and the combinations of them that occur."""

    labels: tuple[pd.Index, ...]
    combinations: Integers

    def named(self, name: str) -> pd.Index:
        """One label for each level."""
        parts = [labels[codes] for labels, codes in zip(self.labels, self.combinations.T, strict=True)]
        if len(parts) == 1:
            return parts[0].rename(name)
        return pd.Index([":".join(map(str, labels)) for labels in zip(*parts, strict=True)], name=name)

    def locate(self, columns: Sequence[pd.Series]) -> Integers:
        """Each row's level, or -1 if it is new. The label 308 is the label "308"."""
        codes = []
        for known, column in zip(self.labels, columns, strict=True):
            row_codes, labels = _factorize(column)
            codes.append(_as_text(known).get_indexer(_as_text(labels))[row_codes])
        return pd.MultiIndex.from_arrays(self.combinations.T).get_indexer(pd.MultiIndex.from_arrays(codes))


def find_levels(columns: Sequence[pd.Series]) -> tuple[Integers, Levels]:
    """Each row's level in the interaction of the columns, and the levels."""
    parts = [_factorize(column) for column in columns]
    codes = parts[0][0]
    for more, labels in parts[1:]:
        codes = np.unique(codes * len(labels) + more, return_inverse=True)[1]
    example = np.empty(codes.max() + 1, np.int64)
    example[codes] = np.arange(len(codes))
    combinations = np.column_stack([part[example] for part, _ in parts])
    return codes, Levels(tuple(labels for _, labels in parts), combinations)


def _factorize(column: pd.Series) -> tuple[Integers, pd.Index]:
    codes, values = pd.factorize(column)
    labels = np.asarray(values)
    if labels.dtype.kind not in "iu":
        labels = pd.Index([tidy(value) for value in values])
        if labels.dtype == object:
            labels = labels.astype(str)
    merged, distinct = pd.factorize(labels, sort=True)
    return merged[codes].astype(np.int64), pd.Index(distinct)


def tidy(label: Any) -> Any:
    """A whole number as an integer, so that level 2 is not labelled 2.0."""
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return int(label) if is_whole else label


def _as_text(labels: pd.Index) -> pd.Index:
    """Each label's text, whatever the others are: pandas would write 0 as "0.0" beside 0.5."""
    if labels.dtype.kind in "fMm":
        return pd.Index([str(tidy(label)).removesuffix(" 00:00:00") for label in labels])
    return labels.astype(str)
