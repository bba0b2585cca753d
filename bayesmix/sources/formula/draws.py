"""A formula's draws: their dimensions, their predictions, and a bootstrap's estimates in their place."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.formula.design import Design, Grouping
from bayesmix.numerics.correlation import correlation_root
from bayesmix.sources.by_factor.predictions import MAIN, Point, Predictions
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.sources.formula.priors import GroupNames, Priors
from bayesmix.sources.formula.pymc_model import coordinates
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import Arrangement, flat, row_labels, sample_labels


def layout_of(design: Design, priors: Priors) -> Arrangement:
    dims: dict[str, tuple[str, ...]] = {v.name: (v.dim,) if v.dim else () for v in priors.variables}
    for _, names in priors.factors(design):
        dims |= {
            names.corr: (names.pair,),
            names.precision: (names.level,),
            names.z: (names.level, names.term),
            names.effects: (names.level, names.term),
        }
    return Arrangement(dims, coordinates(design, priors))


def values_of(priors: Priors, posterior: xr.Dataset) -> Floats:
    """The priors' variables side by side, with a row a draw."""
    return np.hstack([flat(posterior, variable.name) for variable in priors.variables])


def points_of(design: Design, problem: Problem, priors: Priors, posterior: xr.Dataset) -> Point:
    """The draws, along each array's first axis."""
    values = values_of(priors, posterior)
    fixed = values[:, : problem.n_fixed]
    parameters = values[:, values.shape[1] - len(problem.parameters) :]

    def root(grouping: Grouping, names: GroupNames) -> Floats:
        size = len(grouping.effect_names)
        if not grouping.pairs:
            return flat(posterior, names.sd)[..., None] * np.eye(size)
        roots = [correlation_root(2 * own - 1, grouping.pairs, size) for own in flat(posterior, names.vine)]
        return flat(posterior, names.sd)[..., None] * np.array(roots)

    designs = {MAIN: design, **design.further}
    names_of = {MAIN: priors.groups, **priors.further}
    factors = {key: list(zip(own.groupings, names_of[key], strict=True)) for key, own in designs.items()}
    effects = {
        key: [flat(posterior, names.effects).reshape(len(values), g.n_levels, -1) for g, names in pairs]
        for key, pairs in factors.items()
    }
    roots = {key: [root(*pair) for pair in pairs] for key, pairs in factors.items()}
    return Point(fixed @ priors.fixed_map.T, parameters, effects, roots)


def predicted(
    predictions: Predictions, points: Point, priors: Priors, draws: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """A response and its mean, for each draw and row."""
    responses, means = predictions.responses(points, rng)
    found = {priors.response: responses, f"{priors.response}_mean": means}
    rows = row_labels(predictions.index, np.ones(len(predictions.index), bool))
    layout = Arrangement(dict.fromkeys(found, (priors.row_dim,)), {priors.row_dim: rows})
    return layout.labelled(found, sample_labels(draws))


def estimates_by_variable(
    terms: ModelTerms, priors: Priors, estimates: pd.DataFrame, effects: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Refits, a row each in the order of `parameter_names`, under the names of the PyMC model's variables."""
    columns = iter(estimates.to_numpy().T)

    def take(count: int) -> Floats:
        return np.column_stack([next(columns) for _ in range(count)])

    variables = {}
    for variable in priors.variables[: priors.n_fixed_terms]:
        name = variable.key if variable.key == priors.intercept else variable.name
        variables[name] = take(variable.size) if variable.dim else next(columns)
    for grouping, names in zip(terms.design.groupings, priors.groups, strict=True):
        variables[names.sd] = next(columns) if grouping.curve else take(len(grouping.effect_names))
        if grouping.pairs:
            variables[names.corr] = take(len(grouping.pairs))
        if grouping.name in effects:
            variables[names.effects] = effects[grouping.name]
    return variables | {name: next(columns) for name in terms.problem.parameters}
