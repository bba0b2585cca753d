"""The hierarchical gamma-divergence estimator: its starts, its derivatives and its conditional score."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.solution import Estimator, Score
from bayesmix.core.surface import Surface
from bayesmix.structured.estimators.likelihood import MaximumLikelihood, surface_of
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.weighted_mode import Expansion, Hessian
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma_objective import REMEDY, Divergence, GammaBase, GammaProfile, gamma_score
from bayesmix.structured.robust.solution import UNDETERMINED, cluster_sandwich
from bayesmix.structured.search.covariance_coordinates import TangentCoordinates
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_TOLERANCE = 1e-10
_BOOTSTRAP_TOLERANCE = 1e-6  # far below the Monte Carlo error
_ROUGH_TOLERANCE = 3e-3  # enough to see which maximum a climb leads to
_LEAST_START = 0.01  # of a variance, over its resolution

_NO_WEIGHT = 0.01  # a level with less counts as discarded
_MOST_DISCARDED = 0.2  # of a factor's levels
_ENOUGH_LEVELS = 10  # for each parameter of a covariance matrix
_FAR = 8  # SDs; levels that lie further out are outliers beyond doubt


class Doubt(NamedTuple):
    """A maximum that may owe more to chance than to outliers. The H-scores reward such maxima.

    If it ``is_likely`` to be chance, the choice of gamma passes the fit over.
    """

    flag: str
    is_likely: bool


def find_doubt(problem: Problem, state: State, row_weights: Floats, level_weights: list[Floats]) -> Doubt | None:
    is_inside = problem.family.extremes(problem.rows) == 0
    for factor, weights, lengths in zip(problem.groups, level_weights, problem.lengths(state), strict=False):
        is_discarded = weights < _NO_WEIGHT
        n_parameters = factor.size * (factor.size + 1) / 2
        if is_discarded.mean() > _MOST_DISCARDED and np.sum(~is_discarded) < _ENOUGH_LEVELS * n_parameters:
            return Doubt(
                f"The fit gives no weight to {is_discarded.sum()} of the {factor.n_levels} levels of {factor.name!r}, "
                "and the rest may be alike by chance. See plot_weights.",
                bool(np.median(lengths[is_discarded]) < _FAR**2),
            )
        n_inside, n_kept = (np.bincount(factor.codes, is_inside & rows) for rows in (True, row_weights > _NO_WEIGHT))
        if not is_inside.all() and np.any(is_discarded & (n_inside > 0) & (n_kept == 0)):
            flag = f"A level of {factor.name!r} is fitted to its zeros, or its full scores, alone. Try a lower gamma."
            return Doubt(flag, True)
    return None


@dataclass(frozen=True, eq=False)
class GammaSolution(MixedSolution):
    """The divergence is an objective with a term for each row. Weights, curvature and score all come from that.

    ``position`` is the objective's path, and ``scores`` are the H-scores, if they chose gamma.
    """

    estimator: "GammaEstimator"
    scores: pd.DataFrame | None = None

    @cached_property
    def divergence(self) -> Divergence:
        return Divergence(self.problem, self.estimator.base, self.estimator.powers)

    @cached_property
    def terms(self) -> Expansion:
        return self.divergence.terms(self.state)

    @cached_property
    def row_weights(self) -> Floats:
        counts = self.problem.rows.counts
        return self.divergence.row_weights(self.state) / np.where(counts > 0, counts, 1)

    @property
    def slopes(self) -> Floats:
        return self.terms.slopes

    @property
    def settings(self) -> dict[str, float]:
        errors, effects = self.estimator.powers
        return {"gamma": errors} | ({} if effects == errors else {"gamma_effects": effects})

    @property
    def tuning(self) -> pd.DataFrame | None:
        return self.scores

    @cached_property
    def curvature(self) -> Curvature:
        return self.terms.curvature

    def own_influence(self) -> tuple[Floats, Surface]:
        surface = self.estimator.surface(self)
        return Hessian(self.problem, self.state, self.terms, joint=surface.profiles_fixed).leverages(), surface

    @property
    def score(self) -> Score:
        power = self.divergence.power
        if not power:
            return super().score
        base = self.estimator.base
        rows = self.problem.rows
        weights = self.row_weights
        total = gamma_score(base.row_terms(self.problem, self.state, power).values, rows.counts, power)[0]
        # The score is the log of a mean, so a row's share is its term in the expansion about that mean.
        pointwise = rows.counts * (total / rows.counts.sum() + (weights - 1) / power + np.log(rows.precision) / 2)
        row_costs, dispersion_df = base.costs(self.problem, self.state, power)
        return Score(pointwise, dispersion_df, weights * row_costs, f"gamma-score at gamma = {power:g}")

    @cached_property
    def doubt(self) -> Doubt | None:
        return find_doubt(self.problem, self.state, self.row_weights, self.level_weights)

    @property
    def flags(self) -> tuple[str, ...]:
        return (self.doubt.flag,) if self.doubt else ()

    def _fixed_covariance_from_data(self) -> Floats:
        """Without independent clusters there is no sandwich. The model's own covariance then allows for gamma."""
        if len(self.problem.groups) <= 1 and not self.problem.has_smooths:
            return cluster_sandwich(self)
        power = max(self.estimator.powers)
        information = Information(self.problem, self.state, Curvature(self.terms.safe_weights))
        return information.system.fixed_covariance * (1 + power**2 / (1 + 2 * power)) ** 1.5

    def reweighted(self, cluster_weights: Floats) -> "GammaSolution":
        """As the paper's bootstrap needs."""
        start = lifted(self.problem, self.state)
        return self.estimator.from_starts(self.problem, [start], cluster_weights, _BOOTSTRAP_TOLERANCE)


