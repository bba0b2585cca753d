"""Climb to a local maximum of the gamma-divergence.

Normal errors have a minorise-maximise algorithm (Sugasawa, Hui and Welsh, section 3.1). It only creeps towards a
variance of zero, which a gamma of zero allows, so the boundary search finishes that climb, and makes all others.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.numerics.acceleration import ascend
from bayesmix.numerics.minimizer import TOLERANCE, Infeasible, Record
from bayesmix.structured.robust.gamma_objective import Divergence, GammaProfile
from bayesmix.structured.search.boundary import position_at, search
from bayesmix.structured.search.reweighting import COLLAPSE, check_scale, weighted_fit
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

REMEDY = "A smaller gamma, or larger clusters, avoids this."


class Climb(NamedTuple):
    """``path`` has the objective at each step."""

    state: State
    path: list[float]
    record: Record
    ranks: list[int]


def climb(divergence: Divergence, start: State, tolerance: float) -> Climb:
    problem = divergence.problem
    if not problem.family.is_location:
        return _by_search(divergence, start, tolerance)
    first = _by_minorization(divergence, start, tolerance, 300 if all(divergence.level_powers) else 15)
    if first.record.converged:
        return first
    last = _by_search(divergence, first.state, tolerance)
    check_scale(problem, last.state, REMEDY)
    if last.path[-1] < first.path[-1] - 1e-9:
        return first
    return last._replace(path=first.path + last.path, record=first.record.then(last.record))


def _by_search(divergence: Divergence, start: State, tolerance: float) -> Climb:
    problem, objective = divergence.problem, GammaProfile(divergence, start)
    _, others, units, _ = objective.start()
    resolutions = problem.resolutions(problem.derivatives(start, "ee")[0])
    warm = position_at(problem.blocks, start.covariance, others, resolutions, units)
    try:
        position, found, record = search(objective, warm, tolerance=max(tolerance**2, TOLERANCE))
    except Infeasible as error:
        raise FitError(f"{COLLAPSE if problem.family.is_location else error} {REMEDY}") from error
    return Climb(found.state(), [-float(found.value)], record, position.coordinates.ranks)


def _minorize(divergence: Divergence, state: State) -> tuple[float, State]:
    """The objective at the state, and a state where it is no lower.

    The paper's update of sigma can have a negative denominator. Minorising the log-determinants as EM
    does gives the same fixed point and the same update of R, and keeps the ascent exact.
    """
    problem, structure, terms = divergence.problem, divergence.problem.structure, divergence.terms(state)
    (volume, _, system), level_weights = divergence.volume(state), terms.curvature.level_weights
    assert level_weights is not None
    moved = weighted_fit(problem, state, terms.safe_weights, terms.slopes, level_weights, joint=True)
    explained = system.logdet_gradient(joint=False) @ state.covariance
    squares = terms.safe_weights @ (problem.rows.response - moved.predictor) ** 2 + explained.trace()
    sigma = state.parameters * np.sqrt((1 + divergence.power) * squares / divergence.counts.sum())
    products = structure.outer(structure.spread(level_weights) * moved.effects, moved.effects)
    change, covariance = products - state.covariance @ explained, np.zeros_like(products)
    for block in problem.blocks:
        n_terms = structure.factors[block.factor].n_levels * block.repeats
        expected = block.read(state.covariance) + block.slope(change) / n_terms
        covariance[block.span, block.span] = block.expand((1 + divergence.level_powers[block.factor]) * expected)
    return terms.value + volume, moved._replace(covariance=covariance, parameters=sigma)


def _by_minorization(divergence: Divergence, start: State, tolerance: float, cycles: int) -> Climb:
    problem, size, (sigma,) = divergence.problem, divergence.problem.structure.size, start.parameters
    unit, lower = sigma / np.sqrt(problem.rows.precision.mean()), np.tril_indices(size)
    cuts = np.cumsum([problem.n_fixed, problem.structure.n_effects, len(lower[0])])

    def pack(state: State) -> Floats:
        relative = state.covariance / unit**2
        root = np.linalg.cholesky(relative + 1e-14 * np.diag(1 + relative.diagonal()))
        shifts = (state.fixed - start.fixed) / unit, state.effects / unit
        return np.concatenate([*shifts, root[lower], np.log(state.parameters / sigma)])

    def unpack(point: Floats) -> State:
        fixed, effects, entries, log_sigma = np.split(point, cuts)
        root = np.zeros((size, size))
        root[lower] = entries * unit
        fixed, effects, inverse = start.fixed + unit * fixed, unit * effects, np.linalg.inv(root)
        dual = problem.structure.multiply(inverse.T @ inverse, effects)
        return State(fixed, effects, dual, root @ root.T, sigma * np.exp(log_sigma), problem.predictor(fixed, effects))

    def step(point: Floats) -> tuple[float, Floats]:
        state = unpack(point)
        if point[-1] < -1:
            check_scale(problem, state, REMEDY)
        value, moved = _minorize(divergence, state)
        return value, pack(moved)

    # Rounding error in a response far from zero limits what can be asked for.
    noise = 1e-15 * np.abs(start.predictor).max() / unit
    found = ascend(step, pack(start), max(tolerance, 10 * noise), cycles)
    state = unpack(found.point)
    check_scale(problem, state, REMEDY)
    return Climb(state, found.path, found.record, [block.size for block in problem.blocks])
