"""An estimate of a general graph, and its sensitivity to the data.

The conventional df are tr(H^-1 H_likelihood) over the effects and the fixed effects (Zheng, Cadigan and Thorson,
2024). A correction lets the graph's own hyperparameters follow the data too.
"""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from bayesmix.core.observations import Observations
from bayesmix.core.solution import Arguments, Probe, Score, Solution, Surface
from bayesmix.criteria.penalty import through_parameters
from bayesmix.graph.distributions import arguments_of
from bayesmix.graph.family import by_entry
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.graph_tools import building, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.differences import involved, jacobians
from bayesmix.numerics.edges import Place
from bayesmix.numerics.linalg.sparse import Matrix, pattern_of, with_values
from bayesmix.numerics.minimizer import Infeasible, Minimum
from bayesmix.support.arrays import Booleans, Floats, Tensor
from bayesmix.support.messages import Broken, listing, wherever

if TYPE_CHECKING:
    from bayesmix.graph.estimator import GraphEstimator

_ONE_TERM = Broken("The response is one multivariate term, so this cAIC conditions on nothing in it. Use maic.")
_NOT_NORMAL = (
    "The likelihood is far from quadratic over the effects' uncertainty, so Laplace's approximation is unreliable. "
    'Use method="map", or compare posteriors by LOO.'
)
_RUNAWAY = 1e8  # a variance, in units of a long step
_MOST_MISSED = 0.5  # log-likelihood, for each effect
_STEP, _NO_DF = 1e-2, 1e-4


class Located(NamedTuple):
    """Each row's mean and scale, for normal or Student-t responses."""

    means: Floats
    scales: Floats


