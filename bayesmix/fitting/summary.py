"""A fit's printed form, laid out as lme4 users expect."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmix.design.design import Design
from bayesmix.fitting.estimates import correlations
from bayesmix.fitting.problem import Problem
from bayesmix.fitting.solution import Solution
from bayesmix.reports import Section, number

_METHODS = {"ml": "maximum likelihood", "reml": "REML", "map": "posterior mode", "joint": "joint likelihood"}


def title(solution: Solution, quadrature: int | None) -> str:
    """The kind of model, and how it was fitted."""
    problem, method = solution.problem, solution.estimator.method
    kind = f"{solution.kind}{' mixed' * bool(problem.blocks)} model"
    integral = f" (quadrature, {quadrature} nodes)" if quadrature else " (Laplace approximation)"
    smoothed = f", smoothed by {solution.smoothed_by}" if solution.smoothed_by else ""
    is_exact = (
        not problem.blocks
        or (problem.is_linear_normal and solution.kind == "Linear")
        or problem.family.shares_precision
    )
    return f"{kind} fitted by {_METHODS.get(method, method)}{integral * (not is_exact)}{smoothed}"


def facts(design: Design, problem: Problem) -> list[str]:
    """The formula, the family and the size of the data."""
    response, errors = design.response, problem.errors
    success = f"; {response.success!r} counts as success" if response.success is not None else ""
    groups = "".join(f"; {grouping.name}: {grouping.n_levels} groups" for grouping in design.groups)
    return [
        f"Formula: {design.formula.text}",
        f"Family: {problem.family!r}{success}" + f"; effects: {problem.effects!r}" * bool(problem.effects),
        *([f"Errors: {errors.component!r}" + f", in steps of {errors.step}" * bool(errors.step)] if errors else []),
        f"Rows: {len(design.index)}{', weighted' * (response.weights is not None)}{groups}",
    ]


def variance_section(design: Design, covariances: Mapping[str, pd.DataFrame], sigma: float | None) -> list[Section]:
    """The variances, with each effect's correlations with those above it."""
    rows = {}
    for grouping in design.groups:
        covariance = covariances[grouping.name].to_numpy()
        correlation = correlations(covariance)
        for later, name in enumerate(grouping.effect_names):
            shown = " ".join(number(correlation[i, j], ".2f") or "-" for i, j in grouping.pairs if j == later)
            rows[grouping.name, name] = (
                number(covariance[later, later]),
                number(np.sqrt(covariance[later, later])),
                shown,
            )
    if sigma is not None:
        rows["Residual", ""] = number(sigma**2), number(sigma), ""
    if not rows:
        return []
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), ["Variance", "Std.Dev.", "Corr"])
    return [("Random effects", table if table["Corr"].any() else table.drop(columns="Corr"))]


def estimate_section(
    heading: str, estimates: pd.Series, errors: pd.Series | None = None, ratio: str = ""
) -> list[Section]:
    """A table of estimates, if there are any."""
    table = pd.DataFrame({"Estimate": estimates.map(number)})
    if errors is not None:
        table["Std. Error"] = errors.map(number)
        table[ratio] = (estimates / errors).map(lambda value: number(value, ".2f"))
    return [(heading, table)] if len(table) else []
