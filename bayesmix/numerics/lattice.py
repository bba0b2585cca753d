"""A rank-one lattice (Sloan and Joe, 1994) for integrands that are roughly standard normal.

Shifted around the unit cube, a lattice can pass through any given point. If that point is a draw from the integrand,
then the lattice's weighted mean of any function is unbiased, however few its nodes.
"""

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats

# From the unit cube, a node goes to scale * sinh(_TAIL * logit) / _TAIL. These gave the least error for normal,
# skewed and t integrands. Many dimensions cannot afford nodes that are far apart.
_TAIL = 0.15
_SCALES = {1: 2.0, 2: 1.5, 3: 1.2}
_NARROW_SCALE = 0.7
_EDGE = 1e-15  # of the cube, where a logit would be infinite


class Lattice:
    """``size`` is a prime. Arrays are dimensions by integrals by nodes by draws."""

    def __init__(self, n_dimensions: int, size: int) -> None:
        self.size = size
        self._scale = _SCALES.get(n_dimensions, _NARROW_SCALE)
        self._steps = _korobov(n_dimensions, size)[:, None, :, None]

    def through(self, points: Floats) -> Floats:
        """The nodes, of which the first is the point."""
        nodes = self.shifted(special.expit(self._logits(points)))
        nodes[:, :, :1] = points
        return nodes

    def shifted(self, shifts: Floats) -> Floats:
        """The nodes, moved by this much around the unit cube."""
        uniform = shifts + self._steps
        uniform = np.clip(uniform - (uniform >= 1), _EDGE, 1 - _EDGE)
        return self._scale / _TAIL * np.sinh(_TAIL * np.log(uniform / (1 - uniform)))

    def log_density(self, nodes: Floats) -> Floats:
        """That with which nodes fall, in each dimension."""
        sizes = np.abs(self._logits(nodes))
        return -sizes - np.log((1 + np.exp(-sizes)) ** 2 * np.sqrt(self._scale**2 + (_TAIL * nodes) ** 2))

    def _logits(self, nodes: Floats) -> Floats:
        return np.arcsinh(_TAIL / self._scale * nodes) / _TAIL


def _korobov(n_dimensions: int, size: int) -> Floats:
    """Among the lattices whose generator is the powers of one number, that with the least worst-case error."""
    generators = np.array([[pow(base, power, size) for power in range(n_dimensions)] for base in range(1, size)])
    nodes = generators[:, :, None] * np.arange(size) % size / size
    bernoulli = nodes**2 - nodes + 1 / 6
    return nodes[np.argmin(np.prod(1 + 12 / n_dimensions * bernoulli, axis=1).sum(axis=1))]
