"""Cut a graph's effects into small blocks that are independent, given the rest of a draw."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.core.groups import Groups
from bayesmix.core.integrands import Blocking, Blocks
from bayesmix.graph.draw_density import DrawDensity
from bayesmix.numerics.derivatives.sparse_jacobian import pattern_of_changes
from bayesmix.numerics.linalg.sparse import Matrix, connected_rows, indicators, ranks_within
from bayesmix.support.arrays import Booleans, Floats, Integers

MAX_EFFECTS_IN_BLOCK = 200  # whose curvature takes a gradient for each, in every draw
_PROBES = 6  # draws at which to look for what moves together. A switch can hide a link in any one


class Links:
    """Which effects each term of the log-density reads."""

    def __init__(self, density: DrawDensity, draws: xr.Dataset) -> None:
        self._density = density
        self._places = np.flatnonzero(density.layout.mask(density.movable))
        points = density.reference(draws)
        effects = points[:, self._places]
        self._typical = effects.mean(axis=0)
        self._spread = np.where(np.ptp(effects, axis=0) > 0, effects.std(axis=0), 1)
        probes = points[:: 1 + len(points) // _PROBES]

        def terms(shift: Floats) -> Floats:
            moved = probes.copy()
            moved[:, self._places] += shift * self._spread
            return np.hstack([density.rows(moved), density.priors(moved)])

        self.n_rows = density.rows(probes).shape[1]
        self._pattern = pattern_of_changes(terms, len(self._typical))

    def within(self, codes: Integers, widest: int = MAX_EFFECTS_IN_BLOCK) -> Blocking:
        """The variables whose effects each belong to one of these groups of rows."""
        names = [name for name in self._density.movable if self._is_within(name, codes)]
        blocking = self._blocking(names)
        return blocking if len(blocking.is_real) <= widest else self._blocking([])

    def _is_within(self, name: str, codes: Integers) -> bool:
        of_rows = self._labels(self._mask([name]))[1][: self.n_rows]
        is_moved = of_rows >= 0
        return bool(is_moved.any()) and Groups("", of_rows[is_moved]).nests_in(Groups("", codes[is_moved]))

    def _mask(self, names: Sequence[str]) -> Booleans:
        return self._density.layout.mask(names)[self._places]

    def _labels(self, is_free: Booleans) -> tuple[Integers, Integers]:
        """The block of each effect and of each term, or -1. Effects that reach no row are in none."""
        n_effects = len(is_free)
        links = Matrix(sparse.vstack([sparse.eye_array(n_effects), self._pattern]))[:, is_free]
        labels = connected_rows(links)
        kept = np.intersect1d(labels[:n_effects], labels[n_effects:][: self.n_rows])
        numbers = np.full(labels.max() + 1, -1)
        numbers[kept] = np.arange(len(kept))
        return numbers[labels[:n_effects]], numbers[labels[n_effects:]]

    def _blocking(self, names: Sequence[str]) -> Blocking:
        density = self._density
        is_free = self._mask(names)
        of_effects, of_terms = self._labels(is_free)
        effects = np.flatnonzero(of_effects >= 0)
        ranks = ranks_within(of_effects[effects])
        members = np.full((ranks.max(initial=-1) + 1, of_effects.max(initial=-1) + 1), -1)
        members[ranks, of_effects[effects]] = effects
        is_real = members >= 0
        by_block = indicators(of_terms[self.n_rows :], members.shape[1])

        def batches(draws: xr.Dataset, size: int) -> Iterator[Blocks]:
            has_own = all(name in draws for name in names)
            optional = [name for name in names if name in density.roles.effects]
            return (
                _Batch(density, points, self._places, members, by_block, has_own)
                for points in density.points(draws, size, optional)
            )

        n_held = int(np.sum(self._mask(density.roles.effects) & ~is_free))
        typical = np.where(is_real, self._typical[members], 0)
        spread = np.where(is_real, self._spread[members], 1)
        has_parameters = any(name not in density.roles.effects for name in names)
        return Blocking(of_terms[: self.n_rows], is_real, typical, spread, n_held, batches, has_parameters)


class _Batch:
    """``members`` has each position's entry among the ``movable`` ones, or -1. ``by_block`` sums the prior's terms."""

    def __init__(
        self,
        density: DrawDensity,
        points: Floats,
        movable: Integers,
        members: Integers,
        by_block: Matrix,
        has_own: bool,
    ) -> None:
        self._density = density
        self._columns = np.ascontiguousarray(points.T)[:, None]
        self._members = members
        self._is_real = members >= 0
        self._places = movable[members[self._is_real]]
        self._by_block = by_block
        self.n_draws = len(points)
        self.own = self._by_position(points[:, movable]) if has_own else None

    def rows(self, positions: Floats) -> Floats:
        return self._by_particle(self._density.rows(self._points(positions)).T)

    def cdfs(self, positions: Floats) -> Floats:
        return np.array(np.split(self._by_particle(self._density.cdfs(self._points(positions)).T), 2))

    def prior(self, positions: Floats) -> Floats:
        return self._by_particle(self._by_block @ self._density.priors(self._points(positions)).T)

    def slopes(self, positions: Floats, counts: Floats) -> Floats:
        slopes = self._by_position(self._density.slopes(self._points(positions), counts))
        return slopes - ~self._is_real[:, :, None, None] * positions  # a filler is standard normal

    def _points(self, positions: Floats) -> Floats:
        columns = np.repeat(self._columns, positions.shape[2], axis=1)
        columns[self._places] = positions[self._is_real]
        return columns.reshape(len(columns), -1).T

    def _by_particle(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], values.shape[-1] // self.n_draws, self.n_draws)

    def _by_position(self, by_effect: Floats) -> Floats:
        return self._by_particle(np.where(self._is_real[:, :, None], by_effect.T[self._members], 0))
