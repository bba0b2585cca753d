"""The S-estimate of a regression, by Salibián-Barrera and Yohai's (2006) search from many random starts."""

from collections.abc import Callable

import numpy as np

from bayesmix.numerics.acceleration import ascend
from bayesmix.structured.robust.losses import Loss
from bayesmix.support.arrays import Floats

Scale = Callable[[Floats, float | None], float]  # of residuals, given a guess

_SEARCH_ROWS = 1000  # a sample of this size ranks the starts
_ROWS_PER_COLUMN = 20  # if that is more
_FINALISTS = 5
_RIDGE = 1e-9  # a trace, which keeps a singular fit finite
_MOST_CYCLES = 300
TOLERANCE = 1e-11  # in units of the scale
ROUGH_TOLERANCE = 1e-3  # enough to rank candidates, or for a start


def weighted_fits(x: Floats, y: Floats, weights: Floats) -> Floats:
    """A least-squares fit for each row of weights."""
    size = x.shape[1]
    grams = (weights @ (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)).reshape(len(weights), size, size)
    return np.linalg.solve(grams + _RIDGE * np.eye(size), (weights @ (x * y[:, None]))[:, :, None])[:, :, 0]


def s_candidates(x: Floats, y: Floats, loss: Loss, n_starts: int, seed: int) -> Floats:
    """The most promising coefficients, best first. x has columns of unit scale."""
    rng = np.random.default_rng(seed)
    # Sorting makes the search the same for any order of the rows.
    order = np.lexsort((np.round(np.sum(x**2, axis=1), 8), y))
    if len(order) > (most := max(_SEARCH_ROWS, _ROWS_PER_COLUMN * x.shape[1])):
        order = order[rng.choice(len(order), most, replace=False)]
    x = x[order]
    y = y[order]
    ranks = rng.random((n_starts, len(y))).argsort(axis=1)
    coefficients = weighted_fits(x, y, 1.0 * (ranks < x.shape[1]))
    scales = None
    for kept in (n_starts, n_starts, n_starts // 10, n_starts // 10, n_starts // 10):
        residuals = y - coefficients @ x.T
        scales = loss.scale(residuals, x.shape[1], scales, steps=2)
        best = np.argsort(scales)[: max(kept, _FINALISTS)]
        scales = scales[best]
        coefficients = weighted_fits(x, y, loss.weights(residuals[best] / scales[:, None]))
    return coefficients[np.argsort(loss.scale(y - coefficients @ x.T, x.shape[1], scales, steps=4))[:_FINALISTS]]


def descend(
    x: Floats, y: Floats, start: Floats, loss: Loss, scale_of: Scale, tolerance: float = TOLERANCE
) -> tuple[Floats, float, bool]:
    """Reweighted least squares to a fixed point: the coefficients, the scale, and whether it converged."""
    residuals = y - x @ start
    unit = scale = scale_of(residuals, None)

    def step(point: Floats) -> tuple[float, Floats]:
        nonlocal scale
        moved = residuals - unit * (x @ point)
        scale = scale_of(moved, scale)
        weighted = x.T * loss.weights(moved / scale)
        # This falls whether it is the scale or the loss that is being minimised.
        objective = np.log(scale / unit) * len(y) + loss(moved / scale, "")[0].sum()
        return -objective, point + np.linalg.solve(weighted @ x, weighted @ moved) / unit

    found = ascend(step, np.zeros(len(start)), tolerance, _MOST_CYCLES)
    coefficients = start + unit * found.point
    return coefficients, scale_of(y - x @ coefficients, scale), found.record.converged
