"""The criteria that need only a fit, by the names that `compare` and `search` take."""

from collections.abc import Mapping
from typing import Any

from bayesmix.criteria.conditional import METHODS, caic
from bayesmix.criteria.criterion import Criterion
from bayesmix.criteria.cross_validation import cv
from bayesmix.criteria.marginal import bic, maic
from bayesmix.criteria.robust_aic import robust_aic
from bayesmix.fitting.fit import Fit

MARGINAL = ("maic", "bic")
OF_FITS = (*MARGINAL, "caic", "cv", "robust_aic", *(f"caic_{method}" for method in METHODS))


def compute(criterion: str, fit: Fit, run: Mapping[str, Any], options: Mapping[str, Any]) -> Criterion:
    """``run`` has the seed, the workers and the progress bar, for the criteria that use them."""
    if criterion in (*MARGINAL, "robust_aic"):
        return {"maic": maic, "bic": bic, "robust_aic": robust_aic}[criterion](fit, **options)
    if criterion == "cv":
        return cv(fit, **{**run, **options})
    method: dict[str, Any] = {"method": criterion.removeprefix("caic_")} if criterion != "caic" else {}
    return caic(fit, **method, **{**run, **options})
