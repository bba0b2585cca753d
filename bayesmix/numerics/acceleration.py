"""Speed up an algorithm that never descends, by Varadhan and Roland's (2008) squared extrapolation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.minimizer import Record
from bayesmix.support.arrays import Floats

_GROWTH = 4.0  # the limit on a leap's length grows by this factor when a leap reaches it, and shrinks when one fails
_LEAST_LIMIT = 2  # a length of 1 is just two plain steps
_ROUNDING = 1e-14  # the objective's relative error
_TINY = 1e-300  # keeps a divisor from zero


class Ascent(NamedTuple):
    """The fixed point, and the objective at every point that was accepted on the way."""

    point: Floats
    path: list[float]
    record: Record


def ascend(
    step: Callable[[Floats], tuple[float, Floats]], point: Floats, tolerance: float, cycles: int = 1000
) -> Ascent:
    """``step`` returns the objective at a point and the next point, in coordinates of unit scale.

    ``tolerance`` is on one plain step's relative change in each coordinate.
    """
    longest = _GROWTH
    evaluations = 1
    value, once = step(point)
    path = [value]
    for cycle in range(cycles):
        change = once - point
        if np.all(np.abs(change) <= tolerance * (1 + np.abs(point))):
            return Ascent(point, path, Record(True, cycle, evaluations, float(change @ change)))
        plain_value, twice = step(once)
        bend = twice - once - change
        length = np.clip(np.sqrt(change @ change / max(bend @ bend, _TINY)), 1, longest)
        leap = point + 2 * length * change + length**2 * bend
        try:
            with np.errstate(all="ignore"):
                leap = step(leap)[1]  # one plain step damps what the extrapolation stirred up
                value, following = step(leap)
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError):
            value = -np.inf
        evaluations += 3
        if value >= plain_value - _ROUNDING * abs(plain_value):
            point = leap
            once = following
            longest *= _GROWTH if length == longest else 1
        else:
            point = once
            once = twice
            value = plain_value
            longest = max(longest / _GROWTH, _LEAST_LIMIT)
        path.append(value)
    gain = path[-1] - path[-2]
    return Ascent(point, path, Record(False, cycles, evaluations, gain))
