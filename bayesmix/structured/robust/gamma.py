"""The hierarchical gamma-divergence estimator: its starts, its derivatives and its conditional score."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.solution import Estimator, Score
from bayesmix.core.surface import Surface
from bayesmix.structured.estimators.likelihood import MaximumLikelihood, surface_of
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.weighted_mode import Expansion, Hessian
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma_climb import REMEDY, climb
from bayesmix.structured.robust.gamma_doubts import Doubt, find_doubt
from bayesmix.structured.robust.gamma_objective import Divergence, GammaProfile
from bayesmix.structured.robust.gamma_rows import costs, gamma_score, row_terms
from bayesmix.structured.robust.solution import UNDETERMINED, RobustSolution, base_loglik
from bayesmix.structured.search.covariance_coordinates import TangentCoordinates
from bayesmix.structured.search.reweighting import robust_state
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_ROUGH = 3e-3


@dataclass(frozen=True, eq=False)
class GammaSolution(RobustSolution):
    """``position`` is the objective's path."""

    powers: tuple[float, float] = (0.0, 0.0)
    scores: pd.DataFrame | None = None

    @cached_property
    def terms(self) -> Expansion:
        return Divergence(self.problem, self.powers).terms(self.state)

    @cached_property
    def row_weights(self) -> Floats:
        counts = self.problem.rows.counts
        return Divergence(self.problem, self.powers).row_weights(self.state) / np.where(counts > 0, counts, 1)

    @property
    def slopes(self) -> Floats:
        return self.terms.slopes

    @property
    def settings(self) -> dict[str, float]:
        errors, effects = self.powers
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
        problem, power, weights = self.problem, self.powers[0], self.row_weights
        if not power:
            return super().score
        counts = problem.rows.counts
        total = gamma_score(row_terms(problem, self.state, power).values, counts, power)[0]
        # The score is the log of a mean, so a row's share is its term in the expansion about that mean.
        pointwise = counts * (total / counts.sum() + (weights - 1) / power + np.log(problem.rows.precision) / 2)
        # Takeuchi's ratio for log sigma under normal errors.
        one, two = 1 + power, 1 + 2 * power
        sigma_df = one**3 / 2 / np.sqrt(two) * (3 / two**2 - 2 / (one * two) + 1 / one**2)
        row_costs = weights * costs(problem, self.state, power)
        return Score(pointwise, sigma_df * len(problem.parameters), row_costs, f"gamma-score at gamma = {power:g}")

    @cached_property
    def doubt(self) -> Doubt | None:
        return find_doubt(self.problem, self.state, self.row_weights, self.level_weights)

    @property
    def flags(self) -> tuple[str, ...]:
        return (self.doubt.flag,) if self.doubt else ()

    def _fixed_covariance_from_data(self) -> Floats:
        """Without independent clusters there is no sandwich. The model's own covariance then allows for gamma."""
        if len(self.problem.groups) <= 1 and not self.problem.has_smooths:
            return super()._fixed_covariance_from_data()
        power, information = max(self.powers), Information(self.problem, self.state, Curvature(self.terms.safe_weights))
        return information.system.fixed_covariance * (1 + power**2 / (1 + 2 * power)) ** 1.5

    def reweighted(self, cluster_weights: Floats) -> "GammaSolution":
        return GammaEstimator(self.powers).reweighted(self, cluster_weights)


