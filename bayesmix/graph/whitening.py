"""Any graph's exact posterior, in coordinates where its effects are close to independent standard normals.

Each cluster's effects are turned to the axes of their curvature. Along each axis, their mean and log SD given the
parameters are polynomials in those. The density keeps whatever this misses, as a weight, so only the efficiency
depends on it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.core.kernel import Rows
from bayesmix.core.posterior import Placed, Whitening
from bayesmix.graph.draws import Recorder
from bayesmix.graph.landscape import GraphLandscape
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.whole_density import WholeDensity
from bayesmix.numerics.edges import Place
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial, minimize
from bayesmix.numerics.polynomial import Polynomial
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import FitError

_ENTRIES = 30_000  # of an array for all chains. More would leave the processor's cache
_LEAST_CHAINS = 8
_MOST_CHAINS = 50  # each has to be tuned
_ROUGH = 1e-2  # the minimiser's decrement. Tuning does the rest
_MOST_ITERATIONS = 300
_LARGEST_BLOCK = 1500  # effects in a cluster, beyond which turning them costs more than it gains
_POINTS_PER_TERM = 3
_WIDENING = (0.05, 0.2, 0.5, 1, 1)  # shares of the parameters' spread. Each fit starts the next, wider one
_LONGEST_STEP = 30  # in SDs, of one correction to a mean
_RIDGE = 1e-3  # the relative singular value below which a combination of terms is not fitted
_LARGEST_RATIO = 5  # of one correction to a curvature


class Conditioned(NamedTuple):
    """The effects' mean and SD along each axis, given each chain's parameters."""

    outer: Floats
    means: Floats
    sds: Floats
    log_volume: Floats

    def adopt(self, other: "Conditioned", chains: Booleans) -> None:
        for own, new in zip(self, other, strict=True):
            own[chains] = new[chains]


class GraphWhitening(Whitening):
    """The outer values are all of the unbounded parameters, and the coefficients are the unbounded effects."""

    has_outer_slope = True

    def __init__(self, marginal: Marginal, rows: Rows, rng: np.random.Generator) -> None:
        roles = marginal.roles
        self._recorder = Recorder(roles.graph.snapshot)
        self._density = WholeDensity(marginal, rows)
        peak, self.covariance = _mode(marginal, self._density, rows)
        self.centre = peak.parameters
        self.n_noises = len(peak.effects)
        self.n_chains = int(np.clip(_ENTRIES // (len(rows.response) + self.n_noises), _LEAST_CHAINS, _MOST_CHAINS))
        hessian = _hessian(peak)
        near = peak.effects + rng.standard_normal((2, self.n_noises)) / np.sqrt(hessian.diagonal())
        self.clusters, of_terms = self._density.clusters(np.hstack([np.tile(self.centre, (2, 1)), near]))
        self._of_terms = _indicators(of_terms, self.clusters.max(initial=0) + 1)
        self._of_noises = _indicators(self.clusters, self._of_terms.shape[0])
        self._axes, curvatures, ranks = _axes(hessian, self.clusters)
        self._back = self._axes.T.tocsr() if sparse.issparse(self._axes) else self._axes.T
        signs = rng.choice([-1.0, 1.0], self.n_noises)
        self._probes = [signs, signs * (-1) ** ranks] if ranks.any() else [signs]

        is_coefficient = marginal.mask(name for name in roles.fixed if not roles.graph.variables[name].is_bounded)
        self._is_scale = ~is_coefficient
        sds = np.sqrt(self.covariance.diagonal())
        self._polynomial = Polynomial(self.centre, sds, self._is_scale)
        self._coefficients = np.zeros((2, self._polynomial.n_terms, self.n_noises))
        self._coefficients[:, 0] = self._back @ peak.effects, -np.log(curvatures) / 2
        shifts = rng.standard_normal((self._n_points, len(sds))) @ np.linalg.cholesky(self.covariance).T
        for share in _WIDENING:
            self._improve(self.centre + share * shifts)

    @property
    def _n_points(self) -> int:
        return _POINTS_PER_TERM * self._polynomial.n_terms

    def _improve(self, outer: Floats) -> None:
        """A step towards the best normal at each point (Opper and Archambeau, 2009), and a fit through all."""
        batches = np.array_split(outer, -(-len(outer) // self.n_chains))
        corrections = np.concatenate([self._corrections(self.given(batch)) for batch in batches], axis=1)
        self._coefficients += np.linalg.pinv(self._polynomial(outer), _RIDGE) @ np.nan_to_num(corrections)

    def _corrections(self, given: Conditioned) -> Floats:
        """Those to the means and to the log SDs."""
        sides = np.array([[self.slope(given, sign * probe) for sign in (1, -1)] for probe in self._probes])
        bends = np.mean((sides[:, 0] - sides[:, 1]) * np.array(self._probes)[:, None], axis=0) / 2
        curvatures = np.clip(1 - bends, 1 / _LARGEST_RATIO, None)
        slopes = sides.mean(axis=(0, 1))
        steps = np.clip(slopes / curvatures, -_LONGEST_STEP, _LONGEST_STEP)
        # Away from the centre the axes are not independent, and a step along all of them at once can overshoot.
        falls = sides[0, 0] + steps - self.slope(given, self._probes[0] + steps)
        wanted, found = (_times(self._of_noises, own * steps) for own in (slopes, falls))
        steps *= (wanted / np.maximum(wanted, found))[:, self.clusters]
        return np.array([given.sds * steps, -np.log(np.minimum(curvatures, _LARGEST_RATIO)) / 2])

    def refit(self, placed: Placed, outer: Callable[[int], Floats]) -> None:
        points = outer(self._n_points)
        old = self._polynomial(points) @ self._coefficients
        self._polynomial = Polynomial(points.mean(axis=0), points.std(axis=0), self._is_scale)
        self._coefficients = np.linalg.pinv(self._polynomial(points), _RIDGE) @ old
        for _ in range(2):
            self._improve(points)

    def given(self, outer: Floats) -> Conditioned:
        means, log_sds = self._polynomial(outer) @ self._coefficients
        return Conditioned(outer.copy(), means, np.exp(log_sds), log_sds.sum(axis=1))

    def _points(self, given: Conditioned, noise: Floats) -> Floats:
        return np.hstack([given.outer, _times(self._axes, given.means + given.sds * noise)])

    def place(self, given: Conditioned, noise: Floats) -> Placed:
        points = self._points(given, noise)
        log_densities = _times(self._of_terms, self._density.terms(points))
        log_weights = log_densities + _times(self._of_noises, noise**2) / 2
        log_weights[:, 0] += given.log_volume
        log_weights[~np.isfinite(log_weights)] = -np.inf
        values, effects = np.split(points, [len(self.centre)], axis=1)
        return Placed(noise.copy(), effects, values, log_weights, log_densities)

    def _slopes(self, given: Conditioned, noise: Floats) -> tuple[Floats, Floats]:
        """Those of the log-density, in the parameters and along the axes."""
        in_parameters, in_effects = np.split(self._density.gradient(self._points(given, noise)), [len(self.centre)], 1)
        return in_parameters, _times(self._back, in_effects)

    def slope(self, given: Conditioned, noise: Floats) -> Floats:
        return self._slopes(given, noise)[1] * given.sds + noise

    def outer_slope(self, given: Conditioned, noise: Floats) -> Floats:
        direct, in_means = self._slopes(given, noise)
        in_log_sds = in_means * given.sds * noise + 1
        weights = in_means @ self._coefficients[0].T + in_log_sds @ self._coefficients[1].T
        return direct + self._polynomial.gradient(given.outer, weights)

    def labelled(self, values: Floats, coefficients: Floats, chains: int, rng: np.random.Generator) -> xr.Dataset:
        return self._recorder(self._density.own_values(np.hstack([values, coefficients])), chains, rng)


def _mode(marginal: Marginal, density: WholeDensity, rows: Rows) -> tuple[Peak, Floats]:
    """That of the parameters, under Laplace's approximation, and their covariance there."""
    for fits_first in (False, True):
        landscape = GraphLandscape(marginal, density.prior, rows, marginal.density.guess)
        with suppress(Infeasible, np.linalg.LinAlgError):
            place = landscape.first_place(fits_first=fits_first)
            found = _descended(landscape, place)
            if found.record.converged:
                inverse = (found.inverse_hessian + found.inverse_hessian.T) / 2
                return found.trial.details, inverse * np.outer(place.units, place.units)
    raise FitError("The posterior mode was not found.")


