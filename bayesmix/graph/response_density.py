"""A response's log-density and distribution function, where PyMC's fall short."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import evaluated
from bayesmix.numerics.linalg.model_matrix import as_dense
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import NotAvailable
from bayesmix.support.pymc_adapter import arguments_of, event_ndim, is_custom, kind_of

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2
_MOST_SUMMED = 100  # categories or counts, each of which adds a density to the graph


def lacks_constant(distribution: Tensor) -> bool:
    """Whether PyMC leaves one out, which would hand it every comparison."""
    return kind_of(distribution) in ("icar", "car") and not is_custom(distribution)


def response_logp(distribution: Tensor, value: Tensor | Floats) -> Tensor:
    logp = pm.logp(distribution, value, warn_rvs=False)
    if not lacks_constant(distribution):
        return logp
    if kind_of(distribution) == "car":
        degrees = _adjacency(arguments_of(distribution)[1]).sum(axis=0)
        return logp + np.sum(np.log(degrees) / 2 - _LOG_ROOT_TAU)
    links, sigma, _ = arguments_of(distribution)
    adjacency = _adjacency(links)
    size = len(adjacency)
    # The sum has a density of its own. The outer product of ones stands in for it, with an eigenvalue of `size`.
    logdet = np.linalg.slogdet(np.diag(adjacency.sum(axis=0)) - adjacency + 1)[1]
    return logp + logdet / 2 - (size - 1) * (pt.log(sigma) + _LOG_ROOT_TAU)


def response_cdfs(snapshot: Snapshot, distributions: Sequence[Tensor]) -> list[Tensor]:
    """For the scored variables, each entry's chance of a lower value; and after all those, of one no higher."""
    pairs = [(own, snapshot.observed[name].data) for own, name in zip(distributions, snapshot.scored, strict=True)]
    below = [(own, data - 1 if "int" in own.dtype else np.nextafter(data, -np.inf)) for own, data in pairs]
    return [pt.broadcast_to(_cdf(own, value), value.shape) for own, value in below + pairs]


def _cdf(distribution: Tensor, value: Floats) -> Tensor:
    is_discrete = "int" in distribution.dtype
    try:
        return pt.exp(pm.logcdf(distribution, value.astype(int) if is_discrete else value, warn_rvs=False))
    except NotImplementedError:
        if not is_discrete or event_ndim(distribution) or value.min() < -1 or value.max() > _MOST_SUMMED:
            raise NotAvailable(f"PyMC has no distribution function for a {kind_of(distribution)} response.") from None
    counts = range(max(int(value.max()), 0) + 1)
    return sum((count <= value) * pt.exp(response_logp(distribution, np.full(value.shape, count))) for count in counts)


def _adjacency(graph: Tensor) -> Floats:
    matrix = evaluated(graph, {})
    return np.asarray(as_dense(matrix), float).reshape(matrix.shape[-2:])
