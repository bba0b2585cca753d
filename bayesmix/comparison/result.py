"""The table that `compare` returns."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.comparison.contest import Contest
from bayesmix.comparison.differences import Differences
from bayesmix.comparison.mixture import mixed_predictions
from bayesmix.core.solution import DEVIANCE
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.results.fit import Fit
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import NotAvailable, check_choice, listing, suggests_keywords, warn, wherever
from bayesmix.support.parallel import Run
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
    _contest: Contest = field(default_factory=lambda: Contest({}, "caic", None))
    _seed: int | None = None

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

    @suggests_keywords
    def differences(self, criterion: str | None = None, by: Any = None) -> pd.DataFrame:
        """Each row's or group's part of each model's ``delta``. A positive part speaks for the best model.

        Parameters
        ----------
        criterion
            By default ``"loo"``, or else the first that splits by row or by group. The mAIC and BIC do not.
        by
            Groups to sum over: a column, a grouping factor, a dimension of a graph, or an array with a label a row.
        """
        return self._differences(criterion, by).table

    @suggests_keywords
    def decisive(self, criterion: str | None = None, by: Any = None) -> pd.Series:
        """The rows or groups of `differences` without any one of which another model would win, with that model.

        The other terms are taken as they are. Nothing is fitted again.
        """
        return self._differences(criterion, by).decisive

    @suggests_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        criterion: str | None = None,
        include_random: bool | Sequence[str] = True,
        include_errors: bool = False,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> Any:
        """Draw new responses as `Model.predict` does, each from one model, in proportion to the stacking weights.

        Parameters
        ----------
        criterion
            Whose weights to take: by default those of ``"loo"``, or else of the first that has any. For new groups,
            take ``"logo"``. A model that the comparison has not sampled is sampled now.

        Returns
        -------
        DataTree or InferenceData
            With the group ``predictions``, whose coordinate ``stacked_model`` names each draw's model.
        """
        criterion = self._chosen(criterion, "stacking_weight")
        weights = self.details.loc[criterion, "stacking_weight"].dropna()
        if weights.empty:
            raise NotAvailable(f"{label(criterion)} gives no stacking weights here. Compare by 'loo' or 'logo'.")
        options = {"include_random": include_random, "include_errors": include_errors}
        run = Run(random_seed, n_jobs, progressbar)
        found = mixed_predictions(self._contest, weights, self.posteriors, new_data, options, run)
        return arviz_adapter.container({"predictions": found})

    def to_arviz(self, criterion: str | None = None) -> pd.DataFrame:
        """One criterion as the frame that `arviz.plot_compare` draws, on ArviZ's log scale: ``elpd = -value / 2``.

        By default it is ``"loo"``, or else the first. ArviZ 0.x labels every criterion but WAIC ``elpd_loo``.
        """
        criterion = self._chosen(criterion, "delta")
        ranked = self._ranked(criterion)
        if left_out := [name for name in self.table.index if name not in ranked]:
            warn(f"{label(criterion)} does not rank {listing(left_out)}, so the frame leaves that out. See the flags.")
        if (scale := next(iter(ranked.values())).scale) != DEVIANCE:
            warn(f"This {label(criterion)} is on the scale of the {scale}, and ArviZ will take it for a log-density.")
        details = self.details.loc[criterion].loc[list(ranked)].sort_values(["best", "delta"], ascending=[False, True])
        columns = {
            "rank": np.arange(len(details)),
            "elpd": -details["value"] / 2,
            "p": details["df"],
            "elpd_diff": -details["delta"] / 2,
            "weight": details["stacking_weight"].fillna(details["weight"]),
            "se": np.array([ranked[name].se for name in details.index], float) / 2,
            "dse": details["delta_se"] / 2,
            "p_worse": details["p_worse"],
            "diag_diff": details["diag_diff"],
            "warning": details["flags"] != "",
        }
        return arviz_adapter.comparison_frame(pd.DataFrame(columns).rename_axis(None), criterion)

    def _chosen(self, criterion: str | None, needed: str) -> str:
        """By default LOO, or else the first that has this column."""
        if criterion is not None:
            check_choice("criterion", criterion, self.results)
            return criterion
        return min(self.results, key=lambda name: (self.details.loc[name, needed].isna().all(), name != "loo"))

    def _ranked(self, criterion: str) -> dict[str, Criterion]:
        ranked = self.details.loc[criterion, "delta"].dropna().index
        if ranked.empty:
            raise NotAvailable(f"{label(criterion)} ranks none of these models. The table's flags say why.")
        return {name: self.results[criterion][name] for name in ranked}

    def _differences(self, criterion: str | None, by: Any) -> Differences:
        criterion = self._chosen(criterion, "delta_se")
        found = Differences.of(self._contest, self._ranked(criterion), self.best[criterion], by)
        return found._replace(table=found.table.reindex(columns=self.table.index))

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
