"""The model as PyMC sees it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.formula.design import Design, Grouping
from bayesmix.numerics.correlation import correlation_root
from bayesmix.sources.formula.priors import GroupNames, Priors
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Tensor
from bayesmix.support.labels import row_labels, storable
from bayesmix.support.pymc_adapter import is_transformed_name
from bayesmix.support.reports import SLASH

Given = Callable[..., Any]  # makes an input of some values, under a name


def aliases(priors: Priors) -> dict[str, str]:
    """The graph's names for variables that PyMC would take for transformed ones, and leave out of its draws."""
    return {v.name: f"{v.name}value" for v in priors.variables if is_transformed_name(v.name)}


def coordinates(design: Design, priors: Priors) -> dict[str, Any]:
    """The labels along every dimension."""
    labels: dict[str, Any] = {priors.row_dim: row_labels(design.index, design.used)}
    labels |= {variable.dim: variable.labels for variable in priors.variables if variable.dim}
    labels |= {names.term: g.effect_names for g, names in priors.factors(design)}
    labels |= {names.level: g.levels.named(g.name) for g, names in priors.factors(design)}
    return {dim: storable(values) for dim, values in labels.items()}


def build_pymc(
    design: Design, problem: Problem, priors: Priors, *, holds_data: bool = False, whole_t: bool = False
) -> pm.Model:
    """Write the model in the user's units, with non-centred effects. Its inputs are constants, or `pm.Data`.

    With ``whole_t``, t effects are variables of their own, and their precisions and normals follow from them.
    """
    renamed = aliases(priors)

    def given(name: str, values: Any, dim: str | None = None) -> Any:
        if not holds_data:
            return values
        while name in model.named_vars or priors.has_name(name):
            name += "_"
        name = name.replace("/", SLASH)
        return pm.Data(name, values, dims=(priors.row_dim, dim or f"{name}_column")[: values.ndim])

    with pm.Model(coords=coordinates(design, priors), model=None) as model:
        free = {
            v.name: model.register_rv(v.prior(), renamed.get(v.name, v.name), dims=v.dim and (v.dim,))
            for v in priors.variables
        }
        variables = list(free.values())
        offset = design.predictors.offset
        n_rows = model.dim_lengths[priors.row_dim] if holds_data else problem.n_rows
        predictor = given("offset", offset) if offset.any() else pt.zeros(n_rows)
        if priors.n_fixed_terms:
            fixed = pt.concatenate([pt.atleast_1d(term) for term in variables[: priors.n_fixed_terms]])
            if holds_data:
                predictor += _by_term(design, fixed, given) - pt.dot(priors.column_means, fixed)
            else:
                predictor += pt.dot(design.fixed_values - priors.column_means, fixed)
            if priors.intercept:
                pm.Deterministic(priors.intercept, fixed[0] - pt.dot(priors.column_means, fixed))
        values = variables[len(variables) - len(problem.parameters) :]
        nu = problem.lead.effect_degrees(values) if whole_t else None
        for grouping, names in zip(design.groupings, priors.groups, strict=True):
            if nu is not None and not grouping.curve:
                effects = _scaled(_add_t(grouping, names, nu), grouping, names, free)
            else:
                effects = _add_effects(grouping, names, free)
                precision = None if grouping.curve else problem.lead.add_precision(names.precision, names.level, values)
                if precision is not None:
                    effects /= pt.sqrt(precision)[:, None]
                    problem = problem.lead.given_precisions(problem, precision)
            predictor += _contribution(design, grouping, names, effects, given)
        random_parts = {
            name: sum(
                _contribution(own, grouping, names, _add_effects(grouping, names, free), given)
                for grouping, names in zip(own.groupings, priors.further[name], strict=True)
            )
            for name, own in design.further.items()
            if own.groupings
        }
        problem = _with_given_rows(problem, given) if holds_data else problem
        if random_parts:
            named = dict(zip(problem.parameters, values, strict=True)) | random_parts
            problem.family.add_observed(priors.response, priors.row_dim, problem.rows, predictor, named)
        else:
            problem.lead.add_response(priors.response, priors.row_dim, problem, predictor, values)
    return model


def _with_given_rows(problem: Problem, given: Given) -> Problem:
    """With the trials and precisions as inputs. A density that is written out has to keep them as constants."""
    if problem.errors or (problem.rows.counts != 1).any() or problem.family.has_own_density:
        return problem
    known = {name: getattr(problem.rows, name) for name in ("trials", "precision")}
    inputs = {
        name: given(name, own) if (own != 1).any() else own[:1]
        for name, own in known.items()
        if isinstance(own, np.ndarray)
    }
    return replace(problem, rows=problem.rows._replace(**inputs))


def _by_term(design: Design, fixed: Tensor, given: Given) -> Tensor:
    total = 0.0
    for term, columns in design.fixed_terms.items():
        values = design.fixed_values[:, columns]
        if term == "Intercept":
            total += fixed[columns[0]]
        elif len(columns) == 1:
            total += given(f"{term}_data", values[:, 0]) * fixed[columns[0]]
        else:
            total += pt.dot(given(f"{term}_data", values), fixed[columns])
    return total


def _contribution(design: Design, grouping: Grouping, names: GroupNames, effects: Tensor, given: Given) -> Tensor:
    effects = pm.Deterministic(names.effects, effects, dims=(names.level, names.term))
    stem = names.z.removesuffix("_z")
    covariates = grouping.values(design.predictors)
    if grouping.is_mean:
        return pt.dot(given(f"{stem}_data", covariates, names.term), effects[0])
    own = effects[given(f"{stem}_index", grouping.codes)]
    if grouping.effect_names == ["Intercept"]:
        return own[:, 0]
    return (own * given(f"{stem}_data", covariates, names.term)).sum(axis=1)


def _add_effects(grouping: Grouping, names: GroupNames, free: dict[str, Tensor]) -> Tensor:
    return _scaled(pm.Normal(names.z, dims=(names.level, names.term)), grouping, names, free)


def t_name(names: GroupNames) -> str:
    return f"{names.z} over its scale"


def _add_t(grouping: Grouping, names: GroupNames, nu: Any) -> Tensor:
    """Data that fix a normal over the root of a precision leave those two on a thin curve, which is hard to sample."""
    size = len(grouping.effect_names)
    dims = names.level, names.term
    t = pm.MvStudentT(t_name(names), nu, mu=np.zeros(size), scale=np.eye(size), dims=dims)
    precision = pm.Gamma(names.precision, (nu + size) / 2, (nu + pt.sum(t**2, axis=1)) / 2, dims=names.level)
    pm.Deterministic(names.z, t * pt.sqrt(precision)[:, None], dims=dims)
    return t


def _scaled(effects: Tensor, grouping: Grouping, names: GroupNames, free: dict[str, Tensor]) -> Tensor:
    if grouping.pairs:
        root = correlation_root(2 * free[names.vine] - 1, grouping.pairs, len(grouping.effect_names), pt.stack)
        pm.Deterministic(names.corr, pt.stack([root[i] @ root[j] for i, j in grouping.pairs]), dims=names.pair)
        effects = effects @ root.T
    return effects * free[names.sd]
