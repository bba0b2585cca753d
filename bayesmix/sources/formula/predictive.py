"""Posterior predictions for a formula's new rows."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.formula.design import Design, Grouping
from bayesmix.numerics.correlation import correlation_root
from bayesmix.sources.by_factor.predictions import MAIN, Point, Target
from bayesmix.sources.formula.draws import flat, values_of
from bayesmix.sources.formula.priors import GroupNames, Priors
from bayesmix.sources.formula.pymc_model import row_labels
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import SAMPLE_DIMS


def points_of(design: Design, problem: Problem, priors: Priors, posterior: xr.Dataset) -> Point:
    """The draws, along each array's first axis."""
    values = values_of(priors, posterior)
    fixed, parameters = values[:, : problem.n_fixed], values[:, values.shape[1] - len(problem.parameters) :]

    def root(grouping: Grouping, names: GroupNames) -> Floats:
        size = len(grouping.effect_names)
        if not grouping.pairs:
            return flat(posterior, names.sd)[..., None] * np.eye(size)
        roots = [correlation_root(2 * own - 1, grouping.pairs, size) for own in flat(posterior, names.vine)]
        return flat(posterior, names.sd)[..., None] * np.array(roots)

    designs, names_of = {MAIN: design, **design.further}, {MAIN: priors.groups, **priors.further}
    factors = {key: list(zip(own.groupings, names_of[key], strict=True)) for key, own in designs.items()}
    effects = {
        key: [flat(posterior, names.effects).reshape(len(values), g.n_levels, -1) for g, names in pairs]
        for key, pairs in factors.items()
    }
    roots = {key: [root(*pair) for pair in pairs] for key, pairs in factors.items()}
    return Point(fixed @ priors.fixed_map.T, parameters, effects, roots)


def predictions(
    design: Design,
    problem: Problem,
    priors: Priors,
    posterior: xr.Dataset,
    new: tuple[Any, Collection[str], Any],
    rng: np.random.Generator,
) -> xr.Dataset:
    """A response and its mean, for each draw and row. ``new`` has the data, the chosen factors and the weights."""
    new_data, chosen, weights = new
    target, point = (
        Target(design, problem, new_data, chosen, for_responses=True),
        points_of(design, problem, priors, posterior),
    )
    target.warn_of_correlation()
    predictors, shape = target.predictors(point, rng), (*(posterior.sizes[dim] for dim in SAMPLE_DIMS), -1)
    drawn = {
        priors.response: target.draw(point, predictors, target.rows(point, weights), rng),
        f"{priors.response}_mean": target.expectation(point, predictors),
    }
    labels = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    labels[priors.row_dim] = row_labels(target.index, np.ones(len(target.index), bool))
    return xr.Dataset({name: (list(labels), values.reshape(shape)) for name, values in drawn.items()}, labels)
