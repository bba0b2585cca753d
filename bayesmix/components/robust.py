"""What the families that resist outliers have in common."""

from collections.abc import Hashable, Mapping

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.components.component import Component, Use
from bayesmix.components.families import Gaussian
from bayesmix.components.family import Likelihood
from bayesmix.optimize.start import robust_start
from bayesmix.problem.problem import Problem, State, robust_scale


class Resistant(Likelihood):
    """Its starts, and its priors' scales, are safe from gross outliers."""

    def start(self, problem: Problem) -> State:
        return robust_start(problem)

    def typical_predictor(self, problem: Problem) -> Floats:
        typical = super().typical_predictor(problem)
        centre = np.median(typical)
        reach = 5 * robust_scale(typical - centre) or np.inf
        return np.clip(typical, centre - reach, centre + reach)

    def refusals(self) -> Mapping[Use, str]:
        return {**Likelihood.refusals(self), "tuned smoothing": "Robust families choose their own."}


class RobustNormal(Resistant, Gaussian):
    """A normal model for the bulk of the data, fitted by something other than its likelihood."""

    default_bootstrap = "cluster"

    @property
    def key(self) -> Hashable:
        return Gaussian().key

    def refusals(self) -> Mapping[Use, str]:
        return {
            **super().refusals(),
            **without_row_likelihood(self),
            "priors": f"{self!r} is not a likelihood, so it takes no priors. family=StudentT() does.",
            "likelihood": f"{self!r} maximises no likelihood, so it has no mAIC or BIC. Use 'cv'.",
            "draws": f"{self!r} is not a density, so it has no posterior, WAIC or LOO. "
            "Use bootstrap for intervals and cv to compare, or family=StudentT() to sample.",
        }


def without_row_likelihood(family: Likelihood) -> dict[Use, str]:
    """The refusals of a family that weights whole clusters, or maximises no likelihood."""
    return {
        "effects": f"{family!r} already makes the effects robust, so leave effects out.",
        "yu_yau": f"Yu and Yau's penalty does not cover {family!r}.",
        "bootstrap penalty": f"A bootstrap penalty does not cover {family!r}.",
    }


def without_smooths(component: Component) -> dict[Use, str]:
    return {"smooths": f"A smooth joins the clusters, which {component!r} needs apart. Use normal effects."}
