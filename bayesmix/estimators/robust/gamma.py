"""The hierarchical gamma-divergence estimator: its starts, its derivatives and its conditional score."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.estimators.likelihood import MaximumLikelihood
from bayesmix.estimators.robust.gamma_boundary import finish
from bayesmix.estimators.robust.gamma_mm import REMEDY, Minorization, Weighted
from bayesmix.estimators.robust.solution import RobustSolution, normal_loglik
from bayesmix.linalg.system import System
from bayesmix.messages import FitError
from bayesmix.optimize.covariance_coordinates import TangentCoordinates
from bayesmix.optimize.reweighting import errors_of, robust_state
from bayesmix.problem.information import Curvature
from bayesmix.problem.problem import Problem, State
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.solutions.solution import DEVIANCE, Probe, Score, Surface

_ROUGH = 3e-3


@dataclass(frozen=True, eq=False)
class GammaSolution(RobustSolution):
    """``position`` is the objective's path."""

    powers: tuple[float, float] = (0.0, 0.0)
    scores: pd.DataFrame | None = None

    @cached_property
    def _weighted(self) -> Weighted:
        return Minorization(self.problem, self.powers).weigh(self.state)

    @property
    def row_weights(self) -> Floats:
        return self._weighted.rows

    @property
    def settings(self) -> dict[str, float]:
        errors, effects = self.powers
        return {"gamma": errors} | ({} if effects == errors else {"gamma_effects": effects})

    @property
    def tuning(self) -> pd.DataFrame | None:
        return self.scores

    @cached_property
    def curvature(self) -> Curvature:
        (errors, effects), (_, rows, levels) = self.powers, self._weighted
        bent = (
            rows
            * (1 - errors * self.standardized_residuals**2)
            * self.problem.rows.precision
            / self.state.parameters[0] ** 2
        )
        return Curvature(bent, [levels], [effects * levels]) if self.problem.blocks else Curvature(bent)

    @property
    def score(self) -> Score:
        power, weights, sigma = self.powers[0], self.row_weights, self.state.parameters[0]
        if not power:
            return Score(self.pointwise_loglik, 1.0, scale=DEVIANCE)
        scaling = np.log(self.problem.rows.precision) / 2
        logp, counts = self.pointwise_loglik - scaling, self.problem.rows.counts
        log_mean = logp.max() + np.log(np.average(np.exp(power * (logp - logp.max())), weights=counts)) / power
        log_integral = -(power * np.log(2 * np.pi * sigma**2) + np.log1p(power)) / 2
        # The score is the log of a mean, so a row's share is its term in the expansion about that mean.
        pointwise = log_mean - log_integral / (1 + power) + (weights - 1) / power + scaling
        # Takeuchi's ratio for log sigma under normal errors.
        one, two = 1 + power, 1 + 2 * power
        dispersion_df = one**3 / 2 / np.sqrt(two) * (3 / two**2 - 2 / (one * two) + 1 / one**2)
        return Score(pointwise, dispersion_df, weights / one, f"gamma-score at gamma = {power:g}")


