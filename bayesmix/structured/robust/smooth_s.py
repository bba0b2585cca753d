"""The S-estimate of a mixed model itself, with its smooth weights: the fixed point of the raw iteration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmix.core.solution import Assessed
from bayesmix.core.surface import Probe, Surface
from bayesmix.numerics.acceleration import Ascent, ascend
from bayesmix.numerics.differences import jacobians
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.mixed_s import MixedS
from bayesmix.structured.robust.raw_s import Weights, raw_estimate, raw_step, with_level_weights, working_weights
from bayesmix.structured.robust.solution import (
    UNDETERMINED,
    LossEstimator,
    LossSettings,
    ScaleSolution,
    Weighting,
    normal_loglik,
)
from bayesmix.structured.robust.steady_scale import ERRATIC, collapse_flags
from bayesmix.structured.search.reweighting import check_scale, rounding_scale
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, NotAvailable, wherever

MAX_DERIVED_ROWS = 2000  # for the derivative, whose Jacobian has a column for each weight
_STEP = 1e-6  # only forwards, since a weight of zero cannot fall
_TOLERANCE = 1e-8  # well below that step
_LEAST_NUDGE = 1e-11  # relative: a response far from zero has few digits to spare
_ZERO = 1e-3  # a variance, over its resolution: the iteration never quite arrives


class FixedPoint(NamedTuple):
    """``counts`` leave out the bad leverage points."""

    counts: Floats
    state: State
    weights: Weights


class Iteration:
    """`raw_step` on one vector of unit scale: beta, the effects, G, log sigma and the weights."""

    def __init__(self, problem: Problem, family: LossSettings, origin: State) -> None:
        self.problem = problem
        self._family = family
        self._origin = origin
        self._least = rounding_scale(problem)
        self.unit = origin.parameters[0] / np.sqrt(problem.rows.precision.mean())
        self._cells = [np.tril_indices(block.size) for block in problem.blocks]
        self._spreads = [b.read(origin.covariance).trace() + self.unit**2 for b in problem.blocks]
        weights = Weights.of_rows(problem, problem.rows.counts)
        sizes = [problem.n_fixed, problem.structure.n_effects, 1, len(weights.rows), len(weights.levels)]
        self._cuts = np.cumsum([*sizes, *(len(rows) for rows, _ in self._cells)])[:-1]

    def pack(self, state: State, weights: Weights) -> Floats:
        blocks = zip(self.problem.blocks, self._cells, self._spreads, strict=True)
        entries = [block.read(state.covariance)[cells] / spread for block, cells, spread in blocks]
        shifts = (state.fixed - self._origin.fixed) / self.unit, state.effects / self.unit
        return np.concatenate([*shifts, np.log(state.parameters / self._origin.parameters), *weights, *entries])

    def unpack(self, point: Floats) -> tuple[State, Weights]:
        """An extrapolation can leave the range of the weights or of G, and is brought back."""
        problem = self.problem
        (fixed, effects, log_sigma, rows, levels, *entries) = np.split(point, self._cuts)
        covariance = np.zeros_like(self._origin.covariance)
        for block, cells, spread, own in zip(problem.blocks, self._cells, self._spreads, entries, strict=True):
            lower = np.zeros((block.size, block.size))
            lower[cells] = own * spread
            variances, axes = np.linalg.eigh(lower)
            covariance[block.span, block.span] = block.expand(axes * np.abs(variances) @ axes.T)
        fixed = self._origin.fixed + self.unit * fixed
        effects = self.unit * effects
        parameters = self._origin.parameters * np.exp(log_sigma)
        predictor = problem.predictor(fixed, effects)
        return State(fixed, effects, 0 * effects, covariance, parameters, predictor), Weights(
            rows.clip(0), levels.clip(0)
        )

    def step(self, point: Floats, response: Floats | None = None) -> tuple[State, Weights]:
        problem = self.problem if response is None else self.problem.with_response(response)
        return raw_step(problem, self._family, *self.unpack(point), self._least)

    def settle(self, start: Floats) -> Ascent:
        """By half steps, since whole ones can swing to and fro. With no objective, every extrapolation is taken."""
        return ascend(lambda point: (0.0, (point + self.pack(*self.step(point))) / 2), start, _TOLERANCE)

    def influence(self, point: Floats) -> Floats:
        """The derivative of each fitted value in its own response, from x = T(x, y): (I - dT/dx)^-1 dT/dy."""
        problem = self.problem
        response = problem.rows.response
        nudge = max(_STEP * self.unit, _LEAST_NUDGE * np.median(np.abs(response)))

        def by_point(shift: Floats) -> tuple[Floats]:
            return (self.pack(*self.step(point + shift)),)

        def by_response(shift: Floats) -> tuple[Floats]:
            return (self.pack(*self.step(point, response + shift)),)

        (in_point,) = jacobians(by_point, len(point), _STEP, is_central=False)
        (in_response,) = jacobians(by_response, problem.n_rows, nudge, is_central=False)
        moves = np.linalg.solve(np.eye(len(point)) - in_point.T, in_response.T) * self.unit
        fixed, effects = np.split(moves, self._cuts[:2])[:2]
        return np.vecdot(problem.fixed.dense, fixed.T) + problem.structure.matrix.multiply(effects.T).sum(axis=1)


@dataclass(frozen=True, eq=False)
class SmoothSolution(ScaleSolution):
    """It minimises no objective, so a row's influence comes from the iteration. ``position`` is the `FixedPoint`."""

    scale_kind = "raw S"  # of prediction errors, so it differs from a regression's by a few units of a criterion

    @property
    def flags(self) -> tuple[str, ...]:
        return collapse_flags(self, "reweight=True") if self.problem.has_smooths else ()

    @property
    def assessed(self) -> Assessed:
        return Assessed(self, wherever({ERRATIC: self.problem.has_smooths}))

    @property
    def default_penalty(self) -> str:
        return "analytic" if self.problem.n_rows <= MAX_DERIVED_ROWS else "conventional"

    def own_influence(self) -> tuple[Floats, Surface]:
        if self.problem.n_rows > MAX_DERIVED_ROWS:
            raise NotAvailable(f"This derivative takes at most {MAX_DERIVED_ROWS:,} rows. Use method='conventional'.")
        counts, state, weights = self.position
        iteration = Iteration(self.problem.with_counts(counts), self.family, state)
        return iteration.influence(iteration.pack(state, weights)), self.estimator.surface(self)


