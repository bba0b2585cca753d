"""Leave-one-group-out cross-validation, and its WAIC."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesmix.comparison.leave_out import LeftOut, Sampled, model_with_posterior, with_draws
from bayesmix.core.groups import Groups
from bayesmix.core.source import Source
from bayesmix.criteria import bayesian
from bayesmix.criteria.criterion import NEW_GROUPS, Criterion
from bayesmix.inference.groups import LabelledGroups, default_groups, named_groups
from bayesmix.inference.leave_out.sets import Sets
from bayesmix.model import Model
from bayesmix.numerics.linalg.sparse import indicators
from bayesmix.results.fit import Fit
from bayesmix.support.arrays import Seed
from bayesmix.support.messages import check_choice, suggests_keywords, wherever
from bayesmix.support.parallel import Run

_MOST = 0.5  # of the groups. If so many have a high Pareto k, it is no matter of a few odd ones
_SHARED = "These groups have no effects of their own, so each is predicted with those that the other rows have shown."
_SINGLE = "Each group is a single row, which is predicted from all the others, as in LOO."


@suggests_keywords
def logo(
    model: Model | Fit,
    group: Any = None,
    *,
    posterior: Any = None,
    method: str = "psis",
    refit: bool | float = False,
    sample: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Criterion:
    """Leave-one-group-out cross-validation, which judges predictions for new groups.

    Each group's own effects are integrated out, and the rest is reweighted by Pareto-smoothed importance sampling.

    Parameters
    ----------
    model
        A `Model`, a `Fit`, or a PyMC or Bambi model.
    group
        A grouping factor, a column, a dimension of the graph, or an array with a label for each row. Labels of folds
        give K-fold cross-validation. By default, the model's independent clusters.
    posterior
        The model's draws. By default it is sampled, with the keywords in ``sample``.
    method
        ``"psis"``, or ``"waic"`` for the marginal WAIC.
    refit
        Whether to sample again without each group whose Pareto k is too high. A number sets that threshold.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> round(bmx.logo(model, random_seed=1).value, 1)
    1808.9
    """
    model = model_with_posterior(model, "logo")
    score = partial(logo_of, group=_groups(model, group), method=method, refit=refit)
    return with_draws(score, model, posterior, sample, Run(random_seed, n_jobs, progressbar))


def _groups(model: Model, given: Any) -> LabelledGroups:
    groups = default_groups(model._source) if given is None else named_groups(model._source, given)
    if groups is None:
        raise ValueError(
            "The model has no grouping factor whose levels are independent. Choose the groups to leave out with "
            "group=, as a column, a dimension of the graph, or an array of labels."
        )
    return groups


@suggests_keywords
def logo_of(sampled: Sampled, group: Any, *, method: str = "psis", refit: bool | float = False) -> Criterion:
    check_choice("method", method, ("psis", "waic"))
    if refit is not False and method != "psis":
        raise ValueError("refit repairs importance sampling, so it needs method='psis'.")
    groups = _groups(sampled.model, group)
    source = sampled.model._source
    left_out = LeftOut(sampled, Sets.of_groups(groups.groups.codes, source.subject.observations.rows.copies))
    is_shared = source.factors and not any(factor.nests_in(groups.groups) for factor in source.factors)
    notes = wherever({_SHARED: is_shared, _SINGLE: left_out.sets.is_single})
    if method == "waic":
        result = bayesian.waic_of(left_out.scored("mwaic", groups.labels, "groups", *notes), left_out.terms.blocks())
        return replace(result, name="mwaic", method="mwaic", predicts=NEW_GROUPS, _sets=left_out.sets)
    threshold = left_out.threshold(refit)
    scores = left_out.scores(threshold)
    left_out.refit(scores, threshold)
    scored = left_out.scored("logo", groups.labels, "groups", *notes)
    result = bayesian.of_scores("logo", scored, scores, is_plain=left_out.is_plain, method="logo", predicts=NEW_GROUPS)
    result = replace(result, _sets=left_out.sets)
    # No reweighting makes the draws forget a group's own coefficient, so they may flatter it by any amount.
    is_flattered = np.mean(scores.pareto_k > scores.good_k) > _MOST and _has_own_coefficients(source, groups.groups)
    return replace(result, _is_plain=True, _optimism=np.inf) if is_flattered else result


def _has_own_coefficients(source: Source, groups: Groups) -> bool:
    """Whether the fixed effects can give every group a mean of its own."""
    span = source.subject.observations.fixed_span
    if span is None or span.columns.shape[1] < groups.n_levels:
        return False
    sums = indicators(groups.codes, groups.n_levels) @ span.columns
    return np.allclose(np.sum(sums**2, axis=1) / len(groups.codes), np.bincount(groups.codes))
