"""Any graph's exact posterior, in coordinates where its effects are close to independent standard normals.

Given the parameters, the effects are taken to be normal along their `Axes`. Their means, and the root of each block's
covariance, are polynomials in the parameters. The density keeps whatever this misses, as a weight, so only the
efficiency depends on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmix.core.kernel import Rows
from bayesmix.core.posterior import Placed, Unsuited, Whitening
from bayesmix.graph.axes import Axes, hessian_of, times
from bayesmix.graph.draws import Recorder
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.posterior_mode import posterior_mode
from bayesmix.graph.whole_density import WholeDensity
from bayesmix.numerics.linalg.sparse import indicators
from bayesmix.numerics.polynomial import Polynomial
from bayesmix.support.arrays import Booleans, Floats

_ENTRIES = 30_000  # of an array for all chains. More would leave the processor's cache
_LEAST_CHAINS = 8
_MOST_CHAINS = 50  # each has to be tuned
_POINTS_PER_TERM = 3
_LEAST_BATCHES = 3  # of points, so that some are in each tail
_WIDENING = (0.05, 0.2, 0.5, 1, 1)  # shares of the parameters' spread. Each fit starts the next, wider one
_LONGEST_STEP = 30  # in SDs, of one correction to a mean
_RIDGE = 0.02  # a term that varies less over the points is not fitted, since a wider fit would magnify its noise
_FARTHEST_ANCHOR = 4  # SDs from the mode. The data keep the effects away from a centre that is further
_ROUNDING = 1e-8  # relative, of a cluster's log-density
_LARGEST_RATIO = 5  # of one correction to a curvature


class Conditioned(NamedTuple):
    """The effects' distribution, given each chain's parameters. ``roots`` are chains by rows by columns by blocks."""

    outer: Floats
    means: Floats
    roots: Floats
    log_volume: Floats

    def folded(self, vectors: Floats) -> Floats:
        return vectors.reshape(len(vectors), *self.roots.shape[2:])

    def spread(self, noise: Floats) -> Floats:
        return np.einsum("cijb,cjb->cib", self.roots, self.folded(noise)).reshape(self.means.shape)

    def pull_back(self, slopes: Floats) -> Floats:
        return np.einsum("cijb,cib->cjb", self.roots, self.folded(slopes)).reshape(self.means.shape)

    def adopt(self, other: "Conditioned", chains: Booleans) -> None:
        for own, new in zip(self, other, strict=True):
            own[chains] = new[chains]


class GraphWhitening(Whitening):
    """The outer values are all of the unbounded parameters, and the coefficients are positions along the axes."""

    has_outer_slope = True

    def __init__(self, marginal: Marginal, rows: Rows, rng: np.random.Generator) -> None:
        self._rng = rng
        self._recorder = Recorder(marginal.roles.graph.snapshot)
        self._density = WholeDensity(marginal, rows)
        peak, self.covariance = posterior_mode(marginal, self._density.prior, rows)
        self.centre = peak.parameters
        near = peak.effects + rng.standard_normal((2, len(peak.effects))) / np.sqrt(hessian_of(peak).diagonal())
        of_effects, of_terms = self._density.clusters(np.hstack([np.tile(self.centre, (2, 1)), near]))
        self._axes = Axes(peak, of_effects)
        self._probes = self._axes.probes(rng)
        self.clusters = self._axes.clusters
        self._of_terms = indicators(of_terms, self.clusters.max(initial=0) + 1)
        self._of_noises = indicators(self.clusters, self._of_terms.shape[0])
        self.n_noises = len(self.clusters)
        self.n_chains = int(np.clip(_ENTRIES // (len(rows.response) + self.n_noises), _LEAST_CHAINS, _MOST_CHAINS))

        self._is_scale = ~marginal.is_coefficient
        self._polynomial = Polynomial(self.centre, np.sqrt(self.covariance.diagonal()), self._is_scale)
        width, n_blocks = self._axes.shape
        self._coefficients = np.zeros((self._polynomial.n_terms, width, width + 1, n_blocks))
        self._is_anchored, self._anchors = (
            own.reshape(width, n_blocks) for own in _anchors(marginal, peak, self._axes)
        )
        self._coefficients[0, :, -1] = -self._anchors
        shifts = rng.standard_normal((self._n_points, len(self.centre))) @ np.linalg.cholesky(self.covariance).T
        for share in _WIDENING:
            self._improve(self.centre + share * shifts)

    @property
    def _n_points(self) -> int:
        return max(_POINTS_PER_TERM * self._polynomial.n_terms, _LEAST_BATCHES * self.n_chains)

    def _entries(self, outer: Floats) -> Floats:
        """Each block's root, with the log of its diagonal, and with its means as one more column."""
        return np.tensordot(self._polynomial(outer), self._coefficients, 1)

    def _fitted(self, outer: Floats, entries: Floats) -> Floats:
        terms = self._polynomial(outer)
        gram = terms.T @ terms + len(terms) * _RIDGE**2 * np.eye(terms.shape[1])
        return np.tensordot(np.linalg.solve(gram, terms.T), entries, 1)

    def _improve(self, outer: Floats) -> None:
        """A step towards the best normal at each point, and a fit through all."""
        batches = np.array_split(outer, -(-len(outer) // self.n_chains))
        roots, means = map(np.concatenate, zip(*(self._better(self.given(own)) for own in batches), strict=True))
        self._fit(outer, roots, slice(-1))
        shifts = (means - self._anchors) / self._units(self.given(outer).roots)
        self._fit(outer, shifts[:, :, None], slice(-1, None))

    def _fit(self, outer: Floats, wanted: Floats, columns: slice) -> None:
        changes = wanted - self._entries(outer)[:, :, columns]
        self._coefficients[:, :, columns] += self._fitted(outer, np.where(np.isfinite(changes), changes, 0))

    def _better(self, given: Conditioned) -> tuple[Floats, Floats]:
        """Newton's step, with the slope and the curvature averaged over the normal (Opper and Archambeau, 2009)."""
        probes = self._probes
        sides = np.array(
            [[self.slope(given, sign * probe[None]) - sign * probe for probe in probes] for sign in (1, -1)]
        )
        slopes = sides.mean(axis=(0, 1))
        bends = np.nan_to_num(sides[1] - sides[0]).reshape(len(probes), len(slopes), *self._axes.shape)
        blocks = np.einsum("pcib,pjb->cbij", bends, given.folded(probes)) / (4 * len(probes))
        curvatures, vectors = np.linalg.eigh(blocks + blocks.mT)
        curvatures = np.maximum(curvatures, 1 / _LARGEST_RATIO)[:, :, None]
        steps = np.einsum("cbij,cjb->cib", vectors / curvatures @ vectors.mT, given.folded(slopes))
        steps = steps.reshape(slopes.shape).clip(-_LONGEST_STEP, _LONGEST_STEP)
        # The blocks of a large cluster are not independent, and a step in all of them at once can overshoot.
        falls = sides[0, 0] - self.slope(given, probes[0] + steps) + probes[0] + steps
        wanted, found = (times(self._of_noises, own * steps) for own in (slopes, falls))
        steps *= (wanted / np.maximum(wanted, found))[:, self.clusters]
        change = np.linalg.cholesky(vectors / np.minimum(curvatures, _LARGEST_RATIO) @ vectors.mT)
        roots = np.einsum("cijb,cbjk->cikb", given.roots, change)
        _diagonals(roots)[:] = np.log(_diagonals(roots))
        return roots, given.folded(given.means + given.spread(steps))

    def refit(self, placed: Placed, outer: Callable[[int], Floats]) -> None:
        self._check_clusters(placed)
        points = outer(self._n_points)
        entries = self._entries(points)
        self._polynomial = Polynomial(points.mean(axis=0), points.std(axis=0), self._is_scale)
        self._coefficients = self._fitted(points, entries)
        for _ in range(2):
            self._improve(points)

    def _check_clusters(self, placed: Placed) -> None:
        """They were found near the mode, and a switch might tie them together elsewhere. So move half of them."""
        is_moved = self._rng.random(placed.log_densities.shape) < 1 / 2
        moved = np.where(is_moved[:, self.clusters], np.roll(placed.coefficients, 1, axis=0), placed.coefficients)
        changes = self._log_densities(placed.values, moved) - placed.log_densities
        if np.any(~is_moved & np.isfinite(changes) & (np.abs(changes) > _ROUNDING * np.abs(placed.log_densities))):
            raise Unsuited("effects that are independent at the mode are not so elsewhere")

    def given(self, outer: Floats) -> Conditioned:
        entries = self._entries(outer)
        roots = entries[:, :, :-1].copy()
        log_sds = _diagonals(entries[:, :, :-1])
        _diagonals(roots)[:] = np.exp(log_sds)
        means = self._anchors + self._units(roots) * entries[:, :, -1]
        return Conditioned(outer.copy(), means.reshape(len(outer), -1), roots, log_sds.sum(axis=(1, 2)))

    def _units(self, roots: Floats) -> Floats:
        """Those in which the polynomials give the means."""
        return np.where(self._is_anchored, _diagonals(roots), 1)

    def _points(self, outer: Floats, positions: Floats) -> Floats:
        return np.hstack([outer, self._axes.effects(positions)])

    def _log_densities(self, outer: Floats, positions: Floats) -> Floats:
        return times(self._of_terms, self._density.terms(self._points(outer, positions)))

    def place(self, given: Conditioned, noise: Floats) -> Placed:
        positions = given.means + given.spread(noise)
        log_densities = self._log_densities(given.outer, positions)
        log_weights = log_densities + times(self._of_noises, noise**2 - self._axes.is_spare * positions**2) / 2
        log_weights[:, 0] += given.log_volume
        log_weights[~np.isfinite(log_weights)] = -np.inf
        return Placed(noise.copy(), positions, given.outer.copy(), log_weights, log_densities)

    def _slopes(self, given: Conditioned, noise: Floats) -> tuple[Floats, Floats]:
        """Those of the log-density, in the parameters and along the axes."""
        positions = given.means + given.spread(noise)
        gradient = self._density.gradient(self._points(given.outer, positions))
        in_parameters, in_effects = np.split(gradient, [len(self.centre)], axis=1)
        return in_parameters, self._axes.pull_back(in_effects) - self._axes.is_spare * positions

    def slope(self, given: Conditioned, noise: Floats) -> Floats:
        return given.pull_back(self._slopes(given, noise)[1]) + noise

    def outer_slope(self, given: Conditioned, noise: Floats) -> Floats:
        direct, along_axes = self._slopes(given, noise)
        in_means = given.folded(along_axes)
        in_roots = in_means[:, :, None] * given.folded(noise)[:, None]
        through_means = self._is_anchored * in_means * (given.folded(given.means) - self._anchors)
        _diagonals(in_roots)[:] = _diagonals(in_roots) * _diagonals(given.roots) + through_means + 1
        in_shifts = (in_means * self._units(given.roots))[:, :, None]
        weights = np.tensordot(
            np.concatenate([in_roots, in_shifts], axis=2), self._coefficients, ((1, 2, 3), (1, 2, 3))
        )
        return direct + self._polynomial.gradient(given.outer, weights)

    def labelled(self, values: Floats, coefficients: Floats, chains: int, rng: np.random.Generator) -> xr.Dataset:
        return self._recorder(self._density.own_values(self._points(values, coefficients)), chains, rng)


def _anchors(marginal: Marginal, peak: Peak, axes: Axes) -> tuple[Booleans, Floats]:
    """Which axes have their mean measured from the prior's centre, in their own SDs, and where that centre is.

    Effects that could not be standardised, such as a random walk, close in on it as their scale goes to zero.
    """
    graph = marginal.roles.graph
    density = marginal.density
    centres = axes.positions(density.vectors(graph.without_effects(density.values(peak.parameters, peak.effects)))[1])
    is_centred = density.effects.mask(
        n for n in graph.effects if n not in graph.standard and graph.variables[n].parents
    )
    is_anchored = (axes.shares(is_centred) > 1 / 2) & (np.abs(centres) < _FARTHEST_ANCHOR)
    return is_anchored, np.where(is_anchored, centres, 0)


def _diagonals(roots: Floats) -> Floats:
    """A view, which can be written to."""
    return np.einsum("ciib->cib", roots)
