"""The gamma-divergence's estimate of a model with a linear predictor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmix.core.kernel import RowFit
from bayesmix.core.surface import Surface
from bayesmix.divergence.estimator import REMEDY, GammaEstimator, GammaFit, Levels
from bayesmix.numerics.minimizer import TOLERANCE, Infeasible
from bayesmix.structured.estimators.likelihood import MaximumLikelihood, surface_of
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.weighted_mode import Expansion, Hessian
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma_normal import Climb, climb_by_minorization
from bayesmix.structured.robust.gamma_objective import Divergence, GammaProfile
from bayesmix.structured.robust.solution import cluster_sandwich, normal_loglik
from bayesmix.structured.search.boundary import position_at, search
from bayesmix.structured.search.covariance_coordinates import TangentCoordinates
from bayesmix.structured.search.reweighting import COLLAPSE, check_scale, robust_state
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_LEAST_START = 0.01  # of a variance, over its resolution
_LARGEST_ALPHA = 100.0  # at a start. Further out, a negative binomial is too nearly Poisson to have a slope
_SAME_HEIGHT = 1e-9  # of the objective: a smaller fall is rounding error

# Two maxima are distinct if the log of the ratio of their sigmas, or of their variances in some direction, is larger.
_DISTINCT_SIGMAS = 0.1
_DISTINCT_VARIANCES = 0.5
_DISTINCT_PREDICTORS = 0.1  # a tenth of a mean, or of the odds
# Variances below these shares of the total, and of sigma squared, are all but zero. Their ratios mean nothing.
_SMALL_SHARE = 0.01
_TINY_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class GammaSolution(GammaFit, MixedSolution):
    """``position`` is the objective's path."""

    problem: Problem
    state: State

    @cached_property
    def divergence(self) -> Divergence:
        return Divergence(self.problem, self.estimator.base, self.estimator.powers)

    @cached_property
    def terms(self) -> Expansion:
        return self.divergence.terms(self.state)

    @property
    def base_fit(self) -> RowFit:
        return self.row_fit

    @property
    def levels(self) -> list[Levels]:
        pairs = zip(self.problem.groups, self.problem.lengths(self.state), strict=False)
        return [Levels(factor.name, factor.codes, factor.size, lengths) for factor, lengths in pairs]

    def in_units_of(self, pilot: "GammaSolution | None") -> list[tuple[Floats, Floats]]:
        structure = self.problem.structure
        transform = self.problem.effect_transform if pilot is None else pilot._to_own_units()
        found = []
        for span, effects in zip(structure.blocks, structure.split(self.state.effects), strict=True):
            own = transform[span, span]
            found.append((effects @ own.T, own @ self.state.covariance[span, span] @ own.T))
        return found[: len(self.problem.groups)]

    def _to_own_units(self) -> Floats:
        """The resolution keeps a unit finite where the fit is singular."""
        problem = self.problem
        resolutions = problem.resolutions(problem.derivatives(self.state, "ee")[0])
        floors = np.ones(problem.structure.size)
        for position, span in enumerate(problem.structure.blocks):
            floors[span] = resolutions[[block.factor == position for block in problem.blocks]].mean()
        return np.linalg.inv(np.linalg.cholesky(self.state.covariance + np.diag(floors)))

    @property
    def slopes(self) -> Floats:
        return self.terms.slopes

    @cached_property
    def curvature(self) -> Curvature:
        return self.terms.curvature

    def own_influence(self) -> tuple[Floats, Surface]:
        surface = self.estimator.surface(self)
        return Hessian(self.problem, self.state, self.terms, joint=surface.profiles_fixed).leverages(), surface

    def _fixed_covariance_from_data(self) -> Floats:
        """Without independent clusters there is no sandwich. The model's own covariance then allows for gamma."""
        if len(self.problem.groups) <= 1 and not self.problem.has_smooths:
            return cluster_sandwich(self)
        information = Information(self.problem, self.state, Curvature(self.terms.safe_weights))
        return information.system.fixed_covariance * self.variance_ratio


