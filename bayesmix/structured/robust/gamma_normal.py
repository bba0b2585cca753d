"""The gamma-divergence for normal errors, as Sugasawa, Hui and Welsh give it."""

import numpy as np

from bayesmix.numerics.acceleration import ascend
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.integrals.weighted_mode import Expansion
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma_objective import (
    REMEDY,
    Climb,
    Divergence,
    GammaBase,
    RowTerms,
    Slopes,
    climb_by_search,
    once,
)
from bayesmix.structured.robust.h_scores import h_score
from bayesmix.structured.robust.solution import normal_loglik
from bayesmix.structured.search.reweighting import COLLAPSE, check_scale, errors_of, robust_state, weighted_fit
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_CYCLES = 300
_CYCLES_IF_CREEPING = 15  # where a variance may be on its way to zero, which the search reaches sooner
_SAME_HEIGHT = 1e-9  # of the objective: a smaller fall is rounding error
_RIDGE = 1e-14  # relative, so that a singular G still has a Cholesky factor
_ROUNDING = 1e-14  # relative, in a predictor: some tens of its last digit
_SUSPECT_FALL = 1.0  # in log sigma; the check for a collapse needs a median, so it waits for this

# Two maxima are distinct if the log of the ratio of their sigmas, or of their variances in some direction, is larger.
_DISTINCT_SIGMAS = 0.1
_DISTINCT_VARIANCES = 0.5
# Variances below these shares of the total, and of sigma squared, are all but zero. Their ratios mean nothing.
_SMALL_SHARE = 0.01
_TINY_SHARE = 1e-9

_GROSS = 25.0  # robust SDs


class NormalBase(GammaBase):
    """Everything has a closed form, and the log-determinant depends on neither beta nor the effects."""

    profiles_fixed = True

    def row_terms(self, problem: Problem, state: State, power: float) -> RowTerms:
        """A row is taken at unit precision, so that a known precision is no reason for a weight."""
        rows = problem.rows
        residuals = rows.response - state.predictor
        variance = state.parameters[0] ** 2
        log_norm = -(power * np.log(2 * np.pi * variance) + np.log1p(power)) / 2
        centred = once(rows)._replace(response=0 * residuals)
        logp = problem.kernel.logp(residuals * np.sqrt(rows.precision), centred, state.parameters)
        return RowTerms(logp - log_norm / (1 + power), residuals * rows.precision / variance, rows.precision / variance)

    def slopes(self, divergence: Divergence, state: State, terms: Expansion, system: System) -> Slopes:
        explained = np.sum(system.logdet_gradient(joint=False) * state.covariance)
        squares = terms.slopes @ (divergence.problem.rows.response - state.predictor)
        in_sigma = (divergence.counts.sum() / (1 + divergence.power) - explained - squares) / state.parameters
        return Slopes(0.0, 0.0, in_sigma)

    def robust_start(self, problem: Problem) -> State:
        return robust_state(problem)

    def climb(self, divergence: Divergence, start: State, tolerance: float) -> Climb:
        """By the paper's minorise-maximise algorithm (section 3.1).

        That only creeps towards a variance of zero, which a gamma of zero allows, so the search finishes the climb.
        """
        cycles = _CYCLES if all(divergence.level_powers) else _CYCLES_IF_CREEPING
        first = _climb_by_minorization(divergence, start, tolerance, cycles)
        if first.record.converged:
            return first
        try:
            last = climb_by_search(divergence, first.state, tolerance)
        except Infeasible as error:
            raise FitError(f"{COLLAPSE} {REMEDY}") from error
        check_scale(divergence.problem, last.state, REMEDY)
        if last.path[-1] < first.path[-1] - _SAME_HEIGHT:
            return first
        return last._replace(path=first.path + last.path, record=first.record.then(last.record))

    def are_distinct(self, other: State, one: State) -> bool:
        """Masking inflates a scale."""
        least = _SMALL_SHARE * (one.covariance + other.covariance).trace() + _TINY_SHARE * one.parameters[0] ** 2
        floor = least * np.eye(len(one.covariance))
        ratios = np.linalg.eigvals(np.linalg.solve(one.covariance + floor, other.covariance + floor)).real
        sigmas_differ = abs(np.log(other.parameters[0] / one.parameters[0])) > _DISTINCT_SIGMAS
        return bool(sigmas_differ or (np.abs(np.log(ratios)) > _DISTINCT_VARIANCES).any())

    def loglik(self, problem: Problem, state: State) -> float:
        return normal_loglik(problem, state)

    def costs(self, problem: Problem, state: State, power: float) -> tuple[float, float]:
        one = 1 + power
        two = 1 + 2 * power
        of_log_sigma = one**3 / 2 / np.sqrt(two) * (3 / two**2 - 2 / (one * two) + 1 / one**2)
        return 1 / one, of_log_sigma

    def pilot(self, plain: MixedSolution) -> tuple[State, Floats]:
        state = _without_gross_outliers(plain).state
        return state, plain.problem.rows.precision / state.parameters[0] ** 2

    def error_score(self, problem: Problem, state: State, power: float, unit: float) -> float:
        return h_score(errors_of(problem, state)[:, None] / unit, state.parameters[None] ** 2 / unit**2, power)

    def error_power(self, own: float, largest: float) -> float:
        return largest


