"""What the families that resist outliers have in common."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesmix.components.families import Gaussian
from bayesmix.components.family import CHECK_ROWS, Likelihood
from bayesmix.core.component import Component, Use
from bayesmix.core.kernel import Kernel, Rows
from bayesmix.core.solution import Solution
from bayesmix.formula.response import Response
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.hooks import Lead
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.starts import robust_start
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Tensor

_REACH = 5  # robust SDs, beyond which a response is clipped


class Resistant(Likelihood):
    """Its starts, and its priors' scales, are safe from gross outliers."""

    @property
    def leverage_remedy(self) -> str:
        return "SEstimator() does" if self.is_location else CHECK_ROWS

    def start(self, problem: Problem) -> State:
        return robust_start(problem)

    def typical_predictor(self, problem: Problem) -> Floats:
        typical = super().typical_predictor(problem)
        centre = np.median(typical)
        reach = _REACH * robust_scale(typical - centre) or np.inf
        return np.clip(typical, centre - reach, centre + reach)

    def refusals(self) -> Mapping[Use, str]:
        return {
            **Likelihood.refusals(self),
            "tuned smoothing": "smoothing is for a plain likelihood. Robust families choose their own.",
        }


class StandIn(Resistant):
    """A ``base`` family for the bulk of the data, fitted by something other than its likelihood."""

    cluster_bootstrap = "cluster"
    is_likelihood = False

    def __init__(self, base: Likelihood | None = None) -> None:
        self.base = base = base or Gaussian()
        self.distribution = base.distribution
        self.link = base.link
        self.is_location = base.is_location
        self.parameters = dict(base.parameters)
        self.is_binary = base.is_binary

    @property
    def key(self) -> Hashable:
        return self.base.key

    @property
    def given_effects(self) -> Likelihood:
        return self.base

    @property
    def kernel(self) -> Kernel:
        return self.base.kernel

    @property
    def lead(self) -> Lead[Problem]:
        return self.base.lead

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return self.base.arguments(predictor, rows, parameters)

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.base.variance(predictor, rows, parameters)

    def observe(self, response: Response) -> Rows:
        return self.base.observe(response)

    def typical_means(self, rows: Rows) -> Floats:
        return self.base.typical_means(rows)

    def extremes(self, rows: Rows) -> Floats:
        return self.base.extremes(rows)

    def deviance(self, squares: float, n_rows: float) -> float:
        return self.base.deviance(squares, n_rows)

    def start(self, problem: Problem) -> State:
        return super().start(problem) if self.is_location else self.base.start(problem)

    def check_estimate(self, problem: Problem, state: State, warm: State | None) -> None:
        self.base.check_estimate(problem, state, warm)

    def default_bootstrap(self, is_crossed: Callable[[], bool]) -> str:
        return "parametric" if is_crossed() else self.cluster_bootstrap

    def for_new_rows(self, solution: MixedSolution) -> Solution:
        return solution  # its score is no density, so nothing can be integrated out of it

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        return self.base.link_variance(rows, parameters, typical)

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
        "further formulas": f"{family!r} takes one formula, and no censored response. StudentT() takes both.",
        "effects": f"{family!r} already makes the effects robust, so leave effects out.",
        "yu_yau": f"Yu and Yau's penalty does not cover {family!r}.",
        "bootstrap penalty": f"A bootstrap penalty does not cover {family!r}.",
    }


def without_smooths(component: Component) -> dict[Use, str]:
    return {"smooths": f"A smooth joins the clusters, which {component!r} needs apart. Use normal effects."}
