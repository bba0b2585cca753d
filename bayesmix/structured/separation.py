"""Detect fixed effects whose maximum-likelihood estimates are infinite (Albert and Anderson, 1984)."""

from collections.abc import Sequence

import numpy as np
import scipy

from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.messages import listing

_STILL_PULLS = 1e-5  # a row's slope, for each count; under separation some row's all but vanishes
_NO_MOVE = 1e-4  # of a predictor, along a direction of unit size; less is within the linear program's tolerance
_NO_PART = 1e-6  # of a coefficient in that direction, against the largest
_ALL_BUT_FITTED = 0.1  # a row's slope, for each trial; under a logit link that is its error in probability


def separation(problem: Problem, state: State | None = None, names: Sequence[str] = ()) -> str | None:
    """Describe the separation, if there is one. A state whose rows all still pull on it rules that out."""
    if not problem.n_fixed:
        return None
    sides = problem.family.extremes(problem.rows)
    counted = (problem.rows.counts > 0) & ~np.isnan(sides)
    sides = sides[counted]
    if not sides.any():
        return None
    if state is not None:
        slopes = problem.derivatives(state, "e")[0][counted] / problem.rows.counts[counted]
        if np.abs(slopes[sides != 0]).min() > _STILL_PULLS:
            return None
    # Look for a direction that moves no row away from its extreme, and leaves the other rows alone.
    fixed = problem.fixed.as_sparse()[counted]
    towards = Matrix(fixed * sides[:, None])[sides != 0]
    others = fixed[sides == 0]
    found = scipy.optimize.linprog(
        -towards.sum(axis=0), -towards, np.zeros(towards.shape[0]), others, np.zeros(others.shape[0]), bounds=(-1, 1)
    )
    if not found.success or (towards @ found.x).max() < _NO_MOVE:
        return None
    sizes = np.abs(problem.fixed_transform @ found.x) * np.linalg.norm(np.linalg.inv(problem.fixed_transform), axis=0)
    culprits = [name for name, size in zip(names, sizes, strict=False) if size > _NO_PART * sizes.max()]
    return (
        f"Complete separation{f' by {listing(culprits)}' if culprits else ''}: some responses are predicted "
        'perfectly, so an estimate is infinite. Use method="map", whose priors keep it finite.'
    )


def is_separated_by_effects(problem: Problem, state: State) -> bool:
    """Whether every response is at an extreme, and all but predicted. The variances then run far too high."""
    if not problem.blocks or not problem.family.extremes(problem.rows).all():
        return False
    (slopes,) = problem.derivatives(state, "e")
    return bool(np.all(np.abs(slopes) <= _ALL_BUT_FITTED * problem.rows.counts * problem.rows.trials))
