"""Speed up an algorithm that never descends, by Varadhan and Roland's (2008) squared extrapolation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.minimizer import Record
from bayesmix.support.arrays import Floats

_TOLERANCE = 1e-10


class Ascent(NamedTuple):
    """The fixed point, and the objective at every point that was accepted on the way."""

    point: Floats
    path: list[float]
    record: Record


def ascend(
    step: Callable[[Floats], tuple[float, Floats]], point: Floats, tolerance: float = _TOLERANCE, cycles: int = 1000
) -> Ascent:
    """``step`` returns the objective at a point and the next point, in coordinates of unit scale."""
    longest, evaluations, (value, once) = 4.0, 1, step(point)
    path = [value]
    for cycle in range(cycles):
        change = once - point
        if np.all(np.abs(change) <= tolerance * (1 + np.abs(point))):
            return Ascent(point, path, Record(True, cycle, evaluations, float(change @ change)))
        plain_value, twice = step(once)
        bend = twice - once - change
        length = np.clip(np.sqrt(change @ change / max(bend @ bend, 1e-300)), 1, longest)
        leap = point + 2 * length * change + length**2 * bend
        try:
            with np.errstate(all="ignore"):
                leap = step(leap)[1]  # one plain step damps what the extrapolation stirred up
                value, following = step(leap)
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError):
            value = -np.inf
        evaluations += 3
        if value >= plain_value - 1e-14 * abs(plain_value):
            point, once, longest = leap, following, longest * (4 if length == longest else 1)
        else:
            point, once, value, longest = once, twice, plain_value, max(longest / 4, 2)
        path.append(value)
    gain = path[-1] - path[-2]
    return Ascent(point, path, Record(False, cycles, evaluations, gain))
