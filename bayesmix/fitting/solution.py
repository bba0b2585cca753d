"""An estimate, with the means to refit it and to differentiate it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.optimizer import Record
from bayesmix.fitting.problem import Problem, State
from bayesmix.linalg.system import System


class Surface(NamedTuple):
    """An estimator's equations near its estimate, in coordinates that are zero there and of unit scale.

    ``probe`` returns the equations' values and the state. The state's fixed effects follow the data at
    once if ``profiles_fixed``; otherwise they are among the coordinates.
    """

    probe: Callable[[Floats], tuple[Floats, State]]
    dimension: int
    profiles_fixed: bool


class Estimator(Protocol):
    """A way to estimate a `Problem`."""

    @property
    def method(self) -> str: ...

    def solve(self, problem: Problem, warm: "Solution | None" = None, *, hold_zeros: bool = False) -> "Solution": ...

    def surface(self, solution: "Solution") -> Surface: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """``ranks`` has the rank of each covariance block; ``position`` is the estimator's own, for warm starts."""

    problem: Problem
    estimator: Estimator
    state: State
    loglik: float
    ranks: list[int]
    record: Record
    position: Any
    prior_precision: Floats | None = None

    @property
    def is_singular(self) -> bool:
        return self.ranks != [block.size for block in self.problem.blocks]

    @cached_property
    def pointwise_loglik(self) -> Floats:
        """Each row's log-density, given the effects."""
        return self.problem.derivatives(self.state, "")[0]

    @cached_property
    def _linearized(self) -> tuple[Floats, System]:
        structure, weights = self.problem.structure, -self.problem.derivatives(self.state, "ee")[0]
        try:
            system = System(structure, structure.gram(weights, self.problem.fixed), self.state.covariance)
            system.logdet(joint=True)
        except np.linalg.LinAlgError:  # separated rows carry no information at all
            weights = np.maximum(weights, 1e-10 * np.abs(weights).max())
            system = System(structure, structure.gram(weights, self.problem.fixed), self.state.covariance)
        return weights, system

    @property
    def weights(self) -> Floats:
        """Each row's observed information about its predictor."""
        return self._linearized[0]

    @property
    def system(self) -> System:
        """The joint information about the effects and beta, factored."""
        return self._linearized[1]

    @property
    def fixed_covariance(self) -> Floats:
        """The covariance of beta given the other parameters, including any information from priors."""
        covariance = self.system.fixed_covariance
        if self.prior_precision is None:
            return covariance
        return np.linalg.inv(np.linalg.inv(covariance) + self.prior_precision)

    def draw_predictor(self, rng: np.random.Generator) -> Floats:
        """The predictor with new random effects."""
        return self.problem.predictor(self.state.fixed, self.problem.draw_effects(self.state.covariance, rng))

    def simulate(self, rng: np.random.Generator, *, new_effects: bool) -> Floats:
        """Draw a response."""
        predictor = self.draw_predictor(rng) if new_effects else self.state.predictor
        return self.problem.kernel.draw(predictor, self.problem.rows, self.state.parameters, rng)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
