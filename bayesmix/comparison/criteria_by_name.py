"""The criteria that need only a fit, by the names that `compare` and `search` take."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from bayesmix.comparison.cross_validation import cv
from bayesmix.criteria.conditional import METHODS, caic
from bayesmix.criteria.criterion import Criterion
from bayesmix.criteria.marginal import bic, maic
from bayesmix.criteria.robust_aic import robust_aic
from bayesmix.results.fit import Fit
from bayesmix.support.messages import check_choice

MARGINAL = ("maic", "bic")
OF_FITS = (*MARGINAL, "caic", "cv", "robust_aic", *(f"caic_{method}" for method in METHODS))


OwnCriterion = Callable[..., Criterion]  # a function of a `Fit`


def name_of(criterion: str | OwnCriterion, known: Collection[str]) -> str:
    """A criterion's name, checked. A function goes by its own."""
    if callable(criterion):
        return criterion.__name__
    check_choice("criterion", criterion, known)
    return criterion


def compute(criterion: str | OwnCriterion, fit: Fit, run: Mapping[str, Any], options: Mapping[str, Any]) -> Criterion:
    """``run`` has the seed, the workers and the progress bar, for the criteria that use them."""
    if callable(criterion):
        return criterion(fit, **options)
    if criterion in (*MARGINAL, "robust_aic"):
        return {"maic": maic, "bic": bic, "robust_aic": robust_aic}[criterion](fit, **options)
    if criterion == "cv":
        return cv(fit, **{**run, **options})
    method: dict[str, Any] = {"method": criterion.removeprefix("caic_")} if criterion != "caic" else {}
    return caic(fit, **method, **{**run, **options})
