"""How a fit on a graph follows the data.

The conventional df are tr(H^-1 H_likelihood) over the effects and the fixed effects (Zheng, Cadigan and Thorson,
2024). A correction lets the graph's own hyperparameters follow the data too.
"""

import itertools
from functools import cached_property

import numpy as np

from bayesmix.core.kernel import Rows
from bayesmix.core.surface import Probe, Surface, through_parameters
from bayesmix.graph.density import data_of
from bayesmix.graph.engine import OnGraph
from bayesmix.graph.laplace import Peak
from bayesmix.numerics.differences import central_difference
from bayesmix.numerics.edges import Place
from bayesmix.numerics.linalg.sparse import Matrix, pattern_of, with_values
from bayesmix.support.arrays import Booleans, Floats

_RESPONSE_STEP = 1e-4  # in each row's own scale
_BEND_STEP = 1e-2  # of a long step; second differences need a long one


class Influence:
    """The objective's optimum is at ``place``, where the effects have their mode at ``peak``."""

    def __init__(self, objective: OnGraph, place: Place, rows: Rows, guess: Floats) -> None:
        self._objective = objective
        self._rows = rows
        self._guess = guess
        self.marginal = objective.marginal
        self.place = place
        self.peak = self.marginal.peak(place.point, rows, guess)

    def nearby(self, shift: Floats, where: Booleans) -> Peak:
        return self.marginal.peak(self.place.shifted(shift, where), self._rows, self._guess)

    @cached_property
    def terms(self) -> list[Floats]:
        """The likelihood's, by observed variable."""
        return self.marginal.density.likelihood.values(self.marginal.density.inputs(self.peak)) or []

    @cached_property
    def covariances(self) -> tuple[Matrix, Matrix]:
        """The likelihood's rows of `GraphLaplace.covariances`."""
        size = self.marginal.density.likelihood.size
        half, covariance = self.marginal.density.laplace.covariances(self.peak)
        return half[:size], covariance[:size, :size]

    def leverages(self, *, joint: bool) -> Floats:
        """Unless ``joint``, the derivative of each row's mean in its response, with the parameters held."""
        if joint:
            return self.direct + self._to_rows(self._through_fixed[0])
        density = self.marginal.density
        peak = self.peak
        inputs = density.inputs(peak)

        def in_responses(shift: Floats) -> Floats:
            moved = data_of(self._rows._replace(response=self._rows.response + shift))
            gradient = density.likelihood.gradient(
                density.likelihood.inputs(peak.parameters, moved, peak.predictors[0])
            )
            return gradient[len(peak.parameters) :][: density.n_rows]

        weights = central_difference(in_responses, _RESPONSE_STEP * self.marginal.located(inputs).scales)
        slopes = density.likelihood.jacobian(self.marginal.location_graphs[0], inputs, density.n_rows)
        return weights * (slopes * (slopes @ self.covariances[1])).sum(axis=1)

    @cached_property
    def direct(self) -> Floats:
        """The conventional df of what is integrated out."""
        by_predictor = (self.covariances[1] * self.peak.curvatures[0]).sum(axis=1)
        return self._to_rows(np.concatenate([np.zeros(len(self.place.point)), by_predictor]))

    @cached_property
    def _shares(self) -> Matrix:
        """Each predictor's share in each term that it reaches."""
        likelihood = self.marginal.density.likelihood
        peak = self.peak
        nearby = peak.predictors[0] * (1 + 1e-6 * np.cos(np.arange(likelihood.size))) + 1e-9  # where no slope is zero
        inputs = likelihood.inputs(peak.parameters, peak.responses, nearby)
        pattern = pattern_of(likelihood.jacobian(likelihood.terms, inputs, sum(map(np.size, self.terms))))
        return with_values(pattern, 1 / np.bincount(pattern.indices)[pattern.indices])

    def _to_rows(self, influence: Floats) -> Floats:
        """Share out the influences of the parameters and the predictors. What belongs to no row is spread evenly."""
        n_rows = self.marginal.density.n_rows
        by_row = self._shares @ influence[len(self.place.point) :] if influence.ndim else np.zeros(0)
        by_row = by_row if len(by_row) == n_rows else np.zeros(n_rows)
        return by_row + (influence.sum() - by_row.sum()) / n_rows

    def _likelihood_sides(self, peak: Peak, moving: Booleans) -> tuple[Floats, Floats]:
        """The likelihood's own inputs, and the slope of minus its log in each."""
        terms = self.marginal.density.laplace.terms[0]
        slopes = terms.gradient(terms.inputs(peak.parameters, peak.responses, peak.predictors[0]))
        n_parameters = len(moving)
        pull = np.where(moving, slopes[:n_parameters], 0), slopes[n_parameters + len(peak.responses) :]
        predictors = np.nan_to_num(peak.predictors[0], posinf=0, neginf=0)  # as the log of a zero exposure is
        return np.concatenate([np.where(moving, peak.parameters, 0), predictors]), np.concatenate(pull)

    @cached_property
    def _through_fixed(self) -> list[Floats]:
        """What the fixed effects add to the conventional df, and what that takes from each effect."""
        moving = self.place.is_moving & self.marginal.mask(self.marginal.roles.fixed)
        laplace = self.marginal.density.laplace
        size = self.marginal.density.likelihood.size

        def probe(shift: Floats) -> Probe:
            peak = self.nearby(shift, moving)
            inputs, pull = self._likelihood_sides(peak, moving)
            prior_pull = laplace.in_effects(peak, peak.matrix[size:].T @ peak.slopes[size:])
            gradient = (laplace.gradient(peak, None)[0] * self.place.units)[moving]
            return Probe(gradient, np.concatenate([inputs, peak.effects]), np.concatenate([pull, prior_pull]))

        influence, _ = through_parameters(Surface(probe, int(np.count_nonzero(moving))))
        return np.split(np.broadcast_to(influence, len(moving) + size + len(self.peak.effects)), [len(moving) + size])

    def df_by_effect(self) -> dict[str, float]:
        """Each random variable's part of the conventional df. The fixed effects have one each."""
        peak = self.peak
        density = self.marginal.density
        by_column = (self.covariances[0] * (peak.curvatures[0] @ peak.matrix[: density.likelihood.size])).sum(axis=0)
        sums = np.abs(peak.affine.sums)
        shares = by_column[: len(self.peak.effects)] + by_column[len(self.peak.effects) :] @ (
            sums / sums.sum(axis=1, keepdims=True).clip(1e-300)
        )
        return {
            name: float((shares - self._through_fixed[1])[density.effects.spans[name]].sum())
            for name in self.marginal.roles.effects
        }

    def surface(self, *, is_working: bool) -> tuple[Floats, Surface]:
        roles = self.marginal.roles
        units = self.place.units
        moving = self.place.is_moving & self.marginal.mask([*roles.fixed, *roles.covariance])
        bend = self._bend(moving) if is_working else None

        def probe(shift: Floats) -> Probe:
            peak = self.nearby(shift, moving)
            if bend is None:
                gradient = (self._objective.gradient(peak)[0] * units)[moving]
            else:
                gradient = (self.marginal.gradient(peak, self.peak.curvatures[0])[0] * units)[moving] - bend @ shift
            return Probe(gradient, *self._likelihood_sides(peak, moving))

        return self.direct, Surface(probe, int(np.count_nonzero(moving)), to_rows=self._to_rows)

    def _bend(self, moving: Booleans) -> Floats:
        """The part of the working likelihood's Hessian that comes from the choice of coordinates alone.

        That likelihood has a slope at the fit, so its Hessian differs between an SD and its log. Yu and Yau's is in
        coordinates in which the predictors' covariance K is linear. K times the scores shows how far these are from it.
        """
        marginal = self.marginal
        peak = self.peak
        laplace = self.marginal.density.laplace
        axes = moving & marginal.mask(marginal.roles.covariance)
        size = marginal.density.likelihood.size
        bend = np.zeros((np.count_nonzero(moving),) * 2)
        if not axes.any() or not size or not set(marginal.density.effects.spans) <= set(marginal.roles.effects):
            return bend

        def image(shift: Floats) -> Floats:
            return laplace.prior_covariance_times(
                peak, self.place.shifted(_BEND_STEP * shift, axes), peak.slopes[:size]
            )

        steps = np.eye(np.count_nonzero(axes))
        slope = (marginal.gradient(peak, peak.curvatures[0])[0] * self.place.units)[axes]
        try:
            ups = np.array([*map(image, steps)])
            downs = np.array([*map(image, -steps)])
            centre = image(0 * steps[0])
            weights = np.linalg.lstsq((ups - downs) / (2 * _BEND_STEP), slope, rcond=1e-8)[0]
            own = np.diag((ups + downs - 2 * centre) @ weights)
            for i, j in itertools.combinations(range(len(steps)), 2):
                both = (image(steps[i] + steps[j]) + image(-steps[i] - steps[j]) - 2 * centre) @ weights
                own[i, j] = own[j, i] = (both - own[i, i] - own[j, j]) / 2
        except np.linalg.LinAlgError:  # a flat prior has no covariance
            return bend
        bend[np.ix_(axes[moving], axes[moving])] = own / _BEND_STEP**2
        return bend
