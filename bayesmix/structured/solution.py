"""An estimate of a model with a linear predictor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayesmix.core.groups import Resample
from bayesmix.core.kernel import RowFit
from bayesmix.core.sampling_error import InnerError, InnerSlopes, Neighbours
from bayesmix.core.solution import HeldOut, Quantities, Solution
from bayesmix.core.surface import Probe, Surface
from bayesmix.numerics.flat_tops import BY_QUADRATURE, ROUGHLY
from bayesmix.numerics.linalg.system import Noise
from bayesmix.numerics.linalg.wide import factored
from bayesmix.structured.information import Information
from bayesmix.structured.inner_errors import is_population_mean, neighbouring_states, slopes_of, variances_of
from bayesmix.structured.integrals.quadrature import nodes_past_modes
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.covariance_coordinates import TangentCoordinates
from bayesmix.structured.separation import separation
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import FitError, NotAvailable, listing, wherever

MAX_COPIES = 1_000_000  # rows, when frequency weights are written out
_ONE_FOLD = "A level of a fixed factor that occurs in only one fold cannot be predicted: merge or drop it."
NOT_BY_LIKELIHOOD = "This penalty needs smoothing that the likelihood chose. Use method='conventional'."


class Rival(NamedTuple):
    """A lower local maximum of the likelihood."""

    loglik: float
    state: State


@dataclass(frozen=True, eq=False)
class MixedSolution(Solution):
    problem: Problem
    state: State
    prior_precision: Floats | None = None
    smoothed_by: str | None = None  # the criterion that chose the smoothing, if the likelihood did not
    rivals: tuple[Rival, ...] = field(default=(), kw_only=True)
    kept_knots: dict[int, Integers] = field(default_factory=dict)  # by factor, for a lasso

    @property
    def n_parameters(self) -> int:
        """As in lme4, every parameter counts one. A lasso has its coefficients in place of an SD."""
        covariances = sum(block.n_free(block.size) for block in self.problem.blocks)
        knots = sum(len(kept) - 1 for kept in self.kept_knots.values())
        return self.problem.n_fixed + covariances + len(self.problem.parameters) + knots

    @property
    def default_penalty(self) -> str:
        return "conventional" if self.smoothed_by else super().default_penalty

    @property
    def n_group_effects(self) -> int:
        counts = self.problem.rows.counts
        return int(sum(np.minimum(np.bincount(f.codes, counts), f.size).sum() for f in self.problem.groups))

    def blurs(self) -> tuple[Floats, Floats]:
        if not self.problem.family.has_unitless_predictor or not self.problem.groups:
            return super().blurs()
        leverages = self.leverages(joint=False)
        weights = self.curvature.rows
        (third,) = self.problem.derivatives(self.state, "eee")
        used = weights > 0
        return leverages[used] ** 2 / weights[used], -third[used] / weights[used]

    @property
    def noise(self) -> Noise | None:
        structure = self.problem.structure
        if not structure.probes or not (noise := self.information.system.noise):
            return None
        # The same noise moves the estimated variances. That moves the df the more, the more the effects are shrunk.
        pairs = zip(self.problem.blocks, self.information.df_by_block(), strict=True)
        kept = sum(df for block, df in pairs if block.factor in structure.tail) / structure.n_tail
        return noise._replace(df=noise.df * max(1, 1 / max(kept, 1e-3) - 1))

    @property
    def kind(self) -> str:
        return self.problem.family.kind

    def title(self, quadrature: int | None) -> str:
        text = self._fitted_by(self.kind, has_effects=bool(self.problem.blocks))
        quadrature = quadrature or (nodes_past_modes(self.problem) if self._stand_in == BY_QUADRATURE else None)
        if self.problem.blocks and not (self.problem.lead.is_exact and self.kind == "Linear"):
            text += f" (quadrature, {quadrature} nodes)" if quadrature else " (Laplace approximation)"
        return f"{text}, smoothed by {self.smoothed_by}" if self.smoothed_by else text

    @property
    def _stand_in(self) -> str | None:
        """What took the place of Laplace's method, for a family that as a rule has that."""
        if not self.problem.avoids_modes or self.problem.lead.has_rival_modes:
            return None
        return BY_QUADRATURE if nodes_past_modes(self.problem) and self.estimator.method in ("ml", "map") else ROUGHLY

    @property
    def flags(self) -> tuple[str, ...]:
        return wherever({ROUGHLY: self._stand_in == ROUGHLY})

    @property
    def notes(self) -> tuple[str, ...]:
        return wherever({BY_QUADRATURE: self._stand_in == BY_QUADRATURE})

    @property
    def marginal_notes(self) -> tuple[str, ...]:
        note = f"The smoothing was chosen by {self.smoothed_by}, so the likelihood is below its maximum."
        return wherever({note: self.smoothed_by and not self.kept_knots})

    def for_new_rows(self) -> Solution:
        return self.problem.family.for_new_rows(self)

    @property
    def noise_notes(self) -> tuple[str, ...]:
        problem = self.problem
        names = listing(problem.groups[factor].name for factor in problem.family.noise_factors(problem))
        return wherever({f"{names} has an effect for each row, which is noise, and is integrated out.": names})

    @property
    def is_singular(self) -> bool:
        return any(rank < b.size and not b.is_smooth for rank, b in zip(self.ranks, self.problem.blocks, strict=True))

    @property
    def fixed_predictor(self) -> Floats:
        return self.problem.offset + self.problem.fixed @ self.state.fixed

    @property
    def independent(self) -> tuple[Problem, State]:
        """An equivalent problem and state in which the rows are independent, given the effects."""
        return self.problem, self.state

    @property
    def independent_rows(self) -> RowFit:
        problem, state = self.independent
        return RowFit(state.predictor, problem.rows, state.parameters)

    def decorrelated(self, columns: Floats) -> Floats:
        """Other columns, as they are in `independent`."""
        return columns

    @property
    def slopes(self) -> Floats:
        """Each independent row's term in the estimating equations for its predictor."""
        problem, state = self.independent
        return problem.derivatives(state, "e")[0]

    def separation(self, names: Sequence[str] = ()) -> str | None:
        return None if self.estimator.method == "map" else separation(self.problem, self.state, names)

    def df_by_block(self) -> list[float]:
        """Each block's part of the hat matrix's trace. A lasso's is its number of knots (Zou et al., 2007)."""
        pairs = zip(self.problem.blocks, self.information.df_by_block(), strict=True)
        return [len(self.kept_knots[block.factor]) if block.factor in self.kept_knots else df for block, df in pairs]

    def leverages(self, *, joint: bool = True) -> Floats:
        leverages = self.information.leverages(joint=joint)
        if self.kept_knots:  # each knot of a lasso counts in full, however much it is shrunk
            return leverages + (sum(self.df_by_block()) - sum(self.information.df_by_block())) / len(leverages)
        return leverages

    @property
    def level_weights(self) -> list[Floats]:
        """The counterpart of `row_weights` for each factor's levels."""
        return self.curvature.level_weights or [np.ones(f.n_levels) for f in self.problem.structure.factors]

    @cached_property
    def curvature(self) -> Curvature:
        return self.problem.lead.curvature(self.problem, self.state)

    @cached_property
    def information(self) -> Information:
        return Information(*self.independent, self.curvature)

    @property
    def has_cavities(self) -> bool:
        family = self.problem.family
        return bool(self.problem.blocks) and family.is_likelihood and not self.problem.lead.is_exact

    def with_parabolas(self, slopes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        problem, state = self.independent
        rows = np.maximum(self.curvature.rows + weights, 0)
        information = Information(problem, state, self.curvature._replace(rows=rows, level_bends=None))
        shift = information.solve(problem.structure.transposed @ slopes, None).effects
        return problem.structure.matrix @ shift, information.system.predictor_variances(problem.fixed, joint=False)

    def working_influence(self) -> tuple[Floats, Surface]:
        if self.smoothed_by:
            raise NotAvailable(NOT_BY_LIKELIHOOD)
        problem = self.problem
        working = self.information
        structure = working.structure
        weights = working.weights
        n_rows = problem.n_rows
        resolutions = problem.resolutions(weights[:n_rows])
        coordinates = TangentCoordinates(problem.blocks, self.state.covariance, self.ranks, resolutions)
        # The right sides for which the working model's solution is the fit's own, less its fixed part.
        weighted = weights * (structure.matrix @ working.effects)
        right_sides = structure.transposed @ weighted + working.dual, weighted @ working.fixed

        def probe(shift: Floats) -> Probe:
            system = factored(structure, working.system.gram, coordinates.covariance(shift))
            found = system.solve(*right_sides)
            slope = (system.logdet_gradient(joint=False) - structure.outer(found.dual, found.dual)) / 2
            predictor = working.fixed @ found.fixed + structure.matrix @ found.effects
            return Probe(coordinates.gradient(shift, slope), predictor[:n_rows], (weights * predictor)[:n_rows])

        return working.leverages(), Surface(probe, coordinates.dimension, is_closed_form=not structure.probes)

    @property
    def fixed_covariance(self) -> Floats:
        """The covariance of beta given the other parameters, including any information from priors."""
        covariance = self._fixed_covariance_from_data()
        if self.prior_precision is None:
            return covariance
        return np.linalg.inv(np.linalg.inv(covariance) + self.prior_precision)

    def _fixed_covariance_from_data(self) -> Floats:
        return self.information.system.fixed_covariance

    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        problem = self.problem
        state = self.state
        effects = problem.draw_effects(state.covariance, rng)
        if problem.has_smooths and not new_curves:
            effects = np.where(problem.is_smooth, state.effects, effects)
        effects = problem.lead.scale_new_effects(problem, effects, state.parameters, rng)
        return problem.predictor(state.fixed, effects)

    def logliks_of(self, responses: Floats, n_nodes: int | None) -> Floats:
        return self.problem.lead.integral(self.problem, self.state, n_nodes).logliks_of(responses, n_nodes)

    @cached_property
    def _likelihood_surface(self) -> Surface | None:
        """A robust estimator has no likelihood's Hessian. Its own covariance of beta stands for all of its error."""
        return self.estimator.sampling_surface(self) if self.problem.family.is_likelihood else None

    @property
    def has_finite_df(self) -> bool:
        is_linear = self.problem.family.default_penalty == "analytic"
        is_maximized = self.problem.family.is_likelihood and self.estimator.method != "map" and not self.smoothed_by
        return is_linear and is_maximized

    def neighbours(self) -> Neighbours:
        states = neighbouring_states(self.problem, self.state, self._likelihood_surface, self.estimator.method)
        pairs = [(replace(self, state=up), replace(self, state=down)) for up, down in states.pairs]
        unmeasured = tuple(replace(self, state=state) for state in states.unmeasured)
        return Neighbours(pairs, states.hessian, states.step, unmeasured)

    def inner_slopes(self, quantities: Quantities, *, has_effects: bool) -> InnerSlopes:
        def of_state(state: State) -> Floats:
            return quantities(replace(self, state=state))

        return slopes_of(self.problem, self.state, of_state, has_effects=has_effects)

    def inner_variances(self, slopes: InnerSlopes) -> InnerError:
        with_beta, without_beta = variances_of(slopes, self.information, self.fixed_covariance)
        return self._inner_error(slopes, with_beta, without_beta)

    def inner_covariance(self, slopes: InnerSlopes) -> InnerError:
        covariance = slopes.fixed @ self.fixed_covariance @ slopes.fixed.T
        return self._inner_error(slopes, covariance, np.zeros_like(covariance))

    def _inner_error(self, slopes: InnerSlopes, with_beta: Floats, without_beta: Floats) -> InnerError:
        surface = self._likelihood_surface
        is_beta_searched = surface is not None and not surface.profiles_fixed
        suffices = is_population_mean(self.problem, slopes) & self.problem.family.is_location
        return InnerError(with_beta, without_beta if is_beta_searched else with_beta, suffices)

    def without_rows(self, rows: Integers) -> HeldOut:
        problem = self.problem
        kept = np.setdiff1d(np.arange(problem.n_rows), rows)
        training = problem.take(kept)
        try:
            checked = training.with_counts(np.ones(len(kept)))
        except FitError:
            raise FitError(_ONE_FOLD) from None
        found = self.estimator.solve(checked)
        found.check_converged()
        effects = _carried(found.state.effects, training, np.arange(len(kept)), problem, kept)

        def unseen_variances() -> Floats:
            variances = np.zeros(problem.n_rows)
            for position in range(len(problem.groups)):
                codes = problem.groups[position].codes
                variances += ~np.isin(codes, codes[kept]) * problem.factor_variances(found.state.covariance, [position])
            return variances

        predictor = problem.predictor(found.state.fixed, effects)
        return HeldOut.with_noise(
            problem.family, RowFit(predictor, problem.rows, found.state.parameters), unseen_variances
        )

    def on_resample(self, resample: Resample) -> tuple[Self, Integers]:
        problem = self.problem.resampled(resample)
        places = np.arange(problem.n_rows)
        state = self.state._replace(
            effects=_carried(self.state.effects, self.problem, resample.rows, problem, places),
            dual=_carried(self.state.dual, self.problem, resample.rows, problem, places),
            predictor=self.state.predictor[resample.rows],
        )
        return replace(self, problem=problem, state=state), places

    def as_copies(self) -> tuple[Self, Integers] | None:
        counts = self.problem.rows.counts
        if (counts == 1).all() or (counts != np.round(counts)).any() or counts.sum() > MAX_COPIES:
            return super().as_copies()
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        copied = self.problem.take(rows)
        copied = replace(copied, rows=copied.rows._replace(counts=np.ones(len(rows))))
        return replace(self, problem=copied, state=self.state._replace(predictor=self.state.predictor[rows])), rows


def _carried(effects: Floats, source: Problem, source_rows: Integers, target: Problem, target_rows: Integers) -> Floats:
    """Move effects to the levels of another problem that share these rows. Its other levels get zero."""
    result = np.zeros(target.structure.n_effects)
    sides = (
        source.structure.factors,
        source.structure.split(effects),
        target.structure.factors,
        target.structure.split(result),
    )
    for old, known, new, wanted in zip(*sides, strict=True):
        wanted[new.codes[target_rows]] = known[old.codes[source_rows]]
    return result
