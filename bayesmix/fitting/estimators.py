"""Choose the estimator that a call to ``fit`` asks for."""

from collections.abc import Callable

from bayesmix.fitting.likelihood import MaximumLikelihood
from bayesmix.fitting.posterior import PosteriorMode
from bayesmix.fitting.problem import Problem
from bayesmix.fitting.quadrature import check_quadrature
from bayesmix.fitting.solution import Estimator
from bayesmix.graph.priors import Priors
from bayesmix.messages import check_choice, check_count

METHODS = ("ml", "reml", "map", "joint")


def choose_estimator(problem: Problem, method: str, quadrature: int | None, priors: Callable[[], Priors]) -> Estimator:
    """Check the options against the model."""
    check_choice("method", method, METHODS)
    if quadrature is not None:
        check_count("quadrature", quadrature)
        if method not in ("ml", "map"):
            raise ValueError(f"Quadrature works with method='ml' or 'map', not {method!r}.")
        check_quadrature(problem, quadrature)
    return PosteriorMode(priors(), quadrature) if method == "map" else MaximumLikelihood(method, quadrature)
