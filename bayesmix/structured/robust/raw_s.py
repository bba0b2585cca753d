"""The raw S-estimate of a mixed model.

It is Tharmaratnam and Claeskens's iteration with three repairs. The scale comes from the constraint, since their
equation for it is an identity. Residuals are standardised by leverage, or the fit runs through half the rows. A
variance includes the effects' conditional variance, or it collapses to zero.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmix.structured.information import Information
from bayesmix.structured.leverage import leverage
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.distances import (
    Distances,
    cluster_distances,
    error_distances,
    row_distances,
    with_needed_rows,
)
from bayesmix.structured.robust.losses import by_dimension, for_breakdown, normal_moments
from bayesmix.structured.robust.solution import LossSettings, normal_logdet
from bayesmix.structured.robust.starts import starts
from bayesmix.structured.search.reweighting import errors_of, reweighted, rounding_scale
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_MOST_ITERATIONS = 25
_FAR = 3.0  # SDs of a prediction error
_SETTLED = 0.02  # the largest change in a residual, in sigmas
_SCALE_STEPS = 8  # of Newton's method, from the last iteration's scale


class Weights(NamedTuple):
    """The weights of the rows, and of the first grouping factor's levels, if there is one."""

    rows: Floats
    levels: Floats

    @classmethod
    def of_rows(cls, problem: Problem, rows: Floats) -> "Weights":
        """With every level at full weight."""
        return cls(rows, np.ones(problem.groups[0].n_levels if problem.groups else 0))

    def by_factor(self, problem: Problem) -> list[Floats] | None:
        if not problem.groups:
            return None
        return [self.levels, *(np.ones(factor.n_levels) for factor in problem.structure.factors[1:])]

    def combined(self, problem: Problem) -> Floats:
        """Each row's weight times its level's."""
        return self.rows * self.levels[problem.groups[0].codes] if problem.groups else self.rows

    def information(self, problem: Problem, state: State) -> Information:
        rows = self.rows * problem.rows.precision / state.parameters[0] ** 2
        return Information(problem, state, Curvature(rows, self.by_factor(problem)))


def raw_estimate(problem: Problem, family: LossSettings) -> tuple[Problem, State, Weights]:
    """A rough estimate, and the problem without its bad leverage points.

    A random slope can bend to such points, and each then vouches for the others. So rows with outlying covariates are
    first judged by a fit to the rest. If many of them fail, so do all: those that pass may do so by chance.
    """
    is_suspect = leverage(problem).is_outlying
    if family.level == "observation" and 2 + problem.n_rows / 2000 < is_suspect.sum() < problem.n_rows / 2:
        with suppress(FitError, np.linalg.LinAlgError):
            rest = problem.with_counts(1.0 * ~is_suspect)
            state, weights = _best_of_starts(rest, family)
            information = working_weights(rest, family, weights)[0].information(rest, state)
            is_bad = is_suspect & (row_distances(rest, state, information).lengths > _FAR)
            if is_bad.sum() > max(is_suspect.sum() / 3, 2):
                return rest, state, weights
    return problem, *_best_of_starts(problem, family)


def _best_of_starts(problem: Problem, family: LossSettings) -> tuple[State, Weights]:
    """An S-estimate has the smallest scale. Here that is V's, or else a large G could buy a small sigma."""
    raws = [_rough_estimate(problem, family, start) for start in starts(problem, family)]
    return min(raws, key=lambda raw: normal_logdet(problem, raw[0]))


def _rough_estimate(problem: Problem, family: LossSettings, state: State) -> tuple[State, Weights]:
    """The verdicts on the rows settle long before the digits do."""
    least = rounding_scale(problem)
    state = state._replace(parameters=np.maximum(state.parameters, least))
    standardized = np.abs(errors_of(problem, state)) / state.parameters[0]
    distances = Distances(standardized, problem.rows.counts)
    weights = Weights.of_rows(problem, with_needed_rows(problem, _weigh(family, distances)[1], distances))
    for _ in range(_MOST_ITERATIONS):
        before = errors_of(problem, state)
        state, weights = raw_step(problem, family, state, weights, least)
        if np.abs(errors_of(problem, state) - before).max() < _SETTLED * state.parameters[0]:
            break
    state = with_level_weights(problem, family, state, weights)[0]
    working = working_weights(problem, family, weights)[0]
    return reweighted(problem, state, working.rows, working.by_factor(problem)), weights


