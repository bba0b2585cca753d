"""Look for other optima. A likelihood has two where the slopes between and within groups differ, for instance.

Each principal variance is moved over a wide grid, and a new descent starts wherever the slope leads away from the known
optimum. The grid is coarser where evaluations are costly.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.tail import WORTH_CHOLESKY
from bayesmix.numerics.minimizer import Infeasible, Trial, attempt, minimize
from bayesmix.structured.search.boundary import Optimum, Position, cold_start, position_at, search
from bayesmix.structured.search.covariance_coordinates import Spectrum
from bayesmix.structured.search.objective import Evaluation, Objective
from bayesmix.structured.state import Block
from bayesmix.support.arrays import Floats

_FINE = np.append(0, np.logspace(-1, 5, 13))  # in units of the resolution
_COARSE = np.append(0, np.logspace(-0.5, 3.5, 5))
_JOINT = np.array([0.01, 100, 1e4])  # in units of the estimate
_MOST_AXES = 8  # with more, all variances move along one ray
_MOST_ROWS = 20_000  # for the fine grid
_FEW_ROWS = 2000  # with more, whole descents from other starts cost too much
_FLAT = 25  # the variance of a parameter's log or log-odds
_FEW_LEVELS = 4  # for each parameter of a covariance matrix
_MOST_ROUNDS = 3
_HOPELESS = 500  # evaluations of a search that has not converged. Further ones from there would each take as many
_MOST_RESETS = 6  # parameters that get starts of their own
_MOST_TURNED = 10  # covariance parameters; a few random starts cannot cover more
_ALL_LARGE = 1e4  # variances, in units of the resolution

_BETTER = 1e-6  # a smaller gain in the objective is the search's own error
_SAME_VALUE = 1e-5
_SAME_PLACE = 0.2  # in units of the SDs, or of a long step
_FALLING = 1e-7  # a slope or a fall along a ray that is more than rounding error
_ROUGH_STEPS = 5  # for the other unknowns at each point of a ray, which is only a candidate for a start
_ROUGH_TOLERANCE = 0.3


class Ray(NamedTuple):
    """The covariances ``origin + step * direction``. The known optimum is at the step ``here``."""

    origin: Floats
    direction: Floats
    steps: Floats
    here: float


def optima(objective: Objective, first: Optimum) -> list[Optimum]:
    """All that are found, the best first."""
    found = [first]
    for attempt_number in range(_MOST_ROUNDS):
        best = found[0]
        if not best.record.converged and best.record.evaluations > _HOPELESS:
            break
        starts = [start for line in _lines(objective, best) for start in _beyond_ridges(objective, best, line)]
        restarts = () if attempt_number else itertools.chain(_turned(objective, best), _reset(objective, best))
        for start in itertools.chain(starts, restarts):
            with suppress(Infeasible, np.linalg.LinAlgError):
                _add(found, search(objective, start))
        if found[0] is best:
            break
    return found


def _add(found: list[Optimum], new: Optimum) -> None:
    is_best = new.evaluation.value < found[0].evaluation.value - _BETTER
    is_known = any(
        abs(new.evaluation.value - old.evaluation.value) < _SAME_VALUE or _are_near(new, old) for old in found
    )
    if is_best:
        found[:] = [new, *(old for old in found if old.record.converged and not _are_near(new, old))]
    elif new.record.converged and not is_known:
        found.append(new)


def _are_near(one: Optimum, other: Optimum) -> bool:
    (first, here) = one.position.unknowns
    (second, there) = other.position.unknowns
    scales = np.sqrt(first.diagonal() + second.diagonal() + np.min(one.position.resolutions, initial=np.inf) / 10)
    gaps = np.abs(first - second) / np.outer(scales, scales), np.abs(here - there) / one.position.coordinates.units
    return all(np.all(gap < _SAME_PLACE) for gap in gaps)


def _lines(objective: Objective, best: Optimum) -> Iterator[Ray]:
    problem = objective.problem
    (covariance, others) = best.position.unknowns
    blocks = list(zip(problem.blocks, best.position.resolutions, strict=True))
    has_others = len(others) > 0

    def embedded(block: Block, matrix: Floats) -> Floats:
        whole = np.zeros_like(covariance)
        whole[block.span, block.span] = block.expand(matrix)
        return whole

    is_costly = problem.structure.n_tail >= WORTH_CHOLESKY or (has_others and problem.n_rows > _MOST_ROWS)
    if blocks and (is_costly or sum(block.size for block in problem.blocks) > _MOST_AXES):
        floor = np.diag(np.repeat(best.position.resolutions / 10, [b.size * b.repeats for b in problem.blocks]))
        yield Ray(0 * covariance, covariance + floor, _JOINT, 1.0)
        return
    steps = _COARSE if has_others or problem.n_rows > _MOST_ROWS else _FINE
    for block, resolution in blocks:
        axes, variances = Spectrum.of(block.read(covariance), block.size)
        for axis, variance in zip(axes.T, variances, strict=True):
            direction = embedded(block, resolution * np.outer(axis, axis))
            here = variance / resolution
            yield Ray(covariance - here * direction, direction, steps, here)


def _beyond_ridges(objective: Objective, best: Optimum, line: Ray) -> Iterator[Position]:
    """On each side of the optimum, the lowest point that is not on a slope down to it."""
    for sign in (-1, 1):
        others = best.position.unknowns[1]
        last = best.evaluation.value
        lowest = np.inf
        start = None
        for step in line.steps[sign * (line.steps - line.here) > line.here / 3 + 1e-9][::sign]:
            covariance = line.origin + step * line.direction
            if (profiled := _profiled(objective, best.position, covariance, others)) is None:
                break
            found, others = profiled
            slope = sign * np.vdot(found.covariance_gradient, line.direction)
            is_beyond = slope < -_FALLING or found.value < last - _FALLING
            if is_beyond and found.value < lowest:
                lowest = found.value
                start = (covariance, others)
            last = found.value
        if start:
            yield _position(objective, best.position, *start)


def _profiled(
    objective: Objective, known: Position, covariance: Floats, others: Floats
) -> tuple[Evaluation, Floats] | None:
    """The objective, with its other unknowns roughly at their best."""
    units = known.coordinates.units

    def function(shift: Floats) -> Trial:
        found = objective(covariance, others + units * shift)
        return Trial(found.value, found.gradient * units, found)

    if not len(others):
        trial = attempt(function, others)
        return trial and (trial.details, others)
    try:
        inverse = None if known.inverse_hessian is None else known.inverse_hessian[-len(others) :, -len(others) :]
        minimum = minimize(function, np.zeros(len(others)), inverse, _ROUGH_STEPS, _ROUGH_TOLERANCE)
    except (Infeasible, np.linalg.LinAlgError):
        return None
    return minimum.trial.details, others + units * minimum.point


def _position(objective: Objective, known: Position, covariance: Floats, others: Floats) -> Position:
    return position_at(objective.problem.blocks, covariance, others, known.resolutions, known.coordinates.units)


def _turned(objective: Objective, best: Optimum) -> Iterator[Position]:
    """With few levels or rows, optima can differ in the direction of the effects, or in which factor varies."""
    problem = objective.problem
    (covariance, others) = best.position.unknowns
    rng = np.random.default_rng(0)
    counts = [
        (problem.structure.factors[b.factor].n_levels, b.n_free(b.size)) for b in problem.blocks if not b.is_smooth
    ]
    is_doubtful = best.position.coordinates.ranks != [block.size for block in problem.blocks]
    is_doubtful |= any(n_levels < _FEW_LEVELS * n_parameters for n_levels, n_parameters in counts)
    is_doubtful |= problem.n_rows < 2 * problem.structure.n_effects
    is_costly = problem.n_rows > _FEW_ROWS or (problem.lead.has_rival_modes and problem.n_rows > _FEW_ROWS / 4)
    if not 1 < sum(n for _, n in counts) <= _MOST_TURNED or is_costly:
        return
    if len(counts) > 1 and not len(others):  # nearly collinear terms can offset each other, with all variances large
        yield _position(
            objective, best.position, np.eye(len(covariance)) * _ALL_LARGE * best.position.resolutions.max(), others
        )
    if not is_doubtful:
        return
    mirrored = 2 * np.diag(covariance.diagonal()) - covariance  # each correlation with its sign changed
    if len(others) and not np.array_equal(mirrored, covariance):
        yield _position(objective, best.position, mirrored, others)
    for _ in range(2 if len(others) else 6):
        turned = covariance.copy()
        for block, resolution in zip(problem.blocks, best.position.resolutions, strict=True):
            root = rng.normal(size=(block.size, block.size)) * 10 ** rng.uniform(-1, 1.5, block.size)
            turned[block.span, block.span] = block.expand(resolution * root @ root.T)
        yield _position(objective, best.position, turned, others)


def _reset(objective: Objective, best: Optimum) -> Iterator[Position]:
    """Other starts for the components' parameters, if one ended on a plateau or they can trade places."""
    problem = objective.problem
    inverse = best.position.inverse_hessian
    ranges = list(problem.parameters.values())[int(objective.profiles_scale) :]
    if not ranges:
        return
    is_flat = inverse is None or not best.record.converged or inverse.diagonal()[-len(ranges) :].max() > _FLAT
    is_few = len(ranges) <= _MOST_RESETS
    may_trade = len(ranges) > 1 and any(part.parameters_trade_places for part in problem.components)
    if is_flat or (may_trade and is_few and problem.n_rows <= _FEW_ROWS and not problem.lead.has_rival_modes):
        spread = np.std(problem.rows.response - problem.kernel.mean(best.evaluation.state().predictor)) or 1.0
        centre = np.array([np.log(spread) - 1 if limits.has_units else 0.0 for limits in ranges])
        shifts = np.eye(len(ranges)) if is_few else np.full((1, len(ranges)), 0.3)
        for shift in np.vstack([shifts, -shifts]):
            yield cold_start(objective, 1.0, np.append(objective.start().others[: -len(ranges)], centre + 1.5 * shift))
