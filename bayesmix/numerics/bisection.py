"""Bisection of many brackets at once."""

from collections.abc import Callable

import numpy as np

from bayesmix.support.arrays import Booleans, Floats


def bisect(is_too_low: Callable[[Floats], Booleans], lower: Floats, upper: Floats, n_halvings: int) -> Floats:
    """The upper end of each bracket, once it has been halved so many times."""
    for _ in range(n_halvings):
        middle = (lower + upper) / 2
        is_low = is_too_low(middle)
        lower = np.where(is_low, middle, lower)
        upper = np.where(is_low, upper, middle)
    return upper
