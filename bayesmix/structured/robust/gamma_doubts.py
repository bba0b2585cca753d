"""Maxima of the gamma-divergence that owe more to chance than to outliers. The H-scores reward them."""

from typing import NamedTuple

import numpy as np

from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

_NO_WEIGHT = 0.01
_MOST_DISCARDED = 0.2  # of a factor's levels
_ENOUGH_LEVELS = 10  # for each parameter of a covariance matrix
_FAR = 8  # SDs


class Doubt(NamedTuple):
    """If it ``is_likely`` to be chance, the choice of gamma passes the fit over."""

    flag: str
    is_likely: bool


def find_doubt(problem: Problem, state: State, row_weights: Floats, level_weights: list[Floats]) -> Doubt | None:
    is_inside = problem.family.extremes(problem.rows) == 0
    for factor, weights, lengths in zip(problem.groups, level_weights, problem.lengths(state), strict=False):
        is_discarded, n_parameters = weights < _NO_WEIGHT, factor.size * (factor.size + 1) / 2
        if is_discarded.mean() > _MOST_DISCARDED and np.sum(~is_discarded) < _ENOUGH_LEVELS * n_parameters:
            return Doubt(
                f"The fit gives no weight to {is_discarded.sum()} of the {factor.n_levels} levels of {factor.name!r}, "
                "and the rest may be alike by chance. See plot_weights.",
                bool(np.median(lengths[is_discarded]) < _FAR**2),
            )
        n_inside, n_kept = (np.bincount(factor.codes, is_inside & rows) for rows in (True, row_weights > _NO_WEIGHT))
        if not is_inside.all() and np.any(is_discarded & (n_inside > 0) & (n_kept == 0)):
            flag = f"A level of {factor.name!r} is fitted to its zeros, or its full scores, alone. Try a lower gamma."
            return Doubt(flag, True)
    return None
