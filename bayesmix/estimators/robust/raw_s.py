"""The raw S-estimate of a mixed model, which serves to find the outliers.

It is Tharmaratnam and Claeskens's iteration with three repairs. The scale comes from the constraint, since their
equation for it is an identity. Residuals are standardised by leverage, or the fit runs through half the rows. A
variance includes the effects' conditional variance, or it collapses to zero.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.estimators.robust.distances import Distances, cluster_distances, error_distances, row_distances
from bayesmix.estimators.robust.losses import by_dimension
from bayesmix.estimators.robust.solution import LossSettings
from bayesmix.optimize.reweighting import errors_of, reweighted, rounding_scale
from bayesmix.problem.information import Curvature, Information
from bayesmix.problem.problem import Problem, State

_ITERATIONS = 25


class Weights(NamedTuple):
    """The weights of the rows, and of the first factor's levels."""

    rows: Floats
    levels: Floats

    def by_factor(self, problem: Problem) -> list[Floats]:
        return [self.levels, *(np.ones(factor.n_levels) for factor in problem.structure.factors[1:])]

    def information(self, problem: Problem, state: State) -> Information:
        rows = self.rows * problem.rows.precision / state.parameters[0] ** 2
        return Information(problem, state, Curvature(rows, self.by_factor(problem)))


def raw_estimate(problem: Problem, family: LossSettings, state: State) -> tuple[State, Weights]:
    """Iterate from a robust start. The verdicts on the rows settle long before the digits do."""
    first, codes, least = problem.groups[0], problem.groups[0].codes, rounding_scale(problem)
    state = state._replace(parameters=np.maximum(state.parameters, least))
    standardized = np.abs(errors_of(problem, state)) / state.parameters[0]
    weights = Weights(_weigh(family, Distances(standardized, np.ones(problem.n_rows)))[1], np.ones(first.n_levels))
    for _ in range(_ITERATIONS):
        before, levels = state, weights.levels
        if family.robust_effects:
            size, levels = _weigh(family, cluster_distances(problem, state, weights.rows)[0], least_scale=1.0)
            state = _inflated(problem, state, size)
        weights = weights._replace(levels=levels)
        state = reweighted(problem, state, weights.rows, weights.by_factor(problem))
        information = weights.information(problem, state)
        state = state._replace(covariance=_covariance(problem, state, weights, information))
        if family.level == "observation":
            distances = row_distances(problem, before._replace(predictor=state.predictor), information)
            scale, rows = _weigh(family, distances, least / state.parameters[0])
        elif family.robust_effects:
            scale, by_cluster = _weigh(family, error_distances(problem, state, with_effects=False))
            rows = by_cluster[codes]
        else:
            # The whole distance fixes the overall size of V, and the part within clusters fixes sigma's share.
            scale, _ = _weigh(family, error_distances(problem, state, with_effects=False))
            size, levels = _weigh(family, error_distances(problem, state, with_effects=True))
            rows, state = levels[codes], _inflated(problem, state, size)
        state, weights = state._replace(parameters=np.maximum(state.parameters * scale, least)), Weights(rows, levels)
        if np.abs(errors_of(problem, state) - errors_of(problem, before)).max() < 0.02 * state.parameters[0]:
            break
    if family.robust_effects:
        state = _inflated(problem, state, _weigh(family, cluster_distances(problem, state, weights.rows)[0], 1.0)[0])
    return reweighted(problem, state, weights.rows, weights.by_factor(problem)), weights


def _inflated(problem: Problem, state: State, size: float) -> State:
    """Weighted variances are too small. This is the constraint's correction to the groups' part of G."""
    covariance, span = state.covariance.copy(), problem.structure.blocks[0]
    covariance[span, span] *= size**2
    return state._replace(covariance=covariance)


def _weigh(family: LossSettings, distances: Distances, least_scale: float = 0.0) -> tuple[float, Floats]:
    """The distances' M-scale, and their weights at that scale."""
    assert family.breakdown is not None
    is_known, weights = distances.dimensions > 0, np.ones(len(distances.lengths))
    if not is_known.any():
        return 1.0, weights
    loss = by_dimension(family.loss, family.breakdown, distances.dimensions[is_known])
    lengths = distances.lengths[is_known]
    scale = max(float(loss.scale(lengths, guess=np.array(1.0), steps=8)), least_scale)
    weights[is_known] = loss.weights(lengths / scale)
    return scale, weights


def _covariance(problem: Problem, state: State, weights: Weights, information: Information) -> Floats:
    covariance, by_factor = np.zeros_like(state.covariance), weights.by_factor(problem)
    conditional, effects = information.effect_covariances(), problem.structure.split(state.effects)
    for block, df in zip(problem.blocks, information.df_by_block(), strict=True):
        own, shares = effects[block.factor][:, block.columns], by_factor[block.factor] / by_factor[block.factor].sum()
        if block.is_smooth:  # Schall's (1991) form of the same equation, which converges far sooner
            covariance[block.span, block.span] = block.expand(np.sum(own**2) / max(df, 1e-3))
        else:
            spreads = conditional[block.factor][:, block.columns, block.columns]
            covariance[block.span, block.span] = own.T * shares @ own + np.tensordot(shares, spreads, 1)
    return covariance
