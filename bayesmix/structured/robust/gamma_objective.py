"""The hierarchical gamma-divergence: Sugasawa, Hui and Welsh's (4), for any factors and any base family.

It is the rows' gamma-score, plus each factor's, less half the log-determinant of Laplace's integral. At gamma = 0 it is
therefore the marginal log-likelihood. A smooth's coefficients are never outliers, so their gamma is zero.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.core.kernel import Rows
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.minimizer import TOLERANCE, Infeasible, Record
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.weighted_mode import Expansion, weighted_mode
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.boundary import position_at, search
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats

REMEDY = "A smaller gamma, or larger clusters, avoids this."


class RowTerms(NamedTuple):
    """For one count of each row: the term, its slope in the predictor, and minus its second derivative."""

    values: Floats
    slopes: Floats
    bends: Floats


class Slopes(NamedTuple):
    """A part of `GammaProfile`'s gradient: in G, in each row's offset, and in the family's parameters."""

    covariance: Floats | float
    offset: Floats | float
    parameters: Floats


class Climb(NamedTuple):
    """A local maximum of the divergence. ``path`` has the objective at each step."""

    state: State
    path: list[float]
    record: Record
    ranks: list[int]


class GammaBase(ABC):
    """All that depends on the family that the bulk of the data follow. `GammaDivergence` chooses one."""

    profiles_fixed: bool  # whether beta is found with the effects, since the log-determinant does not depend on it

    # The objective

    @abstractmethod
    def row_terms(self, problem: Problem, state: State, power: float) -> RowTerms:
        """Each row's log-density, less the log of that density's norm of order 1 + gamma.

        The norm is what makes the estimating equations unbiased.
        """

    @abstractmethod
    def slopes(self, divergence: "Divergence", state: State, terms: Expansion, system: System) -> Slopes:
        """What the gradient gains through the family's parameters, and through the weights in Laplace's ``system``."""

    # The search

    @abstractmethod
    def robust_start(self, problem: Problem) -> State | None:
        """A start that outliers have not pulled, if the data can have any."""

    @abstractmethod
    def climb(self, divergence: "Divergence", start: State, tolerance: float) -> Climb: ...

    @abstractmethod
    def are_distinct(self, other: State, one: State) -> bool:
        """Whether two maxima differ as they do when outliers mask each other in one.

        A cluster with doubtful rows has several modes, so the objective has many maxima of about the same parameters.
        Switching among those would only make the H-scores jagged.
        """

    # The criteria

    @abstractmethod
    def loglik(self, problem: Problem, state: State) -> float:
        """The family's own marginal log-likelihood."""

    @abstractmethod
    def costs(self, problem: Problem, state: State, power: float) -> tuple[Floats | float, float]:
        """Takeuchi's ratios under the model: for each unit of a row's weighted influence, and for the dispersion."""

    # The choice of gamma

    @abstractmethod
    def pilot(self, plain: MixedSolution) -> tuple[State, Floats]:
        """The estimate that sets the H-scores' units, and each row's information there, from maximum likelihood."""

    @abstractmethod
    def error_score(self, problem: Problem, state: State, power: float, unit: float) -> float:
        """The rows' H-score."""

    @abstractmethod
    def error_power(self, own: float, largest: float) -> float:
        """The rows' gamma, from the one that their ``own`` score chooses, and the ``largest`` that any score does."""


def once(rows: Rows) -> Rows:
    """The rows, each counted once and at unit precision."""
    ones = np.ones(len(rows.counts))
    return rows._replace(precision=ones, counts=ones)


def gamma_score(values: Floats, counts: Floats, power: float) -> tuple[float, Floats]:
    """The total count times log mean exp(power * value) / power, and its slope in each value, which is the weight."""
    if not power:
        return float(counts @ values), counts
    total = counts.sum()
    top = values.max(where=counts > 0, initial=-np.inf)
    excess = special.expm1(np.minimum(power * (values - top), 0))  # which stays exact as the power vanishes
    weights = counts * np.exp(np.minimum(power * (values - top), 0))
    return float(total * (top + np.log1p(counts @ excess / total) / power)), weights * total / weights.sum()


