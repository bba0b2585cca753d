"""Fit a user's graph in its own variables."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayesmix.core.kernel import Rows
from bayesmix.core.observations import Observations
from bayesmix.core.source import METHODS, FitOptions
from bayesmix.core.surface import Probe, Surface
from bayesmix.graph.concave import has_convex_counts
from bayesmix.graph.engine import Engine, OnGraph
from bayesmix.graph.kinks import kink_in
from bayesmix.graph.landscape import STARTS, GraphLandscape
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.edges import Place, beyond_ridges, descend, search
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial
from bayesmix.numerics.profile_limits import FAR, ProfileSpace
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, check_choice


class GraphEstimator(OnGraph):
    def solve(
        self, problem: Observations, warm: GraphSolution | None = None, *, hold_zeros: bool = False
    ) -> GraphSolution:
        try:
            found = self._solve(problem, warm, hold_zeros)
        except (FitError, Infeasible):
            if not self._may_avoid_modes(problem):
                raise
        else:
            if found.record.converged or not self._may_avoid_modes(problem):
                return found
        return replace(self, avoids_modes=True).solve(problem)

    def _may_avoid_modes(self, problem: Observations) -> bool:
        return not self.avoids_modes and has_convex_counts(self.marginal, problem.rows)

    def _solve(self, problem: Observations, warm: GraphSolution | None, hold_zeros: bool) -> GraphSolution:
        if warm is None:
            place, minimum = self._from_the_start(problem.rows)
        else:
            landscape = self._landscape(problem.rows, warm.effects)
            place, minimum = (
                descend(landscape, warm.position)
                if hold_zeros
                else search(landscape, warm.position, ~landscape.is_coefficient)
            )
        return GraphSolution.at(problem, self, place, minimum)

    def _landscape(self, rows: Rows, guess: Floats) -> GraphLandscape:
        return GraphLandscape(self.marginal, self.marginal.prior if self.method == "map" else None, rows, guess)

    def _from_the_start(self, rows: Rows) -> tuple[Place, Minimum]:
        """Start from the model's initial values. Unless that ends well, try the others of `STARTS`."""
        density = self.marginal.density
        found: list[tuple[Place, Minimum]] = []
        failure = None
        for start in STARTS:
            if start == "small effects" and (found or kink_in(self.engine.roles)):
                break
            landscape = self._landscape(rows, density.guess)
            try:
                place = landscape.first_place(start)
                found.append(search(landscape, place, ~landscape.is_coefficient))
            except (Infeasible, np.linalg.LinAlgError) as error:
                failure = error
            if found and found[0][1].record.converged and not found[0][0].held:
                break
        if not found:
            advice = kink_in(self.engine.roles) or self.engine.start_advice
            raise FitError(f"The fit failed: {failure} {advice}") from failure
        best = min(found, key=_height)
        # Rows that pin their own predictors down, as these do, are what can split the likelihood in two.
        if self.marginal.is_location:
            for place in beyond_ridges(landscape, best[0], best[1].trial.value, landscape.is_scale):
                with suppress(Infeasible, np.linalg.LinAlgError):
                    rival = search(landscape, place, ~landscape.is_coefficient)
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
                -pull[: solution.problem.n_rows],
            )

        return Surface(probe, int(np.count_nonzero(moving)), profiles_fixed=False)

    def profile_space(self, solution: GraphSolution) -> ProfileSpace:
        if self.method == "map":
            return super().profile_space(solution)
        if self.method == "reml":
            unrestricted = replace(self, method="ml")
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
