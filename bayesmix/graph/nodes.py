"""A field's nodes as blocks of one effect each: every node is normal, given what the draw says of the others.

Each other node is pinned by a noisy copy of its drawn value. That leaves it so little room that a parabola does for its
rows, and yet enough for a constraint, such as a zero sum, not to fix the one that is free.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from bayesmix.core.integrands import Blocking, Blocks
from bayesmix.graph.field import Field
from bayesmix.graph.response_density import response_cdfs
from bayesmix.numerics.derivatives.affine import AffineAt
from bayesmix.numerics.derivatives.batched import Batched, side_by_side
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.linalg.sparse import rows_of
from bayesmix.support.arrays import Floats

_PIN = 10  # the copies' precision, over that of the draws
_MOST_NODES = 2  # for each effect. With more, the other nodes all but determine each
_STEP = 1e-2  # in a node's SDs, for its slope and its curvature


def nodes_of(field: Field) -> Blocking | None:
    """None if there is nothing to gain."""
    density = field.density
    n_nodes = len(field.leaders)
    if n_nodes > _MOST_NODES * len(field.trial):
        return None
    values = np.array(
        [density.predictors(parameters, effects)[field.leaders] for parameters, effects in field.reference]
    )
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    of_rows = np.full(density.n_rows, -1)
    of_rows[rows_of(field.nodes)] = field.nodes.indices
    with building():
        example = dict(zip(density.likelihood.symbols, density.inputs(field.peak), strict=True))
        terms = Batched(example, density.likelihood.terms)

    @functools.cache
    def cdfs() -> Batched:
        with building():
            return Batched(example, response_cdfs(field.marginal.roles.graph.snapshot, density.distributions))

    def batches(draws: xr.Dataset, size: int) -> Iterator[Blocks]:
        rng = np.random.default_rng(0)
        return (_Batch(field, terms, cdfs, points, spread, rng) for points in field.draw_density.points(draws, size))

    return Blocking(of_rows, np.ones((1, n_nodes), bool), values.mean(axis=0)[None], spread[None], 0, batches)


class _Batch:
    def __init__(
        self,
        field: Field,
        terms: Batched,
        cdfs: Callable[[], Batched],
        points: Floats,
        spread: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._cdfs = cdfs
        self._field = field
        self._terms = terms
        self._steps = _STEP * spread[:, None, None]
        self.n_draws = len(points)
        density = field.density
        draws = [
            (density.laplace.affine.at(parameters), parameters, effects) for parameters, effects in field.split(points)
        ]
        inputs = [
            np.concatenate([parameters, density.data, at(effects)[: field.size]]) for at, parameters, effects in draws
        ]
        self._inputs = np.transpose(inputs)[:, None]
        self._values = self._inputs[-field.size :][field.leaders]
        self.own: Floats | None = self._values[None]

        down, here, up = (self._by_node(self.rows(self.own + sign * self._steps))[:, 0] for sign in (-1, 0, 1))
        steps = self._steps[:, 0]
        pins = _PIN / spread[:, None] ** 2
        precisions = pins + np.fmax((2 * here - up - down) / steps**2, 0)
        pulls = np.sqrt(pins) * rng.standard_normal(here.shape) + np.nan_to_num((up - down) / (2 * steps))
        centres = self._values[:, 0] + pulls / precisions
        found = [
            _given_the_others(field, at, parameters, *seen)
            for (at, parameters, _), *seen in zip(draws, centres.T, precisions.T, strict=True)
        ]
        self._means, self._variances = np.transpose(found, (1, 2, 0))[:, :, None]

    def _by_node(self, rows: Floats) -> Floats:
        return (self._field.nodes.T @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])

    def rows(self, positions: Floats) -> Floats:
        return self._by_row(self._terms, positions)

    def cdfs(self, positions: Floats) -> Floats:
        return np.array(np.split(self._by_row(self._cdfs(), positions), 2))

    def _by_row(self, graphs: Batched, positions: Floats) -> Floats:
        nodes = self._field.of_predictors
        inputs = np.repeat(self._inputs, positions.shape[2], axis=1)
        inputs[-len(nodes) :][nodes >= 0] += (positions[0] - self._values)[nodes[nodes >= 0]]
        return side_by_side(graphs(inputs.reshape(len(inputs), -1).T)).T.reshape(-1, *inputs.shape[1:])

    def prior(self, positions: Floats) -> Floats:
        return -((positions[0] - self._means) ** 2) / (2 * self._variances)

    def slopes(self, positions: Floats, counts: Floats) -> Floats:
        rises = self.rows(positions + self._steps) - self.rows(positions - self._steps)
        return (self._means - positions) / self._variances + self._by_node(counts[:, None, None] * rises) / (
            2 * self._steps
        )


def _given_the_others(
    field: Field, at: AffineAt, parameters: Floats, centres: Floats, precisions: Floats
) -> list[Floats]:
    """Each node's mean and variance, if all are seen at these centres, and its own sight is then divided out."""
    distances = centres - at(field.peak.effects)[field.leaders]
    peak, means = field.observed(at, parameters, distances, precisions)
    variances = field.variances(peak)
    kept = np.maximum(1 - precisions * variances, np.finfo(float).eps)
    return [centres + (means - distances) / kept, np.maximum(variances / kept, _STEP**2 / precisions)]
