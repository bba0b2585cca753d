"""The Laplace-integrated likelihood of any family, with its exact gradient."""

from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.components.parameters import Bounds
from bayesmix.fitting.mode import ModeFinder, Point
from bayesmix.fitting.objective import Evaluation, Start
from bayesmix.fitting.problem import Problem, State
from bayesmix.fitting.start import first_state
from bayesmix.graph.kernels import letter
from bayesmix.linalg.system import System


class Integral(NamedTuple):
    """Minus the log-likelihood, with its gradients in G, in each row's offset and in the family's parameters."""

    value: float
    covariance: Floats
    offset: Floats
    parameters: Floats


class Laplace:
    """The other unknowns are beta and the family's parameters, the latter on an unbounded scale.

    With ``joint``, beta comes from the joint mode instead. ``restricted`` integrates it out as well.
    """

    def __init__(
        self, problem: Problem, guess: State | None = None, *, joint: bool = False, restricted: bool = False
    ) -> None:
        self.problem, self._restricted = problem, restricted
        self._finder = ModeFinder(problem, free_fixed=joint or restricted)
        self._n_outer = 0 if self._finder.free_fixed else problem.n_fixed
        ranges = problem.family.parameters.values()
        self._bounds = Bounds([r.lower for r in ranges], [min(r.upper, r.ceiling) for r in ranges])
        self._first = self._guess = guess or first_state(problem)
        self._lowest = np.inf

    def start(self) -> Start:
        self._guess, self._lowest, spread = self._first, np.inf, self.problem.spread()
        free = self._bounds.free(self._first.parameters)
        units = np.concatenate([np.full(self._n_outer, spread), np.ones(len(free))])
        return Start(spread**2 / 4, np.concatenate([self._first.fixed[: self._n_outer], free]), units)

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        parameters, slopes = self._bounds.constrain(others[self._n_outer :])
        found = self.at(covariance, others[: self._n_outer], parameters)
        found.gradient[self._n_outer :] *= slopes
        return found

    def at(self, covariance: Floats, fixed: Floats, parameters: Floats) -> Evaluation:
        """Evaluate, and differentiate, with the parameters on their own scale."""
        fixed = self._guess.fixed if self._finder.free_fixed else fixed
        mode, system = self._finder.find(
            self._guess._replace(fixed=fixed, covariance=covariance, parameters=parameters)
        )
        integral = self._integrate(mode, system)
        if integral.value < self._lowest:  # a wild trial point would be a poor start for the next mode
            self._guess, self._lowest = mode.state, integral.value
        gradient = np.concatenate([integral.offset @ self.problem.fixed[:, : self._n_outer], integral.parameters])
        return Evaluation(integral.value, integral.covariance, gradient, mode.weights, lambda: mode.state)

    def _integrate(self, mode: Point, system: System) -> Integral:
        problem, state, restricted = self.problem, mode.state, self._restricted
        value = system.logdet(joint=restricted) / 2 - mode.value
        if restricted:
            value -= np.log(np.sqrt(2 * np.pi) * np.abs(problem.fixed_transform.diagonal())).sum()
        orders = [order + letter(j) for j in range(len(state.parameters)) for order in ("", "e", "ee")]
        third, *mixed = problem.derivatives(state, "eee", *orders)
        # The mode moves the log-determinant through the weights. One adjoint solve carries that back.
        half_variances = system.predictor_variances(problem.fixed, joint=restricted) / 2
        pull = -half_variances * third
        adjoint, shift = self._finder.solve(system, pull)
        coupling = problem.structure.outer(adjoint.dual - state.dual / 2, state.dual)
        covariance = (system.logdet_gradient(joint=restricted) + coupling + coupling.T) / 2
        parameters = [
            shift @ slope - logp.sum() - half_variances @ curvature
            for logp, slope, curvature in zip(mixed[::3], mixed[1::3], mixed[2::3], strict=True)
        ]
        return Integral(value, covariance, pull - mode.weights * shift - mode.slopes, np.array(parameters))
