"""Approximate draws: the parameters from a normal at their mode, and the effects given each draw of them."""

import numpy as np
import xarray as xr

from bayesmix.formula.design import Design
from bayesmix.numerics.minimizer import Infeasible, Trial
from bayesmix.sources.formula.draws import TWO_MODES, Draws
from bayesmix.sources.formula.priors import Priors
from bayesmix.sources.formula.pymc_model import coordinates
from bayesmix.structured.posterior.density import PosteriorDensity
from bayesmix.structured.problem import Problem, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, warn

_STEP = 1e-4
_RIVAL = 7.0  # a mode this much lower in log-density has about a thousandth of the mass


class Approximation:
    """A normal in the unbounded coordinates that NUTS works in, where the mode is never on a boundary."""

    def __init__(self, design: Design, problem: Problem, priors: Priors) -> None:
        self._design, self._problem, self._priors = design, problem, priors
        self.posterior = posterior = PosteriorDensity(problem, priors, None)
        (self.frame, minimum), *others = posterior.modes(jacobian=True)
        self.has_rival = any(other.trial.value < minimum.trial.value + _RIVAL for _, other in others)
        if self.has_rival:
            warn(TWO_MODES)
        self.mode: State = minimum.trial.details.state()
        steps = _STEP * np.eye(len(self.frame.zero))
        try:
            up, down = (
                [posterior.evaluate(self.frame, s, jacobian=True).gradient for s in side] for side in (steps, -steps)
            )
            hessian = np.subtract(up, down) / (2 * _STEP)
            self._root = np.linalg.inv(np.linalg.cholesky((hessian + hessian.T) / 2))
        except (Infeasible, np.linalg.LinAlgError) as error:
            raise FitError("The posterior is not near a normal at its mode. Use method='nuts'.") from error
        self.converged, self.size = minimum.record.converged, len(steps)

    @property
    def spread(self) -> Floats:
        """Standard normals times this are the unbounded values' deviations from their mode."""
        return self._root * self.frame.units

    def exact(self, point: Floats) -> Trial:
        """Minus the true log-density, in coordinates where the approximation is a standard normal."""
        trial = self.posterior.evaluate(self.frame, point.dot(self._root), jacobian=True)
        return trial._replace(gradient=self._root.dot(trial.gradient))

    def labelled(self, points: Floats, rng: np.random.Generator) -> xr.Dataset:
        """`complete` for an array of chains of points, as ArviZ's posterior group."""
        draws = self.complete(points.reshape(-1, self.size), rng)
        return self.flagged(draws.labelled(self._design, self._priors, len(points)))

    def flagged(self, posterior: xr.Dataset) -> xr.Dataset:
        """Chains that all start at one mode agree, so R-hat cannot show that there is another."""
        return posterior.assign_attrs(bayesmix_flag=TWO_MODES) if self.has_rival else posterior

    def observed_data(self) -> xr.Dataset:
        dim, response = self._priors.row_dim, self._problem.rows.response.copy()
        labels = {dim: coordinates(self._design, self._priors)[dim]}
        return xr.Dataset({self._priors.response: (dim, response)}, labels)

    def complete(self, points: Floats, rng: np.random.Generator) -> Draws:
        """Every variable at each point in those coordinates, with the effects drawn given the rest."""
        values = self._priors.bounds.constrain(self.frame.origin + points @ self.spread)[0]
        if not self._priors.groups:
            return Draws.of(self.posterior, values, np.zeros((len(values), 0)))
        effects, precisions = zip(*(self._draw_effects(own, rng) for own in values), strict=True)
        return Draws.of(
            self.posterior, values, np.array(effects), None if precisions[0] is None else np.array(precisions)
        )

    def _draw_effects(self, values: Floats, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        covariance, fixed, parameters = self.posterior.unknowns(values)
        guess = self.mode._replace(fixed=fixed, covariance=covariance, parameters=parameters)
        try:
            with np.errstate(all="ignore"):
                return self.posterior.likelihood.draw_effects(guess, rng)
        except (Infeasible, np.linalg.LinAlgError) as error:
            raise FitError("The normal approximation reaches impossible parameters. Use method='nuts'.") from error
