"""An S-scale that overfitted curves cannot shrink, and the flags of a fit whose own scale is far from it."""

import numpy as np

from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.fast_s import TOLERANCE
from bayesmix.structured.robust.mixed_s import MixedS
from bayesmix.structured.robust.s_stage import held_scale, s_regression
from bayesmix.structured.robust.solution import LossSettings, ScaleSolution
from bayesmix.structured.state import State
from bayesmix.support.messages import FitError, wherever

_FOR_M = LossSettings("S-estimation", "bisquare", breakdown=0.5, n_starts=50)  # an M-estimator has no S stage
_ROUGH = 0.1  # the tolerance of a scale that is only compared: it settles long before beta does
# A fit's scale over the steady one.
_BROKEN_DOWN = 2.0  # 20% of gross outliers leave an M fit near 1.2, and 30% take it past 3
_COLLAPSED = 0.85  # one smooth on 100 rows usually stays above 0.9

ERRATIC = "A minimised S-scale is erratic, and favours wiggly curves. To compare fits, use SEstimator's defaults."


def steady_state(problem: Problem, family: LossSettings, tolerance: float = TOLERANCE) -> State:
    """The reweighted S-estimate, with its `held_scale` as sigma."""
    solution = MixedS(family).solve(problem)
    state = solution.state
    sigma = held_scale(solution, tolerance)
    ratio = sigma / state.parameters[0]
    return state._replace(parameters=np.array([sigma]), covariance=state.covariance * ratio**2)


def breakdown_flags(solution: ScaleSolution) -> tuple[str, ...]:
    """For an M fit. Outliers that have pulled it away from the other rows inflate its median residual."""
    ratio = _scale_ratio(solution, _FOR_M)
    flag = f"The M-estimate has broken down: its scale is {ratio:.1f} times an S-estimate's. Use MMEstimator()."
    return wherever({flag: ratio > _BROKEN_DOWN})


def collapse_flags(solution: ScaleSolution, alternative: str) -> tuple[str, ...]:
    """For a spline that minimises an S-scale. Its weights and its curves can chase each other."""
    ratio = _scale_ratio(solution, solution.family)
    flag = (
        f"The scale may have collapsed: it is {ratio:.0%} of a steadier estimate, as when the curves run through "
        f"some of the rows and ignore the rest. Check the fit against {alternative}."
    )
    return wherever({flag: ratio < _COLLAPSED})


def _scale_ratio(solution: ScaleSolution, family: LossSettings) -> float:
    """NaN if there is nothing to compare: the fit claims no robustness, or no majority of the rows has a scale."""
    if solution.is_quadratic:
        return np.nan
    problem = solution.problem
    try:
        if problem.blocks:
            steady = steady_state(problem, family, _ROUGH).parameters[0]
        else:  # the same, at a fraction of the cost
            steady = s_regression(problem, family, tolerance=_ROUGH)[1]
    except (FitError, np.linalg.LinAlgError):
        return np.nan
    return float(solution.state.parameters[0] / steady)
