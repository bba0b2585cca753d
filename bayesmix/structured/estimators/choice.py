"""Choose the estimator for a call's options, and refuse what the model's components do not cover."""

from bayesmix.core.solution import Estimator
from bayesmix.core.source import METHODS
from bayesmix.structured.estimators.lasso import Lasso
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.estimators.smoothing import CRITERIA, TunedSmoothing
from bayesmix.structured.integrals.quadrature import check_quadrature
from bayesmix.structured.problem import Problem
from bayesmix.support.messages import check_choice, check_count


def choose_estimator(
    problem: Problem, lassos: tuple[int, ...], method: str, quadrature: int | None, smoothing: str | None
) -> Estimator:
    """For ``"map"`` it is the likelihood that the priors multiply."""
    check_choice("method", method, METHODS)
    if smoothing is not None:
        check_choice("smoothing", smoothing, CRITERIA)
        if not problem.has_smooths:
            raise ValueError("smoothing chooses how wiggly the smooths are, and the formula has no s().")
        if method == "map" or quadrature is not None:
            raise ValueError("smoothing goes with method='ml', 'reml' or 'joint', and no quadrature.")
        if own := problem.family.own_smoother(problem, smoothing):
            if method != "ml":
                raise ValueError(f"{problem.family!r} is an estimator of its own, so leave method out.")
            return own
        problem.require("tuned smoothing")
    if lassos:
        if method != "ml" or smoothing == "gcv" or quadrature is not None:
            raise ValueError("penalty='l1' is fitted by method='ml', with smoothing='aic', 'bic' or 'bic_groups'.")
        return Lasso(lassos, smoothing or "bic")
    if smoothing is not None:
        return TunedSmoothing(MaximumLikelihood(method), smoothing)
    if own := problem.family.own_estimator(problem):
        if method != "ml" or quadrature is not None:
            raise ValueError(f"{problem.family!r} is an estimator of its own, so call fit() with no options.")
        return own
    if method in ("reml", "joint"):
        if quadrature is not None:
            raise ValueError(f"Quadrature works with method='ml' or 'map', not {method!r}.")
        problem.require("joint mode")
    if quadrature is not None:
        check_count("quadrature", quadrature)
        if problem.blocks:  # otherwise there is nothing to integrate, and the likelihood is exact
            check_quadrature(problem, quadrature)
            return MaximumLikelihood(method, quadrature)
    return MaximumLikelihood(method)
