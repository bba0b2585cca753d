"""Find the gamma-divergence's maxima on a graph."""

from contextlib import suppress
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.observations import Observations
from bayesmix.core.surface import Surface
from bayesmix.divergence.estimator import REMEDY, ROUGH_TOLERANCE
from bayesmix.graph.estimator import GraphEstimator
from bayesmix.graph.gamma.levels import LevelScore
from bayesmix.graph.gamma.marginal import GammaMarginal, GammaOnGraph
from bayesmix.graph.gamma.rows import RowScore
from bayesmix.graph.gamma.solution import GraphGammaSolution
from bayesmix.graph.landscape import GraphLandscape
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.edges import Place, descend, search
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.messages import FitError

_TRIMMED = 3.0  # robust SDs, beyond which a row or a level has no part in the robust start
_MOST_OF_A_LEVEL = 0.5  # of its rows
_DISTINCT = 0.1  # of a long step in some parameter, such as a tenth of an SD
_LEAST_DECREMENT = 1e-8  # in a bootstrap, where it leaves a ten-thousandth of a standard error
_COLLAPSED = 50.0  # the residuals' robust scale, in sigmas


class GraphGamma(GammaOnGraph):
    @cached_property
    def marginal(self) -> Marginal:
        return self._weighted(None) if any(self.powers) else self._plain.marginal

    @property
    def _plain(self) -> GraphEstimator:
        return GraphEstimator(self.engine, "ml")

    def _weighted(self, multipliers: Floats | None) -> GammaMarginal:
        plain = self._plain.marginal
        rows = RowScore(self.graphs.rows, self.base, self.powers[0], multipliers)
        factors = self.graphs.factors if self.powers[1] or multipliers is not None else []
        return GammaMarginal(plain, rows, LevelScore(plain.density.prior, factors, self.powers[1], multipliers))

    def by_likelihood(self, problem: Observations) -> GraphGammaSolution:
        plain = self._plain.solve(problem)
        parts = {part.name: getattr(plain, part.name) for part in fields(plain)}
        parts["estimator"] = replace(self, powers=(0.0, 0.0))
        return GraphGammaSolution(**parts)

    def lifted(self, start: GraphGammaSolution) -> GraphGammaSolution:
        """Whatever was held at an edge goes back to the model's initial value."""
        place = start.position
        if not place.held:
            return start
        point = place.point.copy()
        point[list(place.held)] = self._plain.marginal.density.start[list(place.held)]
        return start.moved(Place(point, place.units, {}), start.effects)

    def robust_start(self, plain: GraphGammaSolution) -> GraphGammaSolution:
        """Maximum likelihood without the rows and the levels that lie far out.

        Outliers can wreck the fit of a nonlinear mean, so a fit with no effects judges the rows too.
        """
        problem = plain.problem
        marginal = self._plain.marginal
        guess = marginal.density.guess
        pooled = plain.moved(
            GraphLandscape(marginal, None, problem.rows, guess).first_place("fit with no effects"), guess
        )
        is_far = self._lie_far_out(pooled)
        if plain.record.converged:
            is_far |= self._lie_far_out(plain)
        if not is_far.any():
            raise FitError("Nothing lies far out.")
        start = self.lifted(self.by_likelihood(problem.with_counts(1.0 * ~is_far)))
        # A level that has lost most of its rows is an outlier as a whole. They come back, to place its effects.
        for factor in start.levels:
            shares = pd.Series(is_far).groupby(factor.codes).transform("mean").to_numpy()
            is_far &= (shares <= _MOST_OF_A_LEVEL) | (factor.codes < 0)
        with suppress(Infeasible):
            peak = marginal.peak(start.position.point, problem.with_counts(1.0 * ~is_far).rows, start.effects)
            start = start.moved(start.position, peak.effects)
        return start

    def _lie_far_out(self, fit: GraphGammaSolution) -> Booleans:
        residuals = self.base.pearson_residuals(fit.base_fit)
        residuals -= np.median(residuals)
        is_far = np.abs(residuals) > _TRIMMED * robust_scale(residuals)
        for factor in fit.levels:
            distances = np.sqrt(factor.lengths)
            is_far |= np.isin(factor.codes, np.flatnonzero(distances > _TRIMMED * robust_scale(distances)))
        return is_far

    def climb(
        self, problem: Observations, start: GraphGammaSolution, tolerance: float, multipliers: Floats | None
    ) -> GraphGammaSolution:
        marginal = self.marginal if multipliers is None else self._weighted(multipliers)
        landscape = GraphLandscape(marginal, None, problem.rows, start.effects)
        try:
            # The levels' gamma keeps their variances from zero, so a bootstrap need not look for edges.
            if tolerance >= ROUGH_TOLERANCE or (multipliers is not None and self.powers[1]):
                place, minimum = descend(landscape, start.position, max(tolerance**2, _LEAST_DECREMENT))
            else:
                place, minimum = search(landscape, start.position, ~landscape.is_coefficient)
        except Infeasible as error:
            raise FitError(f"The fit failed: {error} {REMEDY}") from error
        found = replace(GraphGammaSolution.at(problem, self, place, minimum), height=-minimum.trial.value)
        if robust_scale(self.base.pearson_residuals(found.base_fit)[problem.rows.counts > 0]) > _COLLAPSED:
            raise FitError(f"The fit runs through some of the rows, and ignores the rest. {REMEDY}")
        return found

    def are_distinct(self, other: GraphGammaSolution, one: GraphGammaSolution) -> bool:
        is_moving = one.position.is_moving
        gaps = other.position.point[is_moving] - one.position.point[is_moving]
        return bool((np.abs(gaps) > _DISTINCT * one.position.units[is_moving]).any())

    def surface(self, solution: GraphGammaSolution) -> Surface:
        return solution.own_influence()[1] if any(self.powers) else self._plain.surface(solution)

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}
