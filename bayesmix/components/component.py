"""What a swappable part of a model brings with it. Other code calls these, and never asks what kind it is."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.random import Generator

from bayesmix.core.parameters import Parameter
from bayesmix.inference.left_out_rows import Conditional
from bayesmix.structured.information import Curvature
from bayesmix.structured.integrals.clusterwise import Clusterwise
from bayesmix.structured.integrals.gaussian import GaussianIntegral
from bayesmix.structured.integrals.gaussian_profile import GaussianProfile
from bayesmix.structured.integrals.heavy_tails import heavy_tailed_integral
from bayesmix.structured.integrals.integrated import Integrated
from bayesmix.structured.integrals.laplace import Laplace
from bayesmix.structured.integrals.quadrature import Quadrature
from bayesmix.structured.integrals.radial_densities import normal_density
from bayesmix.structured.posterior.conditional import Drawn, linear_conditional
from bayesmix.structured.problem import Problem, State
from bayesmix.structured.search.objective import Objective
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats, Integers, Tensor

Use = Literal[
    "errors", "effects", "smooths", "lasso", "priors",  # parts of a model
    "joint mode", "tuned smoothing",  # ways to fit
    "likelihood", "draws", "other groups", "link", "new responses",  # what can be had from it
    "collapsed sampling", "integrated sampling",
    "analytic", "yu_yau", "numeric", "numeric dispersion", "bootstrap penalty",  # penalties
]  # fmt: skip
_NODES = {1: 11, 2: 5}  # by a group's dimension; with more, its integral is Laplace's


class Component:
    """The defaults are those of independent rows and normal effects, with Laplace's integral.

    Every component has parameters and refusals. The rest is asked only of a problem's `lead`.
    """

    parameters: Mapping[str, Parameter] = MappingProxyType({})
    settings: Mapping[str, float] = MappingProxyType({})  # constants, which are shown beside the parameters
    solution_type = MixedSolution
    conditional_type: Callable[[Problem, Drawn], Conditional] = staticmethod(linear_conditional)
    is_exact = False  # whether its integral has a closed form
    has_rival_modes = correlates_rows = False
    starts_at_maximum = False  # whether the search for a posterior's mode starts at the likelihood's
    parameters_trade_places = True  # whether they can give the likelihood a second optimum
    has_one_sigma = True  # and not one for each stratum

    def refusals(self) -> Mapping[Use, str]:
        """What it does not go with, and why."""
        return {}

    def check(self, problem: Problem) -> None:
        """Raise if it does not suit the model's structure."""

    def reported(self, values: Sequence[float]) -> dict[str, float]:
        """Its parameters as users know them."""
        return dict(zip(self.parameters, values, strict=True))

    def recoded(self, fixed: dict[Any, float], parameters: dict[str, float]) -> dict[Any, float]:
        """The fixed effects as users know them, with those of its parameters that are coefficients."""
        return fixed | {name: parameters.pop(name) for name, own in self.parameters.items() if own.is_coefficient}

    def integral(self, problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
        """The likelihood of beta and the parameters, with the effects integrated out."""
        if self.has_rival_modes:
            return heavy_tailed_integral(problem, guess, n_nodes)
        return Quadrature(problem, guess, n_nodes) if n_nodes else Laplace(problem, guess)

    def objective(self, problem: Problem, guess: State | None, method: str, n_nodes: int | None) -> Objective:
        """What ``"ml"``, ``"reml"`` or ``"joint"`` minimises."""
        if method == "ml":
            return self.integral(problem, guess, n_nodes)
        return Laplace(problem, guess, joint=True, restricted=method == "reml")

    def by_group(self, problem: Problem, state: State, codes: Integers) -> Floats:
        """Each group's log-likelihood, for a problem whose one factor, if it has any, is the groups."""
        if not problem.blocks:
            return np.bincount(codes, problem.derivatives(state, "")[0])
        with np.errstate(all="ignore"):
            n_nodes = _NODES.get(problem.structure.size, 1)
            return Quadrature(problem, state, n_nodes, self.has_rival_modes).by_level(state)

    def curvature(self, problem: Problem, state: State) -> Curvature:
        return Curvature(-problem.derivatives(state, "ee")[0])

    def level_density(self, orders: tuple[str, ...], lengths: Floats, size: int, parameters: Floats) -> list[Floats]:
        """Derivatives of the log-density of a level's spherical effects, in their squared length."""
        return normal_density()(orders, lengths, 0.0, size, 0.0)

    def scale_new_effects(self, problem: Problem, normal: Floats, parameters: Floats, rng: Generator) -> Floats:
        """Turn simulated normal effects into effects of its own distribution."""
        return normal

    def new_precisions(self, shape: tuple[int, ...], parameters: Floats, rng: Generator) -> Floats:
        """Those of new levels, which run along the last axis. The parameters may have a row for each draw."""
        return np.ones(shape)

    def draw_precisions(
        self, problem: Problem, lengths: list[Floats], parameters: Floats, rng: Generator
    ) -> Floats | None:
        """Each level's precision given its effects' squared length, factor after factor, if levels have one."""
        return None

    def add_precision(self, name: str, dim: str, parameters: list[Tensor]) -> Tensor | None:
        """Put each level's precision in the PyMC model, if levels have one."""
        return None

    def given_precisions(self, problem: Problem, precisions: Floats | Tensor) -> Problem:
        """The problem that the rows follow once the levels' precisions, along the last axis, are known."""
        return problem

    def add_response(self, name: str, dim: str, problem: Problem, predictor: Tensor, parameters: list[Tensor]) -> None:
        """Put the observed variable in the PyMC model."""
        family = problem.family
        family.add_observed(name, dim, problem.rows, predictor, dict(zip(family.parameters, parameters, strict=False)))

    def pointwise(self, problem: Problem, predictors: Floats, parameters: Floats) -> list[Floats]:
        """For a batch of draws, each row's log-density given all others; if that differs, also given the earlier."""
        return [problem.kernel.logp(predictors, problem.rows, parameters.T[:, :, None])]


class LinearNormal(Component):
    """Normal errors around a linear predictor, for which every integral is exact."""

    is_exact = starts_at_maximum = True

    def integral(self, problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
        return GaussianIntegral(problem, guess)

    def objective(self, problem: Problem, guess: State | None, method: str, n_nodes: int | None) -> Objective:
        return GaussianProfile(problem, restricted=method == "reml")

    def by_group(self, problem: Problem, state: State, codes: Integers) -> Floats:
        if not problem.blocks:
            return super().by_group(problem, state, codes)
        return normal_density()(("",), *Clusterwise(problem, state).marginals(state)[:3], 0.0)[0]


NEEDS_LINEAR_NORMAL: dict[Use, str] = {
    "errors": "An error structure needs family='gaussian' or StudentT(), and normal effects. "
    "A random intercept works with any.",
    "lasso": "penalty='l1' needs family='gaussian', normal effects and no priors. penalty='l2' works with any.",
    "collapsed sampling": "The effects do not integrate out exactly.",
}
