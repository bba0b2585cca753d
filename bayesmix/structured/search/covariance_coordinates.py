"""Coordinates for covariance matrices of a given rank: one set for searching, and one for differentiating."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from bayesmix.numerics.minimizer import Trial
from bayesmix.structured.search.average_information import average_information
from bayesmix.structured.search.free_matrices import FreeMatrices
from bayesmix.structured.search.objective import Objective
from bayesmix.structured.state import Block
from bayesmix.support.arrays import Floats


class Spectrum(NamedTuple):
    """A block's principal axes, and the variances along the first few. Along the rest it is exactly zero."""

    axes: Floats
    variances: Floats

    @property
    def rank(self) -> int:
        return len(self.variances)

    @classmethod
    def of(cls, matrix: Floats, rank: int) -> "Spectrum":
        variances, axes, _ = lapack.dsyev(matrix)  # NumPy's checks would cost more than this
        return cls(axes[:, ::-1], np.maximum(variances[::-1][:rank], 0))


class RootCoordinates:
    """G = (QL)(QL)', with each block's L lower triangular in its own principal axes Q.

    In those axes a variance that vanishes is the last on L's diagonal, where it harms no other coordinate.
    """

    def __init__(
        self, blocks: Sequence[Block], spectra: Sequence[Spectrum], resolutions: Floats, others: Floats, units: Floats
    ) -> None:
        self._free = free = FreeMatrices(blocks)
        self._axes = np.zeros((free.size, free.size))
        self._origin = others
        self.units = units
        self.ranks = [spectrum.rank for spectrum in spectra]
        cells = []
        scales = []
        start = []
        for block, span, spectrum, resolution in zip(blocks, free.spans, spectra, resolutions, strict=True):
            self._axes[span, span] = spectrum.axes
            variances = np.concatenate([spectrum.variances, np.zeros(block.size - spectrum.rank)])
            for column in range(spectrum.rank):
                for row in range(column, block.size):
                    cells.append((span.start + row) * free.size + span.start + column)
                    scales.append(np.sqrt(variances[row] + resolution))
                    start.append(np.sqrt(variances[row]) / scales[-1] if row == column else 0.0)
        self._cells = np.array(cells, int)
        self._scales = np.array(scales)
        self._n_roots = len(scales)
        self.start = np.concatenate([start, np.zeros(len(others))])

    def _root(self, point: Floats) -> Floats:
        lower = np.zeros(self._axes.shape)
        lower.put(self._cells, point[: self._n_roots] * self._scales)
        return self._axes.dot(lower)

    def covariance(self, point: Floats) -> Floats:
        root = self._root(point)
        return self._free.expand(root @ root.T)

    def others(self, point: Floats) -> Floats:
        return self._origin + self.units * point[self._n_roots :] if len(self.units) else self._origin

    def evaluate(self, objective: Objective, point: Floats) -> Trial:
        # On matrices this small, dot costs half of what @ does.
        root = self._root(point)
        found = objective(self._free.expand(root.dot(root.T)), self.others(point))
        in_lower = self._axes.T.dot(self._free.slope(found.covariance_gradient)).dot(root).take(self._cells)
        gradient = 2.0 * in_lower * self._scales
        if len(self.units):
            gradient = np.concatenate([gradient, found.gradient * self.units])
        return Trial(found.value, gradient, found)

    def curvature(self, objective: Objective, point: Floats, trial: Trial) -> Floats:
        """Nearly the Hessian in the first coordinates: those of G, and any of beta."""
        root = self._root(point)
        (rows, columns) = np.divmod(self._cells, max(self._free.size, 1))
        halves = (self._axes[:, rows] * self._scales).T[:, :, None] * root[:, columns].T[:, None, :]
        directions = halves + halves.mT
        in_covariance, in_beta = average_information(objective, self.covariance(point), trial.details, directions)
        slope = self._axes.T @ self._free.slope(trial.details.covariance_gradient) @ self._axes
        bend = 2 * slope[np.ix_(rows, rows)] * np.equal.outer(columns, columns) * np.outer(self._scales, self._scales)
        units = self.units[: len(in_beta)]
        return block_diag(in_covariance + bend, in_beta * np.outer(units, units))


class TangentCoordinates:
    """G = (I + N)(G0 + D)(I + N)': D changes the covariance within G0's range, and N turns that range.

    It is linear in the variances, as Yu and Yau's (2012) parameters are, and it never changes the rank.
    """

    def __init__(self, blocks: Sequence[Block], covariance: Floats, ranks: Sequence[int], resolutions: Floats) -> None:
        self._free = free = FreeMatrices(blocks)
        self._centre = np.zeros((free.size, free.size))
        changes = []
        turns = []
        for block, span, rank, resolution in zip(blocks, free.spans, ranks, resolutions, strict=True):
            self._centre[span, span] = block.read(covariance)
            axes, variances = Spectrum.of(block.read(covariance), rank)
            scales = np.sqrt(variances + resolution)
            for column in range(rank):
                for row in range(column, block.size):
                    direction = np.zeros(self._centre.shape)
                    direction[span, span] = np.outer(axes[:, row], axes[:, column])
                    if row < rank:
                        changes.append((direction + direction.T) * scales[row] * scales[column] / 2)
                    else:
                        turns.append(direction * np.sqrt(resolution) / scales[column])
        self._changes = np.reshape(changes, (len(changes), free.size**2))
        self._turns = np.reshape(turns, (len(turns), free.size**2))
        self.dimension = len(changes) + len(turns)

    def _parts(self, point: Floats) -> tuple[Floats, Floats]:
        n_changes = len(self._changes)
        shape = self._centre.shape
        inner = self._centre + point[:n_changes].dot(self._changes).reshape(shape)
        return inner, np.eye(len(inner)) + point[n_changes : self.dimension].dot(self._turns).reshape(shape)

    def covariance(self, point: Floats) -> Floats:
        inner, turn = self._parts(point)
        return self._free.expand(turn.dot(inner).dot(turn.T))

    def gradient(self, point: Floats, covariance_gradient: Floats) -> Floats:
        inner, turn = self._parts(point)
        half = self._free.slope(covariance_gradient).dot(turn)
        return np.concatenate(
            [self._changes.dot(turn.T.dot(half).ravel()), 2 * self._turns.dot(half.dot(inner).ravel())]
        )
