"""What can mislead in a column, though each of its cells is right by itself."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesmix.criteria.criterion import SAME_GROUPS, Criterion, label
from bayesmix.model import Model
from bayesmix.results.fit import Fit
from bayesmix.support.messages import Broken, listing, wherever

_SAME_FIT = 1e-3  # in a log-likelihood, which two optimisers reach from the same model
_GIVEN_THE_EFFECTS = ("caic", "waic", "cv")
_ERRORS = (
    "The models differ in how their errors are correlated, and {} can then prefer the worse one. "
    "Use 'loo', 'lfo' or 'logo', or else 'maic'."
)
_PLAIN = Broken(
    "It is not ranked, and may or may not be the best: terms with a high Pareto k are too low, and that may be all of "
    "its lead. Pass the model with its draws, and refit=True if that is not enough."
)
_PRIORS = "ML and REML ignore priors, so {} have one fit. To tell their priors apart, use 'loo' or 'logo'."


def cautioned(
    results: Mapping[str, Criterion], models: Mapping[str, Model], fits: Mapping[str, Fit]
) -> dict[str, Criterion]:
    """One criterion's results, with the flags and notes that their company calls for."""
    conditional = [
        name for name, own in results.items() if own.name in _GIVEN_THE_EFFECTS and own.predicts == SAME_GROUPS
    ]
    has_other_errors = len({_correlation(models[name]) for name in conditional if name in models}) > 1

    def with_cautions(name: str, result: Criterion) -> Criterion:
        flags = {_ERRORS.format(label(result.name)): has_other_errors, _PLAIN: _may_lead_by_optimism(result, results)}
        twins = _twins_of(name, results, models, fits)
        notes = {_PRIORS.format(listing(twins)): twins}
        return replace(result, flags=result.flags + wherever(flags), notes=result.notes + wherever(notes))

    return {name: with_cautions(name, result) for name, result in results.items()}


def _correlation(model: Model) -> object:
    """Equal for models whose errors are correlated in the same way. A graph does that by drawing vectors."""
    source = model._source
    components = source.subject.observations.components
    if source.arguments is None and len(components) == 1:
        return None if source.graph_posterior.vectors is None else "within vectors"
    return next((own.correlation for own in components if own.correlates_rows), None)


def _may_lead_by_optimism(result: Criterion, results: Mapping[str, Criterion]) -> bool:
    rivals = [other.value for other in results.values() if not other._is_plain]
    return 0 < min(rivals, default=np.inf) - result.value < result._optimism


def _twins_of(
    name: str, results: Mapping[str, Criterion], models: Mapping[str, Model], fits: Mapping[str, Fit]
) -> list[str]:
    """The models that have this one's fit, which took no notice of priors that may differ."""

    def outcome(name: str) -> list[float]:
        return [fits[name].loglik, fits[name]._solution.n_parameters, results[name].value]

    names = [key for key, own in results.items() if own._n_draws is None and key in fits and fits[key].method != "map"]
    if name not in names:
        return []
    twins = [other for other in names if np.allclose(outcome(other), outcome(name), rtol=0, atol=_SAME_FIT)]
    return twins if any(_may_differ_in_priors(models[name], models[other]) for other in twins if other != name) else []


def _may_differ_in_priors(one: Model, other: Model) -> bool:
    """Two formulas with default priors differ in their terms, if at all. A graph's priors are known only by kind."""
    ours, theirs = one._source.arguments, other._source.arguments
    if ours is None or theirs is None:
        return True
    return bool(ours["priors"] or theirs["priors"]) and one.priors != other.priors
