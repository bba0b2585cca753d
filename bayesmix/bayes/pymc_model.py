"""The model as PyMC sees it."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse.linalg import splu

from bayesmix.bayes.correlation import correlation_root
from bayesmix.bayes.priors import GroupNames, Priors
from bayesmix.components.family import Likelihood, Rows
from bayesmix.design.design import Design, Grouping
from bayesmix.fitting.problem import Problem
from bayesmix.graph.whitening import Series


def coordinates(design: Design, priors: Priors) -> dict[str, Any]:
    """The labels along every dimension. Rows are numbered if the data's index cannot label them."""
    index = design.index
    is_plain = index.is_unique and (index.dtype.kind in "iu" or index.inferred_type == "string")
    labels: dict[str, Any] = {priors.row_dim: index if is_plain else np.flatnonzero(design.used)}
    labels |= {variable.dim: variable.labels for variable in priors.variables if variable.dim}
    labels |= {names.term: g.effect_names for g, names in zip(design.groupings, priors.groups, strict=True)}
    labels |= {names.level: g.levels.named(g.name) for g, names in zip(design.groupings, priors.groups, strict=True)}
    return {dim: np.array(pd.Index(values).tolist()) for dim, values in labels.items()}


def build_pymc(design: Design, problem: Problem, priors: Priors) -> pm.Model:
    """Write the model in the user's units, with non-centred effects."""
    with pm.Model(coords=coordinates(design, priors), model=None) as model:
        free = {v.name: model.register_rv(v.prior(), v.name, dims=v.dim and (v.dim,)) for v in priors.variables}
        variables = list(free.values())
        predictor = pt.as_tensor(design.predictors.offset)
        if priors.n_fixed_terms:
            fixed = pt.concatenate([pt.atleast_1d(term) for term in variables[: priors.n_fixed_terms]])
            predictor += pt.dot(design.fixed_values - priors.column_means, fixed)
            if priors.intercept:
                pm.Deterministic(priors.intercept, fixed[0] - pt.dot(priors.column_means, fixed))
        family, rows, values = problem.family, problem.rows, variables[len(variables) - len(problem.parameters) :]
        parameters = dict(zip(family.parameters, values, strict=False))
        for grouping, names in zip(design.groupings, priors.groups, strict=True):
            effects = _add_effects(grouping, names, free)
            if problem.effects or family.shares_precision:
                # A t variable is a normal one whose precision has a gamma distribution.
                nu = (problem.effects or family).settings.get("nu") or values[-1]
                precision = pm.Gamma(names.precision, nu / 2, nu / 2, dims=names.level)
                effects /= pt.sqrt(precision)[:, None]
                if family.shares_precision:
                    rows = rows._replace(precision=rows.precision * precision[grouping.codes])
            effects = pm.Deterministic(names.effects, effects, dims=(names.level, names.term))
            covariates = grouping.values(design.predictors)
            predictor += (
                pt.dot(covariates, effects[0]) if grouping.curve else (effects[grouping.codes] * covariates).sum(axis=1)
            )
        if problem.errors:
            _add_correlated(priors.response, priors.row_dim, problem.errors, rows, predictor, values)
        else:
            _add_response(priors.response, priors.row_dim, family, rows, predictor, parameters)
    return model


def _add_effects(grouping: Grouping, names: GroupNames, free: dict[str, Any]) -> Any:
    effects = pm.Normal(names.z, dims=(names.level, names.term))
    if grouping.pairs:
        root = correlation_root(2 * free[names.vine] - 1, grouping.pairs, len(grouping.effect_names), pt.stack)
        pm.Deterministic(names.corr, pt.stack([root[i] @ root[j] for i, j in grouping.pairs]), dims=names.pair)
        effects = effects @ root.T
    return effects * free[names.sd]


def _add_response(
    name: str, dim: str, family: Likelihood, rows: Rows, predictor: Any, parameters: dict[str, Any]
) -> None:
    observed = rows.response.astype(int) if family.is_discrete else rows.response
    if (rows.counts == 1).all():
        family.distribution(name, **family.arguments(predictor, rows, parameters), observed=observed, dims=dim)
        return

    def unweighted(predictor: Any, *values: Any) -> Any:
        named = dict(zip(parameters, values, strict=False))  # PyMC appends the size
        return family.distribution.dist(**family.arguments(predictor, rows, named))

    def logp(value: Any, *inputs: Any) -> Any:
        return rows.counts * pm.logp(unweighted(*inputs), value)

    pm.CustomDist(name, predictor, *parameters.values(), dist=unweighted, logp=logp, observed=observed, dims=dim)


def _add_correlated(name: str, dim: str, errors: Series, rows: Rows, predictor: Any, values: list[Any]) -> None:
    """One multivariate observation: each standardised innovation is normal."""

    def logp(value: Any, mean: Any, sigma: Any, parameters: Any) -> Any:
        innovations, log_diagonal = errors.graph(value - mean, parameters, rows.precision)
        return pt.sum(rows.counts * (pm.logp(pm.Normal.dist(0, sigma), innovations) + log_diagonal))

    def random(mean: Any, sigma: Any, parameters: Any, rng: Any, size: Any) -> Any:
        matrix = errors.whitener(parameters, rows.precision).matrix.tocsc()
        return mean + sigma * splu(matrix).solve(rng.standard_normal(len(mean)))

    inputs, signature = (predictor, values[0], pt.stack(values[1:])), "(n),(),(r)->(n)"
    pm.CustomDist(name, *inputs, logp=logp, random=random, signature=signature, observed=rows.response, dims=dim)
