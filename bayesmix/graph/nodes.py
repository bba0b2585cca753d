"""A field's nodes as blocks of one effect each: every node is normal, given the values that the others have drawn."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesmix.core.integrands import Blocking, Blocks
from bayesmix.graph.field import Field
from bayesmix.numerics.derivatives.batched import Batched, side_by_side
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.linalg.sparse import rows_of
from bayesmix.support.arrays import Floats

_PIN = 1e4  # a precision, over the draws' own. It holds a node nearly still, and leaves the digits to divide it out
_STEP = 1e-4  # in a node's SDs, for its slope


def nodes_of(field: Field) -> Blocking | None:
    """None if the effects are so few that the other nodes determine each."""
    density = field.density
    n_nodes = len(field.leaders)
    if n_nodes > len(field.trial):
        return None
    affine = density.laplace.affine
    values = np.array([affine.at(parameters)(effects)[field.leaders] for parameters, effects in field.reference])
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    of_rows = np.full(density.n_rows, -1)
    of_rows[rows_of(field.nodes)] = field.nodes.indices
    with building():
        example = dict(zip(density.likelihood.symbols, density.inputs(field.peak), strict=True))
        terms = Batched(example, density.likelihood.plain_terms)

    def batches(draws: xr.Dataset, size: int) -> Iterator[Blocks]:
        return (_Batch(field, terms, points, spread) for points in field.draw_density.points(draws, size))

    return Blocking(of_rows, np.ones((1, n_nodes), bool), values.mean(axis=0)[None], spread[None], 0, batches)


class _Batch:
    def __init__(self, field: Field, terms: Batched, points: Floats, spread: Floats) -> None:
        self._field = field
        self._terms = terms
        self._steps = _STEP * spread[:, None, None]
        self.n_draws = len(points)
        found = zip(*(_given_the_others(field, _PIN / spread**2, *point) for point in field.split(points)), strict=True)
        self._inputs, self._values, self._means, self._variances = (np.transpose(part)[:, None] for part in found)
        self.own: Floats | None = self._values[None]

    def rows(self, positions: Floats) -> Floats:
        nodes = self._field.of_predictors
        inputs = np.repeat(self._inputs, positions.shape[2], axis=1)
        inputs[-len(nodes) :][nodes >= 0] += (positions[0] - self._values)[nodes[nodes >= 0]]
        return side_by_side(self._terms(inputs.reshape(len(inputs), -1).T)).T.reshape(-1, *inputs.shape[1:])

    def prior(self, positions: Floats) -> Floats:
        return -((positions[0] - self._means) ** 2) / (2 * self._variances)

    def slopes(self, positions: Floats, counts: Floats) -> Floats:
        rises = self.rows(positions + self._steps) - self.rows(positions - self._steps)
        by_node = self._field.nodes.T @ (counts[:, None] * rises.reshape(len(rises), -1))
        return (self._means - positions) / self._variances + by_node.reshape(positions.shape) / (2 * self._steps)


def _given_the_others(field: Field, pins: Floats, parameters: Floats, effects: Floats) -> tuple[Floats, ...]:
    """The likelihood's inputs, and each node's value, mean and variance. All are pinned, and each is then set free."""
    at = field.density.laplace.affine.at(parameters)
    predictors = at(effects)[: field.size]
    values = predictors[field.leaders]
    distances = values - at(field.peak.effects)[field.leaders]
    peak, means = field.observed(at, parameters, distances, pins)
    variances = field.variances(peak)
    kept = np.maximum(1 - pins * variances, np.finfo(float).eps)
    inputs = np.concatenate([parameters, field.density.data, predictors])
    return inputs, values, values + (means - distances) / kept, np.maximum(variances / kept, _STEP / pins)
