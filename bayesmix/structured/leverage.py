"""Rows whose covariates lie far from the rest, and so can turn a fit on their own."""

import numpy as np
from scipy import special

from bayesmix.core.naming import Leverage
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats

_TAIL = 1e-4  # the share of normal covariates that count as outlying
_TRIMMED = 0.01  # the share of them that the clean subset leaves out
_FIRST_REACH = 0.75  # of the limit, so that the first subset is surely clean
_LEAST_KEPT = 0.6  # of the rows, so that the subset stays a majority
_ROUNDS = 5
_ROWS_PER_COLUMN = 10  # fewer cannot estimate a covariance matrix
_SINGULAR = 1e-10  # a relative eigenvalue of that matrix

_ROUNDING = 1e-9  # of a column's largest value, which `covariates` has been through a solve to recover
_MOSTLY_ZEROS = 0.4  # the share of zeros that marks a product with a dummy
_HIGHEST_POWER = 4
_SAMPLE_ROWS = 200  # enough to recognise a power
_SAME_COLUMN = 1e-4  # in robust SDs


def covariates(problem: Problem) -> Floats:
    """The fixed effects' columns as the user gave them."""
    return np.linalg.solve(problem.fixed_transform.T, problem.fixed.dense.T).T


def _robust_scores(problem: Problem) -> list[Floats]:
    """Each continuous covariate, in robust SDs from its median.

    A power of an earlier column is left out, and so is a product with a dummy, which is mostly zeros. Their ordinary
    values would look far out.
    """
    scores = []
    sample = slice(None, None, 1 + problem.n_rows // _SAMPLE_ROWS)
    polynomials: list[Floats] = []
    for column in covariates(problem).T:
        centred = column - np.median(column)
        noise = _ROUNDING * np.abs(column).max()
        has_many_values = np.count_nonzero(np.diff(np.sort(column)) > noise) > 1
        if not has_many_values or np.mean(np.abs(column) <= noise) > _MOSTLY_ZEROS or robust_scale(centred) <= noise:
            continue
        score = centred / robust_scale(centred)
        misfits = (np.abs(basis @ (score[sample] @ basis) - score[sample]).max() for basis in polynomials)
        if not any(misfit < _SAME_COLUMN for misfit in misfits):
            scores.append(score)
            polynomials.append(np.linalg.qr(np.vander(score[sample], _HIGHEST_POWER + 1, increasing=True))[0])
    return scores


def leverage(problem: Problem) -> Leverage:
    """The distances use the mean and covariance of a clean subset (Billor, Hadi and Velleman, 2000)."""
    scores = _robust_scores(problem)
    limit = float(np.sqrt(special.chdtri(max(len(scores), 1), _TAIL)))
    if not scores:
        return Leverage(np.zeros(problem.n_rows), limit)
    values = np.transpose(scores)
    lengths = np.linalg.norm(values, axis=1)
    if problem.n_rows < _ROWS_PER_COLUMN * len(scores):
        return Leverage(lengths, limit)
    is_kept = lengths <= max(_FIRST_REACH * limit, np.median(lengths))
    cut = special.chdtri(len(scores), _TRIMMED)
    inflation = (1 - _TRIMMED) / special.chdtr(len(scores) + 2, cut)  # undoes the trimming, for normal covariates
    for _ in range(_ROUNDS):
        centred = values - values[is_kept].mean(axis=0)
        covariance = inflation * centred[is_kept].T @ centred[is_kept] / is_kept.sum()
        squares = np.vecdot(centred @ np.linalg.pinv(covariance, _SINGULAR, hermitian=True), centred).clip(0)
        is_kept = squares <= max(cut, np.quantile(squares, _LEAST_KEPT))
    return Leverage(np.sqrt(squares), limit)