@dataclass(frozen=True)
class GammaEstimator(Estimator[Any]):
    """``powers`` has gamma for the errors and for the effects."""

    powers: tuple[float, float]
    method = "gamma-divergence"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GammaSolution:
        # A response that was simulated with new effects would look like outliers from the old estimate.
        if warm and any(self.powers) and (hold_zeros or problem.is_resampled):
            return self.from_starts(problem, [lifted(problem, warm.state)])
        plain = MaximumLikelihood("ml").solve(problem)
        return self.from_starts(problem, starts(plain)) if any(self.powers) else self.from_likelihood(plain)

    def from_likelihood(self, plain: MixedSolution) -> GammaSolution:
        """At gamma = 0 the estimate is maximum likelihood's, boundary and all."""
        return GammaSolution(plain.problem, self, plain.state, plain.loglik, plain.ranks, plain.record, [plain.loglik])

    def from_starts(
        self, problem: Problem, states: list[State], cluster_counts: Floats | None = None, tolerance: float = 1e-10
    ) -> GammaSolution:
        """Climb from each start, and keep the first maximum unless a later one shows it to be masked."""
        divergence, best, failure = Divergence(problem, self.powers, cluster_counts), None, None
        for start in states:
            try:
                # A later start nearly always leads to the same place, and a rough climb shows that.
                if best and self.powers[1] and not _is_distinct(climb(divergence, start, _ROUGH).state, best.state):
                    continue
                found = climb(divergence, start, tolerance)
            except FitError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = FitError(f"{UNDETERMINED} {REMEDY}")
            else:
                if best is None or (found.path[-1] > best.path[-1] and _is_distinct(found.state, best.state)):
                    best = found
        if best is None:
            raise failure or FitError("There is no start.")
        state, ranks = best.state, best.ranks
        return GammaSolution(
            problem, self, state, base_loglik(problem, state), ranks, best.record, best.path, powers=self.powers
        )

    def reweighted(self, solution: MixedSolution, cluster_counts: Floats) -> GammaSolution:
        """The estimate with each cluster's terms weighted, as the paper's bootstrap needs."""
        return self.from_starts(solution.problem, [lifted(solution.problem, solution.state)], cluster_counts, 1e-6)

    def surface(self, solution: GammaSolution) -> Surface:
        problem, state = solution.problem, solution.state
        objective = GammaProfile(Divergence(problem, self.powers), state)
        _, others, units, _ = objective.start()
        resolutions = problem.resolutions(solution.terms.safe_weights)
        tangent = TangentCoordinates(problem.blocks, state.covariance, solution.ranks, resolutions)
        return surface_of(objective, tangent, others, units)


def _is_distinct(other: State, one: State) -> bool:
    """Whether two maxima have clearly different scales.

    A cluster with doubtful rows has several modes, so the objective has many maxima of about the same parameters.
    Switching among those would only make the H-scores jagged. Masking, in contrast, inflates a scale.
    """
    if not len(one.parameters):  # with no sigma, masking shows in the means
        return bool(np.abs(other.predictor - one.predictor).max() > 0.1)
    floor = (0.01 * (one.covariance + other.covariance).trace() + 1e-9 * one.parameters[0] ** 2) * np.eye(
        len(one.covariance)
    )
    ratios = np.linalg.eigvals(np.linalg.solve(one.covariance + floor, other.covariance + floor)).real
    return bool(abs(np.log(other.parameters[0] / one.parameters[0])) > 0.1 or (np.abs(np.log(ratios)) > 0.5).any())


def lifted(problem: Problem, state: State) -> State:
    """The state with some variance in every direction, since the algorithm can never leave zero."""
    (weights,) = problem.derivatives(state, "ee")
    covariance = state.covariance.copy()
    for block, resolution in zip(problem.blocks, problem.resolutions(weights), strict=True):
        variances, axes = np.linalg.eigh(covariance[block.span, block.span])
        covariance[block.span, block.span] = axes * np.maximum(variances, resolution / 100) @ axes.T
    return state._replace(covariance=covariance)


def starts(plain: MixedSolution) -> list[State]:
    """Maximum likelihood, and a fit that outliers have not pulled."""
    problem, found = plain.problem, [lifted(plain.problem, plain.state)]
    if not problem.family.extremes(problem.rows).all():  # no binary response lies far out
        with suppress(FitError, np.linalg.LinAlgError):
            state = robust_state(problem)
            found.append(state._replace(parameters=state.parameters[: len(problem.parameters)]))
    return found