@dataclass(frozen=True)
class GammaEstimator:
    """``powers`` has gamma for the errors and for the effects."""

    powers: tuple[float, float]
    method = "gamma-divergence"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> GammaSolution:
        if warm and any(self.powers):
            return self.from_starts(problem, [lifted(problem, warm.state)])
        plain = MaximumLikelihood("ml").solve(problem)
        return self.from_starts(problem, starts(plain)) if any(self.powers) else self.from_likelihood(plain)

    def from_likelihood(self, plain: MixedSolution) -> GammaSolution:
        """At gamma = 0 the estimate is maximum likelihood's, boundary and all."""
        return GammaSolution(plain.problem, self, plain.state, plain.loglik, plain.ranks, plain.record, [plain.loglik])

    def from_starts(
        self, problem: Problem, states: list[State], level_counts: Floats | None = None, tolerance: float = 1e-10
    ) -> GammaSolution:
        """Climb from each start, and keep the first maximum unless a later one shows it to be masked."""
        minorization, best, failure = Minorization(problem, self.powers, level_counts), None, None
        for start in states:
            try:
                # A later start nearly always leads to the same place, and a rough climb shows that.
                if best and self.powers[1] and not _is_distinct(minorization.climb(start, _ROUGH).state, best.state):
                    continue
                found = minorization.climb(start, tolerance)
                if problem.blocks and not self.powers[1] and not found.record.converged:
                    found = finish(minorization, found)
            except FitError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = FitError(f"The rows that keep any weight do not determine the fixed effects. {REMEDY}")
            else:
                if best is None or (found.path[-1] > best.path[-1] and _is_distinct(found.state, best.state)):
                    best = found
        if best is None:
            raise failure or FitError("There is no start.")
        state, ranks = best.state, best.ranks
        return GammaSolution(
            problem, self, state, normal_loglik(problem, state), ranks, best.record, best.path, powers=self.powers
        )

    def reweighted(self, solution: MixedSolution, level_counts: Floats) -> GammaSolution:
        """The estimate with each cluster's terms weighted, as the paper's bootstrap needs."""
        return self.from_starts(solution.problem, [lifted(solution.problem, solution.state)], level_counts, 1e-6)

    def surface(self, solution: GammaSolution) -> Surface:
        """The objective is a maximum over the effects and beta, and a minimum over the weights' two normalisers."""
        problem, state, structure = solution.problem, solution.state, solution.problem.structure
        rows, (errors_power, effects_power) = problem.rows, self.powers
        normal_weights = rows.precision * rows.counts / state.parameters[0] ** 2
        coordinates = TangentCoordinates(
            problem.blocks, state.covariance, solution.ranks, problem.resolutions(normal_weights)
        )

        def log_densities(state: State) -> tuple[Floats, Floats]:
            sigma, lengths = state.parameters[0], np.concatenate([np.zeros(0), *problem.lengths(state)])
            logdet = np.linalg.slogdet(state.covariance)[1] if effects_power else 0.0
            return -((errors_of(problem, state) / sigma) ** 2) / 2 - np.log(sigma), -(lengths + logdet) / 2

        row_origin, level_origin = log_densities(state)
        level_weights = np.concatenate([np.zeros(0), *solution.level_weights])

        def weights(state: State, normalisers: Floats) -> tuple[Floats, Floats, Floats]:
            row_logp, level_logp = log_densities(state)
            by_row = solution.row_weights * _capped_exp(errors_power * (row_logp - row_origin - normalisers[0]))
            by_level = level_weights * _capped_exp(effects_power * (level_logp - level_origin - normalisers[1]))
            slopes = by_row * rows.precision * (rows.response - state.predictor) / state.parameters[0] ** 2
            return by_row, by_level, slopes

        def probe(shift: Floats) -> Probe:
            covariance, normalisers = coordinates.covariance(shift), shift[-2:]
            effects = structure.multiply(covariance, state.dual)
            moved = State(
                state.fixed,
                effects,
                state.dual,
                covariance,
                state.parameters * np.exp(shift[-3]),
                problem.predictor(state.fixed, effects),
            )
            # One Newton step is exact to first order, which is all that a central difference sees.
            _, by_level, slopes = weights(moved, normalisers)
            pulled = structure.transposed @ slopes - np.repeat(by_level, structure.size) * moved.dual
            step = solution.information.solve(pulled, problem.fixed.T @ slopes)
            fixed, dual = moved.fixed + step.fixed, moved.dual + step.dual
            effects = structure.multiply(covariance, dual)
            moved = moved._replace(fixed=fixed, effects=effects, dual=dual, predictor=problem.predictor(fixed, effects))

            by_row, by_level, slopes = weights(moved, normalisers)
            gram = structure.gram(normal_weights * np.exp(-2 * shift[-3]), problem.fixed[:, :0])
            spread = System(structure, gram, covariance).logdet_gradient(joint=False)
            slope = spread - structure.outer(np.repeat(by_level, structure.size) * dual, dual)
            if effects_power:
                slope -= (len(by_level) * (2 - 1 / (1 + effects_power)) - by_level.sum()) * np.linalg.inv(covariance)
            n_rows = rows.counts.sum()
            in_sigma = (
                by_row.sum() - n_rows * errors_power / (1 + errors_power) - slopes @ (rows.response - moved.predictor)
            )
            in_normalisers = by_row.sum() - n_rows, by_level.sum() - len(by_level)
            gradient = [
                *coordinates.gradient(shift, slope / 2),
                in_sigma - np.sum(spread * covariance),
                *in_normalisers,
            ]
            return Probe(np.array(gradient), moved.predictor, -slopes)

        return Surface(probe, coordinates.dimension + 3, is_minimum=False)


def _capped_exp(exponents: Floats) -> Floats:
    """Only a gross outlier's exponent is large, and its weight is zero."""
    return np.exp(np.minimum(exponents, 50))


def _is_distinct(other: State, one: State) -> bool:
    """Whether two maxima have clearly different scales.

    A cluster with doubtful rows has several modes, so the objective has many maxima of about the same parameters.
    Switching among those would only make the H-scores jagged. Masking, in contrast, inflates a scale.
    """
    floor = (0.01 * (one.covariance + other.covariance).trace() + 1e-9 * one.parameters[0] ** 2) * np.eye(
        len(one.covariance)
    )
    ratios = np.linalg.eigvals(np.linalg.solve(one.covariance + floor, other.covariance + floor)).real
    return bool(abs(np.log(other.parameters[0] / one.parameters[0])) > 0.1 or (np.abs(np.log(ratios)) > 0.5).any())


def lifted(problem: Problem, state: State) -> State:
    """The state with some variance in every direction, since the algorithm can never leave zero."""
    weights = problem.rows.precision / state.parameters[0] ** 2
    covariance = state.covariance.copy()
    for block, resolution in zip(problem.blocks, problem.resolutions(weights), strict=True):
        variances, axes = np.linalg.eigh(covariance[block.span, block.span])
        covariance[block.span, block.span] = axes * np.maximum(variances, resolution / 100) @ axes.T
    return state._replace(covariance=covariance)


def starts(plain: MixedSolution) -> list[State]:
    """Maximum likelihood, and a fit that outliers have not pulled."""
    try:
        return [lifted(plain.problem, plain.state), robust_state(plain.problem)]
    except (FitError, np.linalg.LinAlgError):
        return [lifted(plain.problem, plain.state)]
