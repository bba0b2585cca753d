"""A normal at the posterior's mode, and draws from it with the effects drawn given each."""

import numpy as np
import xarray as xr

from bayesmix.core.posterior import TWO_MODES, Approximation, Whitening
from bayesmix.numerics.differences import jacobians
from bayesmix.numerics.minimizer import Infeasible, Trial
from bayesmix.structured.posterior.density import PosteriorDensity
from bayesmix.structured.posterior.variables import Draws, Variables
from bayesmix.structured.posterior.whitening import LinearWhitening
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, warn

_STEP = 1e-4  # of a long step
_RIVAL = 7.0  # a mode this much lower in log-density has about a thousandth of the mass


class LinearApproximation(Approximation):
    """It is in the unbounded coordinates that NUTS works in, where the mode is never on a boundary."""

    def __init__(self, problem: Problem, variables: Variables) -> None:
        self._problem = problem
        self._variables = variables
        self._density = PosteriorDensity(problem, variables, None)
        (self._frame, minimum), *others = self._density.modes(jacobian=True)
        self._mode: State = minimum.trial.details.state()
        self.size = len(self._frame.zero)
        self.converged = minimum.record.converged
        self.has_rival = any(other.trial.value < minimum.trial.value + _RIVAL for _, other in others)
        if self.has_rival:
            warn(TWO_MODES)
        try:
            (hessian,) = jacobians(lambda shift: (self._evaluate(shift).gradient,), self.size, _STEP)
            self._root = np.linalg.inv(np.linalg.cholesky((hessian + hessian.T) / 2))
        except (Infeasible, np.linalg.LinAlgError) as error:
            raise FitError("The posterior is not near a normal at its mode. Use method='nuts'.") from error
        # Standard normals times this are the unbounded values' deviations from their mode.
        self._spread = self._root * self._frame.units

    def _evaluate(self, shift: Floats) -> Trial:
        return self._density.evaluate(self._frame, shift, jacobian=True)

    def exact(self, point: Floats) -> Trial:
        trial = self._evaluate(point.dot(self._root))
        return trial._replace(gradient=self._root.dot(trial.gradient))

    def whitening(self) -> Whitening:
        return LinearWhitening(self._density, self._mode, self._frame, self._spread.T @ self._spread)

    def draws(self, points: Floats, rng: np.random.Generator) -> xr.Dataset:
        problem = self._problem
        values = self._variables.bounds.constrain(self._frame.origin + points.reshape(-1, self.size) @ self._spread)[0]
        found = Draws(values, [], [])
        if problem.structure.factors:
            effects, precisions = zip(*(self._draw_effects(own, rng) for own in values), strict=True)
            found = Draws(
                values,
                problem.in_users_units(problem.structure.split(np.array(effects))),
                [] if precisions[0] is None else problem.by_group(np.array(precisions)),
            )
        return self.flagged(self._variables.labelled(found, len(points), rng))

    def _draw_effects(self, values: Floats, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        variables = self._variables
        root = self._problem.to_effects @ variables.root(values)
        guess = self._mode._replace(
            fixed=variables.fixed(values), covariance=root @ root.T, parameters=variables.parameters(values)
        )
        try:
            with np.errstate(all="ignore"):
                return self._density.likelihood.draw_effects(guess, rng)
        except (Infeasible, np.linalg.LinAlgError) as error:
            raise FitError("The normal approximation reaches impossible parameters. Use method='nuts'.") from error
