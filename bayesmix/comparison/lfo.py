"""Leave-future-out cross-validation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesmix.comparison.leave_out import LeftOut, Sampled, model_with_posterior, term_labels, with_draws
from bayesmix.core.source import Source
from bayesmix.criteria import bayesian
from bayesmix.criteria.criterion import THE_FUTURE, Criterion
from bayesmix.inference.groups import labels_of, named_groups, time_ranks
from bayesmix.inference.leave_out.sets import Sets
from bayesmix.model import Model
from bayesmix.results.fit import Fit
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import check_count, suggests_keywords
from bayesmix.support.parallel import Run

_MANY_SERIES = 10  # Their sums then give a standard error. With fewer, the rows have to


@suggests_keywords
def lfo(
    model: Model | Fit,
    time: Any,
    group: Any = None,
    *,
    ahead: int = 1,
    history: int = 1,
    posterior: Any = None,
    refit: bool | float = True,
    sample: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Criterion:
    """Leave-future-out cross-validation, which judges forecasts (Bürkner, Gabry and Vehtari, 2020).

    A row is scored given the earlier rows of its own series, and all rows of the other series.

    Parameters
    ----------
    model
        A `Model`, a `Fit`, or a PyMC or Bambi model.
    time
        A column, a dimension of the graph, or an array with a label for each row. Rows of a series that share a time
        count as one step.
    group
        Given in the same way. Its levels are the series. Without it, all rows are one series.
    ahead
        How many steps ahead to forecast. A row is given those that lie this many steps before it, or more.
    history
        How many such steps a row must have, to be scored. With 0, the one-step forecasts sum to `logo`.
    posterior
        The model's draws. By default it is sampled, with the keywords in ``sample``.
    refit
        Whether to sample again without a series' future, where the Pareto k is too high. A number sets that
        threshold. One long series needs a few refits, and more with a short ``history``.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (Days | Subject)", bmx.load_data("sleepstudy"))
    >>> round(bmx.lfo(model, time="Days", group="Subject", history=3, random_seed=1).value)
    1257
    """
    model = model_with_posterior(model, "lfo")
    _futures(model._source, time, group, ahead, history)  # report a mistake before any sampling
    score = partial(lfo_of, time=time, group=group, ahead=ahead, history=history, refit=refit)
    return with_draws(score, model, posterior, sample, Run(random_seed, n_jobs, progressbar))


def _futures(source: Source, time: Any, group: Any, ahead: int, history: int) -> Sets:
    check_count("ahead", ahead)
    check_count("history", history, least=0)
    times = time_ranks(labels_of(source, time, "time"))
    codes = np.zeros_like(times) if group is None else named_groups(source, group, may_be_one=True).groups.codes
    sets = Sets.of_futures(codes, times, source.subject.observations.rows.copies, ahead, history)
    if not len(sets.scored_rows):
        raise ValueError(
            f"No row can be scored: ahead={ahead} and history={history} need a series of {ahead + history} distinct "
            f"times, and the longest has {sets.steps.max() + 1}."
        )
    return sets


@suggests_keywords
def lfo_of(
    sampled: Sampled, time: Any, group: Any = None, *, ahead: int = 1, history: int = 1, refit: bool | float = True
) -> Criterion:
    left_out = LeftOut(sampled, _futures(sampled.model._source, time, group, ahead, history))
    threshold = left_out.threshold(refit)
    # Drawn effects remember the future, and a Pareto k often misses that. Such a series is only ever carried forwards.
    scores = left_out.scores(-np.inf if left_out.is_plain and refit is True else threshold)
    left_out.refit(scores, threshold)
    rows = left_out.sets.scored_rows
    series = left_out.sets.lines[rows]
    clusters = series if len(np.unique(series)) >= _MANY_SERIES else None
    scored = left_out.scored("lfo", term_labels(sampled.model)[rows], "rows", clusters=clusters)
    method = "one step ahead" if ahead == 1 else f"{ahead} steps ahead"
    result = bayesian.of_scores("lfo", scored, scores, is_plain=left_out.is_plain, method=method, predicts=THE_FUTURE)
    return replace(result, _calibration=left_out.calibration(), _sets=left_out.sets)