class Divergence:
    """``cluster_counts`` are the bootstrap's weights on the problem's independent clusters."""

    def __init__(
        self, problem: Problem, base: GammaBase, powers: tuple[float, float], cluster_counts: Floats | None = None
    ) -> None:
        factors = problem.structure.factors
        n_groups = len(problem.groups)
        self.problem = problem
        self.base = base
        self.power = powers[0]
        self.level_powers = [powers[1] if position < n_groups else 0.0 for position in range(len(factors))]
        self.counts = problem.rows.counts
        self._level_counts = [np.ones(factor.n_levels) for factor in factors]
        if cluster_counts is not None:
            by_row = cluster_counts[problem.clusters().codes]
            self.counts = by_row * self.counts * self.counts.sum() / (by_row @ self.counts)
            for factor, counts in zip(problem.groups, self._level_counts, strict=False):
                counts[factor.codes] = by_row
                counts /= counts.mean()
        self._constant = problem.rows.counts @ np.log(problem.rows.precision) / 2

    def terms(self, state: State) -> Expansion:
        """The parts that the effects maximise."""
        problem = self.problem
        power = self.power
        structure = self.problem.structure
        rows = self.base.row_terms(problem, state, power)
        value, weights = gamma_score(rows.values, self.counts, power)
        level_weights = []
        bends = []
        ties = []
        by_factor = zip(problem.lengths(state), self._level_counts, self.level_powers, structure.spans, strict=True)
        for lengths, counts, own_power, span in by_factor:
            own_value, own = gamma_score(-lengths / 2, counts, own_power)
            value = value + own_value
            tie = np.zeros(structure.n_effects)
            tie[span] = np.ravel(own[:, None] * state.dual[span].reshape(len(own), -1)) * np.sqrt(own_power / len(own))
            level_weights.append(own)
            bends.append(own_power * own)
            ties.append(tie)
        slopes = weights * rows.slopes
        bent = weights * rows.bends - power * slopes * rows.slopes
        curvature = Curvature(bent, level_weights, bends if any(self.level_powers) else None)
        row_tie = slopes * np.sqrt(power / self.counts.sum())
        return Expansion(value + self._constant, slopes, weights * rows.bends, curvature, row_tie, ties)

    def row_weights(self, state: State) -> Floats:
        return gamma_score(self.base.row_terms(self.problem, state, self.power).values, self.counts, self.power)[1]

    def volume(self, state: State) -> tuple[float, Floats, System]:
        """The parts that stand in for integrating the effects out, their gradient in G, and Laplace's system."""
        problem = self.problem
        structure = self.problem.structure
        weights = -problem.derivatives(state, "ee")[0]
        system = System(structure, structure.gram(weights, problem.fixed[:, :0]), state.covariance)
        value = -system.logdet(joint=False) / 2
        gradient = -system.logdet_gradient(joint=False) / 2
        for factor, span, power in zip(structure.factors, structure.blocks, self.level_powers, strict=True):
            if power:
                root = np.linalg.cholesky(state.covariance[span, span])
                share = factor.n_levels * power / (1 + power)
                value += share * np.linalg.slogdet(problem.effect_transform[span, span] @ root)[1]
                gradient[span, span] += share * np.linalg.inv(state.covariance[span, span]) / 2
        return value, gradient, system


class GammaProfile(Integrated):
    """Minus the divergence, with the effects at their mode."""

    def __init__(self, divergence: Divergence, guess: State) -> None:
        super().__init__(divergence.problem, guess, profiles_fixed=divergence.base.profiles_fixed)
        self._divergence = divergence

    @np.errstate(all="ignore")
    def integrate(self, guess: State) -> Integral:
        divergence = self._divergence
        structure = self.problem.structure
        state, terms = weighted_mode(self.problem, guess, divergence.terms, joint=self.profiles_fixed)
        volume, in_covariance, system = divergence.volume(state)
        if not np.isfinite(volume):
            raise Infeasible("The objective has no value at these parameters.")
        assert terms.curvature.level_weights is not None
        shrinkage = structure.spread(terms.curvature.level_weights) * state.dual
        own = divergence.base.slopes(divergence, state, terms, system)
        covariance = -in_covariance - structure.outer(shrinkage, state.dual) / 2 + own.covariance
        offset = own.offset - terms.slopes
        return Integral(-terms.value - volume, covariance, offset, own.parameters, state, terms.safe_weights)


def climb_by_search(divergence: Divergence, start: State, tolerance: float) -> Climb:
    """By the boundary search, which suits any base. It raises `Infeasible` if the objective has no value."""
    problem = divergence.problem
    objective = GammaProfile(divergence, start)
    _, others, units, _ = objective.start()
    resolutions = problem.resolutions(problem.derivatives(start, "ee")[0])
    warm = position_at(problem.blocks, start.covariance, others, resolutions, units)
    position, found, record = search(objective, warm, tolerance=max(tolerance**2, TOLERANCE))
    return Climb(found.state(), [-float(found.value)], record, position.coordinates.ranks)
