"""The estimator for ``method="map"``."""

from dataclasses import dataclass

import numpy as np

from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Surface
from bayesmix.numerics.minimizer import attempt
from bayesmix.structured.estimators.likelihood import likelihood_surface, past_modes
from bayesmix.structured.posterior.density import PosteriorDensity
from bayesmix.structured.posterior.variables import Frame, Variables
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.objective import Evaluation
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError


@dataclass(frozen=True)
class PosteriorMode(Estimator[MixedSolution]):
    """The mode on the variables' own scales, with no Jacobian, as `pymc.find_MAP` defines it."""

    variables: Variables
    n_nodes: int | None = None
    method = "map"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> MixedSolution:
        if warm is None:
            return past_modes(self._solve, problem, lambda found: found.record.converged)
        return self._solve(problem, warm, hold_zeros)

    def _solve(self, problem: Problem, warm: MixedSolution | None = None, hold_zeros: bool = False) -> MixedSolution:
        posterior = PosteriorDensity(problem, self.variables, warm.state if warm else None, self.n_nodes)
        if warm is None:
            frame, minimum = posterior.modes()[0]
        else:
            frame, inverse_hessian = warm.position
            if frame.pinned.any() and not hold_zeros:
                first = posterior.first_frame()
                frame = first._replace(origin=np.where(frame.pinned, first.origin, frame.origin))
                inverse_hessian = None
            frame, minimum = posterior.descend(frame, inverse_hessian)
        if (pinned := self._pin(posterior, frame, minimum.trial.value)) is not frame:
            frame, later = posterior.descend(pinned)
            minimum = later._replace(record=minimum.record.then(later.record))
        found = minimum.trial.details
        state = found.state()
        ranks = [int(np.linalg.matrix_rank(b.read(state.covariance), rtol=1e-13)) for b in problem.blocks]
        position = frame, minimum.inverse_hessian
        precision = posterior.prior_precision(frame)
        return problem.lead.solution_type(
            problem, self, state, found.loglik(), ranks, minimum.record, position, precision
        )

    def _pin(self, posterior: PosteriorDensity, frame: Frame, lowest: float) -> Frame:
        """Put each variable on its bound where the density is no lower: a logarithm never arrives there."""
        bounds = self.variables.bounds
        for position in np.flatnonzero(bounds.is_bounded & ~frame.pinned):
            here = np.arange(len(frame.origin)) == position
            is_high = np.isfinite(bounds.upper - bounds.lower)[position] and frame.origin[position] > 0
            moved = Frame(
                np.where(here, np.inf if is_high else -np.inf, frame.origin), frame.units, frame.pinned | here
            )
            trial = attempt(lambda x, moved=moved: posterior.evaluate(moved, x), moved.zero)  # type: ignore[misc]
            if trial and trial.value <= lowest + 1e-12 * (1000 + abs(lowest)):
                frame = moved
            elif abs(frame.origin[position]) > 100:
                key = self.variables.name_at(int(position))
                raise FitError(
                    f"The posterior has no mode: its density is unbounded at the edge of {key!r}. Change that prior."
                )
        return frame

    def surface(self, solution: MixedSolution) -> Surface:
        posterior = PosteriorDensity(solution.problem, self.variables, solution.state, self.n_nodes)
        frame = solution.position[0]

        def evaluate(shift: Floats) -> tuple[Evaluation, Floats]:
            trial = posterior.evaluate(frame, shift)
            return trial.details, trial.gradient

        return likelihood_surface(solution.problem, evaluate, len(frame.zero), profiles_fixed=False)
