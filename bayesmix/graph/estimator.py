"""Fit a user's graph in its own variables."""

from contextlib import suppress

import numpy as np

from bayesmix.core.kernel import Rows
from bayesmix.core.observations import Observations
from bayesmix.core.source import METHODS, FitOptions
from bayesmix.core.surface import Probe, Surface
from bayesmix.graph.density import data_of
from bayesmix.graph.engine import Engine, OnGraph
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.edges import Place, beyond_ridges, descend, search
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial, minimize
from bayesmix.numerics.profile_limits import FAR, ProfileSpace
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, check_choice


class _Landscape:
    """The objective for some rows. Each search for the effects' mode starts from the best one so far."""

    def __init__(self, marginal: Marginal, uses_priors: bool, rows: Rows, guess: Floats) -> None:
        self._marginal = marginal
        self._uses_priors = uses_priors
        self._rows = rows
        self._guess = guess
        self._lowest = np.inf
        roles = marginal.roles
        self._is_used = marginal.mask(roles.graph.others if uses_priors else roles.estimated)
        self.is_coefficient = marginal.mask(n for n in roles.fixed if not roles.graph.variables[n].is_bounded)
        self._is_bounded = marginal.mask(n for n in roles.graph.others if roles.graph.variables[n].is_bounded)

    def _evaluate(self, point: Floats) -> tuple[float, Floats | float, Peak]:
        peak = self._marginal.peak(point, self._rows, self._guess)
        prior, slope = self._marginal.prior(point) if self._uses_priors else (0.0, 0.0)
        value = self._marginal.value(peak) + prior
        if value < self._lowest:
            self._guess = peak.effects
            self._lowest = value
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
        direction = np.arange(len(point)) == axis
        n_rows = self._rows.counts.sum()
        step = size / 10

        def joint(step: float) -> float:
            return self._marginal.density.laplace.joint(point + step * direction, data_of(self._rows), self._guess)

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
            value, gradient = density.laplace.at_effects(
                place.shifted(shift, moving), data_of(self._rows), density.guess
            )
            return Trial(value, gradient[moving] * place.units[moving], None)

        return place.shifted(minimize(function, np.zeros(np.count_nonzero(moving)), None, 100, 0.1).point, moving)


class GraphEstimator(OnGraph):
    def solve(
        self, problem: Observations, warm: GraphSolution | None = None, *, hold_zeros: bool = False
    ) -> GraphSolution:
        if warm is None:
            place, minimum = self._from_the_start(problem.rows)
        else:
            landscape = _Landscape(self.marginal, self.method == "map", problem.rows, warm.effects)
            place, minimum = (
                descend(landscape, warm.position)
                if hold_zeros
                else search(landscape, warm.position, ~landscape.is_coefficient)
            )
        return GraphSolution.at(problem, self, place, minimum)

    def _from_the_start(self, rows: Rows) -> tuple[Place, Minimum]:
        """Start from the model's initial values. Unless that ends well, start again from a fit with no effects."""
        density = self.marginal.density
        found = []
        failure = None
        for fits_first in (False, True):
            landscape = _Landscape(self.marginal, self.method == "map", rows, density.guess)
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
            peak = solution.influence.nearby(shift, moving)
            slope, pull = self.gradient(peak)
            return Probe(
                (slope * solution.position.units)[moving],
                self.marginal.located(self.marginal.density.inputs(peak)).means,
                -pull,
            )

        return Surface(probe, int(np.count_nonzero(moving)), profiles_fixed=False)

    def profile_space(self, solution: GraphSolution) -> ProfileSpace:
        if self.method == "map":
            return super().profile_space(solution)
        if self.method == "reml":
            unrestricted = GraphEstimator(self.engine, "ml")
            return unrestricted.profile_space(unrestricted.solve(solution.problem))
        marginal = self.marginal
        place = solution.position
        is_used = place.units > 0
        inside = place._replace(point=place.point.copy(), held={})
        inside.point[list(place.held)] = marginal.density.start[list(place.held)]  # there is no slope near an edge

        def objective(shift: Floats) -> Trial:
            peak = marginal.peak(inside.shifted(shift, is_used), solution.problem.rows, solution.effects)
            return Trial(marginal.value(peak), (marginal.gradient(peak)[0] * place.units)[is_used], None)

        def describe(shift: Floats) -> GraphSolution:
            return solution.moved(inside._replace(point=inside.shifted(shift, is_used)), solution.effects)

        best = np.clip((place.point - inside.point)[is_used] / place.units[is_used], -FAR, FAR)
        far = np.full(len(best), FAR)
        return ProfileSpace(objective, describe, best, 0 * best, -far, far, np.ones(len(best), bool))


def _height(found: tuple[Place, Minimum]) -> float:
    return found[1].trial.value + 1e-4 * (not found[1].record.converged)


def fit_graph(engine: Engine, options: FitOptions) -> GraphSolution:
    check_choice("method", options.method, METHODS)
    options.require_exact()
    if options.method == "joint" or options.quadrature is not None or options.smoothing is not None:
        raise ValueError("A fit on the graph itself is by Laplace's approximation, with method='ml', 'reml' or 'map'.")
    return GraphEstimator(engine, options.method).solve(engine.observations)
