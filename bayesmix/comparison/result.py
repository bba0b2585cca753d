"""The table that `compare` returns."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmix.core.solution import DEVIANCE
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.results.fit import Fit
from bayesmix.support.messages import wherever
from bayesmix.support.reports import Report, Reported, number

_TIE = "A tie is a delta of at most twice delta_se, or of at most 2."
_ROUGH = "* This p_worse is rough: it rests on fewer than 100 rows or groups, or on a delta below 8."


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
    """Models compared by several criteria, on the deviance scale.

    Attributes
    ----------
    details
        A row for each criterion and model: ``value``, ``df``, ``delta`` from the smallest value and its
        standard error ``delta_se``, the Akaike ``weight``, ``mc_se``, whether the model is ``best`` or the
        choice of the ``rule_of_two``, the ``method``, the ``scale``, any ``flags``, and the ``stacking_weight``.
        ``p_worse`` is the chance that the model truly predicts worse than the best, and ``diag_diff`` says where that
        is too sure. It is a ``tie`` with the best if ``delta`` is at most twice ``delta_se``, or at most 2.
    results
        Each `Criterion`, by criterion and then by model.
    fits, posteriors
        What was fitted and sampled on the way, by model.
    """

    details: pd.DataFrame
    results: dict[str, dict[str, Criterion]]
    fits: dict[str, Fit]
    posteriors: dict[str, object]

    @property
    def table(self) -> pd.DataFrame:
        """The values, unrounded: a row a model, and a column a criterion."""
        table = pd.DataFrame({criterion: self.details.loc[criterion, "value"] for criterion in self.results})
        return table.rename_axis(index="model")

    @property
    def best(self) -> pd.Series:
        """The model with the smallest value of each criterion."""
        return self._winners("best")

    @property
    def rule_of_two(self) -> pd.Series:
        """For each criterion, the simplest model within 2 of the smallest value."""
        return self._winners("rule_of_two")

    @property
    def predicts(self) -> pd.Series:
        """Whether each criterion judges predictions for the same groups, for new ones, or for later times."""
        targets = {name: next(iter(row.values())).predicts for name, row in self.results.items() if row}
        return pd.Series(targets, name="predicts")

    def _winners(self, column: str) -> pd.Series:
        return pd.Series(dict(self.details.index[self.details[column]].tolist()), name=column)

    def _flags(self, criterion: str, model: str) -> tuple[str, ...]:
        cell = self.details.loc[criterion, model]
        return (cell["flags"],) if pd.isna(cell["value"]) else self.results[criterion][model].flags

    def _report(self) -> Report:
        details = self.details
        verdicts = details[["best", "tie", "rule_of_two"]].rename(columns={"rule_of_two": "rule of two"})
        columns = {"value": ".2f", "df": ".2f", "delta": ".2f", "delta_se": ".2f", "p_worse": ".2f", "weight": ".3f"}
        columns |= {"stacking_weight": ".3f", "mc_se": ".2f"}
        table = pd.DataFrame({name: [number(v, form) for v in details[name]] for name, form in columns.items()})
        table = table.rename(columns={"stacking_weight": "stacking"})
        table["choice"] = [", ".join(verdicts.columns[own]) for own in verdicts.to_numpy()]
        table["p_worse"] += np.where(details["diag_diff"] != "", "*", "")
        marks: dict[str, int] = {}
        table["flags"] = [
            " ".join(f"[{marks.setdefault(flag, len(marks) + 1)}]" for flag in self._flags(*cell))
            for cell in details.index
        ]
        table.index = pd.MultiIndex.from_tuples([(label(criterion), model) for criterion, model in details.index])
        table = table.loc[:, (table != "").any()]
        by_target = defaultdict(list)
        for criterion, target in self.predicts.items():
            by_target[target].append(label(criterion))
        facts = [f"Predicting for {target}: {', '.join(names)}" for target, names in by_target.items()]
        scales = details["scale"].dropna().groupby("criterion", sort=False).first()
        facts += [
            f"{label(criterion)} has its own scale: {scale}" for criterion, scale in scales.items() if scale != DEVIANCE
        ]
        concerned: dict[str, dict[str, None]] = defaultdict(dict)
        for model, result in (pair for row in self.results.values() for pair in row.items()):
            for note in result.notes:
                concerned[note][model] = None
        notes = [
            f"{', '.join(models)}: {note}" if len(models) < len(self.table) else note
            for note, models in concerned.items()
        ]
        footnotes = [f"[{mark}] {flag}" for flag, mark in marks.items()]
        footnotes += wherever({_TIE: details["tie"].any(), _ROUGH: (details["diag_diff"] != "").any()})
        return Report(
            "Model comparison, on the deviance scale: smaller is better", facts, [("", table)], [*footnotes, *notes]
        )