def with_level_weights(problem: Problem, family: LossSettings, state: State, weights: Weights) -> tuple[State, Weights]:
    """With robust effects, new weights for the levels, and a G that allows for them."""
    if not family.robust_effects:
        return state, weights
    size, levels = _weigh(family, cluster_distances(problem, state, weights.rows)[0], least_scale=1.0)
    return _inflated(problem, state, size), weights._replace(levels=levels)


def working_weights(problem: Problem, family: LossSettings, weights: Weights) -> tuple[Weights, Weights]:
    """The weights that give the effects, and those that give their conditional variance.

    A redescending loss learns less from the rows than its weights say. Taken at their word, they understate that
    variance, G falls, sigma takes up the rest, and the groups are lost. So both follow the loss's true efficiency.
    """
    if family.level == "cluster":
        return weights, weights
    bend, spread = normal_moments(for_breakdown(family.loss, family.breakdown))
    informative = problem.rows.counts * bend**2 / spread
    return weights._replace(rows=weights.rows * bend / spread), weights._replace(rows=informative)


def raw_step(
    problem: Problem, family: LossSettings, before: State, weights: Weights, least_sigma: float
) -> tuple[State, Weights]:
    """The effects and beta for these weights, and then new scales and weights."""
    state, weights = with_level_weights(problem, family, before, weights)
    working, known = working_weights(problem, family, weights)
    state = reweighted(problem, state, working.rows, working.by_factor(problem))
    levels = weights.levels
    information = working.information(problem, state)
    state = state._replace(covariance=_covariance(problem, state, weights, known.information(problem, state)))
    if family.level == "observation":
        distances = row_distances(problem, before._replace(predictor=state.predictor), information)
        scale, rows = _weigh(family, distances, least_sigma / state.parameters[0])
        rows = with_needed_rows(problem, rows, distances)
    elif family.robust_effects:
        scale, by_cluster = _weigh(family, error_distances(problem, state, with_effects=False))
        rows = by_cluster[problem.groups[0].codes]
    else:
        # The whole distance fixes the overall size of V, and the part within clusters fixes sigma's share.
        scale, _ = _weigh(family, error_distances(problem, state, with_effects=False))
        size, levels = _weigh(family, error_distances(problem, state, with_effects=True))
        rows = levels[problem.groups[0].codes]
        state = _inflated(problem, state, size)
    return state._replace(parameters=np.maximum(state.parameters * scale, least_sigma)), Weights(
        rows * problem.rows.counts, levels
    )


def _inflated(problem: Problem, state: State, size: float) -> State:
    """Weighted variances are too small. This is the constraint's correction to the groups' part of G."""
    covariance = state.covariance.copy()
    span = problem.structure.blocks[0]
    covariance[span, span] *= size**2
    return state._replace(covariance=covariance)


def _weigh(family: LossSettings, distances: Distances, least_scale: float = 0.0) -> tuple[float, Floats]:
    """The distances' M-scale, and their weights at that scale."""
    assert family.breakdown is not None
    is_known = distances.dimensions > 0
    weights = np.ones(len(distances.lengths))
    if not is_known.any():
        return 1.0, weights
    loss = by_dimension(family.loss, family.breakdown, distances.dimensions[is_known])
    lengths = distances.lengths[is_known]
    scale = max(float(loss.scale(lengths, guess=np.array(1.0), steps=_SCALE_STEPS)), least_scale)
    weights[is_known] = loss.weights(lengths / scale)
    return scale, weights


def _covariance(problem: Problem, state: State, weights: Weights, information: Information) -> Floats:
    """The mean of the effects' squares and their conditional variance, or a quicker step to the same fixed point."""
    covariance = np.zeros_like(state.covariance)
    structure = problem.structure
    expected = information.system.logdet_gradient(joint=False)
    seen = structure.outer(state.dual, state.dual)
    for block in problem.blocks:
        if block.factor == 0 and (weights.levels != 1).any():
            own = structure.split(state.effects)[0][:, block.columns]
            shares = weights.levels / weights.levels.sum()
            spreads = information.effect_covariances()[0][:, block.columns, block.columns]
            matrix = own.T * shares @ own + np.tensordot(shares, spreads, 1)
        else:  # Schall's (1991) step, for matrices. It does not slow down near a singular one, and can turn it.
            ratios, axes = linalg.eigh(block.slope(seen), block.slope(expected))
            factor = axes * np.sqrt(ratios.clip(0)) @ np.linalg.inv(axes)
            matrix = factor @ block.read(state.covariance) @ factor.T
        covariance[block.span, block.span] = block.expand(matrix)
    return covariance
