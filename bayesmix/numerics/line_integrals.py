"""Many one-dimensional integrals at once, of functions that are given by their logs."""

from collections.abc import Callable

import numpy as np

from bayesmix.support.arrays import Floats

NARROW = 6  # nodes on each side, which reach 10 SDs
WIDE = 10  # these reach 74
_LEAST_LOG = -700  # an exponential that does not underflow
_MOST_PASSES = 6  # of moving the nodes
# Nodes suit an integrand whose mean is within one unit of their centre, and whose SD is in this range.
_LEAST_SD = 0.7
_MOST_SD = 2
_MOST_NARROWING = 6  # in one pass, since a peak that falls on a single node seems to have no width


def integral(log_function: Callable[[float], Floats], n_nodes: int) -> tuple[Floats, Floats, Floats]:
    """The log of an integral over sqrt(2 pi), with the integrand's mean and SD, on nodes that thin out from zero."""
    even = np.arange(-n_nodes, n_nodes + 1) / 2
    nodes = np.sinh(even)
    log_weights = np.log(np.cosh(even) / 2 / np.sqrt(2 * np.pi))
    values = np.array([log_function(node) + weight for node, weight in zip(nodes, log_weights, strict=True)])
    top = np.fmax.reduce(values)
    masses = np.exp(np.fmax(values - top, _LEAST_LOG))
    total, first, second = np.tensordot(nodes ** np.arange(3)[:, None], masses, 1)
    return top + np.log(total), first / total, np.sqrt(np.maximum(second / total - (first / total) ** 2, 0))


def adaptive_integral(log_function: Callable[[Floats], Floats], centre: Floats, scale: Floats) -> Floats:
    """`integral`, on nodes that are moved from a first guess until they suit the integrand."""
    for _ in range(_MOST_PASSES):
        total, mean, sd = integral(lambda t, c=centre, s=scale: log_function(c + s * t) + np.log(s), WIDE)  # type: ignore[misc]
        if not np.any((np.abs(mean) > 1) | (sd > _MOST_SD) | (sd < _LEAST_SD)):
            break
        centre = centre + scale * mean
        scale = scale * np.maximum(sd, np.hypot(1, mean) / _MOST_NARROWING)
    return total
