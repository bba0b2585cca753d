"""Compute several criteria for several models."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.comparison.cautions import cautioned
from bayesmix.comparison.checks import align, align_posteriors, check_restricted, checked_posterior, with_log_likelihood
from bayesmix.comparison.criteria_by_name import MARGINAL, OF_FITS, OwnCriterion, compute, name_of
from bayesmix.comparison.drawing import draw, for_criteria, stopping_at_interrupt
from bayesmix.comparison.jacobians import on_one_scale
from bayesmix.comparison.leave_out import Sampled, check_can_score
from bayesmix.comparison.lfo import lfo_of
from bayesmix.comparison.logo import logo_of
from bayesmix.comparison.loo import loo_of, waic_of
from bayesmix.comparison.ranking import rank
from bayesmix.comparison.result import Comparison
from bayesmix.comparison.shared_labels import SharedLabels
from bayesmix.core.source import Subject
from bayesmix.criteria.bayesian import plain_loo, waic
from bayesmix.criteria.criterion import Criterion, label
from bayesmix.model import Model, as_model, model_of
from bayesmix.results.fit import Fit
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Seed
from bayesmix.support.bambi_adapter import formulas_of, is_bambi_model
from bayesmix.support.messages import (
    NotAvailable,
    check_choice,
    listing,
    silenced,
    suggests_keywords,
    unknown,
    wherever,
)
from bayesmix.support.parallel import Run
from bayesmix.support.progress import progress_bar

_OF_BARE_DRAWS = {"waic": waic, "loo": plain_loo}
_OF_DRAWS: dict[str, Callable[..., Criterion]] = {
    "waic": waic_of,
    "loo": loo_of,
    "logo": logo_of,
    "mwaic": partial(logo_of, method="waic"),
    "lfo": lfo_of,
}
_MOST_STORED_ROWS = 10_000  # beyond which the pointwise log-likelihood takes too much memory to keep unasked
CRITERIA = (*_OF_DRAWS, *OF_FITS)


@suggests_keywords
def compare(
    models: Mapping[str, Any] | Sequence[Model | Fit],
    criteria: Sequence[str | OwnCriterion] | str = ("maic", "caic"),
    *,
    posteriors: Mapping[str, Any] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Comparison:
    """Compare models of the same observations.

    A model of the response's log, square root or reciprocal has that transform's Jacobian added, with a note.

    Parameters
    ----------
    models
        Models or fits, in a dict by name, or in a list, where their formulas name them. A PyMC or Bambi model is
        read by `from_pymc`. A model is fitted by maximum likelihood.
        If a criterion needs draws, it is sampled once: with ``method="integrated"``, unless
        ``options`` has some for NUTS. A dict may also hold a bare posterior, which gets WAIC and plain LOO only.
    criteria
        For new groups, ``"maic"``, ``"bic"``, ``"logo"`` and ``"mwaic"``, the marginal WAIC. For the same groups,
        ``"caic"``, ``"waic"`` and ``"loo"``; ``"caic_yu_yau"`` and the like name a method of `caic`. For later
        times, ``"lfo"``, which needs its ``time`` in ``options``. Also ``"cv"`` and ``"robust_aic"``, and any
        function of your own from a `Fit` to a `Criterion`.
    posteriors
        Draws that you already have, by the name of their model.
    options
        Keywords for the steps on the way: for `Model.fit` under ``"fit"``, for `Model.sample` under
        ``"sample"``, and for a criterion under its name, as in ``{"caic_covariance": {"n": 2000}}``.

    Returns
    -------
    Comparison
        A cell is empty, with the reason in its flags, if the model has no such criterion or has it on another scale.

    Raises
    ------
    ValueError
        If the models have different rows or responses, mix probabilities with densities, or are REML fits
        with different fixed effects under mAIC or BIC.

    Examples
    --------
    >>> model = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy"))
    >>> models = {"level": model, "slope": model.replace("Reaction ~ Days + (Days | Subject)")}
    >>> bmx.compare(models, ["maic", "caic"]).table.round(1)
             maic    caic
    model
    level  1802.1  1767.0
    slope  1763.9  1711.7
    """
    named = _name(models)
    wanted = {name_of(one, CRITERIA): one for one in ([criteria] if isinstance(criteria, str) else criteria)}
    if not wanted:
        raise ValueError("Name at least one criterion, such as 'caic'.")
    of_draws = set(_OF_DRAWS) & set(wanted.values())
    sources = {
        n: item.model if isinstance(item, Fit) else item for n, item in named.items() if isinstance(item, Model | Fit)
    }
    fits = {name: item for name, item in named.items() if isinstance(item, Fit)}
    bare = {name: item for name, item in named.items() if name not in sources}
    drawn = dict(bare)
    for name, given in (posteriors or {}).items():
        check_choice("model in posteriors", name, sources)
        if sources[name].priors:  # another estimator's draws are a bootstrap's, and give no criterion
            drawn[name] = _for(name, checked_posterior, name, sources[name], given)
            if _stores_terms(sources[name]):
                drawn[name] = with_log_likelihood(sources[name], drawn[name])
    to_fit = [name for name in sources if name not in fits and set(wanted) - of_draws]
    to_sample = [n for n in sources if n not in drawn and of_draws and sources[n].priors]
    options = options or {}
    steps = [*wanted, *wherever({"fit": to_fit, "sample": of_draws})]
    for step in set(options) - set(steps):
        raise ValueError(unknown("step in options", step, steps))
    if "lfo" in of_draws and "time" not in options.get("lfo", {}):
        raise ValueError("'lfo' needs the rows' times, as in options={'lfo': {'time': 'visit', 'group': 'patient'}}.")
    subjects = {name: model._source.subject for name, model in sources.items()}
    subjects, jacobians = on_one_scale(subjects) if subjects else ({}, {})
    orders = align(subjects) if subjects else {}
    orders |= align_posteriors({name: one for name, one in drawn.items() if name not in jacobians}, subjects, orders)
    # One seed for all models, so that simulation noise is shared where it can be.
    run = Run(int(np.random.default_rng(random_seed).integers(2**31)), n_jobs, progressbar=False)
    sampling = for_criteria(run, options.get("sample", {}))

    shared = SharedLabels({name: model._source for name, model in sources.items()}, orders)

    def cell(criterion: str, name: str) -> Criterion:
        result = on_own_scale(criterion, name)
        if name not in jacobians:
            return result
        if criterion in MARGINAL and fits[name].method == "reml":
            raise NotAvailable("A REML likelihood has no Jacobian for its response. Fit with method='ml'.")
        return jacobians[name].applied(result)

    def on_own_scale(criterion: str, name: str) -> Criterion:
        own = dict(options.get(criterion, {}))
        if name in bare:
            if criterion not in _OF_BARE_DRAWS:
                raise NotAvailable("A bare posterior gives only WAIC and LOO. Pass its model, with posteriors=.")
            return _OF_BARE_DRAWS[criterion](bare[name], **own)
        own = shared.in_options(wanted[criterion], name, own)
        if criterion == "cv":  # all on one scale
            own.setdefault("robust", not all(own.observations.fitted_as.is_likelihood for own in subjects.values()))
        if criterion not in of_draws:
            return compute(wanted[criterion], fits[name], run._asdict(), own)
        check_can_score(sources[name])
        return _OF_DRAWS[criterion](Sampled(sources[name], drawn[name], sampling), **own)

    def carry_out(step: str, name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        update(description=f"{name}: {step}", refresh=True)
        result = _for(name, function, *arguments, **keywords)
        update(advance=1)
        return result

    bar = progress_bar("", len(to_fit) + len(to_sample) + len(wanted) * len(named), progressbar)
    with silenced(), stopping_at_interrupt(), bar as update:  # the warnings all become flags in the table
        fits |= {name: carry_out("fitting", name, sources[name].fit, **options.get("fit", {})) for name in to_fit}
        if set(wanted) & set(MARGINAL):
            methods = {
                name: fit.method for name, fit in fits.items() if subjects[name].observations.fitted_as.is_likelihood
            }
            check_restricted(subjects, methods, orders)
        for name in to_sample:
            keywords = {"log_likelihood": _stores_terms(sources[name])} | sampling
            drawn[name] = carry_out("sampling", name, draw, sources[name], keywords)
        results = {c: {name: carry_out(label(c), name, _or_reason, cell, c, name) for name in named} for c in wanted}
    for criterion, row in results.items():
        if criterion.startswith("caic_") and all(isinstance(reason, str) for reason in row.values()):
            first, reason = next(iter(row.items()))
            raise NotAvailable(f"No model has {criterion}. This concerns the model {first!r}: {reason}")

    parameters = {name: _parameter_set(subjects[name]) if name in subjects else frozenset([name]) for name in named}
    found = {c: {name: r for name, r in row.items() if isinstance(r, Criterion)} for c, row in results.items()}
    found = {c: cautioned(row, sources, fits) for c, row in found.items()}
    tables = {c: rank(row | found[c], orders, parameters) for c, row in results.items()}
    fits = {name: fits[name] for name in named if name in fits}
    return Comparison(pd.concat(tables, names=["criterion", "model"]), found, fits, drawn)


def _stores_terms(model: Model) -> bool:
    """Whether draws keep each row's log-likelihood. No criterion needs that, but it is useful wherever it is small."""
    return len(model._source.subject.index) <= _MOST_STORED_ROWS


