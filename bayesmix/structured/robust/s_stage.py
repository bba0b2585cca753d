"""The losses and the scale of an M, S or MM estimator, and the S-estimate of its fixed part."""

import contextlib
from dataclasses import replace

import numpy as np

from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.fast_s import ROUGH_TOLERANCE, TOLERANCE, Scale, descend, s_candidates
from bayesmix.structured.robust.losses import Loss, for_breakdown, for_efficiency
from bayesmix.structured.robust.solution import LossSettings, ScaleSolution, regression_arrays
from bayesmix.structured.search.reweighting import COLLAPSE
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

HALF_EXACT = f"{COLLAPSE} Half the rows, or more, are fitted exactly."
_NO_SCALE = 1e-9  # of the response's spread


def losses_of(family: LossSettings) -> tuple[Loss | None, Loss]:
    """The loss of the S stage, if there is one, and that of the final estimate."""
    # In one dimension the translated biweight has no translation.
    first = (
        for_breakdown(family.loss.replace("translated_biweight", "bisquare"), family.breakdown)
        if family.breakdown
        else None
    )
    last = for_efficiency(family.loss, family.efficiency) if family.efficiency else first
    assert last is not None
    return first, last


def scale_function(problem: Problem, family: LossSettings) -> Scale:
    """The S stage's scale, with n - p terms as in robustbase; without one, the median's."""
    loss = losses_of(family)[0]
    floor = _NO_SCALE * problem.spread * np.sqrt(problem.rows.precision.min())

    def scale(residuals: Floats, guess: float | None) -> float:
        if family.loss == "quadratic":
            found = np.sqrt(np.mean(residuals**2))
        elif loss:
            found = loss.scale(residuals, problem.n_fixed, guess and np.array(guess))
        else:
            found = robust_scale(residuals)
        if not found > floor:
            raise FitError(HALF_EXACT)
        return float(found)

    return scale


def s_regression(
    problem: Problem, family: LossSettings, start: Floats | None = None, tolerance: float = TOLERANCE
) -> tuple[Floats, float, bool]:
    """The coefficients with the smallest scale, from a start or else from the search."""
    (x, y, origin) = regression_arrays(problem)
    loss = losses_of(family)[0]
    assert loss is not None
    scale = scale_function(problem, family)
    if start is None:
        candidates = s_candidates(x, y, loss, family.n_starts, family.random_seed) if problem.n_fixed else origin[None]
        rough = []
        for candidate in candidates:
            with contextlib.suppress(np.linalg.LinAlgError):
                rough.append(descend(x, y, candidate, loss, scale, ROUGH_TOLERANCE))
        if not rough:
            raise np.linalg.LinAlgError
        start = origin + min(rough, key=lambda found: found[1])[0]
    coefficients, sigma, converged = descend(x, y, start - origin, loss, scale, tolerance)
    return origin + coefficients, sigma, converged


def held_scale(solution: ScaleSolution, tolerance: float) -> float:
    """The scale of an S-regression in which a fit's curves are held. With straight ones it is the plain regression's.

    Curves that were free to minimise it would run through half the rows.
    """
    problem = solution.problem
    held = replace(problem, offset=problem.offset + problem.structure.matrix @ solution.state.effects)
    sigma = s_regression(held, solution.family, tolerance=tolerance)[1]
    # That scale allows for the df of beta, but not for those of the curves.
    freedom = np.count_nonzero(solution.row_weights) - problem.n_fixed
    return sigma * float(np.sqrt(freedom / max(freedom - sum(solution.df_by_block()), 1)))
