"""The minorise-maximise algorithm of Sugasawa, Hui and Welsh (section 3.1): the fast path for normal errors."""

from typing import NamedTuple

import numpy as np

from bayesmix.divergence.estimator import REMEDY
from bayesmix.numerics.acceleration import ascend
from bayesmix.numerics.minimizer import Record
from bayesmix.structured.robust.gamma_objective import Divergence
from bayesmix.structured.search.reweighting import check_scale, weighted_fit
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

_CYCLES = 300
_CYCLES_IF_CREEPING = 15  # where a variance may be on its way to zero, which the search reaches sooner
_RIDGE = 1e-14  # relative, so that a singular G still has a Cholesky factor
_ROUNDING = 1e-14  # relative, in a predictor: some tens of its last digit
_SUSPECT_FALL = 1.0  # in log sigma; the check for a collapse needs a median, so it waits for this


class Climb(NamedTuple):
    """A local maximum of the divergence. ``path`` has the objective at each step."""

    state: State
    path: list[float]
    record: Record
    ranks: list[int]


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


def climb_by_minorization(divergence: Divergence, start: State, tolerance: float) -> Climb:
    cycles = _CYCLES if all(divergence.level_powers) else _CYCLES_IF_CREEPING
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
