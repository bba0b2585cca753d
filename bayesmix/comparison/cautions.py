"""What can mislead in a column, though each of its cells is right by itself."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesmix.core.solution import DEVIANCE
from bayesmix.criteria.criterion import SAME_GROUPS, Criterion, label
from bayesmix.model import Model
from bayesmix.results.fit import Fit
from bayesmix.support.messages import Unfair, listing

_SAME_FIT = 1e-3  # in a log-likelihood, which two optimisers reach from the same model
_GIVEN_THE_EFFECTS = ("caic", "waic", "cv")
_ERRORS = (
    "The models differ in how their errors are correlated, and {} then scores a different prediction for each. "
    "Use 'loo', 'lfo' or 'logo', or else 'maic'."
)
_PLAIN = (
    "It is not ranked: its effects are not integrated out, which makes a value too low where the Pareto k is high, "
    "and that may be all of its lead."
)
_PRIORS = "ML and REML ignore priors, so {} have one fit. To tell their priors apart, use 'loo' or 'logo'."


def cautioned(
    results: Mapping[str, Criterion], models: Mapping[str, Model], fits: Mapping[str, Fit]
) -> dict[str, Criterion]:
    """One criterion's results, with the flags and notes that their company calls for."""
    found = dict(results)
    if len({_correlation(models[name]) for name in results if name in models}) > 1:
        for name, result in results.items():
            if result.name in _GIVEN_THE_EFFECTS and result.predicts == SAME_GROUPS:
                found[name] = replace(result, flags=(*result.flags, _ERRORS.format(label(result.name))))
    for name, result in found.items():
        if _may_lead_by_optimism(result, results):
            found[name] = replace(result, flags=(*result.flags, Unfair(_PLAIN)))
    for names in _with_one_fit(results, models, fits):
        for name in names:
            found[name] = replace(found[name], notes=(*found[name].notes, _PRIORS.format(listing(names))))
    return found


def _correlation(model: Model) -> object:
    """Equal for models whose errors are correlated in the same way."""
    components = model._source.subject.observations.components
    return next((own.correlation for own in components if own.correlates_rows), None)


def _may_lead_by_optimism(result: Criterion, results: Mapping[str, Criterion]) -> bool:
    """Plain PSIS can miss as much again as the penalty that it finds."""
    if not (result._is_plain and result._has_high_k):
        return False
    rivals = (other for other in results.values() if not other._is_plain and other.scale == DEVIANCE)
    return any(0 < other.value - result.value < 2 * result.df for other in rivals)


def _with_one_fit(
    results: Mapping[str, Criterion], models: Mapping[str, Model], fits: Mapping[str, Fit]
) -> list[tuple[str, ...]]:
    """Sets of models that the criterion cannot tell apart, and whose priors are not known to be the same."""
    names = [name for name, result in results.items() if result._n_draws is None and name in fits]
    twins: dict[str, list[str]] = {}
    for one, other in itertools.permutations([name for name in names if fits[name].method != "map"], 2):
        ours, theirs = (
            (fits[name].loglik, fits[name]._solution.n_parameters, results[name].value) for name in (one, other)
        )
        has_same_priors = models[one]._source.arguments and models[one].priors == models[other].priors
        if (
            np.allclose(ours, theirs, rtol=0, atol=_SAME_FIT)
            and _has_own_priors(models[one], models[other])
            and not has_same_priors
        ):
            twins.setdefault(one, [one]).append(other)
    return list(dict.fromkeys(tuple(name for name in names if name in own) for own in twins.values()))


def _has_own_priors(*models: Model) -> bool:
    return any(model._source.arguments is None or model._source.arguments["priors"] for model in models)
