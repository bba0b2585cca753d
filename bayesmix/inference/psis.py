"""Pareto-smoothed importance sampling (Vehtari et al., 2024), for many rows at once. ArviZ's takes them one by one."""

import math

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats

_WIDEST = 600  # a range of log-weights. A draw beyond it has no weight either way, but its weight would underflow
_LEAST_TAIL = 5  # draws, below which no shape is fitted
# Vehtari et al. (2024, appendix G) steady the shape with a prior that is worth a few draws.
_PRIOR_SHAPE = 0.5
_PRIOR_DRAWS = 10
# A shape has no scale, so a tail that is too slight to matter can have a high one. That is given as NaN.
_FLAT = 0.8  # of the largest weight, which all of such a tail is above
_SLIGHT = 0.002  # of all the weight, which none of such a tail is above


def tail_length(n_draws: int, efficiency: float = 1.0) -> float:
    """How many of the largest weights are smoothed. ``efficiency`` is the effective share of the draws."""
    return min(n_draws / 5, 3 * math.sqrt(n_draws / efficiency))


def leave_out(terms: Floats, n_tail: int | None = None) -> tuple[Floats, Floats, Floats]:
    """Each point's score and Pareto k, and the draws' weights, from its log-density: a row a point, a column a draw."""
    terms = np.minimum(terms, terms.min(axis=1, keepdims=True) + _WIDEST)
    weights, shapes = smoothed(-terms, n_tail)
    top = terms.max(axis=1)
    return top + np.log(np.vecdot(weights, np.exp(terms - top[:, None]))), shapes, weights


def reliable_k(n_draws: int) -> float:
    """The largest shape for which this many draws are enough."""
    return min(1 - 1 / math.log10(n_draws), 0.7)


@np.errstate(all="ignore")
def smoothed(log_weights: Floats, n_tail: int | None = None) -> tuple[Floats, Floats]:
    """Each row's weights, smoothed and summing to one, and the shape of their tail."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    size = math.ceil(tail_length(log_weights.shape[1])) if n_tail is None else n_tail
    shapes = np.full(len(weights), np.inf)
    is_flat = weights.min(axis=1) > _FLAT
    if size >= _LEAST_TAIL:
        rows = np.arange(len(weights))[:, None]
        places = np.argpartition(weights, -size - 1, axis=1)[:, -size - 1 :]
        places = places[rows, np.argsort(weights[rows, places], axis=1)]
        cutoffs, tails = np.split(weights[rows, places], [1], axis=1)
        shapes, scales = _generalized_pareto(tails - cutoffs)
        logs = -np.log1p(-(np.arange(size) + 0.5) / size)
        fitted = np.minimum(cutoffs + scales[:, None] * logs * special.exprel(shapes[:, None] * logs), 1)
        weights[rows, places[:, 1:]] = np.where(np.isfinite(fitted), fitted, tails)
        shapes = np.nan_to_num(shapes, nan=np.inf, posinf=np.inf)
        is_flat |= cutoffs[:, 0] > _FLAT
    weights /= weights.sum(axis=1, keepdims=True)
    is_flat |= weights.max(axis=1) < _SLIGHT
    return weights, np.where(is_flat & (shapes > reliable_k(weights.shape[1])), np.nan, shapes)


def _generalized_pareto(tails: Floats) -> tuple[Floats, Floats]:
    """Zhang and Stephens's (2009) shape and scale for each sorted row."""
    size = tails.shape[1]
    n_nodes = 30 + int(size**0.5)
    quartiles = tails[:, int(size / 4 + 0.5) - 1]
    quartiles = np.where(quartiles > 0, quartiles, tails.mean(axis=1))  # a chain can repeat a draw
    rates = 1 / tails[:, -1] + (1 - np.sqrt(n_nodes / (np.arange(n_nodes)[:, None] + 0.5))) / (3 * quartiles)
    shapes = np.array([np.log1p(-rate[:, None] * tails).mean(axis=1) for rate in rates])
    rate = np.sum(rates * special.softmax(size * (np.log(-rates / shapes) - shapes), axis=0), axis=0)
    shape = np.log1p(-rate[:, None] * tails).mean(axis=1)
    return (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS), -shape / rate
