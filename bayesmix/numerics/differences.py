"""Derivatives by differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmix.support import progress
from bayesmix.support.arrays import Booleans, Floats

_FLAT = 1e-6  # a curvature, in units of a long step


def jacobians(
    function: Callable[[Floats], tuple[Floats, ...]], dimension: int, step: float, *, is_central: bool = True
) -> list[Floats]:
    """Differences at zero of each of the function's results, a row an axis."""
    found: list[Floats] = []
    centre = None if is_central else function(np.zeros(dimension))
    for axis, shift in enumerate(step * np.eye(dimension)):
        progress.step()
        ups, downs = function(shift), centre or function(-shift)
        found = found or [np.empty((dimension, len(up))) for up in ups]
        for jacobian, up, down in zip(found, ups, downs, strict=True):
            np.subtract(up, down, out=jacobian[axis])
            jacobian[axis] /= (1 + is_central) * step
    return found


def inverse_root(hessian: Floats, slopes: Floats) -> Floats:
    """A matrix D with D'D = slopes' H^-1 slopes. A flat direction counts only for the columns that it really moves."""
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    turned = axes.T @ slopes
    turned[(curvatures < _FLAT)[:, None] & (np.abs(turned) < 1e-3 * np.linalg.norm(turned, axis=0))] = 0
    return turned / np.sqrt(curvatures.clip(1e-12))[:, None]


def involved(matrix: Floats, tolerance: float) -> Booleans:
    """Which columns take part in a combination that is all but zero."""
    _, sizes, combinations = np.linalg.svd(matrix, full_matrices=False)
    return np.linalg.norm(combinations[sizes < tolerance], axis=0) > 1e-3


def central_difference(function: Callable[[Any], Floats], step: Floats | float) -> Floats:
    """The slope at zero."""
    return (function(step) - function(-step)) / (2 * step)
