"""Laplace's approximation for every block in a batch of draws, roughly: only the particles' noise depends on it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayesmix.core.integrands import Blocking, Blocks
from bayesmix.numerics.linalg.sparse import indicators
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.newton import ROUGH, Step, climb
from bayesmix.numerics.small_normals import SmallNormals, roots_of
from bayesmix.support.arrays import Floats

_STEP = 0.01  # of a position's spread, for the curvature
_FLATTEST = 1e-3  # the least pivot of a prior, over that of the spread
_LEAST_SHARE = 0.7  # of the prior's pivot that any other has. Between two modes it would have none
_IMPOSSIBLE = -1e12  # a log-density, which unlike minus infinity a step can be seen not to lower


class _Point(NamedTuple):
    positions: Floats
    value: Floats


class Modes:
    """It never reads the drawn effects, or a lattice through them would not be unbiased."""

    def __init__(self, blocking: Blocking, blocks: Blocks) -> None:
        self._blocks = blocks
        self._by_block = indicators(blocking.of_rows, blocking.is_real.shape[1])
        spread = blocking.spread[:, :, None, None]
        self._steps = _STEP * spread
        self.typical = np.repeat(blocking.typical[:, :, None, None], blocks.n_draws, axis=3)
        prior = self._expansion(self.typical, np.zeros(len(blocking.of_rows)), _FLATTEST / spread)[0]
        self._least = _LEAST_SHARE * prior.pivots

    def log_densities(self, positions: Floats, rows: Floats, counts: Floats) -> Floats:
        """Each block's, from its rows' terms at these positions."""
        is_counted = counts > 0
        totals = (self._by_block * counts).tocsr()[:, is_counted] @ rows[is_counted].reshape(-1, rows[0].size)
        return np.fmax(self._blocks.prior(positions) + totals.reshape(-1, *rows.shape[1:]), _IMPOSSIBLE)

    def fitted(self, start: Floats, counts: Floats) -> SmallNormals:
        """With each row counted so many times."""
        latest: list[SmallNormals] = []

        def point_at(positions: Floats) -> _Point:
            return _Point(positions, self.log_densities(positions, self._blocks.rows(positions), counts))

        def step_from(here: _Point) -> Step[_Point]:
            normals, slopes = self._expansion(here.positions, counts, self._least)
            standardized = normals.standardized_slopes(slopes)
            step = normals.positions(standardized) - here.positions
            decrements = np.sum(standardized**2, axis=0)
            latest[:] = [normals._replace(means=here.positions + step * (decrements < ROUGH.converged))]
            return Step(decrements, lambda length: point_at(here.positions + length * step))

        with suppress(Infeasible):
            climb(point_at(start), step_from, ROUGH)
        return latest[0]

    def _expansion(self, positions: Floats, counts: Floats, least: Floats) -> tuple[SmallNormals, Floats]:
        """The curvature here, and the slopes."""
        width = len(positions)
        slopes = self._blocks.slopes(positions + self._steps * np.eye(width, width + 1, 1)[:, None, :, None], counts)
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        changes = np.moveaxis(slopes[:, :, :1] - slopes[:, :, 1:], 2, 0)[:, :, :, None]
        return SmallNormals(positions, roots_of(changes / self._steps[:, None], least)), slopes[:, :, :1]
