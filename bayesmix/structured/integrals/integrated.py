"""What all likelihoods with the effects integrated out have in common."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmix.core.parameters import FreeParameters
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Evaluation, Start
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats


class Integral(NamedTuple):
    """Minus the log-likelihood, with its gradients in G, in each row's offset and in the parameters.

    ``in_values`` gives the gradient in each factor's values. If the state's effects are not at their mode, ``mode``
    finds it.
    """

    value: float
    covariance: Floats
    offset: Floats
    parameters: Floats
    state: State
    weights: Floats
    in_values: Callable[[], list[Floats]] | None = None
    mode: Callable[[], State] | None = None
    shortfall: Callable[[], float] = float


class Integrated:
    """An objective whose other unknowns are beta, unless it is profiled, and the parameters on an unbounded scale."""

    profiles_scale = has_information = False

    def __init__(self, problem: Problem, guess: State | None, *, profiles_fixed: bool = False) -> None:
        self.problem = problem
        self.profiles_fixed = profiles_fixed
        self._n_outer = 0 if profiles_fixed else problem.n_fixed
        self._coordinates = FreeParameters(problem.parameters.values())
        self.first = self._guess = guess or problem.family.start(problem)
        self._lowest = np.inf

    def integrate(self, guess: State) -> Integral:
        """Integrate at the guess's covariance, parameters and beta. Its effects are only a start."""
        raise NotImplementedError

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        """Draw the effects given the data, at least roughly, and each level's precision if levels have one."""
        raise NotImplementedError

    def on(self, problem: Problem) -> "Integrated":
        """The same way to integrate, for the same rows whitened in another way."""
        return type(self)(problem, self.first)

    def logliks_of(self, responses: Floats, n_nodes: int | None) -> Floats:
        """That of each of some other responses, at the first guess."""
        state = self.first
        integrals = (self.problem.lead.integral(self.problem.with_response(own), state, n_nodes) for own in responses)
        return np.array([own.at(state.covariance, state.fixed, state.parameters).loglik() for own in integrals])

    def start(self) -> Start:
        self._guess = self.first
        self._lowest = np.inf
        spread = self.problem.spread
        free = self._coordinates.free(self.first.parameters)
        units = np.concatenate([np.full(self._n_outer, spread), np.ones(len(free))])
        variance = self.first.covariance.diagonal().mean() if self.first.covariance.any() else spread**2 / 4
        return Start(variance, np.concatenate([self.first.fixed[: self._n_outer], free]), units)

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        parameters, jacobian = self._coordinates.constrain(others[self._n_outer :])
        found = self.at(covariance, others[: self._n_outer], parameters)
        found.gradient[self._n_outer :] = found.gradient[self._n_outer :] @ jacobian
        return found

    def at(self, covariance: Floats, fixed: Floats, parameters: Floats) -> Evaluation:
        """Evaluate, and differentiate, with the parameters on their own scale."""
        fixed = fixed if self._n_outer else self._guess.fixed
        found = self.integrate(self._guess._replace(fixed=fixed, covariance=covariance, parameters=parameters))
        if found.value < self._lowest:  # a wild trial point would be a poor start for the next mode
            self._guess = found.state
            self._lowest = found.value
        gradient = np.append(found.offset @ self.problem.fixed if self._n_outer else [], found.parameters)
        state = found.mode or (lambda: found.state)
        return Evaluation(found.value, found.covariance, gradient, found.weights, state, found.offset, found.shortfall)
