"""Fit a user's graph in its own variables."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import cloudpickle
import numpy as np
import pymc as pm

from bayesmix.core.kernel import single_rows
from bayesmix.core.observations import Observations
from bayesmix.core.solution import Probe, Surface
from bayesmix.graph.family import GraphFamily
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.roles import Roles
from bayesmix.graph.snapshot import Snapshot
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.derivatives.graph_tools import building, joined
from bayesmix.numerics.edges import Place, beyond_ridges, descend, search
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial, minimize
from bayesmix.sources.pymc.linear_form import translate
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError


class Engine:
    """One reading of a model, with the graphs that are built from it as they are needed."""

    def __init__(self, model: pm.Model, effects: Sequence[str] | None, observed: Sequence[str] | None) -> None:
        self._arguments = model, effects, observed
        with building():
            self.roles = Roles(Snapshot(model, observed), effects)
            self.graph, self.snapshot = self.roles.graph, self.roles.graph.snapshot
            self.translation, self.known = translate(self.roles)
        self._marginals: dict[bool, Marginal] = {}

    def marginal(self, method: str) -> Marginal:
        restricted = method == "reml"
        with building():
            if restricted not in self._marginals:
                self._marginals[restricted] = Marginal(self.roles, restricted)
        return self._marginals[restricted]

    @cached_property
    def observations(self) -> Observations:
        """A named family, if the likelihood is one, and otherwise the graph's own."""
        if self.known:
            return Observations(self.known.family, self.known.rows)
        response = joined(self.snapshot.observed[name].data for name in self.snapshot.scored)
        return Observations(GraphFamily(self), single_rows(response))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._arguments)

    def __setstate__(self, state: bytes) -> None:
        self.__init__(*cloudpickle.loads(state))  # type: ignore[misc]


class _Landscape:
    """The objective for some responses. Each search for the effects' mode starts from the best one so far."""

    def __init__(self, marginal: Marginal, uses_priors: bool, responses: Floats, guess: Floats) -> None:
        self._marginal, self._uses_priors, self._responses = marginal, uses_priors, responses
        self._guess, self._lowest, roles = guess, np.inf, marginal.roles
        self._is_used = marginal.mask(roles.graph.others if uses_priors else roles.estimated)
        self.is_coefficient = marginal.mask(n for n in roles.fixed if not roles.graph.variables[n].is_bounded)
        self._is_bounded = marginal.mask(n for n in roles.graph.others if roles.graph.variables[n].is_bounded)

    def _evaluate(self, point: Floats) -> tuple[float, Floats | float, Peak]:
        peak = self._marginal.peak(point, self._responses, self._guess)
        prior, slope = self._marginal.prior(point) if self._uses_priors else (0.0, 0.0)
        value = self._marginal.value(peak) + prior
        if value < self._lowest:
            self._guess, self._lowest = peak.effects, value
        return value, slope, peak

    def trial(self, point: Floats) -> Trial:
        value, slope, peak = self._evaluate(point)
        return Trial(value, self._marginal.gradient(peak)[0] + slope, peak)

    @np.errstate(all="ignore")
    def value(self, point: Floats) -> float:
        try:
            return float(np.nan_to_num(self._evaluate(point)[0], nan=np.inf, posinf=np.inf, neginf=np.inf))
        except (Infeasible, np.linalg.LinAlgError):
            return np.inf

    def units(self, point: Floats) -> Floats:
        units = 1.0 * self._is_used
        for axis in np.flatnonzero(self._is_used & ~self._is_bounded & np.isfinite(point)).tolist():
            size = max(1.0, abs(point[axis]))
            units[axis] = min(self._unit(point, axis, size), np.inf if self.is_coefficient[axis] else size)
        return units

    @np.errstate(all="ignore")
    def _unit(self, point: Floats, axis: int, size: float) -> float:
        """The step that would cost each row about one unit of log-likelihood."""
        direction, n_rows, step = np.arange(len(point)) == axis, len(self._responses), size / 10

        def joint(step: float) -> float:
            return self._marginal.density.laplace.joint(point + step * direction, self._responses, self._guess)

        here = joint(0)
        for _ in range(8):
            bend = abs(joint(step) + joint(-step) - 2 * here)
            if 1e-9 * (1 + abs(here)) < bend < n_rows + abs(here):
                return step * np.sqrt(n_rows / bend)
            step = step * 30 if bend < 1 else step / 30
        return size

    def without_effects(self, place: Place) -> Floats:
        """The best point with the effects at their start."""
        density = self._marginal.density
        moving = place.is_moving & ~self._marginal.mask(self._marginal.roles.covariance)

        def function(shift: Floats) -> Trial:
            value, gradient = density.laplace.at_effects(place.shifted(shift, moving), self._responses, density.guess)
            return Trial(value, gradient[moving] * place.units[moving], None)

        return place.shifted(minimize(function, np.zeros(np.count_nonzero(moving)), None, 100, 0.1).point, moving)


