"""How far a mixed model's rows, clusters and effects lie from what the rest of the data predict."""

from typing import NamedTuple

import numpy as np

from bayesmix.structured.information import Information
from bayesmix.structured.integrals.level_modes import LevelSums, times
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

NO_INFORMATION = 1e-9  # a relative eigenvalue of some rows' cross-products: they say nothing in that direction
_LEAST_UNEXPLAINED = 1e-8  # 1 - leverage, for a row that no other predicts


class Distances(NamedTuple):
    """Lengths that are the roots of chi-squared variables under the model, and their degrees of freedom."""

    lengths: Floats
    dimensions: Floats


def row_distances(problem: Problem, state: State, information: Information) -> Distances:
    """Each row's error when it is predicted from the other rows, over that error's SD.

    A plain residual would be small wherever the effects have been fitted to the row itself.
    """
    variances = information.system.predictor_variances(problem.fixed, joint=True)
    unexplained = np.maximum(1 - information.weights * variances, _LEAST_UNEXPLAINED)
    spread = state.parameters[0] ** 2 / problem.rows.precision + np.maximum(variances, 0) / unexplained
    errors = (problem.rows.response - state.predictor) / unexplained
    return Distances(np.abs(errors) / np.sqrt(spread), problem.rows.counts)


def with_needed_rows(problem: Problem, weights: Floats, distances: Distances) -> Floats:
    """The rows' weights, with the nearest of those that have none restored until they determine beta.

    In a rare level of a factor, an outlier and an ordinary row each look far from the other.
    """
    weights = weights * problem.rows.counts
    for _ in range(problem.n_fixed):
        sizes, axes = np.linalg.eigh(problem.fixed.products(weights) / problem.n_rows)
        says = np.sum((problem.fixed @ axes[:, sizes < NO_INFORMATION]) ** 2, axis=1) * problem.rows.counts
        needed = np.flatnonzero(says > NO_INFORMATION * problem.n_rows)
        if not len(needed):
            break
        weights[needed[distances.lengths[needed].argmin()]] = 1.0
    return weights


def cluster_distances(problem: Problem, state: State, row_weights: Floats) -> tuple[Distances, Distances]:
    """Split each cluster's Mahalanobis distance in two: that of its own fitted effects, and that within it."""
    factor = problem.groups[0]
    span = problem.structure.blocks[0]
    structure = problem.structure
    sums = LevelSums(factor.codes)
    weights = row_weights * problem.rows.precision / state.parameters[0] ** 2
    own = np.sum(factor.values * structure.split(state.effects)[0][factor.codes], axis=1)
    residuals = problem.rows.response - state.predictor + own
    gram = sums.gram(weights, factor.values)
    scores = sums((weights * residuals)[:, None] * factor.values)
    inverse = np.linalg.pinv(gram, NO_INFORMATION, hermitian=True)
    ranks = np.round(np.einsum("jab,jba->j", inverse, gram))
    effects = times(inverse, scores)
    within = sums(weights * (residuals - np.sum(factor.values * effects[factor.codes], axis=1)) ** 2)
    deflation = np.linalg.inv(np.eye(factor.size) + gram @ state.covariance[span, span])
    between = np.maximum(np.sum(effects * times(deflation, scores), axis=1), 0)
    return Distances(np.sqrt(between), ranks), Distances(np.sqrt(within), sums(1.0 * (row_weights > 0)) - ranks)


def error_distances(problem: Problem, state: State, *, with_effects: bool) -> Distances:
    """Each whole cluster's distance: within it, or including its effects."""
    between, within = cluster_distances(problem, state, problem.rows.counts)
    if not with_effects:
        return within
    return Distances(np.hypot(between.lengths, within.lengths), between.dimensions + within.dimensions)