class SmoothS(LossEstimator):
    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> SmoothSolution:
        try:
            if warm and hold_zeros:  # a nudge, for a derivative
                counts, state, weights = warm.position
                screened = problem.with_counts(counts)
            else:
                screened, state, weights = raw_estimate(problem, self.family)
            iteration = Iteration(screened, self.family, state)
            found = iteration.settle(iteration.pack(state, weights))
            state, weights = iteration.step(found.point)
        except np.linalg.LinAlgError:
            raise FitError(UNDETERMINED) from None
        position = FixedPoint(screened.rows.counts, state, weights)
        state = with_level_weights(screened, self.family, state, weights)[0]
        check_scale(problem, state, "SEstimator(reweight=True), or a lower breakdown, avoids this.")
        floors = _ZERO * problem.resolutions(problem.rows.precision / state.parameters[0] ** 2)
        spectra = (np.linalg.eigvalsh(block.read(state.covariance)) for block in problem.blocks)
        ranks = [int(np.sum(variances > floor)) for variances, floor in zip(spectra, floors, strict=True)]
        bends = working_weights(screened, self.family, weights)[1].rows
        weighting = Weighting(weights.rows, bends, weights.by_factor(problem))
        loglik = normal_loglik(problem, state)
        return SmoothSolution(problem, self, state, loglik, ranks, found.record, position, weighting=weighting)

    def surface(self, solution: MixedSolution) -> Surface:
        """`SmoothSolution.own_influence` already follows every parameter."""
        return Surface(lambda shift: Probe(shift, shift, shift), 0)


def mixed_estimator(family: LossSettings) -> LossEstimator:
    """The S-estimator of a model with groups or smooths."""
    return MixedS(family) if family.reweight or family.loss == "quadratic" else SmoothS(family)
