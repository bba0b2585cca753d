"""Minimise over unbounded values whose optimum may be infinite, as a log SD's is when the SD is zero.

A search slows down as it nears such an edge, and can stall on the plateau before one. So wherever the objective is
flat, a coordinate is scanned over a wide range, and then moved, or held at its edge.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from bayesmix.numerics.minimizer import Infeasible, Minimum, Record, Trial, attempt, minimize
from bayesmix.support.arrays import Booleans, Floats

# Tolerances on the minimiser's decrement.
_ROUGH = 0.1  # enough to tell whether a ridge has been crossed
_LOOSE = 1e-4  # while it is still open which coordinates are at an edge
_TIGHT = 1e-13  # once that is settled

# Changes in the objective.
_NOISE = 1e-7  # less may be rounding error
_SAME_HEIGHT = 10 * _NOISE  # between an infinite edge and the plateau before it
_GAIN_TO_RELEASE = 100 * _NOISE  # frees a coordinate from its edge
_GAIN_TO_MOVE = 10 * _LOOSE  # more than a loose search leaves to gain

_OFFSETS = np.array([1.0, 2, 4, 8, 16])  # long steps to each side, at which a coordinate is scanned
_SHIFTS = np.array([0.8, 1.6, 2.4, 3.5, 5])  # of all the log scales at once, in search of another basin
_NUDGE = 1e-6  # of a long step: so short that the objective changes only by its rounding error
_SIGNAL = 30  # a real change is this many times that error
_ROUNDS = 12  # of descending and scanning, lest a coordinate be held and released for ever
_MOST_ITERATIONS = 500  # of one descent, which is slow on a plateau
_HUGE = 1e300  # stands in for infinity, whose differences are NaN


class Landscape(Protocol):
    def trial(self, point: Floats) -> Trial: ...

    def value(self, point: Floats) -> float:
        """Infinite where there is none."""

    def units(self, point: Floats) -> Floats:
        """The size of a long step in each coordinate, or zero for one that has no part in the search."""


class Place(NamedTuple):
    """``held`` has, for each coordinate at an edge, the finite value that it came from."""

    point: Floats
    units: Floats
    held: Mapping[int, float]
    inverse_hessian: Floats | None = None  # of the moving coordinates, in their units

    @property
    def is_moving(self) -> Booleans:
        return (self.units > 0) & ~np.isin(np.arange(len(self.point)), list(self.held))

    @property
    def variances(self) -> Floats:
        """Rough ones, in each coordinate's units."""
        variances = np.zeros(len(self.point))
        variances[self.is_moving] = np.inf if self.inverse_hessian is None else self.inverse_hessian.diagonal()
        return variances

    def long_step(self, axis: int) -> Floats:
        return self.units * (np.arange(len(self.point)) == axis)

    def shifted(self, shift: Floats, where: Booleans) -> Floats:
        point = self.point.copy()
        point[where] += shift * self.units[where]
        return point


def descend(landscape: Landscape, place: Place, tolerance: float = _TIGHT) -> tuple[Place, Minimum]:
    """Minimise over the coordinates that are not held."""
    moving = place.is_moving

    def function(shift: Floats) -> Trial:
        trial = landscape.trial(place.shifted(shift, moving))
        return trial._replace(gradient=trial.gradient[moving] * place.units[moving])

    minimum = minimize(function, np.zeros(np.count_nonzero(moving)), place.inverse_hessian, _MOST_ITERATIONS, tolerance)
    return place._replace(point=place.shifted(minimum.point, moving), inverse_hessian=minimum.inverse_hessian), minimum


def search(landscape: Landscape, place: Place, can_be_infinite: Booleans) -> tuple[Place, Minimum]:
    """`descend`, and settle which coordinates are at an edge."""
    record = Record(True, 0, 0, 0.0)
    tolerance = _LOOSE
    is_scanned = np.zeros(len(place.point), bool)
    for _ in range(_ROUNDS):
        start = place.point
        place, minimum = descend(landscape, place, tolerance)
        record = record.then(minimum.record)
        if tolerance == _TIGHT and (lost := _lost_in_noise(landscape, place, minimum.trial.value, start)):
            place = _scanned_from(landscape, place, start, lost, can_be_infinite)
            tolerance, is_scanned = _LOOSE, np.zeros_like(is_scanned)
            continue
        before = place
        units = landscape.units(place.point)
        is_flat = place.variances * place.units**2 > units**2
        if place.inverse_hessian is not None:
            ratios = (place.units / units.clip(1 / _HUGE))[place.is_moving]
            before = place = place._replace(
                units=units, inverse_hessian=place.inverse_hessian * np.outer(ratios, ratios)
            )
        # A plateau may show only in the tight search.
        for axis in [*(place.held if tolerance == _LOOSE else ()), *np.flatnonzero(is_flat & ~is_scanned).tolist()]:
            place = _scan(landscape, place, axis, can_be_infinite[axis])
        if place is before and tolerance == _TIGHT:
            return place, minimum._replace(record=record)
        tolerance, is_scanned = (_TIGHT, is_flat) if place is before else (_LOOSE, np.zeros_like(is_flat))
    place, minimum = descend(landscape, place)
    return place, minimum._replace(record=record.then(minimum.record))


