"""The conditional mode of the effects, by Newton's method, safeguarded for densities that are not concave."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.system import Coefficients, System
from bayesmix.numerics.linalg.wide import system_of
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.newton import STANDARD, Step, climb
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

_OVERSHOOT = 50  # a loss of log-likelihood, beyond doubling it, at which the first jump is in doubt


class Iterate(NamedTuple):
    """Coefficients, with the penalised log-likelihood and its derivatives in the predictor."""

    state: State
    value: float
    slopes: Floats
    weights: Floats


class ModeFinder:
    """Maximises over the effects, and with ``free_fixed`` over the fixed effects too."""

    def __init__(self, problem: Problem, *, free_fixed: bool) -> None:
        self.problem = problem
        self.free_fixed = free_fixed
        self.free_columns = problem.fixed if free_fixed else ModelMatrix.empty(problem.n_rows)
        self._held: Floats | None = None

    def find(self, guess: State) -> tuple[Iterate, System]:
        """Find the mode for the guess's covariance and parameters, starting near its predictor."""
        self._held = None if self.free_fixed else self.problem.offset + self.problem.fixed @ guess.fixed
        mode, step = climb(self._first_point(guess), self._step)
        return mode, step.details

    def solve(self, system: System, per_row: Floats) -> tuple[Coefficients, Floats]:
        """Solve for the right side [Z X]' per_row. Also return the solution's part of the predictor."""
        structure = self.problem.structure
        found = system.solve(structure.transposed @ per_row, per_row @ self.free_columns if self.free_fixed else None)
        return found, structure.matrix @ found.effects + self.free_columns @ found.fixed

    def _fixed_part(self, fixed: Floats) -> Floats:
        """The offset and X beta, which is found only once if beta is held."""
        return self.problem.offset + self.problem.fixed @ fixed if self._held is None else self._held.copy()

    def _evaluate(self, state: State) -> Iterate:
        logp, slopes, curvatures = self.problem.derivatives(state, "", "e", "ee")
        value = logp.sum() - state.effects @ state.dual / 2
        return Iterate(state, value if np.isfinite(slopes @ curvatures + value) else -np.inf, slopes, -curvatures)

    def _moved(self, state: State, step: Coefficients, length: Floats | float) -> Iterate:
        fixed = state.fixed + length * step.fixed if self.free_fixed else state.fixed
        effects = state.effects + length * step.effects
        dual = state.dual + length * step.dual
        predictor = self.problem.structure.add_effects(effects, self._fixed_part(fixed))
        return self._evaluate(State(fixed, effects, dual, state.covariance, state.parameters, predictor))

    def _first_point(self, guess: State) -> Iterate:
        # The old effects need not be possible under the new covariance, but the old predictor is a fine
        # place to linearise at.
        zeros = np.zeros(self.problem.structure.n_effects)
        origin = guess._replace(effects=zeros, dual=zeros)
        near = self._evaluate(origin)
        candidates = (
            [self._moved(origin, self._target(near, np.abs(near.weights))[1], 1.0)] if np.isfinite(near.value) else []
        )
        # That jump has no line search. After an overshoot under a log link, Newton would need a step for each unit.
        if not candidates or not candidates[0].value > 2 * min(near.value, 0) - _OVERSHOOT:
            candidates.append(self._evaluate(origin._replace(predictor=self._fixed_part(guess.fixed))))
        point = max(candidates, key=lambda candidate: candidate.value)
        if not np.isfinite(point.value):
            raise Infeasible("The likelihood is zero at these parameters.")
        return point

    def _target(self, point: Iterate, weights: Floats) -> tuple[System, Coefficients, Floats]:
        """The maximum of the quadratic model: its effects, its change in beta, and its change in the predictor."""
        problem = self.problem
        state = point.state
        system = system_of(problem.structure, weights, self.free_columns, state.covariance)
        random_part = state.predictor - self._fixed_part(state.fixed)
        target, reached = self.solve(system, weights * random_part + point.slopes)
        return system, target, reached - random_part

    def _step(self, point: Iterate) -> Step[Iterate]:
        """Where the density is not concave, the rows' curvatures count by their sizes. The details are the system."""
        for is_newton in (True, False):
            weights = point.weights if is_newton else np.abs(point.weights)
            try:
                system, target, change = self._target(point, weights)
            except np.linalg.LinAlgError:
                continue
            step = Coefficients(target.fixed, target.effects - point.state.effects, target.dual - point.state.dual)
            decrement = float(weights @ change**2 + step.effects @ step.dual)
            if decrement > -STANDARD.converged or not (weights < 0).any():
                return Step(decrement, partial(self._moved, point.state, step), system, is_newton)
        raise Infeasible("The effects' information is singular.")
