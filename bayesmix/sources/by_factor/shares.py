"""How a response's variance divides, on the scale of the link (Nakagawa and Schielzeth, 2013; Johnson, 2014)."""

from dataclasses import replace

import numpy as np

from bayesmix.components.family import average
from bayesmix.core.naming import Shares
from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.sources.by_factor.predictions import MAIN, Point, Predictions
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats


def shares_of(terms: ModelTerms, point: Point) -> Shares:
    """An effect for each row is residual."""
    design = terms.design
    problem = terms.problem
    predictions = Predictions(terms, None, (), for_responses=True)
    predictors = predictions.predictors(point)
    parameters = predictions.parameters(point, predictors)
    residual = predictions.family.link_variance(predictions.rows(point), parameters, lambda: _intercept_alone(problem))
    inflation = problem.lead.effect_inflation(point.parameters)
    by_factor: dict[str, float] = {}
    for grouping, root in zip(design.groupings, point.roots[MAIN], strict=True):
        variance = inflation * average(np.sum((grouping.values(design.predictors) @ root) ** 2, axis=1), problem.rows)
        if grouping.n_levels == problem.n_rows:
            residual += variance
        elif not grouping.is_mean:
            name = ":".join(grouping.columns) if grouping.curve else grouping.name
            by_factor[name] = by_factor.get(name, 0.0) + variance
    fixed = predictors[MAIN] - problem.offset
    n_obs = problem.rows.copies.sum()
    spread = average((fixed - average(fixed, problem.rows)) ** 2, problem.rows) * n_obs / (n_obs - 1)
    return Shares(spread, by_factor, residual)


def _intercept_alone(problem: Problem) -> Floats:
    """The predictor of the model that has the same groups and no fixed terms."""
    null = replace(problem, fixed=ModelMatrix(np.ones((problem.n_rows, 1))), fixed_transform=np.eye(1))
    return MaximumLikelihood("ml").solve(null).fixed_predictor
