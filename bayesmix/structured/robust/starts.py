"""Starts for a high-breakdown fit with random effects or smooths. Each is safe from another kind of outlier."""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.leverage import covariates, leverage
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.fast_s import ROUGH_TOLERANCE, s_candidates
from bayesmix.structured.robust.s_stage import HALF_EXACT, losses_of, s_regression
from bayesmix.structured.robust.solution import LossSettings
from bayesmix.structured.search.reweighting import robust_state
from bayesmix.structured.state import State
from bayesmix.support.arrays import Booleans
from bayesmix.support.messages import FitError

_FAR = 3  # robust SDs
# The shares of suspects that chance makes. A start without so few would be the same start.
_CHANCE_LEVERAGE = 0.0005
_CHANCE_WITHIN = 0.03
_CONSTANT = 1e-9  # a column's SD within groups, over its largest value
_AT_MEDIAN = 1e-6  # in those SDs


def starts(problem: Problem, family: LossSettings) -> list[State]:
    """A robust fit of the fixed part alone, which no local cloud of outliers can bend, and flexible robust fits.

    Where groups vary much, the first cannot see leverage points, so a flexible fit also starts without any suspects.
    """
    states = []
    subsets = [np.ones(problem.n_rows, bool)]
    if family.breakdown:
        with suppress(FitError, np.linalg.LinAlgError):
            fixed, sigma, _ = s_regression(problem, family, tolerance=ROUGH_TOLERANCE)
            zeros = np.zeros(problem.structure.n_effects)
            covariance = sigma**2 / problem.rows.precision.mean() * np.eye(problem.structure.size) / 2
            states.append(State(fixed, zeros, zeros, covariance, np.array([sigma]), problem.predictor(fixed, zeros)))
    if family.breakdown and problem.groups:
        suspects = leverage(problem).is_outlying, _outlying_within_groups(problem, family)
        for is_suspect, share in zip(suspects, (_CHANCE_LEVERAGE, _CHANCE_WITHIN), strict=True):
            if problem.rows.counts @ is_suspect > share * problem.n_rows:
                subsets.append(~is_suspect)
    for is_kept in subsets:
        with suppress(FitError, np.linalg.LinAlgError):
            states.append(robust_state(problem.with_counts(1.0 * is_kept)))
    if not states:
        raise FitError(HALF_EXACT)
    return states


def _outlying_within_groups(problem: Problem, family: LossSettings) -> Booleans:
    """The outliers of an S-regression of the differences between rows of one group, which no intercept enters."""
    codes = max(problem.groups, key=lambda factor: factor.n_levels).codes
    loss = losses_of(family)[0]
    assert loss is not None
    table = np.column_stack([covariates(problem), problem.rows.response - problem.offset])
    medians = pd.DataFrame(table).groupby(codes).transform("median").to_numpy()
    x = (table - medians)[:, :-1]
    y = (table - medians)[:, -1]
    x = x[:, x.std(axis=0) > _CONSTANT * np.abs(table[:, :-1]).max(axis=0)]
    is_used = np.abs(x / x.std(axis=0)).sum(axis=1) > _AT_MEDIAN  # a row at its group's median says nothing
    if is_used.sum() <= 2 * x.shape[1]:
        return np.zeros(problem.n_rows, bool)
    x = x / x.std(axis=0)
    residuals = y - x @ s_candidates(x[is_used], y[is_used], loss, family.n_starts // 5 + 1, family.random_seed)[0]
    return np.abs(residuals) > _FAR * robust_scale(residuals[is_used])
