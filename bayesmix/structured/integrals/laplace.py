"""The Laplace-integrated likelihood of any family, with its exact gradient."""

import numpy as np

from bayesmix.core.kernel import letter
from bayesmix.numerics.flat_tops import FLAT_TOP, MOST_WIDENING, without_convexity
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.linalg.wide import system_of
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.mode import Iterate, ModeFinder
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

_NO_VARIANCE = 1e-12  # what rounding leaves of a variance of zero


class Laplace(Integrated):
    """With ``joint``, beta comes from the joint mode. ``restricted`` integrates it out as well."""

    has_information = True

    def __init__(
        self, problem: Problem, guess: State | None = None, *, joint: bool = False, restricted: bool = False
    ) -> None:
        super().__init__(problem, guess, profiles_fixed=joint or restricted)
        self._finder = ModeFinder(problem, free_fixed=joint or restricted)
        self._restricted = restricted

    def integrate(self, guess: State) -> Integral:
        mode, system = self._finder.find(guess)
        problem = self.problem
        state = mode.state
        restricted = self._restricted
        weights, rates, determinant = self._determinant(mode, system)
        value = determinant.logdet(joint=restricted) / 2 - mode.value
        if restricted:
            value -= np.log(np.sqrt(2 * np.pi) * np.abs(problem.fixed_transform.diagonal())).sum()
        orders = [order + letter(j) for j in range(len(state.parameters)) for order in ("", "e", "ee")]
        third, *mixed = problem.derivatives(state, "eee", *orders)
        # The mode moves the log-determinant through the weights. One adjoint solve carries that back.
        half_variances = rates * determinant.predictor_variances(problem.fixed, joint=restricted) / 2
        pull = -half_variances * third
        adjoint, shift = self._finder.solve(system, pull)
        coupling = problem.structure.outer(adjoint.dual - state.dual / 2, state.dual)
        covariance = (determinant.logdet_gradient(joint=restricted) + coupling + coupling.T) / 2
        parameters = [
            shift @ slope - logp.sum() - half_variances @ curvature
            for logp, slope, curvature in zip(mixed[::3], mixed[1::3], mixed[2::3], strict=True)
        ]
        offset = pull - mode.weights * shift - mode.slopes

        def in_values() -> list[Floats]:
            structure = problem.structure
            total = weights[:, None] * determinant.row_solutions(np.zeros((problem.n_rows, 0)))[0]
            total += offset[:, None] * structure.at_rows(state.effects)
            total += mode.slopes[:, None] * structure.at_rows(adjoint.effects)
            return structure.by_factor(total)

        return Integral(value, covariance, offset, np.array(parameters), state, weights, in_values)

    def _determinant(self, mode: Iterate, system: System) -> tuple[Floats, Floats | float, System]:
        """The rows' weights in the determinant, how fast those follow the true ones, and their system."""
        problem = self.problem
        if problem.avoids_modes and not problem.lead.has_rival_modes:
            weights, rates = without_convexity(mode.weights * problem.spread**2)
            weights = weights / problem.spread**2
            return weights, rates, system_of(problem.structure, weights, self._finder.free_columns, system.covariance)
        if problem.groups and mode.weights.min() < 0 and not problem.lead.has_rival_modes:
            before = problem.factor_variances(system.covariance, range(len(problem.structure.factors)))
            if (system.predictor_variances(problem.fixed, joint=False) > MOST_WIDENING * before + _NO_VARIANCE).any():
                raise Infeasible(FLAT_TOP)
        return mode.weights, 1.0, system

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, None]:
        # Perturbing the prior and the data, and solving again, needs no factor of the conditional covariance.
        structure = self.problem.structure
        (mode, system) = self._finder.find(guess)
        weights = np.maximum(mode.weights, 0)
        if (mode.weights < 0).any():
            system = system_of(structure, weights, self._finder.free_columns, guess.covariance)
        prior = self.problem.draw_effects(guess.covariance, rng)
        noise = np.sqrt(weights) * rng.standard_normal(len(weights)) - weights * (structure.matrix @ prior)
        return mode.state.effects + prior + self._finder.solve(system, noise)[0].effects, None
