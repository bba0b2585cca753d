"""Draws of a graph whose rows are normal around a field, with the effects integrated out."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesmix.core.integrands import NormalModel, NormalRows
from bayesmix.graph.field import Field
from bayesmix.graph.marginal import Located
from bayesmix.numerics.derivatives.affine import AffineAt
from bayesmix.support.arrays import Floats

_ROUNDING = 1e-9  # relative
_BATCH = 100  # draws that are read at a time


def normal_model_of(field: Field) -> NormalModel | None:
    """For a normal likelihood, if each row's mean is its node and no curve of it."""
    peak = field.peak
    here, there = (_located(field, peak.affine, peak.parameters, peak.effects + step * field.trial) for step in (0, 1))
    shifts = field.nodes @ field.shifts[field.leaders]
    if not np.allclose(there.means - here.means, shifts, _ROUNDING, _ROUNDING * np.abs(here.means).max()):
        return None

    def batches(draws: xr.Dataset, most: int) -> Iterator[NormalRows]:
        for points in field.draw_density.points(draws, min(most, _BATCH), field.marginal.roles.effects):
            yield from (_OneDraw(field, parameters) for parameters, _ in field.split(points))

    return NormalModel(field.clusters, batches, is_batched=False)


def _located(field: Field, at: AffineAt, parameters: Floats, effects: Floats) -> Located:
    density = field.density
    return field.marginal.located(density.likelihood.inputs(parameters, density.data, at(effects)[: field.size]))


class _OneDraw:
    def __init__(self, field: Field, parameters: Floats) -> None:
        self._field = field
        at = field.density.laplace.affine.at(parameters)
        means, scales = _located(field, at, parameters, field.peak.effects)
        self._weights = weights = scales**-2.0
        errors = field.density.data[: len(means)] - means
        precisions = weights @ field.nodes
        self._peak, shifts = field.observed(at, parameters, (weights * errors) @ field.nodes / precisions, precisions)
        self.pulls = (weights * (errors - field.nodes @ shifts))[None]

    def diagonal(self) -> Floats:
        return (self._weights - self._weights**2 * (self._field.nodes @ self._field.variances(self._peak)))[None]

    def times(self, columns: Floats) -> Floats:
        matrix = self._field.nodes @ self._peak.matrix[self._field.leaders]
        weights = self._weights[:, None]
        return (weights * (columns - matrix @ self._peak.factor.solve(matrix.T @ (weights * columns))))[None]
