"""Compute several criteria for several models."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Seed
from bayesmix.comparison.checks import Subject, align, check_restricted
from bayesmix.comparison.ranking import rank
from bayesmix.comparison.result import Comparison
from bayesmix.criteria.bayesian import loo, waic
from bayesmix.criteria.conditional import METHODS, caic
from bayesmix.criteria.criterion import Criterion
from bayesmix.criteria.cross_validation import cv
from bayesmix.criteria.marginal import bic, maic
from bayesmix.criteria.robust_aic import robust_aic
from bayesmix.fitting.estimates import parameter_names
from bayesmix.fitting.fit import Fit
from bayesmix.messages import BayesmixWarning, NotAvailable, check_choice, listing, suggests_keywords, unknown
from bayesmix.model import Model, parts_of_model
from bayesmix.resampling.parallel import Run

_MARGINAL = {"maic": maic, "bic": bic}
_BAYESIAN = {"waic": waic, "loo": loo}
CRITERIA = (*_MARGINAL, "caic", "cv", "robust_aic", *_BAYESIAN, *(f"caic_{method}" for method in METHODS))


@suggests_keywords
def compare(
    models: Mapping[str, Model | Fit] | Sequence[Model | Fit],
    criteria: Sequence[str] | str = ("maic", "caic"),
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Comparison:
    """Compare models of the same observations.

    Parameters
    ----------
    models
        Models or fits, in a dict by name, or in a list, where their formulas name them. A model is fitted
        by maximum likelihood, and is sampled once if WAIC or LOO is asked for.
    criteria
        Any of ``"maic"``, ``"bic"``, ``"caic"``, ``"cv"``, ``"robust_aic"``, ``"waic"`` and ``"loo"``.
        ``"caic_yu_yau"`` and the like name a method of `caic`.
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
    """
    named, criteria = (_name(models), [criteria] if isinstance(criteria, str) else list(dict.fromkeys(criteria)))
    if not criteria:
        raise ValueError("Name at least one criterion, such as 'caic'.")
    for criterion in criteria:
        check_choice("criterion", criterion, CRITERIA)
    unfitted = [name for name, item in named.items() if isinstance(item, Model)]
    needs_fit, needs_draws = bool(set(criteria) - set(_BAYESIAN)), bool(set(criteria) & set(_BAYESIAN))
    steps = [*criteria, *["fit"] * (needs_fit and bool(unfitted)), *["sample"] * needs_draws]
    options = options or {}
    for step in options:
        if step not in steps:
            raise ValueError(unknown("step in options", step, steps))
    sources = {name: item.model if isinstance(item, Fit) else item for name, item in named.items()}
    subjects = {name: Subject(*parts_of_model(model)) for name, model in sources.items()}
    orders = align(subjects)
    # One seed for all models, so that simulation noise is shared where it can be.
    run = Run(int(np.random.default_rng(random_seed).integers(2**31)), n_jobs, progressbar)._asdict()

    fits = {name: item for name, item in named.items() if isinstance(item, Fit)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesmixWarning)  # they all become flags in the table
        if needs_fit:
            fits = {
                name: fits.get(name) or _as(name, model.fit, **options.get("fit", {}))
                for name, model in sources.items()
            }
        if set(criteria) & set(_MARGINAL):
            methods = {name: fit.method for name, fit in fits.items() if sources[name].family.is_density}
            check_restricted(subjects, methods, orders)
        results: dict[str, dict[str, Criterion | str]] = {criterion: {} for criterion in criteria}
        for criterion in (criterion for criterion in criteria if criterion not in _BAYESIAN):
            for name, fit in fits.items():
                results[criterion][name] = _as(name, _of_fit, criterion, fit, run, options.get(criterion, {}))
        sampling = {**run, **options.get("sample", {})}
        sampled = [name for name, model in sources.items() if needs_draws and model.priors]
        posteriors = {name: _as(name, sources[name].sample, **sampling) for name in sampled}
        for criterion in (criterion for criterion in criteria if criterion in _BAYESIAN):
            for name in sources:
                results[criterion][name] = "This estimator has no posterior. Use 'cv'."
                if name in posteriors:
                    results[criterion][name] = _as(
                        name, _BAYESIAN[criterion], posteriors[name], **options.get(criterion, {})
                    )

    parameters = {name: frozenset(parameter_names(*subject)) for name, subject in subjects.items()}
    tables = {criterion: rank(row, orders, parameters) for criterion, row in results.items()}
    found = {c: {name: r for name, r in row.items() if isinstance(r, Criterion)} for c, row in results.items()}
    return Comparison(pd.concat(tables, names=["criterion", "model"]), found, fits, posteriors)


def _of_fit(criterion: str, fit: Fit, run: dict[str, Any], options: Mapping[str, Any]) -> Criterion | str:
    """The criterion, or the reason why this kind of fit has none."""
    try:
        return _compute(criterion, fit, run, options)
    except NotAvailable as reason:
        return str(reason)


def _compute(criterion: str, fit: Fit, run: dict[str, Any], options: Mapping[str, Any]) -> Criterion:
    if criterion in _MARGINAL:
        return _MARGINAL[criterion](fit, **options)
    if criterion == "robust_aic":
        return robust_aic(fit, **options)
    if criterion == "cv":
        return cv(fit, **{**run, **options})
    method: dict[str, Any] = {"method": criterion.removeprefix("caic_")} if criterion != "caic" else {}
    return caic(fit, **method, **{**run, **options})


def _as(name: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Call the function, and let any error say which model it concerns."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        error.add_note(f"This concerns the model {name!r}.")
        raise


def _name(models: Any) -> dict[str, Model | Fit]:
    items = list(models.values()) if isinstance(models, Mapping) else models
    if not isinstance(items, list | tuple) or not items:
        raise TypeError("compare takes a dict or a list of at least one model or fit.")
    for item in items:
        if not isinstance(item, Model | Fit):
            raise TypeError(f"compare takes models and fits, not {type(item).__name__}.")
    if isinstance(models, Mapping):
        names = [str(name) for name in models]
    else:
        names = [(item.model if isinstance(item, Fit) else item).formula for item in items]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several models are called {listing(repeated)}. Name them in a dict.")
    return dict(zip(names, items, strict=True))
