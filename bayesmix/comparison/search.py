"""Search among the submodels of a model."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.comparison.criteria_by_name import MARGINAL, OF_FITS, compute
from bayesmix.comparison.ranking import SAME_VALUE, choices
from bayesmix.comparison.submodels import Choice, Submodels
from bayesmix.core.source import Source
from bayesmix.criteria.criterion import label
from bayesmix.formula.parsing import parse_all
from bayesmix.model import Model
from bayesmix.results.fit import Fit
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import FitError, check_choice, silenced, suggests_keywords, unknown, warn
from bayesmix.support.parallel import Run, parallel_map
from bayesmix.support.reports import Report, Reported, number

MAX_CANDIDATES = 20_000  # some minutes of fits
STRATEGIES = ("all", "forward", "backward", "both")
_N_SHOWN = 10  # candidates in the printed table
_AVERAGED_SHARE = 0.999  # of the weight. The other candidates cannot move a prediction


class _Score(NamedTuple):
    value: float
    df: float
    flags: str
    scale: str


@dataclass(frozen=True, eq=False, repr=False)
class Search(Reported):
    """The models that a search tried.

    Attributes
    ----------
    table
        A row a model, best first: its ``formula``, ``value``, ``df``, ``delta``, Akaike ``weight`` and ``flags``.
    best
        The winner's `Fit`.
    importances
        For each term, the summed weight of the models that have it. After steps, that is among those tried.
    failed
        The reason why a model has no value, by its formula.
    """

    criterion: str
    table: pd.DataFrame
    best: Fit
    importances: pd.Series
    failed: pd.Series
    _fit: Callable[[str], Fit]

    def predict(self, new_data: Any = None, **options: Any) -> pd.Series:
        """Average `Fit.predict` by weight, over the best models that hold 99.9% of it."""
        weights = self.table["weight"][self.table["weight"].cumsum().shift(fill_value=0) < _AVERAGED_SHARE]
        predictions = [
            self._fit(formula).predict(new_data, **options) for formula in self.table["formula"][weights.index]
        ]
        return pd.Series(np.average(predictions, axis=0, weights=weights), predictions[0].index, name="prediction")

    def _report(self) -> Report:
        top = self.table.head(_N_SHOWN).set_index("formula").rename_axis(None)
        table = (
            top[["value", "df", "delta"]]
            .map(lambda v: number(v, ".2f"))
            .assign(weight=top["weight"].map("{:.3f}".format))
        )
        importances = self.importances.map("{:.3f}".format).to_frame()
        notes = [f"{len(self.failed)} models have no value: see .failed."] if len(self.failed) else []
        notes += [f"{formula}: {flags}" for formula, flags in top["flags"].items() if flags]
        title = f"Search by {label(self.criterion)} among {len(self.table)} models"
        return Report(title, [f"Chosen: {self.best.model.formula}"], [("", table), ("Terms", importances)], notes)


@suggests_keywords
def search(
    model: Model,
    criterion: str = "caic",
    strategy: str = "all",
    *,
    keep: Sequence[str] = (),
    rule: str = "minimum",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Search:
    """Search over a model's fixed terms, random terms, correlations, and smooths against their lines.

    The model is the largest candidate. Every candidate has its rows, intercept, offsets, weights, family and errors,
    and its further formulas. A gamma that comes from the data is chosen once, for the largest. An interaction needs its
    main effects, and a random slope needs its fixed effect and its random intercept.

    Parameters
    ----------
    criterion
        Any that `compare` takes and that needs no sampling.
    strategy
        ``"all"`` subsets, up to 20,000; ``"forward"`` from the smallest model; ``"backward"`` from the largest;
        or ``"both"`` ways from the largest.
    keep
        Terms that every candidate has, named as in ``importances``, such as ``"x"`` or ``"1 | g"``.
    rule
        ``"minimum"``, or ``"rule_of_two"`` for the simplest model within 2 of it.
    options
        Keywords for `Model.fit` under ``"fit"``, and for the criterion under its name.

    Examples
    --------
    >>> model = bmx.Model("distance ~ Sex * age + (age | Subject)", bmx.load_data("orthodont"))
    >>> bmx.search(model, "caic", rule="rule_of_two").best.model.formula
    'distance ~ Sex + age + Sex:age + (1 | Subject)'
    """
    if not isinstance(model, Model) or model._source.arguments is None:
        given = "one from PyMC" if isinstance(model, Model) else type(model).__name__
        raise TypeError(f"search takes a Model that has a formula, not {given}.")
    check_choice("criterion without sampling", criterion, OF_FITS)
    check_choice("strategy", strategy, STRATEGIES)
    check_choice("rule", rule, ("minimum", "rule_of_two"))
    options = options or {}
    for step in set(options) - {"fit", criterion}:
        raise ValueError(unknown("step in options", step, ["fit", criterion]))
    submodels = Submodels(
        parse_all(model._source.arguments["formula"], model.data)[0],
        model.data,
        [keep] if isinstance(keep, str) else keep,
    )
    if criterion in MARGINAL and options.get("fit", {}).get("method") == "reml" and submodels.varies_fixed:
        raise ValueError("REML likelihoods compare only with the same fixed effects. Use ML, or keep= them all.")
    subsets = list(itertools.islice(submodels.subsets(), MAX_CANDIDATES + 1)) if strategy == "all" else []
    if len(subsets) > MAX_CANDIDATES:
        raise ValueError(
            f"{len(submodels.terms)} terms have more subsets than the limit of {MAX_CANDIDATES:,}. Use strategy='both'."
        )
    fit = partial(_fit, model._source.submodels(lambda: model.fit().family_parameters), options.get("fit", {}))
    run = Run(None, n_jobs, progressbar)
    inner = Run(int(np.random.default_rng(random_seed).integers(2**31)), 1, False)._asdict()
    evaluate = partial(_evaluate, fit, criterion, inner, options.get(criterion, {}))
    scores: dict[Choice, _Score | FitError] = {}

    def values(choices: list[Choice]) -> list[float]:
        new = [choice for choice in choices if choice not in scores]
        scores.update(zip(new, parallel_map(evaluate, list(map(submodels.formula, new)), run, "Models"), strict=True))
        scale = next((score.scale for score in scores.values() if isinstance(score, _Score)), None)
        for choice in new:
            if isinstance(score := scores[choice], _Score) and score.scale != scale:
                scores[choice] = FitError(
                    f"Its scale ({score.scale}) is not the others' ({scale}). Use criterion='cv'."
                )
        return [score.value if isinstance(score := scores[choice], _Score) else np.inf for choice in choices]

    values([submodels.largest])  # its scale is the search's
    if subsets:
        values(subsets)
    else:
        _step(submodels, strategy, values)
    return _result(submodels, scores, criterion, rule, fit)


def _step(submodels: Submodels, strategy: str, values: Callable[[list[Choice]], list[float]]) -> None:
    here = submodels.smallest if strategy == "forward" else submodels.largest
    while nearby := submodels.neighbours(here, adding=strategy != "backward", dropping=strategy != "forward"):
        current, *others = values([here, *nearby])
        best = int(np.argmin(others))
        # A tie, as at a zero variance, goes to the smaller model.
        if not others[best] < current + (SAME_VALUE if nearby[best] < here else -SAME_VALUE):
            return
        here = nearby[best]


def _fit(submodel: Callable[[str], Source], options: Mapping[str, Any], formula: str) -> Fit:
    with silenced():  # the warnings become flags in the table
        model = Model._of(submodel(formula))
        has_smooths = parse_all(formula, model._source.data)[0].smooths
        return model.fit(**{name: value for name, value in options.items() if name != "smoothing" or has_smooths})


def _evaluate(
    fit: Callable[[str], Fit], criterion: str, run: dict[str, Any], options: Mapping[str, Any], formula: str
) -> _Score:
    try:
        with silenced():
            found = compute(criterion, fit(formula), run, options)
    except ValueError as error:
        raise FitError(str(error)) from error
    if found._is_broken:
        raise FitError(" ".join(found.flags))
    return _Score(found.value, found.df, " ".join(found.flags), found.scale)


def _result(
    submodels: Submodels,
    scores: Mapping[Choice, _Score | FitError],
    criterion: str,
    rule: str,
    fit: Callable[[str], Fit],
) -> Search:
    failed = pd.Series(
        {submodels.formula(c): str(s) for c, s in scores.items() if isinstance(s, FitError)},
        dtype=object,
        name="reason",
    )
    found = {choice: score for choice, score in scores.items() if isinstance(score, _Score)}
    if not found:
        raise FitError(f"No model has a value. For the largest: {failed.iloc[0]}")
    if len(failed):
        warn(f"{len(failed)} of {len(scores)} models have no value; see .failed. The first: {failed.iloc[0]}")
    ranked = sorted(found, key=lambda choice: (round(found[choice].value, 6), len(choice)))
    table = pd.DataFrame([found[choice] for choice in ranked])
    delta = table["value"] - table["value"].min()
    table = table.assign(formula=list(map(submodels.formula, ranked)), delta=delta, weight=special.softmax(-delta / 2))
    best, by_rule_of_two = choices({choice: found[choice] for choice in ranked}, {choice: choice for choice in ranked})
    winner = by_rule_of_two if rule == "rule_of_two" else best
    importances = pd.Series(
        {name: table["weight"][[name in c for c in ranked]].sum() for name in submodels.terms},
        dtype=float,
        name="importance",
    )
    table = table[["formula", "value", "df", "delta", "weight", "flags"]]
    return Search(
        criterion, table, fit(submodels.formula(winner)), importances.sort_values(ascending=False), failed, fit
    )
