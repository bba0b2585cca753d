"""A state's numbers in the user's units and under the user's names."""

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.design.design import Design
from bayesmix.problem.problem import Problem, State

Layout = list[list[tuple[int, int]]]


def effects(problem: Problem, standardized: Floats) -> list[Floats]:
    """A levels-by-terms array for each grouping factor."""
    return problem.structure.split(problem.structure.multiply(problem.effect_transform, standardized))


def covariances(problem: Problem, state: State) -> list[Floats]:
    """The covariance matrix of each grouping factor."""
    matrix = problem.effect_transform @ state.covariance @ problem.effect_transform.T
    return [(matrix + matrix.T)[span, span] / 2 for span in problem.structure.blocks]


def correlations(covariance: Floats) -> Floats:
    """The correlation matrix, with NaN for an effect that does not vary."""
    sds = np.sqrt(covariance.diagonal())
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(covariance / np.outer(sds, sds), -1, 1)


def named_parameters(problem: Problem, parameters: Floats) -> dict[str, float]:
    """The components' parameters, as users know them."""
    values = iter(parameters)
    parts = [part.reported([next(values) for _ in part.parameters]) for part in problem.components]
    return {name: value for part in parts for name, value in part.items()}


def parameter_names(design: Design, problem: Problem) -> pd.Index:
    """The fixed effects, each factor's SDs and correlations, and the family's parameters."""
    names = design.fixed_names
    for grouping in design.groupings:
        terms = grouping.effect_names
        names += [f"sd({grouping.name})"] if grouping.curve else [f"sd({term} | {grouping.name})" for term in terms]
        names += [f"corr({terms[i]}, {terms[j]} | {grouping.name})" for i, j in grouping.pairs]
    return pd.Index([*names, *named_parameters(problem, np.zeros(len(problem.parameters)))])


def layout(design: Design) -> Layout:
    """Each factor's correlated pairs: all that a worker needs of the design."""
    return [grouping.pairs for grouping in design.groupings]


def parameter_values(pairs_by_factor: Layout, problem: Problem, state: State) -> Floats:
    """The values that go with `parameter_names`."""
    parts = [problem.fixed_transform @ state.fixed]
    for factor, (pairs, covariance) in enumerate(zip(pairs_by_factor, covariances(problem, state), strict=True)):
        if factor >= len(problem.groups):
            covariance = np.array([[covariance.diagonal().mean()]])
        correlation = correlations(covariance)
        parts += [np.sqrt(covariance.diagonal()), np.array([correlation[pair] for pair in pairs])]
    return np.concatenate([*parts, list(named_parameters(problem, state.parameters).values())])
