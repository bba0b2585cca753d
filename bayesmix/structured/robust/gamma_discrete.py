"""The gamma-divergence for counts and proportions under their canonical links.

A density's norm differs from row to row here, so each row has its own, as in Kawashima and Fujisawa's regression of
type II.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.integrals.weighted_mode import Expansion, Hessian
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma_objective import (
    REMEDY,
    Climb,
    Divergence,
    GammaBase,
    RowTerms,
    Slopes,
    climb_by_search,
    gamma_score,
    once,
)
from bayesmix.structured.search.reweighting import robust_state
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_REACH = 7  # SDs on each side of the mean, beyond which a sum gains nothing
_MARGIN = 8  # further counts, for the long tail of a small mean
_MOST_POINTS = 64  # in a row's sum, which leaves several to an SD
_LARGEST_MEAN = 1e15  # not far beyond it, floats cannot tell whole numbers apart
_DISTINCT_PREDICTORS = 0.1  # a tenth of a mean, or of the odds
_PRICE = 0.05  # of gamma squared in the H-score, for each row, where a gross outlier costs about 0.5


class Support:
    """The responses that each row might have had, up to its ``largest``, and their log-densities.

    A wide distribution is smooth, so a sum over every few values has an error near that of rounding.
    """

    def __init__(self, problem: Problem, state: State, largest: Floats) -> None:
        rows = once(problem.rows)
        kernel = problem.kernel
        means = np.minimum(kernel.mean(state.predictor) * rows.trials, _LARGEST_MEAN)
        variances = np.minimum(-kernel.derivatives(state.predictor, rows, state.parameters, "ee")[0], means)
        reach = _REACH * np.sqrt(variances) + _MARGIN
        lowest = np.floor(np.maximum(means - reach, 0))
        widths = np.minimum(means + reach, largest) - lowest + 1
        self._strides = np.ceil(widths / _MOST_POINTS)
        n_points = np.nan_to_num(np.max(widths / self._strides), nan=1)
        self._values = lowest[:, None] + self._strides[:, None] * np.arange(n_points)
        columns = rows.at(np.s_[:, None])._replace(response=self._values)
        self._logp = kernel.logp(state.predictor[:, None], columns, state.parameters)

    def powered(self, power: float) -> tuple[Floats, Floats, Floats]:
        """The log of the sum of the density to this power, and the mean and variance of the normalised result."""
        top = self._logp.max(axis=1)
        masses = np.exp(power * (self._logp - top[:, None]))
        total = masses.sum(axis=1)
        means = np.vecdot(masses, self._values) / total
        variances = np.vecdot(masses, (self._values - means[:, None]) ** 2) / total
        return power * top + np.log(total * self._strides), means, variances


@dataclass(frozen=True)
class DiscreteBase(GammaBase):
    """A family with no dispersion. The link is canonical, so derivatives are moments of the response."""

    most_per_trial: float  # 1 for successes, and infinite for counts
    profiles_fixed = False

    def _support(self, problem: Problem, state: State) -> Support:
        return Support(problem, state, self.most_per_trial * problem.rows.trials)

    def row_terms(self, problem: Problem, state: State, power: float) -> RowTerms:
        log_norms, means, variances = self._support(problem, state).powered(1 + power)
        values = problem.kernel.logp(state.predictor, once(problem.rows), state.parameters) - log_norms / (1 + power)
        # Beyond the largest mean the sum is lost, and the row is an outlier in any case.
        values = np.where(means < _LARGEST_MEAN / 2, values, -_LARGEST_MEAN)
        return RowTerms(values, problem.rows.response - means, (1 + power) * variances)

    def slopes(self, divergence: Divergence, state: State, terms: Expansion, system: System) -> Slopes:
        """The mode moves the log-determinant through the rows' weights. One adjoint solve carries that back."""
        problem = divergence.problem
        if not problem.blocks:
            return Slopes(0.0, 0.0, np.zeros(0))
        structure = problem.structure
        level_weights = terms.curvature.level_weights
        assert level_weights is not None
        pull = -system.predictor_variances(problem.fixed, joint=False) * problem.derivatives(state, "eee")[0] / 2
        hessian = Hessian(problem, state, terms, joint=False)
        adjoint = hessian.solve(pull)
        along = [products.sum(axis=1) for products in structure.split(adjoint.effects * state.dual)]
        by_factor = zip(divergence.level_powers, along, level_weights, strict=True)
        reweighting = [power * (own - np.average(own, weights=weights)) / 2 for power, own, weights in by_factor]
        shrinkage = structure.spread(level_weights) * state.dual
        coupling = structure.outer(adjoint.dual - structure.spread(reweighting) * state.dual, shrinkage)
        return Slopes((coupling + coupling.T) / 2, pull - hessian.resistance(hessian.movement(adjoint)), np.zeros(0))

    def robust_start(self, problem: Problem) -> State | None:
        if problem.family.extremes(problem.rows).all():  # no binary response lies far out
            return None
        return robust_state(problem)._replace(parameters=np.zeros(0))

    def climb(self, divergence: Divergence, start: State, tolerance: float) -> Climb:
        try:
            return climb_by_search(divergence, start, tolerance)
        except Infeasible as error:
            raise FitError(f"{error} {REMEDY}") from error

    def are_distinct(self, other: State, one: State) -> bool:
        """With no sigma, masking shows in the means."""
        return bool(np.abs(other.predictor - one.predictor).max() > _DISTINCT_PREDICTORS)

    @np.errstate(all="ignore")  # an outlier's own mode is far from the robust one, and the search for it overshoots
    def loglik(self, problem: Problem, state: State) -> float:
        return -problem.lead.integral(problem, state, None).integrate(state).value

    def costs(self, problem: Problem, state: State, power: float) -> tuple[Floats, float]:
        support = self._support(problem, state)
        _, centres, variances = support.powered(1 + power)
        _, means, spreads = support.powered(1 + 2 * power)
        squares = spreads + (means - centres) ** 2
        return squares / np.maximum((1 + power) * variances - power * squares, 1e-300), 0.0

    def pilot(self, plain: MixedSolution) -> tuple[State, Floats]:
        return plain.state, plain.curvature.rows

    def error_score(self, problem: Problem, state: State, power: float, unit: float) -> float:
        """Hyvärinen's (2007) ratio matching, which like his score for densities needs no normaliser.

        It is the squared chance that the pseudo-model gives to each neighbour of the response, against the response.
        A large gamma can gain by fitting a level's zeros alone and calling its other rows outliers, so it has a price.
        """
        rows = once(problem.rows)
        counts = problem.rows.counts
        logp = problem.kernel.logp
        own = self.row_terms(problem, state, power).values
        normaliser = logp(state.predictor, rows, state.parameters) - own
        if power:  # weights average one, as a normal pseudo-model's do in units of sigma
            shift = gamma_score(own, counts, power)[0] / counts.sum()
            own = own - shift
            normaliser = normaliser + shift
        score = _PRICE * power**2 * counts.sum()
        for step in (-1, 1):
            other = logp(state.predictor, rows._replace(response=rows.response + step), state.parameters) - normaliser
            gaps = (np.exp(power * other) - np.exp(power * own)) / power if power else other - own
            score += counts @ np.where(np.isfinite(other), special.expit(gaps) ** 2, 0)
        return float(score)

    def error_power(self, own: float, largest: float) -> float:
        """For the same reason as that price, the rows take no more than they ask for."""
        return own
