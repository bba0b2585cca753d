"""Laplace's method where rows can be convex, as a zero among zero-inflated counts is.

A few such rows can cancel their effects' own curvature. The approximation is infinite on that flat top, and so attracts
the search. Without their negative curvatures, the determinant stays finite.
"""

import numpy as np

from bayesmix.support.arrays import Floats

FLAT_TOP = "The effects' density has a flat top."
_FAILED = "Some groups' effects have several modes, where Laplace's approximation failed."
BY_QUADRATURE = f"{_FAILED} Quadrature took its place."
ROUGHLY = f"{_FAILED} A rougher one took its place, so the mAIC may be too high by a few units. Compare by LOO."
MOST_WIDENING = 10.0  # of a predictor's variance by the data, at which the log-likelihood is too high by over 1
TRIAL_EFFECTS = (-2, -1, 0, 1, 2)  # at which to look for a row that is convex
CONVEX = 1e-6  # a curvature that is more than rounding error
_ROUNDED = 0.01  # a curvature, within which the corner at zero is rounded off


def without_convexity(weights: Floats) -> tuple[Floats, Floats]:
    """The positive part of each row's curvature, and that part's slope."""
    slopes = np.clip((weights + _ROUNDED) / (2 * _ROUNDED), 0, 1)
    return np.where(weights < _ROUNDED, _ROUNDED * slopes**2, weights), slopes
