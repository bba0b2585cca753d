"""The two usual ways to integrate the effects out. Components with another way build on these."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bayesmix.core.component import Use
from bayesmix.structured.hooks import Lead
from bayesmix.structured.integrals.gaussian import GaussianIntegral
from bayesmix.structured.integrals.gaussian_profile import GaussianProfile
from bayesmix.structured.integrals.heavy_tails import heavy_tailed_integral
from bayesmix.structured.integrals.integrated import Integrated
from bayesmix.structured.integrals.laplace import Laplace
from bayesmix.structured.integrals.quadrature import Quadrature, nodes_past_modes
from bayesmix.structured.integrals.radial_densities import normal_density
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Objective
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats, Tensor


class NormalEffects(Lead[Problem]):
    """Independent rows and normal effects, with Laplace's integral."""

    solution_type: Callable[..., MixedSolution] = MixedSolution

    def integral(self, problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
        if self.has_rival_modes:
            return heavy_tailed_integral(problem, guess, n_nodes)
        n_nodes = n_nodes or nodes_past_modes(problem)
        return Quadrature(problem, guess, n_nodes, problem.avoids_modes) if n_nodes else Laplace(problem, guess)

    def objective(self, problem: Problem, guess: State | None, method: str, n_nodes: int | None) -> Objective:
        if method == "ml":
            return self.integral(problem, guess, n_nodes)
        return Laplace(problem, guess, joint=True, restricted=method == "reml")

    def standardizer(self, problem: Problem, parameters: Floats) -> sparse.csr_array:
        predictors = np.broadcast_to(problem.rows.response, (len(parameters), problem.n_rows))
        (bends,) = problem.kernel.derivatives(predictors, problem.rows, parameters.T[:, :, None], "ee")
        places = np.arange(bends.size + 1)
        return sparse.csr_array((np.sqrt(-bends.ravel()), places[:-1], places))

    def curvature(self, problem: Problem, state: State) -> Curvature:
        return Curvature(-problem.derivatives(state, "ee")[0])

    def level_density(self, orders: tuple[str, ...], lengths: Floats, size: int, parameters: Floats) -> list[Floats]:
        return normal_density()(orders, lengths, 0.0, size, 0.0)

    def scale_new_effects(self, problem: Problem, normal: Floats, parameters: Floats, rng: Generator) -> Floats:
        return normal

    def new_precisions(self, shape: tuple[int, ...], parameters: Floats, rng: Generator) -> Floats:
        return np.ones(shape)

    def draw_precisions(
        self, problem: Problem, lengths: list[Floats], parameters: Floats, rng: Generator
    ) -> Floats | None:
        return None

    def add_precision(self, name: str, dim: str, parameters: list[Tensor]) -> Tensor | None:
        return None

    def given_precisions(self, problem: Problem, precisions: Floats | Tensor) -> Problem:
        return problem

    def add_response(self, name: str, dim: str, problem: Problem, predictor: Tensor, parameters: list[Tensor]) -> None:
        family = problem.family
        family.add_observed(name, dim, problem.rows, predictor, dict(zip(family.parameters, parameters, strict=False)))

    def pointwise(self, problem: Problem, predictors: Floats, parameters: Floats) -> list[Floats]:
        return [problem.kernel.logp(predictors, problem.rows, parameters.T[:, :, None])]


class LinearNormal(NormalEffects):
    """Normal errors around a linear predictor, for which every integral is exact."""

    is_exact = is_collapsible = starts_at_maximum = True

    def integral(self, problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
        return GaussianIntegral(problem, guess)

    def objective(self, problem: Problem, guess: State | None, method: str, n_nodes: int | None) -> Objective:
        return GaussianProfile(problem, restricted=method == "reml")


NEEDS_LINEAR_NORMAL: dict[Use, str] = {
    "errors": "An error structure needs family='gaussian' or StudentT(), and normal effects. "
    "A random intercept works with any.",
    "lasso": "penalty='l1' needs family='gaussian', normal effects and no priors. penalty='l2' works with any.",
}
