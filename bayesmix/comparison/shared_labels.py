"""Groups, times and folds that all models of a comparison share, though only one of them may know them by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.source import Source
from bayesmix.inference.groups import default_groups, labels_of
from bayesmix.support.arrays import Integers

_LABELS: dict[object, list[str]] = {
    "logo": ["group"],
    "mwaic": ["group"],
    "lfo": ["time", "group"],
    "cv": ["group", "folds"],
}
_NO_GROUPS = "No model has a grouping factor. Name a column, as in options={'logo': {'group': 'school'}}."


class SharedLabels:
    """``orders`` has each model's rows in the first one's order. An array of labels is for the first one's rows."""

    def __init__(self, sources: Mapping[str, Source], orders: Mapping[str, Integers]) -> None:
        self._sources = sources
        self._orders = orders

    def in_options(self, criterion: object, name: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """A criterion's options, with any labels among them on the named model's rows."""
        found = dict(options)
        for argument in _LABELS.get(criterion, ()):
            given: Any = options.get(argument)
            if isinstance(given, str) or np.ndim(given):
                found[argument] = self.on_rows(name, given, argument)
        if criterion in ("logo", "mwaic") and options.get("group") is None:
            found["group"] = self._default_groups(name)
        return found

    def on_rows(self, name: str, given: Any, argument: str) -> pd.Series:
        return self._first(name, partial(labels_of, given=given, argument=argument), self._sources)

    def _default_groups(self, name: str) -> pd.Series:
        """A grouping factor comes before the series of any errors."""

        def find(source: Source) -> pd.Series | None:
            found = default_groups(source)
            return found and found.by_row()

        sources = sorted(self._sources.items(), key=lambda item: not item[1].factors)
        return self._first(name, find, dict(sources))

    def _first(self, name: str, find: Callable[[Source], pd.Series | None], sources: Mapping[str, Source]) -> pd.Series:
        errors = []
        for key, source in sources.items():
            try:
                labels = find(source)
            except ValueError as error:  # a later model may have that column, or factors that are not crossed
                errors.append(error)
                continue
            if labels is not None:
                own = labels.iloc[self._orders[key][np.argsort(self._orders[name])]]
                return own.set_axis(self._sources[name].subject.index)
        raise errors[0] if errors else ValueError(_NO_GROUPS)
