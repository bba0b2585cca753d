"""What a search over a graph's parameters sees: the objective, with the effects integrated out, and its scales."""

from collections.abc import Callable

import numpy as np

from bayesmix.core.kernel import Rows
from bayesmix.graph.density import data_of
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.edges import Place
from bayesmix.numerics.minimizer import Infeasible, Trial, minimize
from bayesmix.support.arrays import Floats

Prior = Callable[[Floats], tuple[float, Floats]]  # minus its log-density, and the gradient
STARTS = ("initial values", "fit with no effects", "small effects")
_SMALLER = 4.0  # in the log of the effects' scales. A wide curve can run through a group, whose sigma then vanishes


class GraphLandscape:
    """The objective for some rows. Each search for the effects' mode starts from the best one so far."""

    def __init__(self, marginal: Marginal, prior: Prior | None, rows: Rows, guess: Floats) -> None:
        self._marginal = marginal
        self._prior = prior
        self._rows = rows
        self._guess = guess
        self._best: Peak | None = None
        self._lowest = np.inf
        roles = marginal.roles
        self._is_used = marginal.mask(roles.graph.others if prior else roles.estimated)
        self.is_coefficient = marginal.is_coefficient
        self.is_scale = marginal.mask(n for n in roles.covariance if roles.graph.variables[n].transform == "log")
        self._is_bounded = marginal.mask(n for n in roles.graph.others if roles.graph.variables[n].is_bounded)

    def _evaluate(self, point: Floats) -> tuple[float, Floats | float, Peak]:
        guess = self._guess if self._best is None else self._marginal.guess_from(self._best, point)
        peak = self._marginal.peak(point, self._rows, guess)
        prior, slope = self._prior(point) if self._prior else (0.0, 0.0)
        value = self._marginal.value(peak) + prior
        if value < self._lowest:
            self._best = self._marginal.determinant(peak)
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

    def first_place(self, kind: str) -> Place:
        """One of `STARTS`."""
        start = self._marginal.density.start
        units = self.units(start)
        # Equal components and zero loadings are saddles.
        place = Place(start + units * np.random.default_rng(0).uniform(0.005, 0.02, len(units)), units, {})
        if kind == "initial values":
            return place
        point = self._without_effects(place) - _SMALLER * self.is_scale * (kind == "small effects")
        return Place(point, self.units(point), {})

    def _without_effects(self, place: Place) -> Floats:
        """The best point with the effects at their start."""
        density = self._marginal.density
        moving = place.is_moving & ~self._marginal.mask(self._marginal.roles.covariance)

        def function(shift: Floats) -> Trial:
            value, gradient = density.laplace.at_effects(
                place.shifted(shift, moving), data_of(self._rows), density.guess
            )
            return Trial(value, gradient[moving] * place.units[moving], None)

        return place.shifted(minimize(function, np.zeros(np.count_nonzero(moving)), None, 100, 0.1).point, moving)
