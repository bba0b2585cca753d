"""A scale that outliers do not inflate."""

import numpy as np

from bayesmix.support.arrays import Floats

_NORMAL_QUARTILE = 0.6744897501960817


def robust_scale(values: Floats) -> float:
    """The median absolute value, scaled to be the SD of a centred normal."""
    return float(np.median(np.abs(values))) / _NORMAL_QUARTILE
