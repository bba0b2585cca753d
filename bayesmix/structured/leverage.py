"""Rows whose covariates lie far from the rest, and so can turn a fit on their own."""

import numpy as np
from scipy import special

from bayesmix.core.naming import Leverage
from bayesmix.numerics.robust_scale import robust_scale
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats

_TAIL = 1e-4  # the share of normal covariates that count as outlying
_TRIMMED = 0.01


def covariates(problem: Problem) -> Floats:
    """The fixed effects' columns as the user gave them."""
    return np.linalg.solve(problem.fixed_transform.T, problem.fixed.T).T


def _robust_scores(problem: Problem) -> list[Floats]:
    """Each continuous covariate, in robust SDs from its median.

    A power of an earlier column is left out, and so is a product with a dummy, which is mostly zeros. Their ordinary
    values would look far out.
    """
    scores, sample = [], slice(None, None, 1 + problem.n_rows // 200)
    polynomials: list[Floats] = []
    for column in covariates(problem).T:
        centred, noise = column - np.median(column), 1e-9 * np.abs(column).max()
        has_many_values = np.count_nonzero(np.diff(np.sort(column)) > noise) > 1
        if not has_many_values or np.mean(np.abs(column) <= noise) > 0.4 or robust_scale(centred) <= noise:
            continue
        score = centred / robust_scale(centred)
        if not any(np.abs(basis @ (score[sample] @ basis) - score[sample]).max() < 1e-4 for basis in polynomials):
            scores.append(score)
            polynomials.append(np.linalg.qr(np.vander(score[sample], 5, increasing=True))[0])
    return scores


def leverage(problem: Problem) -> Leverage:
    """The distances use the mean and covariance of a clean subset (Billor, Hadi and Velleman, 2000)."""
    scores = _robust_scores(problem)
    limit = float(np.sqrt(special.chdtri(max(len(scores), 1), _TAIL)))
    if not scores:
        return Leverage(np.zeros(problem.n_rows), limit)
    values = np.transpose(scores)
    lengths = np.linalg.norm(values, axis=1)
    if problem.n_rows < 10 * len(scores):  # too few for a covariance matrix
        return Leverage(lengths, limit)
    is_kept = lengths <= max(0.75 * limit, np.median(lengths))
    cut = special.chdtri(len(scores), _TRIMMED)
    inflation = (1 - _TRIMMED) / special.chdtr(len(scores) + 2, cut)  # undoes the trimming, for normal covariates
    for _ in range(5):
        centred = values - values[is_kept].mean(axis=0)
        covariance = inflation * centred[is_kept].T @ centred[is_kept] / is_kept.sum()
        squares = np.vecdot(centred @ np.linalg.pinv(covariance, 1e-10, hermitian=True), centred).clip(0)
        is_kept = squares <= max(cut, np.quantile(squares, 0.6))
    return Leverage(np.sqrt(squares), limit)
