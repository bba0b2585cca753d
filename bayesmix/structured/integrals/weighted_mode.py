"""The mode of an objective that gives weights to levels as well as to rows, as t effects and divergences do."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.system import Coefficients
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.newton import WITH_FALLBACK, Move, Step, climb
from bayesmix.structured.information import LEAST_LEVEL_WEIGHT, Information
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.reweighting import weighted_fit
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats


class Expansion(NamedTuple):
    """The objective at a state, and its ``slopes`` in each row's predictor.

    ``safe_weights`` are positive stand-ins for the rows' curvatures. Weights that are normalised to a fixed sum
    tie their rows, or their levels, together. Each such tie adds a vector's outer product to the curvature.
    """

    value: float
    slopes: Floats
    safe_weights: Floats
    curvature: Curvature
    row_tie: Floats | None = None
    level_ties: Sequence[Floats] = ()


class Hessian:
    """Minus the objective's second derivative in the effects, and with ``joint`` in beta too."""

    def __init__(self, problem: Problem, state: State, terms: Expansion, *, joint: bool) -> None:
        self._problem = problem
        self._terms = terms
        self._joint = joint
        self._information = Information(problem, state, terms.curvature)
        self._row_tie = np.zeros(problem.n_rows) if terms.row_tie is None else terms.row_tie
        self._on_effects = np.column_stack([problem.structure.transposed @ self._row_tie, *terms.level_ties])
        self._on_fixed = np.zeros((problem.n_fixed, self._on_effects.shape[1]))
        self._on_fixed[:, 0] = self._row_tie @ problem.fixed
        # Woodbury's identity adds the ties.
        self._tied = self._information.solve(self._on_effects, self._on_fixed if joint else None)
        self._middle = np.linalg.inv(np.eye(self._on_fixed.shape[1]) + self._along_ties(self._tied))

    def _along_ties(self, found: Coefficients) -> Floats:
        return self._on_effects.T @ found.effects + self._on_fixed.T @ found.fixed

    def solve(self, by_row: Floats, by_effect: Floats | float = 0.0) -> Coefficients:
        """Solve for the right side [Z X]' by_row, plus by_effect."""
        problem = self._problem
        right_fixed = by_row @ problem.fixed if self._joint else None
        found = self._information.solve(problem.structure.transposed @ by_row + by_effect, right_fixed)
        shares = self._middle @ self._along_ties(found)
        return Coefficients(*(part - tied @ shares for part, tied in zip(found, self._tied, strict=True)))

    def movement(self, found: Coefficients) -> Floats:
        """The change that these coefficients make in the predictor."""
        return self._problem.structure.matrix @ found.effects + self._problem.fixed @ found.fixed

    def resistance(self, movement: Floats) -> Floats:
        """How far the rows' slopes fall as their predictors move."""
        return self._terms.curvature.rows * movement + self._row_tie * (self._row_tie @ movement)

    def leverages(self) -> Floats:
        """How far the mode makes up for a change in each row's own offset."""
        tied = self.movement(self._tied)
        own = self._information.leverages(joint=self._joint)
        own -= self._terms.curvature.rows * np.vecdot(tied @ self._middle, tied)
        return own + self._row_tie * self.movement(self.solve(self._row_tie))


class _Point(NamedTuple):
    state: State
    terms: Expansion

    @property
    def value(self) -> float:
        return self.terms.value


def weighted_mode(
    problem: Problem, guess: State, terms_at: Callable[[State], Expansion], *, joint: bool
) -> tuple[State, Expansion]:
    """Climb from the guess's predictor, at its covariance and parameters. With ``joint``, beta moves too."""

    def moved(state: State, step: Coefficients, length: Floats | float) -> _Point:
        fixed = state.fixed + length * step.fixed
        effects = state.effects + length * step.effects
        dual = state.dual + length * step.dual
        state = state._replace(fixed=fixed, effects=effects, dual=dual, predictor=problem.predictor(fixed, effects))
        return _Point(state, terms_at(state))

    def reweighted(state: State, terms: Expansion) -> Move[_Point]:
        """Towards a weighted fit, which lies uphill because its weights are positive."""
        level_weights = terms.curvature.level_weights
        target = weighted_fit(problem, state, terms.safe_weights, terms.slopes, level_weights, joint=joint)
        step = Coefficients(target.fixed - state.fixed, target.effects - state.effects, target.dual - state.dual)
        return partial(moved, state, step)

    def step_from(here: _Point) -> Step[_Point]:
        state, terms = here
        if not np.isfinite(terms.value):
            raise Infeasible("The objective has no value at these parameters.")
        assert terms.curvature.level_weights is not None
        # With no weight at all, the effect of a level of zeros would have its mode at infinity.
        shrinkage = problem.structure.spread(terms.curvature.level_weights).clip(LEAST_LEVEL_WEIGHT) * state.dual
        hessian = Hessian(problem, state, terms, joint=joint)
        step = hessian.solve(terms.slopes, -shrinkage)
        decrement = abs(terms.slopes @ hessian.movement(step) - shrinkage @ step.effects)
        return Step(decrement, partial(moved, state, step), fallback=partial(reweighted, state, terms))

    # The guess's effects need not suit the new covariance, so the first step has nothing to improve on.
    start = reweighted(guess, terms_at(guess))(1.0)
    return climb(start, step_from, WITH_FALLBACK)[0]
