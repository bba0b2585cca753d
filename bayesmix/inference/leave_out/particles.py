"""The terms of any rows whose effects fall into independent blocks.

A set's density is a block's integral with all its rows, over that without the set. In each draw the first is taken on a
lattice of particles around the block's mode. The second reweights those particles, or, for a set that moves the effects
far, carries them over to its own mode. The lattice passes through the effects that were drawn. So the inverse density
is unbiased, and what noise it has is in the draws, where `mc_se` sees it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmix.core.integrands import NARROW, Blocking, Blocks
from bayesmix.inference.leave_out.modes import Modes
from bayesmix.inference.leave_out.sets import RowTerms, Sets
from bayesmix.numerics.lattice import Lattice
from bayesmix.numerics.linalg.sparse import ranks_within
from bayesmix.numerics.small_normals import SmallNormals
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.labels import spaced

_SIZES = (5, 7, 11, 13, 23, 31)  # of a lattice
_ENOUGH = {1: 13, 2: 13, 3: 23}  # by dimension, for an error near 0.02 in a log-density
_AFFORDABLE = 25_000  # rows times nodes, which takes some seconds for 4000 draws
_ENTRIES = 300_000  # of an array for a batch of draws. More would leave the processor's cache
_IMPOSSIBLE = 1e5  # in a log-density. Sums of such numbers keep the digits that matter, and infinities would not
_TRIAL_DRAWS = 20  # that show which sets move the effects far
# Kullback-Leibler divergences, beyond which a set has moved the effects far.
_FAR = 0.5  # a typical row with a leverage of 0.45 has this
_FAR_IF_WIDE = 0.15  # in many dimensions, particles reach hardly further than the draws do
_FAR_FORECAST = 2.5  # in one they reach much further, and a series has too many sets to move for each


class _Cuts(NamedTuple):
    """Sets within blocks: the rows of ``order`` from each start to its end, but for a share of one that is spared."""

    order: Integers
    starts: Integers
    ends: Integers
    spared: Integers
    shares: Floats

    def sums(self, rows: Floats) -> Floats:
        rows = rows[self.order]
        if (self.starts == self.ends).all():
            return rows[self.ends] * (1 - self.shares[:, None, None])
        sums = np.cumsum(rows, axis=0)
        return sums[self.ends] - (sums - rows)[self.starts] - rows[self.spared] * self.shares[:, None, None]

    def counts_without(self, chosen: Integers) -> Floats:
        counts = np.ones(len(self.order))
        for start, end in zip(self.starts[chosen], self.ends[chosen], strict=True):
            counts[self.order[start : end + 1]] = 0
        counts[self.order[self.spared[chosen]]] += self.shares[chosen]
        return counts


class _Cloud(NamedTuple):
    """The blocks' particles with all rows counted. The rows' terms are less those ``at_mode``."""

    normals: SmallNormals
    nodes: Floats
    at_mode: Floats
    rows: Floats
    log_weights: Floats


class Particles:
    def __init__(self, blocking: Blocking, sets: Sets, draws: xr.Dataset) -> None:
        self._blocking = blocking
        self._sets = sets
        self._is_real = blocking.is_real[:, :, None, None]
        self._has_forecasts = sets.has_forecasts
        width, n_blocks = blocking.is_real.shape
        self.is_integrated = bool(n_blocks or not blocking.n_held)
        self.holds_effects = blocking.n_held > 0
        n_rows = len(sets.lines)
        most = min(_ENOUGH.get(width, _SIZES[-1]), max(_AFFORDABLE // n_rows, _SIZES[0]))
        self._lattice = Lattice(max(width, 1), max(size for size in _SIZES if size <= most))
        n_particles = max(self._lattice.size, width + 1) if n_blocks else 1
        self._batch_size = 1 + _ENTRIES // (n_particles * max(n_rows, width * n_blocks))

        # Each row's set, and then any such set with one copy of that row spared.
        self._pieces = order, starts, fronts = sets.pieces(blocking.of_rows)
        places = np.arange(n_rows)
        shares = 1 / sets.copies[order]
        parts = [(starts, places, places, (1 - shares) * sets.is_by_copy), (starts, fronts, places, shares)]
        self._cuts = _Cuts(order, *map(np.concatenate, zip(*parts[: 1 + self._has_forecasts], strict=True)))
        self._of_cuts = blocking.of_rows[order][self._cuts.ends]
        self._layers = self._far_layers(draws) if n_blocks else []

    @np.errstate(all="ignore")
    def _far_layers(self, draws: xr.Dataset) -> list[tuple[Integers, Floats]]:
        """The sets that need a mode of their own, one from each block at a time, with the counts that they leave."""
        rng = np.random.default_rng(0)
        divergences = []
        for blocks in self._blocking.batches(spaced(draws, _TRIAL_DRAWS), self._batch_size):
            cloud = self._cloud(blocks, Modes(self._blocking, blocks), None, rng)
            before = _normalized(cloud.log_weights)[self._of_cuts]
            after = _normalized(before - self._cuts.sums(cloud.rows))
            divergences.append(np.sum(np.exp(after) * (after - before), axis=1))
        width = len(self._is_real)
        is_forecast = self._sets.ahead and self._sets.history and width == 1
        limit = _FAR_IF_WIDE if width > NARROW else _FAR_FORECAST if is_forecast else _FAR
        is_far = (np.hstack(divergences).mean(axis=1) > limit) & (self._of_cuts >= 0)
        if not self._sets.ahead:  # only whole lines are scored
            is_far &= np.roll(self._pieces.is_first, -1)
        far = np.flatnonzero(is_far)
        ranks = ranks_within(self._of_cuts[far])
        layers = (far[ranks == rank] for rank in range(ranks.max(initial=-1) + 1))
        return [(layer, self._cuts.counts_without(layer)) for layer in layers]

    def batches(self, draws: xr.Dataset, *, is_posterior: bool = True) -> Iterator[RowTerms]:
        """Effects that were drawn without some rows are no draws from a block's posterior, so they are not used."""
        rng = np.random.default_rng(0)  # the same draws give the same value
        copies = self._sets.copies
        for blocks in self._blocking.batches(draws, self._batch_size):
            with np.errstate(all="ignore"):
                at_mode, ratios = self._ratios(blocks, blocks.own if is_posterior else None, rng)
            order, _, fronts = self._pieces
            own, *spared = np.split(ratios, 1 + self._has_forecasts)
            sequential = at_mode / copies if self._sets.is_by_copy else at_mode.copy()
            sequential[:, order] += (np.where(self._pieces.is_first[:, None], 0, np.roll(own, 1, axis=0)) - own).T
            forecasts = at_mode / copies + (spared[0] - own[fronts])[np.argsort(order)].T if spared else None
            yield RowTerms(sequential, forecasts)

    def cdfs(self, draws: xr.Dataset, *, is_posterior: bool = True) -> Iterator[Floats]:
        rng = np.random.default_rng(0)
        for blocks in self._blocking.batches(draws, self._batch_size):
            with np.errstate(all="ignore"):
                found = self._cdfs(blocks, blocks.own if is_posterior else None, rng)
            yield found.mT

    def _cdfs(self, blocks: Blocks, own: Floats | None, rng: np.random.Generator) -> Floats:
        """Each row's, averaged over the particles as they are weighted without its set."""
        if not self._is_real.size:
            return blocks.cdfs(np.zeros((0, 0, 1, blocks.n_draws)))[:, :, 0]
        modes = Modes(self._blocking, blocks)
        cloud = self._cloud(blocks, modes, own, rng)
        cuts = self._pieces.fronts[np.argsort(self._pieces.order)]

        def averaged(normals: SmallNormals, by_cut: Floats) -> Floats:
            cdfs = np.nan_to_num(blocks.cdfs(normals.positions(cloud.nodes)))
            return np.sum(np.exp(_normalized(by_cut[cuts])) * cdfs, axis=2)

        found = averaged(cloud.normals, cloud.log_weights[self._of_cuts] - self._cuts.sums(cloud.rows))
        for layer, normals, log_weights in self._carried(blocks, modes, cloud):
            found = np.where(np.isin(cuts, layer)[:, None], averaged(normals, log_weights[self._of_cuts]), found)
        return found

    def _ratios(self, blocks: Blocks, own: Floats | None, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The rows' terms at the mode. And the log of each set's inverse density, less what those terms would give."""
        if not self._is_real.size:
            return blocks.rows(np.zeros((0, 0, 1, blocks.n_draws)))[:, 0].T, np.zeros((len(self._of_cuts), 1))
        modes = Modes(self._blocking, blocks)
        cloud = self._cloud(blocks, modes, own, rng)
        totals = _log_sum(cloud.log_weights)
        ratios = _log_sum(cloud.log_weights[self._of_cuts] - self._cuts.sums(cloud.rows))
        for layer, _, log_weights in self._carried(blocks, modes, cloud):
            ratios[layer] = _log_sum(log_weights)[self._of_cuts[layer]]
        return cloud.at_mode[:, 0].T, (ratios - totals[self._of_cuts]) * (self._of_cuts >= 0)[:, None]

    def _cloud(self, blocks: Blocks, modes: Modes, own: Floats | None, rng: np.random.Generator) -> _Cloud:
        counts = np.ones(len(self._sets.lines))
        normals = modes.fitted(modes.typical, counts)
        lattice = self._lattice
        nodes = (
            lattice.shifted(rng.random(normals.means.shape))
            if own is None
            else lattice.through(normals.standardized(own))
        )
        nodes *= self._is_real
        at_mode = blocks.rows(normals.means)
        return _Cloud(normals, nodes, at_mode, *self._weighted(blocks, modes, normals, nodes, at_mode, counts))

    def _carried(self, blocks: Blocks, modes: Modes, cloud: _Cloud) -> Iterator[tuple[Integers, SmallNormals, Floats]]:
        """Each layer of far sets, the modes without them, and the log-weights of the particles around those."""
        for layer, counts in self._layers:
            normals = modes.fitted(cloud.normals.means, counts)
            yield layer, normals, self._weighted(blocks, modes, normals, cloud.nodes, cloud.at_mode, counts)[1]

    def _weighted(
        self, blocks: Blocks, modes: Modes, normals: SmallNormals, nodes: Floats, at_mode: Floats, counts: Floats
    ) -> tuple[Floats, Floats]:
        """The rows' terms at the nodes around these modes, and the log of each node's part of the integral."""
        positions = normals.positions(nodes)
        rows = np.minimum(np.fmax(blocks.rows(positions) - at_mode, -_IMPOSSIBLE), _IMPOSSIBLE)
        proposal = np.sum(self._is_real * (self._lattice.log_density(nodes) + np.log(normals.pivots)), axis=0)
        return rows, modes.log_densities(positions, rows, counts) - proposal


def _log_sum(logs: Floats) -> Floats:
    """Over the particles."""
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


def _normalized(logs: Floats) -> Floats:
    return logs - _log_sum(logs)[:, None]