@dataclass(frozen=True)
class GraphEstimator:
    """``method`` is "ml" or "reml", which ignore the priors, or "map"."""

    engine: Engine
    method: str

    @property
    def marginal(self) -> Marginal:
        return self.engine.marginal(self.method)

    def solve(
        self, problem: Observations, warm: GraphSolution | None = None, *, hold_zeros: bool = False
    ) -> GraphSolution:
        responses = problem.rows.response
        if warm is None:
            place, minimum = self._from_the_start(responses)
        else:
            landscape = _Landscape(self.marginal, self.method == "map", responses, warm.effects)
            place, minimum = (
                descend(landscape, warm.position)
                if hold_zeros
                else search(landscape, warm.position, ~landscape.is_coefficient)
            )
        return GraphSolution.at(problem, self, place, minimum)

    def _from_the_start(self, responses: Floats) -> tuple[Place, Minimum]:
        """Start from the model's initial values. Unless that ends well, start again from a fit with no effects."""
        density, found, failure = self.marginal.density, [], None
        for fits_first in (False, True):
            landscape = _Landscape(self.marginal, self.method == "map", responses, density.guess)
            try:
                units = landscape.units(density.start)
                # Equal components and zero loadings are saddles.
                place = Place(
                    density.start + units * np.random.default_rng(0).uniform(0.005, 0.02, len(units)), units, {}
                )
                if fits_first:
                    point = landscape.without_effects(place)
                    place = Place(point, landscape.units(point), {})
                found.append(search(landscape, place, ~landscape.is_coefficient))
            except (Infeasible, np.linalg.LinAlgError) as error:
                failure = error
            if found and found[0][1].record.converged and not found[0][0].held:
                break
        if not found:
            raise FitError(f"The fit failed: {failure} Give the variables starting values, with initval=.") from failure
        best = min(found, key=_height)
        # Rows that pin their own predictors down, as these do, are what can split the likelihood in two.
        if self.marginal.is_location:
            variables = self.engine.graph.variables
            is_scale = self.marginal.mask(n for n in self.engine.roles.covariance if variables[n].transform == "log")
            for start in beyond_ridges(landscape, best[0], best[1].trial.value, is_scale):
                with suppress(Infeasible, np.linalg.LinAlgError):
                    rival = search(landscape, start, ~landscape.is_coefficient)
                    best = rival if _height(rival) < _height(best) - 1e-3 else best
        return best

    def surface(self, solution: GraphSolution) -> Surface:
        moving = solution.position.is_moving

        def probe(shift: Floats) -> Probe:
            peak = solution.nearby(shift, moving)
            slope, pull = self.gradient(peak)
            return Probe((slope * solution.position.units)[moving], solution.rows_at(peak).means, -pull)

        return Surface(probe, int(np.count_nonzero(moving)), profiles_fixed=False)

    def gradient(self, peak: Peak) -> tuple[Floats, Floats]:
        """That of its objective, in the parameters and in the responses."""
        slope, pull = self.marginal.gradient(peak)
        return slope + (self.marginal.prior(peak.parameters)[1] if self.method == "map" else 0), pull


def _height(found: tuple[Place, Minimum]) -> float:
    return found[1].trial.value + 1e-4 * (not found[1].record.converged)