class LinearGamma(GammaEstimator):
    """For any base, by the boundary search."""

    def by_likelihood(self, problem: Problem) -> GammaSolution:
        plain = MaximumLikelihood("ml").solve(problem)
        return GammaSolution(problem, self, plain.state, plain.loglik, plain.ranks, plain.record, [plain.loglik])

    def lifted(self, start: GammaSolution) -> GammaSolution:
        problem = start.problem
        (weights,) = problem.derivatives(start.state, "ee")
        covariance = start.state.covariance.copy()
        for block, resolution in zip(problem.blocks, problem.resolutions(weights), strict=True):
            variances, axes = np.linalg.eigh(covariance[block.span, block.span])
            covariance[block.span, block.span] = axes * np.maximum(variances, _LEAST_START * resolution) @ axes.T
        return replace(start, state=start.state._replace(covariance=covariance))

    def robust_start(self, plain: GammaSolution) -> GammaSolution:
        return replace(plain, state=robust_state(plain.problem)._replace(parameters=plain.state.parameters))

    def climb(
        self, problem: Problem, start: GammaSolution, tolerance: float, multipliers: Floats | None
    ) -> GammaSolution:
        found = self._climb(Divergence(problem, self.base, self.powers, multipliers), start.state, tolerance)
        loglik = self._loglik(problem, found.state)
        return GammaSolution(
            problem, self, found.state, loglik, found.ranks, found.record, found.path, height=found.path[-1]
        )

    def _climb(self, divergence: Divergence, start: State, tolerance: float) -> Climb:
        try:
            return _search(divergence, start._replace(parameters=start.parameters.clip(0, _LARGEST_ALPHA)), tolerance)
        except Infeasible as error:
            raise FitError(f"{error} {REMEDY}") from error

    @np.errstate(all="ignore")  # an outlier's own mode is far from the robust one, and the search for it overshoots
    def _loglik(self, problem: Problem, state: State) -> float:
        """The base family's own marginal log-likelihood."""
        return -problem.lead.integral(problem, state, None).integrate(state).value

    def are_distinct(self, other: GammaSolution, one: GammaSolution) -> bool:
        """With no sigma, masking shows in the means."""
        return bool(np.abs(other.state.predictor - one.state.predictor).max() > _DISTINCT_PREDICTORS)

    def surface(self, solution: GammaSolution) -> Surface:
        problem = solution.problem
        state = solution.state
        objective = GammaProfile(solution.divergence, state)
        _, others, units, _ = objective.start()
        resolutions = problem.resolutions(solution.terms.safe_weights)
        tangent = TangentCoordinates(problem.blocks, state.covariance, solution.ranks, resolutions)
        return surface_of(objective, tangent, others, units)


class NormalGamma(LinearGamma):
    """For normal errors, by the paper's algorithm."""

    def robust_start(self, plain: GammaSolution) -> GammaSolution:
        return replace(plain, state=robust_state(plain.problem))

    def _climb(self, divergence: Divergence, start: State, tolerance: float) -> Climb:
        """That only creeps towards a variance of zero, which a gamma of zero allows, so the search finishes for it."""
        first = climb_by_minorization(divergence, start, tolerance)
        if first.record.converged:
            return first
        try:
            last = _search(divergence, first.state, tolerance)
        except Infeasible as error:
            raise FitError(f"{COLLAPSE} {REMEDY}") from error
        check_scale(divergence.problem, last.state, REMEDY)
        if last.path[-1] < first.path[-1] - _SAME_HEIGHT:
            return first
        return last._replace(path=first.path + last.path, record=first.record.then(last.record))

    def _loglik(self, problem: Problem, state: State) -> float:
        return normal_loglik(problem, state)

    def are_distinct(self, other: GammaSolution, one: GammaSolution) -> bool:
        """Masking inflates a scale."""
        ours = one.state
        theirs = other.state
        least = _SMALL_SHARE * (ours.covariance + theirs.covariance).trace() + _TINY_SHARE * ours.parameters[0] ** 2
        floor = least * np.eye(len(ours.covariance))
        ratios = np.linalg.eigvals(np.linalg.solve(ours.covariance + floor, theirs.covariance + floor)).real
        sigmas_differ = abs(np.log(theirs.parameters[0] / ours.parameters[0])) > _DISTINCT_SIGMAS
        return bool(sigmas_differ or (np.abs(np.log(ratios)) > _DISTINCT_VARIANCES).any())


def _search(divergence: Divergence, start: State, tolerance: float) -> Climb:
    """It raises `Infeasible` if the objective has no value."""
    problem = divergence.problem
    objective = GammaProfile(divergence, start)
    _, others, units, _ = objective.start()
    resolutions = problem.resolutions(problem.derivatives(start, "ee")[0])
    warm = position_at(problem.blocks, start.covariance, others, resolutions, units)
    position, found, record = search(objective, warm, tolerance=max(tolerance**2, TOLERANCE))
    return Climb(found.state(), [-float(found.value)], record, position.coordinates.ranks)