def _descended(landscape: GraphLandscape, place: Place) -> Minimum:
    def function(shift: Floats) -> Trial:
        trial = landscape.trial(place.point + shift * place.units)
        return trial._replace(gradient=trial.gradient * place.units)

    near = minimize(function, 0 * place.point, None, _MOST_ITERATIONS, _ROUGH)
    # The curvature that a search gathers on its way is rough. A second one starts by measuring it.
    return minimize(function, near.point, None, _MOST_ITERATIONS, _ROUGH)


def _hessian(peak: Peak) -> Matrix:
    n_effects = len(peak.effects)
    matrix = peak.matrix[:, :n_effects] + peak.matrix[:, n_effects:] @ Matrix(peak.affine.sums)
    return Matrix(matrix.T @ sparse.block_diag(peak.curvatures, format="csr") @ matrix)


def _indicators(codes: Integers, n_levels: int) -> Matrix:
    return Matrix((np.ones(len(codes)), (codes, np.arange(len(codes)))), (n_levels, len(codes)))


def _times(matrix: Matrix | Floats, vectors: Floats) -> Floats:
    """The matrix times each row."""
    return (matrix @ vectors.T).T


def _axes(hessian: Matrix, clusters: Integers) -> tuple[Matrix | Floats, Floats, Integers]:
    """The eigenvectors of each cluster's block, as columns; their eigenvalues; and their ranks within the cluster."""
    size = len(clusters)
    sizes = np.bincount(clusters)[clusters]
    order = np.argsort(clusters, kind="stable")
    curvatures = np.zeros(size)
    ranks = np.zeros(size, int)
    axes = Matrix((size, size))
    for width in np.unique(sizes):
        members = order[sizes[order] == width].reshape(-1, width if width <= _LARGEST_BLOCK else 1)
        rows, columns = (part.ravel() for part in np.broadcast_arrays(members[:, :, None], members[:, None, :]))
        blocks = hessian[rows, columns].reshape(*members.shape, -1)
        curvatures[members], vectors = np.linalg.eigh(blocks)
        ranks[members] = np.arange(members.shape[1])
        axes += Matrix((vectors.ravel(), (rows, columns)), (size, size))
    return axes.toarray() if axes.nnz > size**2 / 10 else axes, curvatures, ranks