@dataclass(frozen=True, eq=False)
class GraphSolution(Solution):
    """``effects`` is the mode of all that is integrated out."""

    estimator: "GraphEstimator"
    position: Place
    effects: Floats

    @classmethod
    def at(cls, problem: Observations, estimator: "GraphEstimator", place: Place, minimum: Minimum) -> Self:
        peak, marginal = minimum.trial.details, estimator.marginal
        state = _state(estimator, marginal.density.values(place.point, peak.effects))
        ranks = [estimator.engine.graph.start[name].size for name in marginal.roles.effects]
        return cls(problem, estimator, state, marginal.loglik(peak), ranks, minimum.record, place, peak.effects)

    @property
    def _marginal(self) -> Marginal:
        return self.estimator.marginal

    @cached_property
    def peak(self) -> Peak:
        return self._marginal.peak(self.position.point, self.problem.rows.response, self.effects)

    def nearby(self, shift: Floats, where: Booleans) -> Peak:
        return self._marginal.peak(self.position.shifted(shift, where), self.problem.rows.response, self.effects)

    @cached_property
    def values(self) -> Values:
        return self._marginal.density.values(self.position.point, self.effects)

    def count(self, names: Iterable[str]) -> int:
        return sum(self.values[name].size for name in names)

    @property
    def n_parameters(self) -> int:
        return self.count(self._marginal.roles.estimated)

    @cached_property
    def pointwise_loglik(self) -> Floats:
        snapshot = self.estimator.engine.snapshot
        return by_entry(self._terms, [snapshot.observed[name].data.shape for name in snapshot.scored])

    @cached_property
    def _terms(self) -> list[Floats]:
        return self._marginal.density.likelihood.values(self._marginal.density.inputs(self.peak)) or []

    @property
    def score(self) -> Score:
        """A fixed effect that is held at an edge counts one, as a dispersion does."""
        roles, n_terms = self._marginal.roles, sum(map(np.size, self._terms))
        counted = self.count(roles.dispersion) + int(
            np.sum(self._marginal.mask(roles.fixed) & ~self.position.is_moving)
        )
        is_by_row = n_terms == self.problem.n_rows
        flags = wherever({_ONE_TERM: n_terms == 1 and not is_by_row})
        return Score(self.pointwise_loglik, counted, is_by_row=is_by_row, flags=flags)

    @property
    def n_group_effects(self) -> int:
        """A graph's effects need not belong to groups, so their df stand in."""
        return int(self._direct.sum())

    @property
    def has_dispersion(self) -> bool:
        return bool(self._marginal.roles.dispersion)

    def blurs(self) -> tuple[Floats, Floats]:
        if not (self.problem.family.is_discrete and self._marginal.roles.effects):
            return super().blurs()
        covariance = self._covariances[1]
        return covariance.diagonal() * (covariance * self.peak.curvatures[0]).sum(axis=1), np.zeros(())

    def undetermined(self) -> list[str]:
        """The hyperparameters and dispersions that can change together at no cost."""
        marginal, place = self._marginal, self.position
        names = list(dict.fromkeys([*marginal.roles.covariance, *marginal.roles.dispersion]))
        moving = marginal.mask(names) & place.is_moving
        if not moving.any() or self.estimator.method == "map" or not self.record.converged:
            return []

        def slopes(shift: Floats) -> tuple[Floats]:
            return ((self.estimator.gradient(self.nearby(shift, moving))[0] * place.units)[moving],)

        is_flat = moving.copy()
        with suppress(Infeasible, np.linalg.LinAlgError):
            is_flat[moving] = involved(jacobians(slopes, int(moving.sum()), 1e-4)[0], 1e-5)
            return [name for name in names if is_flat[marginal.mask([name])].any()]
        return []

    def at_edges(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self._marginal.mask([name])[list(self.position.held)].any()]

    @property
    def is_singular(self) -> bool:
        """A variance can also vanish along a ridge, as a Gamma's does when its shape and its rate grow together."""
        is_pinned = bool(self._marginal.roles.effects and abs(self._direct.sum()) < _NO_DF)
        return is_pinned or bool(self.at_edges(self._marginal.roles.covariance))

    def separation(self, names: Sequence[str] = ()) -> str | None:
        marginal, roles = self._marginal, self._marginal.roles
        is_lost = (self.position.variances > _RUNAWAY) | ~self.position.is_moving
        lost = [n for n in roles.fixed if not roles.graph.variables[n].is_bounded and is_lost[marginal.mask([n])].any()]
        return f'The data do not determine {listing(lost)}, which may be infinite. Use method="map".' if lost else None

    @property
    def flags(self) -> tuple[str, ...]:
        """Where each predictor has a term of its own, three-point quadrature shows what Laplace's quadratic misses."""
        likelihood, peak, curvature = self._marginal.density.likelihood, self.peak, self.peak.curvatures[0]
        if not likelihood.size or curvature.nnz > likelihood.size:
            return ()
        variances = self._covariances[1].diagonal().clip(0)
        sides = [peak.predictors[0] + sign * np.sqrt(3 * variances) for sign in (-1, 0, 1)]
        down, here, up = (likelihood.total(likelihood.inputs(peak.parameters, peak.responses, side)) for side in sides)
        missed = (down + up - 2 * here) / 6 - variances @ curvature.diagonal() / 2
        return wherever({_NOT_NORMAL: np.isfinite(missed) and missed > _MOST_MISSED * len(self.effects)})

    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        return _state(self.estimator, self.estimator.engine.graph.with_new_effects(self.values, rng)).predictor

    @property
    def fixed_predictor(self) -> Floats:
        quiet = {name: np.zeros_like(self.values[name]) for name in self._marginal.roles.effects}
        return _state(self.estimator, self.values | quiet).predictor

    @cached_property
    def _location_graphs(self) -> tuple[list[Tensor], Program]:
        density, snapshot = self._marginal.density, self.estimator.engine.snapshot
        pairs = zip(density.distributions, snapshot.scored, strict=True)
        with building():
            parts = [
                [pt.broadcast_to(part, snapshot.observed[name].data.shape) for part in arguments_of(own)[-2:]]
                for own, name in pairs
            ]
        means, scales = ([part[position] for part in parts] for position in range(2))
        return means, Program(density.likelihood.symbols, means + scales)

    def rows_at(self, peak: Peak) -> Located:
        return Located(*np.split(joined(self._location_graphs[1](*self._marginal.density.inputs(peak))), 2))

    @property
    def error_scales(self) -> Floats:
        return self.rows_at(self.peak).scales

    @cached_property
    def _covariances(self) -> tuple[Matrix, Matrix]:
        """The likelihood's rows of `GraphLaplace.covariances`."""
        size = self._marginal.density.likelihood.size
        half, covariance = self._marginal.density.laplace.covariances(self.peak)
        return half[:size], covariance[:size, :size]

    def leverages(self, *, joint: bool = True) -> Floats:
        """Unless ``joint``, the derivative of each row's mean in its response, with the parameters held."""
        if joint:
            return self._direct + self._to_rows(self._through_fixed[0])
        likelihood, peak, step = self._marginal.density.likelihood, self.peak, 1e-4 * self.error_scales
        slopes = likelihood.jacobian(self._location_graphs[0], self._marginal.density.inputs(peak), self.problem.n_rows)
        up, down = (
            likelihood.gradient(likelihood.inputs(peak.parameters, peak.responses + s, peak.predictors[0]))
            for s in (step, -step)
        )
        weights = (up - down)[len(peak.parameters) :][: len(step)] / (2 * step)
        return weights * (slopes * (slopes @ self._covariances[1])).sum(axis=1)

    @cached_property
    def _direct(self) -> Floats:
        """The conventional df of what is integrated out."""
        by_predictor = (self._covariances[1] * self.peak.curvatures[0]).sum(axis=1)
        return self._to_rows(np.concatenate([np.zeros(len(self.position.point)), by_predictor]))

    @cached_property
    def _shares(self) -> Matrix:
        """Each predictor's share in each term that it reaches."""
        likelihood, peak = self._marginal.density.likelihood, self.peak
        nearby = peak.predictors[0] * (1 + 1e-6 * np.cos(np.arange(likelihood.size))) + 1e-9  # where no slope is zero
        inputs = likelihood.inputs(peak.parameters, peak.responses, nearby)
        pattern = pattern_of(likelihood.jacobian(likelihood.terms, inputs, sum(map(np.size, self._terms))))
        return with_values(pattern, 1 / np.bincount(pattern.indices)[pattern.indices])

    def _to_rows(self, influence: Floats) -> Floats:
        """Share out the influences of the parameters and the predictors. What belongs to no row is spread evenly."""
        n_rows = self.problem.n_rows
        by_row = self._shares @ influence[len(self.position.point) :] if influence.ndim else np.zeros(0)
        by_row = by_row if len(by_row) == n_rows else np.zeros(n_rows)
        return by_row + (influence.sum() - by_row.sum()) / n_rows

    def _likelihood_sides(self, peak: Peak, moving: Booleans) -> tuple[Floats, Floats]:
        """The likelihood's own inputs, and the slope of minus its log in each."""
        slopes = self._marginal.density.likelihood.gradient(self._marginal.density.inputs(peak))
        n_parameters = len(moving)
        pull = np.where(moving, slopes[:n_parameters], 0), slopes[n_parameters + len(peak.responses) :]
        predictors = np.nan_to_num(peak.predictors[0], posinf=0, neginf=0)  # as the log of a zero exposure is
        return np.concatenate([np.where(moving, peak.parameters, 0), predictors]), np.concatenate(pull)

    @cached_property
    def _through_fixed(self) -> list[Floats]:
        """What the fixed effects add to the conventional df, and what that takes from each effect."""
        moving = self.position.is_moving & self._marginal.mask(self._marginal.roles.fixed)
        laplace, size = self._marginal.density.laplace, self._marginal.density.likelihood.size

        def probe(shift: Floats) -> Probe:
            peak = self.nearby(shift, moving)
            inputs, pull = self._likelihood_sides(peak, moving)
            prior_pull = laplace.in_effects(peak, peak.matrix[size:].T @ peak.slopes[size:])
            gradient = (laplace.gradient(peak, None)[0] * self.position.units)[moving]
            return Probe(gradient, np.concatenate([inputs, peak.effects]), np.concatenate([pull, prior_pull]))

        influence, _ = through_parameters(Surface(probe, int(np.count_nonzero(moving))))
        return np.split(np.broadcast_to(influence, len(moving) + size + len(self.effects)), [len(moving) + size])

    def df_by_effect(self) -> dict[str, float]:
        """Each random variable's part of the conventional df. The fixed effects have one each."""
        peak, density = self.peak, self._marginal.density
        by_column = (self._covariances[0] * (peak.curvatures[0] @ peak.matrix[: density.likelihood.size])).sum(axis=0)
        sums = np.abs(peak.affine.sums)
        shares = by_column[: len(self.effects)] + by_column[len(self.effects) :] @ (
            sums / sums.sum(axis=1, keepdims=True).clip(1e-300)
        )
        return {
            name: float((shares - self._through_fixed[1])[density.effects.spans[name]].sum())
            for name in self._marginal.roles.effects
        }

    def working_influence(self) -> tuple[Floats, Surface]:
        """For effects that are not Gaussian there is no working model, and the surface is the estimator's own."""
        roles = self._marginal.roles
        return self._influence(is_working=all(map(roles.graph.is_gaussian, roles.effects)))

    def own_influence(self) -> tuple[Floats, Surface]:
        return self._influence(is_working=False) if self.problem.refusal("analytic") else super().own_influence()

    def _influence(self, *, is_working: bool) -> tuple[Floats, Surface]:
        roles, units = self._marginal.roles, self.position.units
        moving = self.position.is_moving & self._marginal.mask([*roles.fixed, *roles.covariance])
        bend = self._bend(moving) if is_working else None

        def probe(shift: Floats) -> Probe:
            peak = self.nearby(shift, moving)
            if bend is None:
                gradient = (self.estimator.gradient(peak)[0] * units)[moving]
            else:
                gradient = (self._marginal.gradient(peak, self.peak.curvatures[0])[0] * units)[moving] - bend @ shift
            return Probe(gradient, *self._likelihood_sides(peak, moving))

        return self._direct, Surface(probe, int(np.count_nonzero(moving)), to_rows=self._to_rows)

    def _bend(self, moving: Booleans) -> Floats:
        """The part of the working likelihood's Hessian that comes from the choice of coordinates alone.

        That likelihood has a slope at the fit, so its Hessian differs between an SD and its log. Yu and Yau's is in
        coordinates in which the predictors' covariance K is linear. K times the scores shows how far these are from it.
        """
        marginal, peak, laplace = self._marginal, self.peak, self._marginal.density.laplace
        axes = moving & marginal.mask(marginal.roles.covariance)
        size, bend = marginal.density.likelihood.size, np.zeros((np.count_nonzero(moving),) * 2)
        if not axes.any() or not size or marginal.density.effects.size > self.count(marginal.roles.effects):
            return bend

        def image(shift: Floats) -> Floats:
            return laplace.prior_covariance_times(peak, self.position.shifted(_STEP * shift, axes), peak.slopes[:size])

        steps = np.eye(np.count_nonzero(axes))
        slope = (marginal.gradient(peak, peak.curvatures[0])[0] * self.position.units)[axes]
        try:
            ups, downs, centre = np.array([*map(image, steps)]), np.array([*map(image, -steps)]), image(0 * steps[0])
            weights = np.linalg.lstsq((ups - downs) / (2 * _STEP), slope, rcond=1e-8)[0]
            own = np.diag((ups + downs - 2 * centre) @ weights)
            for i, j in itertools.combinations(range(len(steps)), 2):
                both = (image(steps[i] + steps[j]) + image(-steps[i] - steps[j]) - 2 * centre) @ weights
                own[i, j] = own[j, i] = (both - own[i, i] - own[j, j]) / 2
        except np.linalg.LinAlgError:  # a flat prior has no covariance
            return bend
        bend[np.ix_(axes[moving], axes[moving])] = own / _STEP**2
        return bend


def _state(estimator: "GraphEstimator", values: Values) -> Arguments:
    engine = estimator.engine
    return (engine.known or engine.observations.family.kernel).state(values)  # type: ignore[union-attr]