def _without_gross_outliers(plain: MixedSolution) -> MixedSolution:
    """One missing-value code would set the H-scores' units otherwise, and no score could see the other outliers."""
    problem = plain.problem
    try:
        state = robust_state(problem)
        is_kept = np.abs(errors_of(problem, state)) < _GROSS * state.parameters[0]
        for factor, lengths in zip(problem.groups, problem.lengths(state), strict=False):
            is_kept &= (lengths < _GROSS**2)[factor.codes]
        return plain if is_kept.all() else plain.estimator.solve(problem.with_counts(1.0 * is_kept))
    except (FitError, np.linalg.LinAlgError):
        return plain


def _minorize(divergence: Divergence, state: State) -> tuple[float, State]:
    """The objective at the state, and a state where it is no lower.

    The paper's update of sigma can have a negative denominator. Minorising the log-determinants as EM
    does gives the same fixed point and the same update of R, and keeps the ascent exact.
    """
    problem = divergence.problem
    structure = divergence.problem.structure
    terms = divergence.terms(state)
    (volume, _, system) = divergence.volume(state)
    level_weights = terms.curvature.level_weights
    assert level_weights is not None
    moved = weighted_fit(problem, state, terms.safe_weights, terms.slopes, level_weights, joint=True)
    explained = system.logdet_gradient(joint=False) @ state.covariance
    squares = terms.safe_weights @ (problem.rows.response - moved.predictor) ** 2 + explained.trace()
    sigma = state.parameters * np.sqrt((1 + divergence.power) * squares / divergence.counts.sum())
    products = structure.outer(structure.spread(level_weights) * moved.effects, moved.effects)
    change = products - state.covariance @ explained
    covariance = np.zeros_like(products)
    for block in problem.blocks:
        n_terms = structure.factors[block.factor].n_levels * block.repeats
        expected = block.read(state.covariance) + block.slope(change) / n_terms
        covariance[block.span, block.span] = block.expand((1 + divergence.level_powers[block.factor]) * expected)
    return terms.value + volume, moved._replace(covariance=covariance, parameters=sigma)


def _climb_by_minorization(divergence: Divergence, start: State, tolerance: float, cycles: int) -> Climb:
    problem = divergence.problem
    size = divergence.problem.structure.size
    (sigma,) = start.parameters
    unit = sigma / np.sqrt(problem.rows.precision.mean())
    lower = np.tril_indices(size)
    cuts = np.cumsum([problem.n_fixed, problem.structure.n_effects, len(lower[0])])

    def pack(state: State) -> Floats:
        relative = state.covariance / unit**2
        root = np.linalg.cholesky(relative + _RIDGE * np.diag(1 + relative.diagonal()))
        shifts = (state.fixed - start.fixed) / unit, state.effects / unit
        return np.concatenate([*shifts, root[lower], np.log(state.parameters / sigma)])

    def unpack(point: Floats) -> State:
        fixed, effects, entries, log_sigma = np.split(point, cuts)
        root = np.zeros((size, size))
        root[lower] = entries * unit
        fixed = start.fixed + unit * fixed
        effects = unit * effects
        inverse = np.linalg.inv(root)
        dual = problem.structure.multiply(inverse.T @ inverse, effects)
        return State(fixed, effects, dual, root @ root.T, sigma * np.exp(log_sigma), problem.predictor(fixed, effects))

    def step(point: Floats) -> tuple[float, Floats]:
        state = unpack(point)
        if point[-1] < -_SUSPECT_FALL:
            check_scale(problem, state, REMEDY)
        value, moved = _minorize(divergence, state)
        return value, pack(moved)

    # Rounding error in a response far from zero limits what can be asked for.
    noise = _ROUNDING * np.abs(start.predictor).max() / unit
    found = ascend(step, pack(start), max(tolerance, noise), cycles)
    state = unpack(found.point)
    check_scale(problem, state, REMEDY)
    return Climb(state, found.path, found.record, [block.size for block in problem.blocks])
