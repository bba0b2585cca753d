"""A response's whole log-density. PyMC leaves a constant out of two, which would hand them every comparison."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from bayesmix.numerics.derivatives.graph_tools import evaluated
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pymc_adapter import arguments_of, is_custom, kind_of

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2


def lacks_constant(distribution: Tensor) -> bool:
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


def _adjacency(graph: Tensor) -> Floats:
    matrix = evaluated(graph, {})
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float).reshape(matrix.shape[-2:])
