"""The posterior density of a model's variables, with the effects integrated out, and its mode."""

from contextlib import suppress

import numpy as np

from bayesmix.numerics.differences import jacobians
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial, minimize
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.integrals.integrated import Integrated
from bayesmix.structured.posterior.variables import Frame, Variables
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_SAME_MODE = 1e-4  # in the log-density
_PRIOR_STEP = 1e-4  # of a long step


class PosteriorDensity:
    """Minus the log-density. With ``jacobian`` it is the density of the unbounded coordinates."""

    def __init__(self, problem: Problem, variables: Variables, guess: State | None, n_nodes: int | None = None) -> None:
        self.problem = problem
        self.variables = variables
        self._best = None if guess else _likeliest(problem)
        self._guess = guess or (
            self._best.state if self._best and problem.lead.starts_at_maximum else problem.family.start(problem)
        )
        self.likelihood: Integrated = problem.lead.integral(problem, self._guess, n_nodes)

    def first_frame(self) -> Frame:
        return self.variables.first_frame(self.problem, self._guess)

    def evaluate(self, frame: Frame, point: Floats, *, jacobian: bool = False) -> Trial:
        variables = self.variables
        n_fixed = self.problem.n_fixed
        free = frame.free(point)
        values, slopes = variables.bounds.constrain(free)
        root = self.problem.to_effects.dot(variables.root(values))
        found = self.likelihood.at(root @ root.T, variables.fixed(values), variables.parameters(values))

        in_root = 2 * self.problem.to_effects.T.dot(found.covariance_gradient).dot(root)
        gradient = variables.pull_back(values, in_root, found.gradient[n_fixed:])
        gradient[:n_fixed] += found.gradient[:n_fixed] @ variables.to_fixed
        log_prior, prior_slope = variables.logp(values)
        value = found.value - log_prior
        gradient = (gradient - prior_slope) * slopes
        if jacobian:
            value -= np.log(np.abs(slopes)).sum()
            gradient -= variables.bounds.log_jacobian_slope(free)
        return Trial(float(value), (gradient * frame.units)[~frame.pinned], found)

    def prior_precision(self, frame: Frame) -> Floats:
        """The priors' curvature in the standardised beta, where it is positive."""
        n_fixed = self.problem.n_fixed
        if not n_fixed:
            return np.zeros((0, 0))
        values, slopes = self.variables.bounds.constrain(frame.origin)
        units = np.where(frame.pinned, 0, frame.units * slopes)[:n_fixed]

        def gradient(shift: Floats) -> tuple[Floats]:
            moved = np.concatenate([values[:n_fixed] + units * shift, values[n_fixed:]])
            return (-self.variables.logp(moved)[1][:n_fixed],)

        (curvature,) = jacobians(gradient, n_fixed, _PRIOR_STEP, is_central=False)
        curvature /= np.where(units, units, 1)[:, None]
        from_fixed = np.linalg.inv(self.variables.to_fixed)
        curvatures, axes = np.linalg.eigh(from_fixed.T @ (curvature + curvature.T) @ from_fixed / 2)
        return axes * np.maximum(curvatures, 0) @ axes.T

    def descend(
        self, frame: Frame, inverse_hessian: Floats | None = None, *, jacobian: bool = False
    ) -> tuple[Frame, Minimum]:
        """Minimise, and return the frame whose origin is the minimum."""
        try:
            minimum = minimize(lambda x: self.evaluate(frame, x, jacobian=jacobian), frame.zero, inverse_hessian, 1000)
        except Infeasible as error:
            raise FitError(f"The posterior mode was not found: {error}") from error
        return frame._replace(origin=frame.free(minimum.point)), minimum

    def modes(self, *, jacobian: bool = False) -> list[tuple[Frame, Minimum]]:
        """Descents from the data's guess, the likelihood's optima and the user's priors, highest density first.

        A prior that conflicts with the data can make a mode of its own, far from the likelihood's.
        """
        found = [self.descend(self.first_frame(), jacobian=jacobian)]
        best = self._best
        optima = [best.state, *(rival.state for rival in best.rivals)] if best and best.rivals else []
        for start in self.variables.other_frames(self.problem, self._guess, optima):
            with suppress(FitError):
                other = self.descend(start, jacobian=jacobian)
                if other[1].record.converged and all(
                    abs(other[1].trial.value - known.trial.value) > _SAME_MODE for _, known in found
                ):
                    found.append(other)
        return sorted(found, key=lambda mode: mode[1].trial.value)


def _likeliest(problem: Problem) -> MixedSolution | None:
    """Priors can give a mode where the likelihood has none, except to a linear model that fits exactly."""
    try:
        return MaximumLikelihood("ml").solve(problem)
    except FitError:
        if problem.lead.starts_at_maximum:
            raise
        return None
