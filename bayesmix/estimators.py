"""Choose the estimator for a model's components and a call's options, and refuse what does not go together."""

from collections.abc import Callable
from typing import Any

from bayesmix.bayes.posterior import PosteriorMode
from bayesmix.bayes.priors import Priors
from bayesmix.fitting.lasso import Lasso
from bayesmix.fitting.likelihood import MaximumLikelihood
from bayesmix.fitting.problem import Problem
from bayesmix.fitting.quadrature import check_quadrature
from bayesmix.fitting.smoothing import CRITERIA, TunedSmoothing
from bayesmix.fitting.solution import Estimator
from bayesmix.messages import check_choice, check_count
from bayesmix.robust.density_power import DensityPowerEstimator
from bayesmix.robust.gamma import GammaEstimator
from bayesmix.robust.h_scores import TunedGamma
from bayesmix.robust.mixed_s import MixedS
from bayesmix.robust.regression import RobustRegression
from bayesmix.robust.splines import RobustSpline

METHODS = ("ml", "reml", "map", "joint")

# The families that bring their own estimator, by their ``fitting``.
_OWN: dict[str, Callable[[Any, Problem], Estimator]] = {
    "gamma": lambda f, _: GammaEstimator(f.powers) if f.powers else TunedGamma(tuple(f.grid), f.standardize),
    "density_power": lambda f, _: DensityPowerEstimator(f.alpha),
    "loss": lambda f, problem: (MixedS if problem.groups else RobustSpline if problem.blocks else RobustRegression)(f),
}


def check_components(problem: Problem, lassos: tuple[int, ...], has_priors: bool) -> None:
    """Raise for a structure that a component does not cover, naming one that does."""
    family, n_factors = problem.family, len(problem.groups)
    alternative = "family=StudentT() covers any structure."
    if problem.errors and not (problem.is_linear_normal and family.is_density):
        raise ValueError(
            "An error structure needs family='gaussian' and normal effects. A random intercept works with any."
        )
    if problem.has_smooths and (problem.effects or family.shares_precision or family.needs_independent_clusters):
        raise ValueError(
            f"A smooth joins the clusters, which {problem.effects or family!r} needs apart. Use normal effects."
        )
    if lassos and not (problem.is_linear_normal and family.is_density and not has_priors):
        raise ValueError(
            "penalty='l1' needs family='gaussian', normal effects and no priors. penalty='l2' works with any."
        )
    if problem.effects is not None:
        if not family.is_density or family.shares_precision:
            raise ValueError(f"{family!r} already makes the effects robust, so leave effects out.")
        if n_factors != 1:
            raise ValueError(f"t effects need exactly one grouping factor, not {n_factors}. Normal effects take any.")
    if family.shares_precision and n_factors != 1:
        raise ValueError(f"{family!r} needs exactly one grouping factor, and this model has {n_factors}. {alternative}")
    if family.needs_independent_clusters and n_factors > 1:
        raise ValueError(
            f"{family!r} covers one grouping factor at most, and this model has {n_factors}. {alternative}"
        )
    family.check_groups(n_factors)
    if has_priors and not family.is_density:
        raise ValueError(f"{family!r} is not a likelihood, so it takes no priors. family=StudentT() does.")


def choose_estimator(
    problem: Problem,
    lassos: tuple[int, ...],
    method: str,
    quadrature: int | None,
    smoothing: str | None,
    priors: Callable[[], Priors],
) -> Estimator:
    """Check the options against the model."""
    family = problem.family
    check_choice("method", method, METHODS)
    if smoothing is not None:
        check_choice("smoothing", smoothing, CRITERIA)
        if not problem.has_smooths:
            raise ValueError("smoothing chooses how wiggly the smooths are, and the formula has no s().")
        if method == "map" or family.is_robust or quadrature is not None:
            raise ValueError("smoothing goes with method='ml', 'reml' or 'joint'. Robust families choose their own.")
    if lassos:
        if method != "ml" or smoothing == "gcv" or quadrature is not None:
            raise ValueError("penalty='l1' is fitted by method='ml', with smoothing='aic', 'bic' or 'bic_groups'.")
        return Lasso(lassos, smoothing or "bic")
    if smoothing is not None:
        return TunedSmoothing(MaximumLikelihood(method), smoothing)
    if not family.is_density:
        if method != "ml" or quadrature is not None:
            raise ValueError(f"{family!r} is an estimator of its own, so call fit() with no options.")
        return _OWN[family.fitting](family, problem)
    if method not in ("ml", "map") and (quadrature is not None or problem.effects or family.shares_precision):
        part = "Quadrature works" if quadrature is not None else "t effects and t clusters work"
        raise ValueError(f"{part} with method='ml' or 'map', not {method!r}.")
    if quadrature is not None:
        check_count("quadrature", quadrature)
        if problem.blocks:
            check_quadrature(problem, quadrature)
        else:  # there is nothing to integrate, so the likelihood is exact
            quadrature = None
    return PosteriorMode(priors(), quadrature) if method == "map" else MaximumLikelihood(method, quadrature)
