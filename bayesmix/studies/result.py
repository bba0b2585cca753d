"""What a study found."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmix.comparison.ranking import SAME_VALUE
from bayesmix.criteria.criterion import label
from bayesmix.support.messages import listing, wherever
from bayesmix.support.parallel import MAX_FAILURES
from bayesmix.support.reports import Report, Reported

_CELLS = ["criterion", "truth"]
_CONFUSED = 0.25  # of the samples. A rival that wins so many is halfway to a coin's toss
_SHORT_NAME = 16  # characters, beyond which a model's column is headed by a number
_FITTED = "The truth is a fitted model, with its estimates taken as known. Each sample has fresh effects."
_SPOILT = "The samples are spoilt, and the true errors are those on clean data."
_LEGEND = (
    "Bias: the criterion less the true error, for the {} model. Regret: the chosen model's true error less the best "
    "one's. Brackets: Monte Carlo standard errors."
)
_NO_BIAS = "A criterion that is restricted, or on a scale of its own, has no bias. Its regret is in the deviance."


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """How the criteria fared, as `study` returns it.

    The tables have a row for each criterion and truth. Each has its Monte Carlo standard errors in one that ends in
    ``_se``. A *true error* is the deviance of fresh responses under one sample's estimates, in the groups that the
    criterion `predicts` for. That of ``"cv"`` is on its own scale.

    Attributes
    ----------
    samples
        A row for each truth, sample, criterion and model: the criterion's ``value`` and ``df``, the true ``error``, the
        ``bias`` without the sample's luck, whether the model is ``ranked``, ``best``, the choice of the ``rule_of_two``
        or ``flagged``, the reason for any ``failure``, and a ``note``.
    predicts
        What each criterion predicts for.
    is_fitted, is_spoilt
        Whether the truths are fitted models, and whether the samples were given outliers.
    """

    samples: pd.DataFrame
    predicts: pd.Series
    is_fitted: bool
    is_spoilt: bool

    def _by_model(self, column: str) -> pd.DataFrame:
        """A row for each criterion, truth and sample, and a column a model, all in the user's order."""
        levels = {name: self.samples.index.unique(name) for name in ("truth", "sample", "criterion", "model")}
        values = self.samples[column].to_numpy().reshape([len(level) for level in levels.values()])
        index = pd.MultiIndex.from_product([levels[name] for name in (*_CELLS, "sample")])
        return pd.DataFrame(np.moveaxis(values, 2, 0).reshape(len(index), -1), index, levels["model"])

    @cached_property
    def _wins(self) -> pd.DataFrame:
        """Missing in a sample that no model won."""
        best = self._by_model("best")
        return best.astype(float).where(best.any(axis=1), axis=0)

    @cached_property
    def _regrets(self) -> pd.Series:
        errors = self._by_model("error")
        return (errors.where(self._wins == 1).min(axis=1) - errors.min(axis=1)).rename("regret")

    @property
    def chosen(self) -> pd.DataFrame:
        """The share of the samples that each model wins."""
        return _over_samples(self._wins).mean()

    @property
    def chosen_se(self) -> pd.DataFrame:
        return _share_error(self.chosen, _over_samples(self._wins).count())

    @property
    def bias(self) -> pd.DataFrame:
        """Each model's criterion, less the true error that it estimates. Below zero it is too hopeful."""
        return _over_samples(self._by_model("bias")).mean()

    @property
    def bias_se(self) -> pd.DataFrame:
        return _over_samples(self._by_model("bias")).sem()

    @property
    def errors(self) -> pd.DataFrame:
        """Each model's mean true error."""
        return _over_samples(self._by_model("error")).mean()

    @property
    def errors_se(self) -> pd.DataFrame:
        return _over_samples(self._by_model("error")).sem()

    @property
    def regret(self) -> pd.Series:
        """The chosen model's true error, less that of the model that was best in the same sample."""
        return _over_samples(self._regrets).mean()

    @property
    def regret_se(self) -> pd.Series:
        return _over_samples(self._regrets).sem()

    @property
    def failed(self) -> pd.DataFrame:
        """The number of samples in which a model's refit, or its criterion, failed. The others compete without it."""
        return _over_samples(self._by_model("failure") != "").sum()

    @property
    def flags(self) -> tuple[str, ...]:
        """The models whose refits failed so often that their figures are those of a biased part of the samples."""
        return self._failures(MAX_FAILURES)

    @property
    def table(self) -> pd.DataFrame:
        """What is printed: `chosen`, the true model's bias, and the `regret`."""
        return pd.concat([self.chosen, self._of_true_model(self.bias), self.regret], axis=1)

    def _of_true_model(self, table: pd.DataFrame) -> pd.Series:
        """If the truths are the user's own, the model with the least true error stands in."""
        models = table.index.get_level_values("truth") if self.is_fitted else self.errors.fillna(np.inf).idxmin(axis=1)
        values = table.to_numpy()[np.arange(len(table)), table.columns.get_indexer(models)]
        return pd.Series(values, table.index, name="bias")

    def _failures(self, least_share: float) -> tuple[str, ...]:
        found = []
        n_samples = len(self.samples.index.unique("sample"))
        for model, counts in self.failed.groupby("truth", sort=False).max().items():
            if counts.max() > least_share * n_samples:
                reasons = self.samples["failure"].xs(model, level="model")
                found.append(
                    f"{model!r} failed in {counts.sum()} of {n_samples * len(counts)} samples, which the other models "
                    f"contest without it. The first: {reasons[reasons != ''].iloc[0]}"
                )
        return tuple(found)

    def _confusions(self) -> Iterator[str]:
        """A sentence for each true model that no criterion can tell from some rival."""
        values = self._by_model("value").where(self._by_model("ranked"))
        for truth, own in values.groupby("truth", sort=False):
            gaps = own.drop(columns=truth).sub(own[truth], axis=0)
            # At equal values the simpler model wins, which the choice itself knows.
            beats = (gaps < -SAME_VALUE) | ((gaps <= SAME_VALUE) & (self._wins.loc[gaps.index, gaps.columns] == 1))
            by_criterion = beats.astype(float).where(gaps.notna()).groupby("criterion")
            shares = by_criterion.mean()
            is_sure = (shares - 2 * _share_error(shares, by_criterion.count())).min() > _CONFUSED / 2
            if len(rivals := shares.min()[is_sure & (shares.min() >= _CONFUSED)]):
                yield (
                    f"If {truth!r} is true, this design cannot tell it from {listing(rivals.index)}: every criterion "
                    f"prefers {'each' if len(rivals) > 1 else 'that'} in at least {rivals.min():.0%} of the samples."
                )

    def _gains(self) -> Iterator[str]:
        """A sentence for each true model whose fit to the spoilt samples another model improves on."""
        errors = self._by_model("error")
        criterion = self.errors.notna().sum(axis=1).groupby("criterion", sort=False).sum().idxmax()
        for truth, own in errors.loc[criterion].groupby("truth", sort=False):
            gains = own.rsub(own[truth], axis=0)
            if len(clear := gains.mean()[gains.mean() > 2 * gains.sem()]):
                best = clear.idxmax()
                yield (
                    f"If {truth!r} is true but for the outliers, {best!r} predicts better, by {clear[best]:.1f} "
                    f"({gains[best].sem():.1f}) in the true error of {label(criterion)}."
                )

    @property
    def _short_names(self) -> dict[str, str]:
        """A heading for each model: its name, or a number if any name is long."""
        names = list(self.samples.index.unique("model"))
        is_short = max(map(len, names)) <= _SHORT_NAME
        return {name: name if is_short else f"[{number}]" for number, name in enumerate(names, 1)}

    def _report(self) -> Report:
        short = self._short_names
        percents = 100 * self.chosen
        errors = 100 * self.chosen_se
        shares = [_with_error(percents[name], errors[name], 0) for name in short]
        bias = _with_error(self._of_true_model(self.bias), self._of_true_model(self.bias_se), 1)
        table = pd.concat([*shares, bias, _with_error(self.regret, self.regret_se, 1)], axis=1)
        table.columns = [*short.values(), "bias", "regret"]
        table.index = pd.MultiIndex.from_tuples(
            [(label(criterion), short[truth] if self.is_fitted else truth) for criterion, truth in table.index],
            names=["", "truth"],
        )
        facts = [f"{number} {name}" for name, number in short.items() if number != name]
        facts += wherever({_FITTED: self.is_fitted, _SPOILT: self.is_spoilt})
        samples = self.samples
        noted = samples.loc[samples["note"] != "", "note"].reset_index().drop_duplicates(["criterion", "model"])
        notes = [
            f"{label(criterion)} of {listing(own['model'])}: {note}"
            for (criterion, note), own in noted.groupby(["criterion", "note"], sort=False)
        ]
        notes += wherever({_NO_BIAS: (samples["bias"].isna() & samples["error"].notna()).any()})
        legend = _LEGEND.format("true" if self.is_fitted else "best")
        findings = () if not self.is_fitted else self._gains() if self.is_spoilt else self._confusions()
        title = f"Study: the percent of {len(samples.index.unique('sample'))} samples in which each model is chosen"
        return Report(title, facts, [("", table)], [*findings, *self._failures(0), *notes, legend])


def _over_samples(values: pd.DataFrame | pd.Series) -> pd.api.typing.DataFrameGroupBy:
    return values.groupby(_CELLS, sort=False)


def _share_error(shares: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """With one more win and one more loss, so that a share of 0 or 1 is not taken as certain."""
    steadied = (shares * counts + 1) / (counts + 2)
    return np.sqrt(steadied * (1 - steadied) / counts)


def _with_error(values: pd.Series, errors: pd.Series, digits: int) -> pd.Series:
    cells = [
        "" if np.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f} ({error:.{digits}f})"
        for value, error in zip(values, errors, strict=True)
    ]
    return pd.Series(cells, values.index)
