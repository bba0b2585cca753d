"""An estimate of a general graph."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bayesmix.core.groups import Resample
from bayesmix.core.kernel import RowFit
from bayesmix.core.observations import Observations
from bayesmix.core.sampling_error import InnerError, InnerSlopes, Neighbours
from bayesmix.core.solution import NOT_CONVERGED, HeldOut, Quantities, Score, Solution, undetermined_flag
from bayesmix.core.surface import Surface
from bayesmix.graph.clusters import copy_name
from bayesmix.graph.engine import GraphState, OnGraph
from bayesmix.graph.family import by_entry
from bayesmix.graph.held_out import simulated_logp, unseen_effects
from bayesmix.graph.influence import Influence
from bayesmix.graph.kinks import kink_in
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.graph_tools import Layout, joined
from bayesmix.numerics.derivatives.log_density_terms import sparse_matrix
from bayesmix.numerics.differences import central_difference, involved, jacobians
from bayesmix.numerics.edges import Place
from bayesmix.numerics.flat_tops import ROUGHLY
from bayesmix.numerics.linalg.factorization import Tied
from bayesmix.numerics.linalg.propagation import are_few, selected_blocks, solved_blocks
from bayesmix.numerics.linalg.sparse import Matrix, with_values
from bayesmix.numerics.minimizer import Infeasible, Minimum
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import Broken, FitError, NotAvailable, listing, wherever
from bayesmix.support.pymc_adapter import arguments_of

_ONE_TERM = Broken("The response is one multivariate term, so this cAIC conditions on nothing in it. Use maic.")
_NOT_NORMAL = (
    "The likelihood is far from quadratic over the effects' uncertainty, so Laplace's approximation is unreliable. "
    'Use method="map", or compare posteriors by LOO.'
)
_NO_DF = 1e-4  # effects with fewer df than this do not vary
_SEARCH_STEP = 1e-3  # of a long step
_EFFECT_STEP = 1e-3  # of an effect's own conditional SD
_RUNAWAY = 1e8  # a variance, in units of a long step
_MOST_MISSED = 0.5  # log-likelihood, for each effect


@dataclass(frozen=True, eq=False)
class GraphSolution(Solution):
    """``effects`` is the mode of all that is integrated out."""

    estimator: OnGraph
    state: GraphState
    position: Place
    effects: Floats

    @classmethod
    def at(cls, problem: Observations, estimator: OnGraph, place: Place, minimum: Minimum) -> Self:
        peak = minimum.trial.details
        marginal = estimator.marginal
        state = GraphState(estimator.engine, marginal.density.values(place.point, peak.effects))
        ranks = [estimator.engine.graph.start[name].size for name in marginal.roles.effects]
        return cls(problem, estimator, state, marginal.loglik(peak), ranks, minimum.record, place, peak.effects)

    def moved(self, place: Place, effects: Floats) -> Self:
        state = GraphState(self.estimator.engine, self._marginal.density.values(place.point, effects))
        return replace(self, position=place, effects=effects, state=state)

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.estimator, self.position, self.problem.rows, self.effects)

    @property
    def values(self) -> Values:
        """Every variable's unbounded value."""
        return self.state.values

    @cached_property
    def own_values(self) -> dict[str, Floats]:
        """Each variable's own. One that stopped just short of its edge, to keep its precision, is shown at it."""
        graph = self.estimator.engine.graph
        own = graph.constrained(self.values)
        point = self.position.point.copy()
        is_covariance = self._marginal.mask(self._marginal.roles.covariance)
        stopped = [axis for axis, origin in self.position.held.items() if point[axis] < origin and is_covariance[axis]]
        if not stopped:
            return own
        point[stopped] = -np.inf
        at_edge = graph.constrained(self._marginal.density.values(point, self.effects))
        return own | {name: at_edge[name] for name in graph.others if np.isfinite(at_edge[name]).all()}

    def title(self, quadrature: int | None) -> str:
        if self._marginal.roles.effects:
            return f"{self._fitted_by('General', has_effects=True)} (Laplace approximation)"
        return self._fitted_by("General", has_effects=False)

    @property
    def _marginal(self) -> Marginal:
        return self.estimator.marginal

    def count(self, names: Iterable[str]) -> int:
        return sum(self.values[name].size for name in names)

    @property
    def n_parameters(self) -> int:
        return self.count(self._marginal.roles.estimated)

    @cached_property
    def pointwise_loglik(self) -> Floats:
        return by_entry(self.influence.terms, self.estimator.engine.snapshot.scored_shapes)

    @property
    def score(self) -> Score:
        """A fixed effect that is held at an edge counts one, as a dispersion does."""
        roles = self._marginal.roles
        n_terms = sum(map(np.size, self.influence.terms))
        counted = self.count(roles.dispersion) + int(
            np.sum(self._marginal.mask(roles.fixed) & ~self.position.is_moving)
        )
        is_by_row = n_terms == self.problem.n_rows
        flags = wherever({_ONE_TERM: n_terms == 1 and not is_by_row})
        return Score(self.pointwise_loglik, counted, is_by_row=is_by_row, flags=flags)

    def effect_weights(self, name: str) -> Floats:
        """How much each entry of an effect counts, against about one under normality."""
        graph = self.estimator.engine.graph
        u = self.values[name]
        if name not in graph.standard or graph.is_normal(name):
            return np.ones(u.shape)
        (nu,) = graph.program(arguments_of(graph.standard[name])[:1])(self.values)
        return (nu + 1) / (nu + u**2)

    @property
    def n_group_effects(self) -> int:
        """A graph's effects need not belong to groups, so their df stand in."""
        return int(self.influence.direct.sum())

    @property
    def has_dispersion(self) -> bool:
        return bool(self._marginal.roles.dispersion)

    def blurs(self) -> tuple[Floats, Floats]:
        if not (self.problem.family.is_discrete and self._marginal.roles.effects):
            return super().blurs()
        covariance = self.influence.covariances[1]
        return covariance.diagonal() * (covariance * self.influence.peak.curvatures[0]).sum(axis=1), np.zeros(())

    def undetermined(self) -> list[str]:
        """The hyperparameters and dispersions that can change together at no cost."""
        marginal = self._marginal
        place = self.position
        names = list(dict.fromkeys([*marginal.roles.covariance, *marginal.roles.dispersion]))
        moving = marginal.mask(names) & place.is_moving
        if not moving.any() or self.estimator.method == "map" or not self.record.converged:
            return []

        def slopes(shift: Floats) -> tuple[Floats]:
            return ((self.estimator.gradient(self.influence.nearby(shift, moving))[0] * place.units)[moving],)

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
        is_pinned = bool(self._marginal.roles.effects and abs(self.influence.direct.sum()) < _NO_DF)
        return is_pinned or bool(self.at_edges(self._marginal.roles.covariance))

    def separation(self, names: Sequence[str] = ()) -> str | None:
        marginal = self._marginal
        roles = self._marginal.roles
        is_lost = (self.position.variances > _RUNAWAY) | ~self.position.is_moving
        lost = [n for n in roles.fixed if not roles.graph.variables[n].is_bounded and is_lost[marginal.mask([n])].any()]
        return f'The data do not determine {listing(lost)}, which may be infinite. Use method="map".' if lost else None

    @property
    def flags(self) -> tuple[str, ...]:
        roles = self._marginal.roles
        flags = [separated] if (separated := self.separation()) else []
        if not self.record.converged:
            flags += filter(None, [NOT_CONVERGED, kink_in(roles)])
        for name in self.at_edges(roles.estimated):
            variable = roles.graph.variables[name]
            value = self.own_values[name]
            is_singular = name in roles.covariance and (
                variable.transform != "interval" or np.isin(value, (0, -1, 1)).any()
            )
            if not is_singular and (variable.is_bounded or name not in roles.fixed):
                shown = f"{name} = {value:.4g}" if value.ndim == 0 else f"An entry of {name}"
                flags.append(f"{shown} is at the edge of its range, so it is not a true maximum.")
        if names := self.undetermined():
            flags.append(undetermined_flag(names))
        return (*flags, *((ROUGHLY,) if self.estimator.avoids_modes else self._roughness_flags()))

    def _roughness_flags(self) -> tuple[str, ...]:
        """Where each predictor has a term of its own, three-point quadrature shows what Laplace's quadratic misses."""
        likelihood = self._marginal.density.likelihood
        peak = self.influence.peak
        curvature = self.influence.peak.curvatures[0]
        if not likelihood.size or curvature.nnz > likelihood.size:
            return ()
        variances = self.influence.covariances[1].diagonal().clip(0)
        sides = [peak.predictors[0] + sign * np.sqrt(3 * variances) for sign in (-1, 0, 1)]
        down, here, up = (likelihood.total(likelihood.inputs(peak.parameters, peak.responses, side)) for side in sides)
        missed = (down + up - 2 * here) / 6 - variances @ curvature.diagonal() / 2
        return wherever({_NOT_NORMAL: np.isfinite(missed) and missed > _MOST_MISSED * len(self.effects)})

    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        engine = self.estimator.engine
        return engine.arguments(engine.graph.with_new_effects(self.values, rng)).predictor

    def logliks_of(self, responses: Floats, n_nodes: int | None) -> Floats:
        marginal = self.estimator.likelihood("ml")
        parameters, effects = marginal.density.vectors(self.values)
        each = (self.problem.with_response(response).rows for response in responses)
        return np.array([marginal.loglik(marginal.peak(parameters, rows, effects)) for rows in each])

    @property
    def fixed_predictor(self) -> Floats:
        engine = self.estimator.engine
        return engine.arguments(engine.graph.without_effects(self.values)).predictor

    def leverages(self, *, joint: bool = True) -> Floats:
        return self.influence.leverages(joint=joint)

    def working_influence(self) -> tuple[Floats, Surface]:
        """For effects that are not Gaussian there is no working model, and the surface is the estimator's own."""
        roles = self._marginal.roles
        return self.influence.surface(is_working=all(map(roles.graph.is_gaussian, roles.effects)))

    def own_influence(self) -> tuple[Floats, Surface]:
        # Only a normal or t response can be differentiated in. Any other has its working response.
        return super().own_influence() if self._marginal.is_location else self.influence.surface(is_working=False)

    def neighbours(self) -> Neighbours:
        place = self.position
        moving = place.is_moving

        def at(shift: Floats) -> tuple[Floats, GraphSolution]:
            peak = self.influence.nearby(shift, moving)
            gradient = (self.estimator.gradient(peak)[0] * place.units)[moving]
            return gradient, self.moved(place._replace(point=peak.parameters), peak.effects)

        return Neighbours.of(at, int(moving.sum()), _SEARCH_STEP)

    def inner_slopes(self, quantities: Quantities, *, has_effects: bool) -> InnerSlopes:
        """Under REML the fixed effects are integrated out too, and so count among the effects here."""
        peak = self.influence.peak
        n_values = len(quantities(self))
        is_moved = ~self._marginal.density.effects.mask([] if has_effects else self._marginal.roles.effects)
        if not is_moved.any():
            return InnerSlopes(np.zeros((n_values, 0)), None)
        sds = np.sqrt(peak.factor.selected_inverse().diagonal()[: len(is_moved)].clip(1e-300))

        def product(direction: Floats) -> Floats:
            shift = is_moved * sds * direction[: len(sds)]
            slopes = central_difference(
                lambda t: quantities(self.moved(self.position, self.effects + t * shift)), _EFFECT_STEP
            )
            return np.nan_to_num(slopes)

        scaled = sparse_matrix(product, (n_values, peak.matrix.shape[1]))
        return InnerSlopes(np.zeros((n_values, 0)), with_values(scaled, scaled.data / sds[scaled.indices]))

    def inner_variances(self, slopes: InnerSlopes) -> InnerError:
        variances = np.zeros(len(slopes.fixed))
        if slopes.effects is not None:
            variances = self.covariance_blocks(slopes.effects, 1).ravel()
        return InnerError(variances, variances, np.zeros(len(variances), bool))

    def inner_covariance(self, slopes: InnerSlopes) -> InnerError:
        size = len(slopes.fixed)
        covariance = (
            np.zeros((size, size)) if slopes.effects is None else self.covariance_blocks(slopes.effects, size)[0]
        )
        return InnerError(covariance, covariance, np.zeros(size, bool))

    def covariance_blocks(self, slopes: Matrix, size: int) -> Floats:
        """The covariance within each run of this many values, given the parameters, from their slopes."""
        peak = self.influence.peak
        if are_few(slopes) or isinstance(peak.factor, Tied):
            return solved_blocks(peak.factor.solve, slopes, size)
        factor = self._marginal.density.laplace.covering_factor(peak, slopes, size)
        return selected_blocks(factor.selected_inverse(), slopes, size)

    @property
    def has_cavities(self) -> bool:
        is_normal = self._marginal.is_location and self.problem.family.name == "gaussian"
        is_named = self.estimator.engine.named is not None and self.problem.fitted_as.is_likelihood
        return is_named and bool(self._marginal.roles.effects) and not is_normal

    @cached_property
    def _predictor_slopes(self) -> Matrix:
        slopes = self.inner_slopes(lambda near: near.state.predictor, has_effects=True).effects
        assert slopes is not None
        return slopes

    def with_parabolas(self, slopes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        rows = self._predictor_slopes
        factor = self._marginal.density.laplace.covering_factor(self.influence.peak, rows, 1, weights)
        return rows @ factor.solve(rows.T @ slopes), selected_blocks(factor.selected_inverse(), rows, 1).ravel()

    def _check_whole_terms(self, labels: Floats) -> None:
        """Raise unless the entries of each multivariate term have one label."""
        snapshot = self.estimator.engine.snapshot
        by_variable = Layout(snapshot.scored_shapes).split(labels)
        for name, terms, own in zip(snapshot.scored, self.influence.terms, by_variable, strict=True):
            if np.ptp(own.reshape(np.size(terms), -1), axis=1).any():
                raise NotAvailable(f"Entries of {name!r} that are drawn together cannot be parted. Use loo or maic.")

    @property
    def marginal_notes(self) -> tuple[str, ...]:
        graph = self.estimator.engine.graph
        names = listing(name for name in graph.effects if graph.variables[name].transform == "zerosum")
        note = (
            f"{names} sums to zero, so the fixed effects are those of these groups alone. That lowers the value by a "
            "few units against independent effects, though new groups are predicted no better."
        )
        return wherever({note: names})

    def without_rows(self, rows: Integers) -> HeldOut:
        counts = np.ones(self.problem.n_rows)
        counts[rows] = 0
        self._check_whole_terms(counts)
        found = self.estimator.solve(self.problem.with_counts(counts))
        if not found.record.converged:
            raise FitError('It did not converge, as when too few rows determine a parameter. Try method="map".')
        if (lost := found.separation()) and not self.separation():
            raise FitError(f"{lost} A level that occurs in only one fold cannot be predicted.")
        fit = RowFit(found.state.predictor, self.problem.rows, found.state.parameters)
        engine = self.estimator.engine
        unseen = unseen_effects(engine, counts)
        if not engine.named:
            return HeldOut(fit, simulated_logp(found.state, fit, unseen))
        return HeldOut.with_noise(
            self.problem.family, fit, partial(found._added_variances, joined(unseen.values()) > 0)
        )

    def _added_variances(self, effects: Booleans) -> Floats:
        """What these effects add to each row's predictor."""
        if not effects.any():
            return np.zeros(self.problem.n_rows)
        slopes = self._predictor_slopes
        is_counted = np.isin(slopes.indices, np.flatnonzero(effects))
        return self.covariance_blocks(with_values(slopes, slopes.data * is_counted), 1).ravel()

    def on_resample(self, resample: Resample) -> tuple[Self, Integers]:
        self._check_whole_terms(resample.clusters.codes)
        earlier_draws = pd.Series(resample.chosen).groupby(resample.chosen).cumcount().to_numpy()
        n_copies = int(earlier_draws.max()) + 1
        places = earlier_draws[resample.draws] * self.problem.n_rows + resample.rows
        engine = self.estimator.engine.with_copies(resample.clusters, n_copies)
        rows = engine.observations.rows._replace(
            response=np.tile(self.problem.rows.response, n_copies),
            counts=np.bincount(places, minlength=engine.observations.n_rows).astype(float),
        )
        values = self.values | {
            copy_name(name, number): self.values[name]
            for name in self._marginal.roles.effects
            for number in range(1, n_copies)
        }
        estimator = replace(self.estimator, engine=engine)
        start = replace(self, problem=replace(engine.observations, rows=rows, is_resampled=True), estimator=estimator)
        return start.moved(self.position, estimator.marginal.density.vectors(values)[1]), places
