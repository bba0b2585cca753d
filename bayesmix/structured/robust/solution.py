"""What the fits that maximise no likelihood have in common."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesmix.core.solution import DEVIANCE, Estimator, Score
from bayesmix.numerics.linalg.system import System
from bayesmix.structured.integrals.level_modes import LevelSums
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats

UNDETERMINED = "The rows that keep any weight do not determine the fixed effects."


class LossSettings(NamedTuple):
    """What M, S and MM estimators are told. ``breakdown`` is the S stage's and ``efficiency`` the M stage's."""

    name: str
    loss: str
    breakdown: float | None = None
    efficiency: float | None = None
    robust_effects: bool = False
    level: str = "observation"
    n_starts: int = 0
    random_seed: int = 0
    reweight: bool = True


@dataclass(frozen=True)
class LossEstimator(Estimator[Any]):
    family: LossSettings

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.family.name


class Weighting(NamedTuple):
    """What a loss makes of each row, where least squares gives one throughout.

    Attributes
    ----------
    rows
        Each row's weight in the estimating equations.
    bends
        Each row's share of information, which is not its weight unless the loss is quadratic there.
    levels
        The weights of each factor's levels, if they have any.
    slope_factor
        What scales the estimating equations as ``bends`` are scaled, so that a sandwich of the two is right.
    """

    rows: Floats
    bends: Floats
    levels: list[Floats] | None = None
    slope_factor: float = 1.0


@dataclass(frozen=True, eq=False)
class ScaleSolution(MixedSolution):
    """An M, S or MM estimate. Its summed loss can be the same for every model, so its criteria rest on the scale."""

    estimator: LossEstimator
    weighting: Weighting = field(kw_only=True)
    scale_kind: ClassVar[str] = "S"

    @property
    def family(self) -> LossSettings:
        return self.estimator.family

    @property
    def row_weights(self) -> Floats:
        return self.weighting.rows

    @property
    def level_weights(self) -> list[Floats]:
        return self.weighting.levels or super().level_weights

    @cached_property
    def curvature(self) -> Curvature:
        rows = self.weighting.bends * self.problem.rows.precision / self.state.parameters[0] ** 2
        return Curvature(rows, self.weighting.levels)

    @property
    def slopes(self) -> Floats:
        return self.row_weights * self.standardized_residuals / self.error_scales * self.weighting.slope_factor

    @property
    def is_quadratic(self) -> bool:
        return self.family.loss == "quadratic"

    @property
    def _scale_name(self) -> str:
        if self.is_quadratic:
            return DEVIANCE
        # An MM-estimate has its S stage's scale, and the median's depends on no loss.
        breakdown = self.family.breakdown
        return f"log {self.scale_kind}-scale at breakdown {breakdown:g}" if breakdown else "log median scale"

    def _squares(self) -> Floats:
        """What stands in for each row's squared standardised residual."""
        return np.ones(self.problem.n_rows)

    @property
    def score(self) -> Score:
        variances = self.state.parameters[0] ** 2 / self.problem.rows.precision
        return Score(
            -(np.log(2 * np.pi * variances) + self._squares()) / 2, 1.0, scale=self._scale_name, is_by_row=False
        )

    @property
    def marginal(self) -> tuple[float, str]:
        return -(normal_logdet(self.problem, self.state) + self.problem.n_rows) / 2, self._scale_name


def sandwich(bread: Floats, scores: Floats) -> Floats:
    """The covariance of beta where the data are not taken to follow the model. ``scores`` has a row a cluster."""
    return bread @ scores.T @ scores @ bread * len(scores) / (len(scores) - 1)


def cluster_sandwich(solution: MixedSolution) -> Floats:
    """The `sandwich` of a solution's own information and slopes."""
    problem = solution.problem
    scores = LevelSums(problem.clusters().codes)(solution.slopes[:, None] * problem.fixed.dense)
    return sandwich(solution.information.system.fixed_covariance, scores)


def _normal_system(problem: Problem, state: State) -> tuple[System, Floats]:
    weights = problem.rows.precision / state.parameters[0] ** 2
    return System(problem.structure, problem.structure.gram(weights), state.covariance), weights


def normal_logdet(problem: Problem, state: State) -> float:
    """log det(2 pi V)."""
    system, weights = _normal_system(problem, state)
    return system.logdet(joint=False) + float(np.log(2 * np.pi / weights).sum())


def normal_loglik(problem: Problem, state: State) -> float:
    """The normal marginal log-likelihood at any estimate."""
    system, weights = _normal_system(problem, state)
    residuals = problem.rows.response - problem.offset - problem.fixed @ state.fixed
    found = system.solve(problem.structure.transposed @ (weights * residuals))
    squares = weights @ (residuals - problem.structure.matrix @ found.effects) ** 2 + found.effects @ found.dual
    return -(system.logdet(joint=False) + float(np.log(2 * np.pi / weights).sum() + squares)) / 2


def regression_arrays(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """X and y at unit precision, with y measured from a rough fit, and that fit's coefficients."""
    roots = np.sqrt(problem.rows.precision)
    origin = problem.family.typical_predictor(problem) @ problem.fixed / problem.n_rows
    return (
        problem.fixed.dense * roots[:, None],
        (problem.rows.response - problem.offset - problem.fixed @ origin) * roots,
        origin,
    )
