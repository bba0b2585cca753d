"""Derivatives by differences."""

from collections.abc import Callable

import numpy as np

from bayesmix.arrays import Floats


def jacobians(function: Callable[[Floats], tuple[Floats, ...]], dimension: int, step: float) -> list[Floats]:
    """Central differences at zero of each of the function's results, a row an axis."""
    found: list[Floats] = []
    for axis, shift in enumerate(step * np.eye(dimension)):
        ups, downs = function(shift), function(-shift)
        found = found or [np.empty((dimension, len(up))) for up in ups]
        for jacobian, up, down in zip(found, ups, downs, strict=True):
            np.subtract(up, down, out=jacobian[axis])
            jacobian[axis] /= 2 * step
    return found
