"""Normal effects that reach each row through one linear predictor, however they are tied to each other.

A walk's or a map's do not fall into blocks, but sparse algebra still gives each predictor's distribution in a draw.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.graph.draw_density import DrawDensity
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.derivatives.affine import AffineAt
from bayesmix.numerics.linalg.sparse import connected_rows, indicators, pattern_of
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import NotAvailable

_NUDGE = 1e-3  # in the effects, off a mode where a term may have no slope
_ROUNDING = 1e-10  # relative


class Field:
    """A node is a value of the predictor, which several rows may share. Other models raise `NotAvailable`.

    Attributes
    ----------
    reference
        The parameters and the effects in a few draws.
    peak
        The effects' mode at the mean of those parameters.
    trial, shifts
        A random change in the effects, and the change that it makes in the predictors.
    leaders, of_predictors
        A predictor of each node, and each predictor's node or -1.
    nodes
        A matrix of rows by nodes.
    """

    def __init__(self, marginal: Marginal, draw_density: DrawDensity, draws: xr.Dataset) -> None:
        self.marginal = marginal
        self.density = density = marginal.density
        self.draw_density = draw_density
        self.size = density.likelihood.size
        self.reference = list(self.split(draw_density.reference(draws)))
        parameters, effects = (np.mean(part, axis=0) for part in zip(*self.reference, strict=True))
        try:  # this also completes the sparse patterns
            self.peak = peak = density.laplace.peak(parameters, density.data, effects)
        except Infeasible as error:
            raise NotAvailable(str(error)) from error
        self.trial = np.random.default_rng(0).normal(size=len(effects))
        self.shifts = (peak.affine(peak.effects + self.trial) - peak.affine(peak.effects))[: self.size]
        self._check_normal_effects()
        self._find_nodes()

    def split(self, points: Floats) -> Iterator[Sequence[Floats]]:
        """Each point's parameters and effects."""
        return (np.split(point, [len(self.density.start)]) for point in points)

    def _check_normal_effects(self) -> None:
        density = self.density
        peak = self.peak
        predictors = (peak.affine(peak.effects + step * self.trial)[self.size :] for step in range(4))
        totals = [density.prior.total(density.prior.inputs(peak.parameters, density.data, own)) for own in predictors]
        if not np.isfinite(totals).all() or abs(np.diff(totals, 3)[0]) > _ROUNDING * np.abs(totals).max():
            raise NotAvailable("The effects are not normal.")

    def _find_nodes(self) -> None:
        """Several predictors are one node if the effects shift them alike, as they do an ordinal row's thresholds."""
        density = self.density
        likelihood = density.likelihood
        inputs = likelihood.inputs(self.peak.parameters, density.data, self.peak.predictors[0] + _NUDGE * self.shifts)
        if sum(map(np.size, likelihood.values(inputs) or ())) != density.n_rows:
            raise NotAvailable("A term of the likelihood covers several entries of the response.")
        reads = pattern_of(likelihood.jacobian(likelihood.terms, inputs, density.n_rows))
        moving = np.intersect1d(reads.indices, np.flatnonzero(self.shifts))
        order = moving[np.argsort(self.shifts[moving])]
        is_new = np.diff(self.shifts[order], prepend=-np.inf) > _ROUNDING * np.abs(self.shifts).max(initial=0)
        self.leaders = order[is_new]
        self.of_predictors = np.full(self.size, -1)
        self.of_predictors[order] = np.cumsum(is_new) - 1
        self.nodes = pattern_of(reads @ indicators(self.of_predictors, len(self.leaders)).T)
        if self.nodes.sum(axis=1).max() > 1:
            raise NotAvailable("Effects reach a row through more than one linear predictor.")

    @property
    def clusters(self) -> Integers:
        """Rows of different ones share no effect."""
        peak = self.peak
        columns = pattern_of(peak.matrix)
        links = [self.nodes @ columns[self.leaders], pattern_of(peak.curvatures[1]) @ columns[self.size :]]
        return connected_rows(sparse.vstack(links))[: self.density.n_rows] * (len(peak.affine.sums) == 0)

    def observed(self, at: AffineAt, parameters: Floats, distances: Floats, precisions: Floats) -> tuple[Peak, Floats]:
        """The effects' distribution and each node's mean distance, if it were seen this far from the peak."""
        slopes, weights = np.zeros((2, self.size))
        slopes[self.leaders] = -precisions * distances
        weights[self.leaders] = precisions
        laplace = self.density.laplace
        try:
            peak = laplace.with_parabolas(at, parameters, self.density.data, self.peak.effects, slopes, weights)
        except Infeasible as error:
            raise NotAvailable(str(error)) from error
        return peak, -(peak.matrix @ peak.factor.solve(peak.matrix.T @ peak.slopes))[self.leaders]

    def variances(self, peak: Peak) -> Floats:
        """Those of the nodes."""
        return self.density.laplace.covariances(peak)[1].diagonal()[self.leaders]
