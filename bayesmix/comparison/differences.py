"""Which rows or groups make up the differences between models, and which of them decide the winner."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.comparison.contest import Contest
from bayesmix.comparison.ranking import SAME_VALUE, aligned_terms
from bayesmix.core.groups import Groups
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.inference.groups import named_groups
from bayesmix.support.arrays import Integers
from bayesmix.support.messages import NotAvailable, listing


class Differences(NamedTuple):
    """``table`` has a row for each unit and a column for each model, less the terms of the ``best``."""

    table: pd.DataFrame
    best: str

    @classmethod
    def of(cls, contest: Contest, results: Mapping[str, Criterion], best: str, by: Any) -> "Differences":
        if results[best].pointwise is None:
            raise NotAvailable(
                f"This {label(results[best].name)} does not split by row or by group. For new groups use 'logo', and "
                "for the same groups 'loo'."
            )
        aligned = aligned_terms(results, contest.orders)
        terms, units = aligned[best]
        first = next(iter(aligned))
        labels = results[first].pointwise.index  # type: ignore[union-attr]
        places = results[first]._units.aligned(np.arange(len(labels)), contest.orders.get(first))[0]
        parts = {name: aligned[name][0] - terms if name in aligned else np.nan for name in results}
        table = pd.DataFrame(parts, labels[places]).iloc[np.argsort(places)].rename_axis(columns="model")
        if by is None:
            return cls(table, best)
        assert units.of_rows is not None
        codes, levels = _groups_of_units(contest, by, units.of_rows)
        sums = table.groupby(codes[np.argsort(places)]).sum(min_count=1)
        return cls(sums.set_axis(levels[sums.index]), best)

    @property
    def kind(self) -> str:
        return str(self.table.index.name or "row")

    @property
    def rivals(self) -> pd.DataFrame:
        return self.table.drop(columns=self.best).dropna(axis=1)

    @property
    def is_decisive(self) -> pd.DataFrame:
        """Whether each rival would be ahead without each unit."""
        return self.rivals > self.rivals.sum() + SAME_VALUE

    @property
    def decisive(self) -> pd.Series:
        """The model that would win without each unit, for those where it is another."""
        rest = (self.table.sum(min_count=1) - self.table)[self.is_decisive.any(axis=1).to_numpy()]
        return rest.idxmin(axis=1).rename("winner without it")

    def sentence(self) -> str:
        """Name the decisive units; or, if there are none, say how many it would take."""
        if len(decisive := self.decisive):
            return " ".join(
                f"Without {self.kind} {listing(own.index)}{' (any one)' * (len(own) > 1)}, {winner!r} would win."
                for winner, own in decisive.groupby(decisive.to_numpy(), sort=False)
            )
        parts = self.rivals.to_numpy()
        rest = parts.sum(axis=0) + np.cumsum(np.sort(-parts, axis=0), axis=0)
        counts, winners = np.nonzero(rest < -SAME_VALUE)
        if not len(counts):
            return f"No {self.kind} favours another model."
        rival = self.rivals.columns[winners[0]]
        most = self.rivals[rival].nlargest(counts[0] + 1).index
        return (
            f"No single {self.kind} decides. For {rival!r} to win, {len(most)} of the {len(parts)} would have to go: "
            f"{listing(most)}."
        )


def _groups_of_units(contest: Contest, by: Any, of_rows: Integers) -> tuple[Integers, pd.Index]:
    """``of_rows`` has the unit that scores each of the first model's rows, or -1."""
    if not contest.models:
        raise ValueError("by= needs a model, and these are bare posteriors. Pass their models, with posteriors=.")
    first, model = next(iter(contest.models.items()))
    groups, levels = named_groups(model._source, contest.labels.on_rows(first, by, "by"), "by", may_be_one=True)
    is_scored = of_rows >= 0
    if not Groups("", of_rows[is_scored]).nests_in(Groups("", groups.codes[is_scored])):
        raise ValueError(f"{groups.name!r} cuts through the groups that this criterion scores whole. Leave by= out.")
    codes = np.empty(of_rows.max() + 1, int)
    codes[of_rows[is_scored]] = groups.codes[is_scored]
    return codes, levels
