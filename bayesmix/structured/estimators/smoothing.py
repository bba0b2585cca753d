"""Choose the smoothing by AIC, BIC or GCV, in turns with the likelihood's estimate of everything else."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.linalg import block_diag

from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Surface
from bayesmix.numerics.linalg.wide import factored, gram_of
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.estimators.likelihood import MaximumLikelihood, surface_at
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.boundary import Position, search
from bayesmix.structured.search.objective import Evaluation, Objective, Start
from bayesmix.structured.separation import separation
from bayesmix.structured.solution import NOT_BY_LIKELIHOOD, MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, NotAvailable

CRITERIA = ("aic", "bic", "bic_groups", "gcv")
_MOST_ROUNDS = 40
_SETTLED = 1e-4  # the relative change in the smoothing from one round to the next
_LEAST_UNEXPLAINED = 1e-8  # 1 - leverage, for a row that the curve runs through
_SINGULAR = 1e-13  # of the largest eigenvalue of a smooth's information

# The search in a smooth's log-variance.
_BEYOND = 6  # past those eigenvalues, where the shrinkage is within a quarter of a percent of all or none
_GRID_STEP = 1.5
_TOLERANCE = 1e-6


def cost_per_df(criterion: str, problem: Problem) -> float:
    """What a degree of freedom adds to the deviance."""
    if criterion == "bic_groups":
        return float(np.log(problem.clusters().n_levels))
    return float(np.log(problem.rows.counts.sum())) if criterion == "bic" else 2.0


def smoothing_score(criterion: str, problem: Problem, n_rows: float) -> Callable[[float, float], float]:
    """The criterion, on the deviance scale, of a weighted sum of squares and its degrees of freedom."""
    cost = cost_per_df(criterion, problem)

    def score(squares: float, df: float) -> float:
        if df > n_rows - 2 or squares <= 0:
            return np.inf
        if criterion == "gcv":
            return n_rows * np.log(squares / (1 - df / n_rows) ** 2)
        return problem.family.deviance(squares, n_rows) + cost * df

    return score


def best_smoothing(
    problem: Problem, state: State, weights: Floats, working: Floats, score: Callable[[float, float], float] | None
) -> Floats:
    """The G whose smooths' variances minimise the score of a weighted linear model (Gu, 1992).

    ``working`` is that model's response, less the fixed part of the state. No score means leave-one-out CV.
    """
    structure = problem.structure
    covariance = state.covariance.copy()
    gram = gram_of(structure, weights, problem.fixed)
    right_sides = structure.transposed @ (weights * working), (weights * working) @ problem.fixed

    def evaluate(span: slice, log_variance: float) -> float:
        covariance[span, span] = np.exp(log_variance) * np.eye(span.stop - span.start)
        try:
            system = factored(structure, gram, covariance)
            found = system.solve(*right_sides)
        except np.linalg.LinAlgError:
            return np.inf
        residuals = working - problem.fixed @ found.fixed - structure.matrix @ found.effects
        if score is None:
            leverages = weights * system.predictor_variances(problem.fixed, joint=True)
            return weights @ (residuals / np.maximum(1 - leverages, _LEAST_UNEXPLAINED)) ** 2
        return score(weights @ residuals**2, problem.n_fixed + np.sum(system.logdet_gradient(joint=True) * covariance))

    for block in (block for block in problem.blocks if block.is_smooth):
        columns = structure.factors[block.factor].values
        rest = np.sqrt(np.abs(weights))[:, None] * np.column_stack([problem.fixed.dense, columns])
        sizes = np.linalg.svd(np.linalg.qr(rest, mode="r")[problem.n_fixed :, problem.n_fixed :], compute_uv=False) ** 2
        # From no wiggle at all to hardly any shrinkage.
        smallest = max(sizes[-1], _SINGULAR * sizes[0])
        grid = np.arange(-np.log(sizes[0]) - _BEYOND, -np.log(smallest) + _BEYOND, _GRID_STEP)
        best = int(np.argmin([evaluate(block.span, point) for point in grid]))
        bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        with np.errstate(invalid="ignore"):
            found = scipy.optimize.minimize_scalar(
                lambda x, span=block.span: evaluate(span, x), bounds=bracket, options={"xatol": _TOLERANCE}
            )
        evaluate(block.span, -np.inf if evaluate(block.span, -np.inf) <= found.fun else found.x)
    return covariance


class _WithSmoothing:
    """An objective with the smooths' part of G, which comes last, held fixed."""

    def __init__(self, inner: Objective, smoothing: Floats) -> None:
        self._inner = inner
        self._smoothing = smoothing
        self.profiles_fixed = inner.profiles_fixed
        self.profiles_scale = inner.profiles_scale
        self.has_information = False
        self.problem = replace(inner.problem, blocks=tuple(b for b in inner.problem.blocks if not b.is_smooth))

    def start(self) -> Start:
        return self._inner.start()

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        found = self._inner(block_diag(covariance, self._smoothing), others)
        size = len(covariance)
        return found._replace(covariance_gradient=found.covariance_gradient[:size, :size])


@dataclass(frozen=True)
class TunedSmoothing(Estimator[MixedSolution]):
    """The smoothing minimises ``criterion``, and ``likelihood`` estimates the rest."""

    likelihood: MaximumLikelihood
    criterion: str

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.likelihood.method

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> MixedSolution:
        solution = self.likelihood.solve(problem)
        if separated := separation(problem, solution.state):
            raise FitError(separated)
        smooths = [block for block in problem.blocks if block.is_smooth]
        first = smooths[0].span.start
        position = None
        previous = None
        score = smoothing_score(self.criterion, problem, problem.rows.counts.sum())
        for _ in range(_MOST_ROUNDS):
            independent, state = solution.independent
            slopes, curvatures = independent.derivatives(state, "e", "ee")
            weights = np.maximum(-curvatures, slopes**2 / 100) if (curvatures >= 0).any() else -curvatures
            working = independent.structure.matrix @ state.effects + slopes / np.maximum(weights, 1e-300)
            smoothing = best_smoothing(independent, state, weights, working, score)[first:, first:]
            objective = problem.lead.objective(problem, solution.state, self.method, None)
            smoothing /= state.parameters[0] ** 2 if objective.profiles_scale else 1
            is_settled = previous is not None and np.allclose(smoothing, previous, rtol=_SETTLED, atol=0)
            if is_settled:
                break
            solution, position = self._with(objective, smoothing, position)
            previous = smoothing
        return replace(solution, record=solution.record._replace(converged=solution.record.converged and is_settled))

    def _with(self, objective: Objective, smoothing: Floats, warm: Position | None) -> tuple[MixedSolution, Position]:
        problem = objective.problem
        try:
            position, found, record = search(_WithSmoothing(objective, smoothing), warm)
        except Infeasible as error:
            raise FitError(f"The fit failed: {error}") from error
        state = found.state()
        ranks = position.coordinates.ranks + [
            int(state.covariance[b.span, b.span].any()) for b in problem.blocks if b.is_smooth
        ]
        return problem.lead.solution_type(
            problem, self, state, -float(found.value), ranks, record, (position, smoothing), smoothed_by=self.criterion
        ), position

    def surface(self, solution: MixedSolution) -> Surface:
        raise NotAvailable(NOT_BY_LIKELIHOOD)

    def sampling_surface(self, solution: MixedSolution) -> Surface:
        """With the smoothing taken as known, as mgcv takes it."""
        position, smoothing = solution.position
        objective = solution.problem.lead.objective(solution.problem, solution.state, self.method, None)
        return surface_at(_WithSmoothing(objective, smoothing), position, position.coordinates.ranks)
