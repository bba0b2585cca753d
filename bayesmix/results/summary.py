"""A fit's printed form, laid out as lme4 users expect."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmix.formula.design import Design, Grouping
from bayesmix.structured.estimates import correlations
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.messages import wherever
from bayesmix.support.reports import Section, number

_METHODS = {"ml": "maximum likelihood", "reml": "REML", "map": "posterior mode", "joint": "joint likelihood"}


def fitted_by(kind: str, has_effects: bool, method: str) -> str:
    return f"{kind} {'mixed model' if has_effects else 'model'} fitted by {_METHODS.get(method, method)}"


def title(solution: MixedSolution, quadrature: int | None) -> str:
    """The kind of model, and how it was fitted."""
    problem = solution.problem
    text = fitted_by(solution.kind, bool(problem.blocks), solution.estimator.method)
    if problem.blocks and not (problem.lead.is_exact and solution.kind == "Linear"):
        text += f" (quadrature, {quadrature} nodes)" if quadrature else " (Laplace approximation)"
    return f"{text}, smoothed by {solution.smoothed_by}" if solution.smoothed_by else text


def facts(design: Design, problem: Problem) -> list[str]:
    """The formula, the family and the size of the data."""
    response = design.response
    family = {f"{problem.family!r}": True, f"{response.success!r} counts as success": response.success is not None}
    rows = f"{len(design.index)}" if response.weights is None else f"{len(design.index)}, weighted"
    for side, name in ((-1, "left"), (1, "right")):
        if n_censored := np.sum(response.censoring == side):
            rows += f", {n_censored} {name}-censored"
    return [
        f"Formula: {design.text}",
        f"Family: {'; '.join(wherever(family | {f'effects: {problem.effects!r}': problem.effects}))}",
        *wherever({f"Errors: {problem.errors!r}": problem.errors}),
        "; ".join([f"Rows: {rows}", *(f"{grouping.name}: {grouping.n_levels} groups" for grouping in design.groups)]),
    ]


def variance_section(
    groups: Sequence[Grouping], covariances: Mapping[str, pd.DataFrame], sigma: float | None
) -> Section:
    """The variances, with each effect's correlations with those above it."""
    rows = {}
    for grouping in groups:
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
    table = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=[None, None]), ["Variance", "Std.Dev.", "Corr"]
    )
    return "Random effects", table if table["Corr"].any() else table.drop(columns="Corr")


def estimate_section(heading: str, estimates: pd.Series, errors: pd.Series | None = None, ratio: str = "") -> Section:
    table = pd.DataFrame({"Estimate": estimates.map(number)})
    if errors is not None:
        table["Std. Error"] = errors.map(number)
        table[ratio] = (estimates / errors).map(lambda value: number(value, ".2f"))
    return heading, table