def _parameter_set(subject: Subject) -> frozenset[str]:
    """The parameters' names, with a:b and b:a spelt alike, so that nested models show as subsets."""
    names = subject.parameters
    return frozenset(re.sub(r"[\w.]+(:[\w.]+)+", lambda match: ":".join(sorted(match[0].split(":"))), n) for n in names)


def _or_reason(cell: Callable[[str, str], Criterion], criterion: str, name: str) -> Criterion | str:
    try:
        return cell(criterion, name)
    except NotAvailable as reason:
        return str(reason)


def _for(name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call the function, and let any error say which model it concerns."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        error.add_note(f"This concerns the model {name!r}.")
        raise


def _name(models: Any) -> dict[str, Any]:
    is_named = isinstance(models, Mapping) and arviz_adapter.groups_of(models) is None
    items = list(models.values()) if is_named else models
    if not isinstance(items, list | tuple) or not items:
        raise TypeError("compare takes a dict or a list of at least one model or fit.")
    keys = [str(name) for name in models] if is_named else [""] * len(items)
    read = [_for(key, as_model, item) if key else as_model(item) for key, item in zip(keys, items, strict=True)]
    for item in read:
        if not isinstance(item, Model | Fit) and not (is_named and arviz_adapter.groups_of(item)):
            raise TypeError(f"compare takes models and fits, not {type(item).__name__}. Name a posterior in a dict.")
    names = keys if is_named else list(map(_formula_of, items, read))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several models are called {listing(repeated)}. Name them in a dict.")
    return dict(zip(names, read, strict=True))


def _formula_of(given: Any, read: Model | Fit) -> str:
    return "; ".join(formulas_of(given)) if is_bambi_model(given) else model_of(read).formula
