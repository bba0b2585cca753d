"""How a response's variance divides, on the scale of the link (Nakagawa and Schielzeth, 2013; Johnson, 2014)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmix.components.by_row import ByRow
from bayesmix.formula.design import Design
from bayesmix.results.fit import Fit, parts_of, tables_in
from bayesmix.sources.by_factor.predictions import Point, Target
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.messages import NotAvailable, check_choice

_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


def icc(fit: Fit, group: str | None = None) -> float:
    """The intraclass correlation: the groups' share of the variance that the fixed effects leave.

    Parameters
    ----------
    group
        One grouping factor, for its share alone. By default all count.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> round(bmx.icc(fit), 2)
    0.58
    """
    _, by_factor, residual = _variances(fit, "icc")
    if not by_factor:
        raise ValueError("The model has no grouping factor, so it has no intraclass correlation.")
    if group is not None:
        check_choice("grouping factor", group, by_factor)
    total = sum(by_factor.values())
    return float((total if group is None else by_factor[group]) / (total + residual))


def r2(fit: Fit) -> pd.Series:
    """Nakagawa's R-squared: the ``marginal`` share of the fixed effects, and the ``conditional`` one of all.

    Examples
    --------
    >>> fit = bmx.Model("Reaction ~ Days + (1 | Subject)", bmx.load_data("sleepstudy")).fit()
    >>> bmx.r2(fit).round(2).to_dict()
    {'marginal': 0.29, 'conditional': 0.7}
    """
    fixed, by_factor, residual = _variances(fit, "r2")
    explained = pd.Series({"marginal": fixed, "conditional": fixed + sum(by_factor.values())}, name="r2")
    return explained / (explained["conditional"] + residual)


def _variances(fit: Fit, caller: str) -> tuple[float, dict[str, float], float]:
    """That of the fixed effects and smooths, each factor's, and the residual. An effect for each row is residual."""
    solution, design = tables_in(fit, caller).uncertainty.solution, parts_of(fit, caller)[0]
    problem, state, by_factor = solution.problem, solution.state, dict[str, float]()
    residual, tails = _residual_variance(fit, design, solution), fit.family_parameters
    inflation = _t_variance(tails.get("nu_effects", tails["nu"] if problem.refusal("new responses") else np.inf))
    for grouping, factor, span in zip(
        design.groupings, problem.structure.factors, problem.structure.blocks, strict=True
    ):
        variance = inflation * np.vecdot(factor.values @ state.covariance[span, span], factor.values).mean()
        if factor.n_levels == problem.n_rows:
            residual += variance
        elif not grouping.is_mean:
            name = ":".join(grouping.columns) if grouping.curve else grouping.name
            by_factor[name] = by_factor.get(name, 0.0) + variance
    fixed = problem.predictor(state.fixed, state.effects * problem.is_smooth) - problem.offset
    return float(np.var(fixed, ddof=1)), by_factor, residual


def _t_variance(nu: float) -> float:
    if nu <= 2:
        raise NotAvailable("A t distribution with nu of 2 or less has no variance to divide.")
    return 1 / (1 - 2 / nu)


def _residual_variance(fit: Fit, design: Design, solution: MixedSolution) -> float:
    problem, state = solution.problem, solution.state
    family = problem.family.plain if isinstance(problem.family, ByRow) else problem.family
    if (family.is_binary or family.is_ordinal) and family.link in _LATENT and not family.name.startswith("beta"):
        return _LATENT[family.link]
    target, point = Target(design, problem, None, (), for_responses=True), Point.of(problem, state)
    rows, parameters = target.rows(point, None), target.parameters(point, target.predictors(point))
    if family.is_location:
        sigma = parameters[0] if parameters else 1.0
        return float(np.mean(sigma**2 / rows.precision)) * _t_variance(fit.family_parameters.get("nu", np.inf))
    # The delta method, at the intercept of the model with the same groups and no fixed terms.
    null = replace(problem, fixed=np.ones((problem.n_rows, 1)), fixed_transform=np.eye(1))
    at = MaximumLikelihood("ml").solve(null).fixed_predictor
    try:
        variances = family.kernel.variance(at, rows, parameters) / rows.trials**2
    except NotImplementedError:
        raise NotAvailable(f"{family!r} states no variance, so its residual share is unknown.") from None
    down, here, up = (family.kernel.expectation(at + step, rows, parameters) for step in (-1e-6, 0, 1e-6))
    on_link = np.log1p(variances / here**2) if family.link == "log" else variances / ((up - down) / 2e-6) ** 2
    return float(np.mean(on_link))
