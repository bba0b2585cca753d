"""Derivatives by differences."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesmix.support import progress
from bayesmix.support.arrays import Booleans, Floats

_FLAT = 1e-6  # a curvature, in units of a long step
_LEAST_CURVATURE = 1e-12  # stands in for any that is zero or negative, so that a variance is huge but finite
_NEGLIGIBLE = 1e-3  # a part of a unit vector that may be no more than the differences' error
_STENCILS = {  # central differences of each order, as a weight for each number of steps
    1: {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12},
    2: {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12},
    3: {-2: -0.5, -1: 1.0, 1: -1.0, 2: 0.5},
}


def central_difference(function: Callable[[Any], Floats], step: Floats | float) -> Floats:
    """The derivative at zero of a function of a shift. An array of steps suits a function that acts entry by entry."""
    return (function(step) - function(-step)) / (2 * step)


def mixed_difference(
    function: Callable[..., Floats], point: Sequence[Floats], orders: Sequence[int], steps: Sequence[Floats]
) -> Floats:
    """A derivative of up to third order in each argument, of a function that acts entry by entry."""
    stencils = [
        [(centre + count * step, weight / step**order) for count, weight in _STENCILS[order].items()]
        if order
        else [(centre, 1.0)]
        for centre, order, step in zip(point, orders, steps, strict=True)
    ]
    nodes = (zip(*choice, strict=True) for choice in itertools.product(*stencils))
    return np.asarray(sum(function(*arguments) * math.prod(weights) for arguments, weights in nodes))


def jacobians(
    function: Callable[[Floats], tuple[Floats, ...]], dimension: int, step: float, *, is_central: bool = True
) -> list[Floats]:
    """Differences at zero of each of the function's results, a row an axis."""
    found: list[Floats] = []
    centre = None if is_central else function(np.zeros(dimension))
    for axis, shift in enumerate(step * np.eye(dimension)):
        progress.step()
        ups = function(shift)
        downs = centre or function(-shift)
        found = found or [np.empty((dimension, len(up))) for up in ups]
        for jacobian, up, down in zip(found, ups, downs, strict=True):
            np.subtract(up, down, out=jacobian[axis])
            jacobian[axis] /= (1 + is_central) * step
    return found


def inverse_root(hessian: Floats, slopes: Floats) -> Floats:
    """A matrix D with D'D = slopes' H^-1 slopes. A flat direction counts only for the columns that it really moves."""
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    turned = axes.T @ slopes
    turned[(curvatures < _FLAT)[:, None] & (np.abs(turned) < _NEGLIGIBLE * np.linalg.norm(turned, axis=0))] = 0
    return turned / np.sqrt(curvatures.clip(_LEAST_CURVATURE))[:, None]


def involved(matrix: Floats, tolerance: float) -> Booleans:
    """Which columns take part in a combination that is all but zero."""
    _, sizes, combinations = np.linalg.svd(matrix, full_matrices=False)
    return np.linalg.norm(combinations[sizes < tolerance], axis=0) > _NEGLIGIBLE