def beyond_ridges(landscape: Landscape, place: Place, height: float, is_scale: Booleans) -> Iterator[Place]:
    """Starts in other basins. The scales move together, and the rest follow."""
    origin = np.array([place.held.get(axis, value) for axis, value in enumerate(place.point)])
    is_free = place.is_moving & ~is_scale
    inverse = place.inverse_hessian
    if inverse is not None:
        inverse = inverse[np.ix_(is_free[place.is_moving], is_free[place.is_moving])]
    for shifts in (-_SHIFTS, _SHIFTS) if is_scale.any() else ():
        here = Place(origin, place.units * is_free, {}, inverse)
        last = height
        for shift in shifts:
            try:
                here, minimum = descend(
                    landscape, here._replace(point=np.where(is_scale, origin + shift, here.point)), _ROUGH
                )
            except (Infeasible, np.linalg.LinAlgError):
                break
            if minimum.trial.value < last - _GAIN_TO_MOVE:
                jitter = _jitter(landscape, here.point, place.units * is_scale, minimum.trial.value)
                if last - minimum.trial.value > _SIGNAL * jitter:
                    yield Place(here.point, place.units, {})
                break
            last = minimum.trial.value


def _jitter(landscape: Landscape, point: Floats, long_step: Floats, height: float) -> float:
    """The rounding error of the objective, whose value at the point is ``height``."""
    return max(abs(landscape.value(point + nudge * long_step) - height) for nudge in (_NUDGE, -_NUDGE))


def _lost_in_noise(landscape: Landscape, place: Place, height: float, start: Floats) -> list[int]:
    """The coordinates that a descent took so far across a plateau that rounding error passes for an optimum."""
    moving = np.flatnonzero(place.is_moving).tolist()
    far = [axis for axis in moving if abs(place.point[axis] - start[axis]) > place.units[axis]]
    return [axis for axis in far if _jitter(landscape, place.point, place.long_step(axis), height) > _NOISE]


def _scanned_from(
    landscape: Landscape, place: Place, start: Floats, axes: list[int], can_be_infinite: Booleans
) -> Place:
    """Take these coordinates back to their start, and cross the plateau by a scan, which stops short of the noise."""
    point = place.point.copy()
    point[axes] = start[axes]
    place = Place(point, place.units, place.held)
    for axis in axes:
        place = _scan(landscape, place, axis, can_be_infinite[axis])
    return place


def _scan(landscape: Landscape, place: Place, axis: int, can_be_infinite: bool) -> Place:
    """The same place, unless the coordinate should move, be held or be released."""
    here = landscape.value(place.point)
    origin = place.held.get(axis, place.point[axis])

    def at(value: float) -> Floats:
        return np.where(np.arange(len(place.point)) == axis, value, place.point)

    def walk(values: Floats) -> Floats:
        heights = np.full(len(values), np.inf)
        for step, value in enumerate(values):
            heights[step] = landscape.value(at(value))
            if heights[step] > here + 1:
                break
            # Far out on a plateau, a centred effect's rounding error can pass for a slope. It is not smooth.
            last = heights[step - 1] if step else here
            if _NOISE < abs(change := heights[step] - last) < np.inf and (step or axis not in place.held):
                jitter = _jitter(landscape, at(value), place.long_step(axis), heights[step])
                if jitter > abs(change) / _SIGNAL:
                    heights[step:] = last
                    break
        return heights

    grid = origin + place.units[axis] * np.outer([-1, 1], _OFFSETS)
    heights = np.array([walk(side) for side in grid])
    if heights.min() < here - (_GAIN_TO_RELEASE if axis in place.held else _GAIN_TO_MOVE):
        held = {other: value for other, value in place.held.items() if other != axis}
        return Place(at(grid.flat[heights.argmin()]), place.units, held)
    is_open = (np.diff(heights[:, :3].clip(max=_HUGE), prepend=here) < _NOISE).all(axis=1)
    if axis in place.held or not is_open.any():
        return place
    side = int(np.where(is_open, heights[:, -1].clip(max=_HUGE), np.inf).argmin())
    edge = grid[side, np.argmax(heights[side] < heights[side, :4].min() + _NOISE)]  # any further loses precision
    if np.ptp(heights.clip(max=_HUGE)) < _NOISE:  # it has no effect, as a correlation has none when an SD is zero
        edge = origin
    elif can_be_infinite and _is_no_worse(landscape, at(np.inf * (2 * side - 1)), place, axis, heights[side, :4].min()):
        edge = np.inf * (2 * side - 1)
    return Place(at(edge), place.units, {**place.held, axis: origin})


def _is_no_worse(landscape: Landscape, point: Floats, place: Place, axis: int, height: float) -> bool:
    others = place.is_moving & (np.arange(len(point)) != axis)

    def function(point: Floats) -> Trial:
        trial = landscape.trial(point)
        return trial._replace(gradient=trial.gradient[others])

    trial = attempt(function, point)
    return trial is not None and abs(trial.value - height) < _SAME_HEIGHT