@dataclass(frozen=True)
class GammaEstimator(Estimator[Any]):
    """``powers`` has gamma for the errors and for the effects."""

    base: GammaBase
    powers: tuple[float, float]
    method = "gamma-divergence"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GammaSolution:
        # A response that was simulated with new effects would look like outliers from the old estimate.
        if warm and any(self.powers) and (hold_zeros or problem.is_resampled):
            return self.from_starts(problem, [lifted(problem, warm.state)])
        plain = MaximumLikelihood("ml").solve(problem)
        return self.from_starts(problem, starts(plain, self.base)) if any(self.powers) else self.from_likelihood(plain)

    def from_likelihood(self, plain: MixedSolution) -> GammaSolution:
        """At gamma = 0 the estimate is maximum likelihood's, boundary and all."""
        return GammaSolution(plain.problem, self, plain.state, plain.loglik, plain.ranks, plain.record, [plain.loglik])

    def from_starts(
        self, problem: Problem, states: list[State], cluster_counts: Floats | None = None, tolerance: float = _TOLERANCE
    ) -> GammaSolution:
        """Climb from each start, and keep the first maximum unless a later one shows it to be masked."""
        base = self.base
        divergence = Divergence(problem, base, self.powers, cluster_counts)
        best = None
        failure = None
        for start in states:
            try:
                # A later start nearly always leads to the same place, and a rough climb shows that.
                if best and self.powers[1]:
                    rough = base.climb(divergence, start, _ROUGH_TOLERANCE)
                    if not base.are_distinct(rough.state, best.state):
                        continue
                found = base.climb(divergence, start, tolerance)
            except FitError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = FitError(f"{UNDETERMINED} {REMEDY}")
            else:
                if best is None or (found.path[-1] > best.path[-1] and base.are_distinct(found.state, best.state)):
                    best = found
        if best is None:
            raise failure or FitError("There is no start.")
        loglik = base.loglik(problem, best.state)
        return GammaSolution(problem, self, best.state, loglik, best.ranks, best.record, best.path)

    def surface(self, solution: GammaSolution) -> Surface:
        problem = solution.problem
        state = solution.state
        objective = GammaProfile(solution.divergence, state)
        _, others, units, _ = objective.start()
        resolutions = problem.resolutions(solution.terms.safe_weights)
        tangent = TangentCoordinates(problem.blocks, state.covariance, solution.ranks, resolutions)
        return surface_of(objective, tangent, others, units)


def lifted(problem: Problem, state: State) -> State:
    """The state with some variance in every direction, since the algorithm can never leave zero."""
    (weights,) = problem.derivatives(state, "ee")
    covariance = state.covariance.copy()
    for block, resolution in zip(problem.blocks, problem.resolutions(weights), strict=True):
        variances, axes = np.linalg.eigh(covariance[block.span, block.span])
        covariance[block.span, block.span] = axes * np.maximum(variances, _LEAST_START * resolution) @ axes.T
    return state._replace(covariance=covariance)


def starts(plain: MixedSolution, base: GammaBase) -> list[State]:
    """Maximum likelihood, and a fit that outliers have not pulled."""
    found = [lifted(plain.problem, plain.state)]
    with suppress(FitError, np.linalg.LinAlgError):
        if robust := base.robust_start(plain.problem):
            found.append(robust)
    return found
