"""Correlation matrices from covariances, and from partial correlations (Lewandowski, Kurowicka and Joe, 2009)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesmix.support.arrays import Floats


def correlation_root(
    partials: Any, pairs: Sequence[tuple[int, int]], size: int, stack: Callable[[list[Any]], Any] = np.array
) -> Any:
    """The Cholesky factor of the correlation matrix, in NumPy or, with its ``stack``, in PyTensor."""
    root: list[list[Any]] = [[0.0] * size for _ in range(size)]
    remaining: list[Any] = [1.0] * size
    for position, (earlier, later) in enumerate(pairs):
        root[later][earlier] = partials[position] * remaining[later]
        remaining[later] = remaining[later] * (1 - partials[position] ** 2) ** 0.5
    for row in range(size):
        root[row][row] = remaining[row]
    return stack([stack(row) for row in root])


def lkj_shapes(eta: float, blocks: Sequence[slice]) -> Floats:
    """Each partial correlation is 2 Beta(shape, shape) - 1, independently, under the LKJ(eta) distribution."""
    return np.array(
        [eta + (b.stop - i - 2) / 2 for b in blocks for i in range(b.start, b.stop) for _ in range(i + 1, b.stop)]
    )


def correlations(covariance: Floats) -> Floats:
    """The correlation matrix, with NaN for an effect that does not vary."""
    sds = np.sqrt(covariance.diagonal().clip(0))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(covariance / np.outer(sds, sds), -1, 1)
