"""Coordinates for covariance matrices of a given rank: one set for searching, and one for differentiating."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesmix.arrays import Floats
from bayesmix.optimize.minimizer import Trial
from bayesmix.optimize.objective import Objective
from bayesmix.problem.problem import Block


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
        size = blocks[-1].span.stop if blocks else 0
        self._axes, self._origin, self.units = np.zeros((size, size)), others, units
        self.ranks = [spectrum.rank for spectrum in spectra]
        scales: list[float] = []
        cells, owners, start = [], [], []
        for block, spectrum, resolution in zip(blocks, spectra, resolutions, strict=True):
            self._axes[block.span, block.span] = block.expand(spectrum.axes)
            variances = np.concatenate([spectrum.variances, np.zeros(block.size - spectrum.rank)])
            for column in range(spectrum.rank):
                for row in range(column, block.size):
                    corners = block.span.start + np.arange(block.repeats)
                    cells += list((corners + row) * size + corners + column)
                    owners += [len(scales)] * block.repeats
                    scales.append(np.sqrt(variances[row] + resolution))
                    start.append(np.sqrt(variances[row]) / scales[-1] if row == column else 0.0)
        self._cells, self._owners, self._n_roots = np.array(cells, int), np.array(owners, int), len(scales)
        self._scales = np.array(scales)[self._owners]
        self.start = np.concatenate([start, np.zeros(len(others))])

    def _root(self, point: Floats) -> Floats:
        lower = np.zeros(self._axes.shape)
        lower.put(self._cells, point[self._owners] * self._scales)
        return self._axes.dot(lower)

    def covariance(self, point: Floats) -> Floats:
        root = self._root(point)
        return root @ root.T

    def others(self, point: Floats) -> Floats:
        return self._origin + self.units * point[self._n_roots :] if len(self.units) else self._origin

    def evaluate(self, objective: Objective, point: Floats) -> Trial:
        # On matrices this small, dot costs half of what @ does.
        root = self._root(point)
        found = objective(root.dot(root.T), self.others(point))
        in_lower = self._axes.T.dot(found.covariance_gradient).dot(root).take(self._cells)
        gradient = 2.0 * np.bincount(self._owners, in_lower * self._scales, len(point))
        if len(self.units):
            gradient[self._n_roots :] = found.gradient * self.units
        return Trial(found.value, gradient, found)


class TangentCoordinates:
    """G = (I + N)(G0 + D)(I + N)': D changes the covariance within G0's range, and N turns that range.

    It is linear in the variances, as Yu and Yau's (2012) parameters are, and it never changes the rank.
    """

    def __init__(self, blocks: Sequence[Block], covariance: Floats, ranks: Sequence[int], resolutions: Floats) -> None:
        self._centre = covariance
        changes, turns = [], []
        for block, rank, resolution in zip(blocks, ranks, resolutions, strict=True):
            axes, variances = Spectrum.of(block.read(covariance), rank)
            scales = np.sqrt(variances + resolution)
            for column in range(rank):
                for row in range(column, block.size):
                    direction = np.zeros(covariance.shape)
                    direction[block.span, block.span] = block.expand(np.outer(axes[:, row], axes[:, column]))
                    if row < rank:
                        changes.append((direction + direction.T) * scales[row] * scales[column] / 2)
                    else:
                        turns.append(direction * np.sqrt(resolution) / scales[column])
        self._changes = np.reshape(changes, (len(changes), *covariance.shape))
        self._turns = np.reshape(turns, (len(turns), *covariance.shape))
        self.dimension = len(changes) + len(turns)

    def _parts(self, point: Floats) -> tuple[Floats, Floats]:
        n_changes = len(self._changes)
        inner = self._centre + np.tensordot(point[:n_changes], self._changes, 1)
        return inner, np.eye(len(inner)) + np.tensordot(point[n_changes : self.dimension], self._turns, 1)

    def covariance(self, point: Floats) -> Floats:
        inner, turn = self._parts(point)
        return turn @ inner @ turn.T

    def gradient(self, point: Floats, covariance_gradient: Floats) -> Floats:
        inner, turn = self._parts(point)
        half = covariance_gradient @ turn
        return np.concatenate([np.tensordot(self._changes, turn.T @ half), 2 * np.tensordot(self._turns, half @ inner)])
