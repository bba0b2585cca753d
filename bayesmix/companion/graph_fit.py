"""Fit a user's graph in its own variables, and present the result as the linear model that touches it there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.companion.graph_laplace import GraphLaplace, Peak
from bayesmix.companion.reading import Reading
from bayesmix.companion.translation import Translation
from bayesmix.design.design import Design
from bayesmix.messages import FitError, NotAvailable
from bayesmix.optimize.minimizer import Infeasible, Trial, minimize
from bayesmix.problem.problem import Problem
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.solutions.solution import Probe, Surface

_OWN_ROWS = "A fit on the graph itself cannot move to other rows. Use caic, or a parametric bootstrap."


class Engine:
    """The derivative graphs of one reading, built when they are first needed."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading

    @cached_property
    def translation(self) -> Translation:
        return Translation(self.reading)

    @cached_property
    def laplace(self) -> GraphLaplace:
        return GraphLaplace(self.translation)

    def __getstate__(self) -> dict[str, Any]:
        return {"reading": self.reading}


class Place(NamedTuple):
    """The unbounded values, the size of a long step in each, the peak there, and the design that touches it."""

    free: Floats
    units: Floats
    peak: Peak
    design: Design


@dataclass(frozen=True, eq=False)
class GraphSolution(MixedSolution):
    """Its problem is the linearised one, so whatever needs the curvature goes back to the graph."""

    estimator: "GraphEstimator"

    @property
    def kind(self) -> str:
        is_linear = self.estimator.engine.translation.blocks is not None
        return super().kind if is_linear else "General"

    @property
    def n_parameters(self) -> int:
        return self.estimator.count()

    def leverages(self, *, joint: bool = True) -> Floats:
        if joint:
            return super().leverages()
        laplace = self.estimator.engine.laplace
        return self.curvature.rows * laplace.predictor_variances(self.position.peak, self.position.free)

    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        laplace = self.estimator.engine.laplace
        return laplace.predictor(rng.standard_normal(laplace.n_effects), self.position.free)


@dataclass(frozen=True)
class GraphEstimator:
    """``method`` is "ml", which ignores the priors, or "map"."""

    engine: Engine
    method: str

    def _trial(self, free: Floats, units: Floats, response: Floats, guess: Floats) -> Trial:
        peak, weight = self.engine.laplace(free, response, guess), self.method == "map"
        value, gradient = (peak.value - peak.log_prior, peak.gradient - peak.prior_gradient) if weight else peak[:2]
        return Trial(value, (gradient * units)[units > 0], peak)

    def _start(self, problem: Problem) -> tuple[Floats, Floats]:
        """PyMC's own start, which the user can set with ``initval``. A variable with no part in the fit has no unit."""
        reading, laplace = self.engine.reading, self.engine.laplace
        initial, free, units = reading.model.initial_point(0), np.zeros(laplace.size), np.zeros(laplace.size)
        for name, span in laplace.spans.items():
            free[span] = np.ravel(initial[reading.model.rvs_to_values[reading.variables[name]].name])
            units[span] = self.method == "map" or name in reading.fixed + reading.covariance + reading.dispersion
        point, predictor = laplace.point(np.zeros(laplace.n_effects), free), self.engine.translation.predictor
        for name in reading.fixed:
            if reading.model.rvs_to_transforms[reading.variables[name]] is None:
                sizes = np.sqrt(np.mean(predictor.columns(point, name) ** 2, axis=0))
                units[laplace.spans[name]] = problem.spread / np.where(sizes > 0, sizes, problem.spread)
        return free, units

    def count(self) -> int:
        reading = self.engine.reading
        return sum(
            int(np.prod(reading.free_shape(name)))
            for name in {*reading.fixed, *reading.covariance, *reading.dispersion}
        )

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GraphSolution:
        laplace, translation, response = self.engine.laplace, self.engine.translation, problem.rows.response
        if problem.is_resampled:
            raise NotAvailable(_OWN_ROWS)
        free, units = warm.position[:2] if warm else self._start(problem)
        guess, lowest = warm.position.peak.effects if warm else np.zeros(laplace.n_effects), np.inf

        def moved(shift: Floats) -> Floats:
            result = free.copy()
            result[units > 0] += shift * units[units > 0]
            return result

        def function(shift: Floats) -> Trial:
            nonlocal guess, lowest
            trial = self._trial(moved(shift), units, response, guess)
            if trial.value < lowest:
                guess, lowest = trial.details.effects, trial.value
            return trial

        try:
            minimum = minimize(function, np.zeros(np.count_nonzero(units)), max_iterations=500)
        except Infeasible as error:
            raise FitError(f"The fit failed: {error} Give the variables starting values, with initval=.") from error
        free, peak = moved(minimum.point), minimum.trial.details
        point, is_exact = laplace.point(peak.effects, free), translation.blocks is not None
        linearized = translation.linearize(translation.origin if is_exact else point, is_exact=is_exact)
        state = translation.state(point, linearized)
        problem = linearized.problem.with_response(response)
        resolutions = problem.resolutions(-problem.derivatives(state, "ee")[0])
        ranks = [
            int(np.sum(np.linalg.eigvalsh(b.read(state.covariance)) > 1e-8 * r))
            for b, r in zip(problem.blocks, resolutions, strict=True)
        ]
        return GraphSolution(
            problem, self, state, -peak.value, ranks, minimum.record, Place(free, units, peak, linearized.design)
        )

    def surface(self, solution: MixedSolution) -> Surface:
        free, units, peak, _ = solution.position
        laplace, response = self.engine.laplace, solution.problem.rows.response

        def probe(shift: Floats) -> Probe:
            moved = free.copy()
            moved[units > 0] += shift * units[units > 0]
            trial = self._trial(moved, units, response, peak.effects)
            return Probe(
                trial.gradient, laplace.predictor(trial.details.effects, moved), -trial.details.response_gradient
            )

        return Surface(probe, int(np.count_nonzero(units)), profiles_fixed=False)
