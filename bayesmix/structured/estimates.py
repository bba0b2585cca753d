"""A state's numbers in the user's units and under the user's names."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design
from bayesmix.structured.problem import Problem, State
from bayesmix.support.arrays import Floats

Pairs = list[list[tuple[int, int]]]


def effects(problem: Problem, standardized: Floats) -> list[Floats]:
    """A levels-by-terms array for each grouping factor."""
    return problem.structure.split(problem.structure.multiply(problem.effect_transform, standardized))


def covariances(problem: Problem, state: State) -> list[Floats]:
    """The covariance matrix of each grouping factor."""
    matrix = problem.effect_transform @ state.covariance @ problem.effect_transform.T
    return [(matrix + matrix.T)[span, span] / 2 for span in problem.structure.blocks]


def correlations(covariance: Floats) -> Floats:
    """The correlation matrix, with NaN for an effect that does not vary."""
    sds = np.sqrt(covariance.diagonal().clip(0))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(covariance / np.outer(sds, sds), -1, 1)


def named(problem: Problem, fixed: dict[Any, float], parameters: Floats) -> tuple[dict[Any, float], dict[str, float]]:
    """The coefficients, and the components' other parameters, as users know them."""
    values = iter(parameters)
    parts = [part.reported([next(values) for _ in part.parameters]) for part in problem.components]
    others = {name: value for part in parts for name, value in part.items()}
    for part in problem.components:
        fixed = part.recoded(fixed, others)
    return fixed, others


def named_at(problem: Problem, state: State, names: Iterable[Any] = ()) -> tuple[dict[Any, float], dict[str, float]]:
    """The same for a state. The design's columns are numbered, unless they have ``names``."""
    fixed = zip(names or range(problem.n_fixed), problem.fixed_transform @ state.fixed, strict=True)
    return named(problem, dict(fixed), state.parameters)


def hyperparameter_names(design: Design, prefix: str = "") -> list[str]:
    """Each factor's SDs and correlations."""
    names = []
    for grouping in design.groupings:
        terms, group = [prefix + term for term in grouping.effect_names], grouping.name
        names += [f"sd({prefix}{group})"] if grouping.curve else [f"sd({term} | {group})" for term in terms]
        names += [f"corr({terms[i]}, {terms[j]} | {group})" for i, j in grouping.pairs]
    return names


def further_hyperparameter_names(design: Design) -> list[str]:
    """Those of the further formulas, each after its parameter's name."""
    return [name for key, own in design.further.items() for name in hyperparameter_names(own, f"{key}_")]


def parameter_names(design: Design, problem: Problem) -> pd.Index:
    """The fixed effects, each factor's SDs and correlations, and the family's parameters."""
    fixed, others = named(problem, dict.fromkeys(design.fixed_names, 0.0), np.zeros(len(problem.parameters)))
    return pd.Index([*fixed, *hyperparameter_names(design), *others])


def spreads(covariance: Floats, pairs: list[tuple[int, int]], *, is_smooth: bool) -> Floats:
    """One factor's SDs and correlations."""
    sds, correlation = np.sqrt(covariance.diagonal().clip(0)), correlations(covariance)
    return np.array([np.sqrt(np.mean(sds**2))] if is_smooth else [*sds, *(correlation[pair] for pair in pairs)])


def ranges(problem: Problem, names: Iterable[str]) -> dict[str, Parameter]:
    """The range of each of these estimates that is an SD, a correlation or a bounded parameter."""
    found = {name: Parameter(0.0, np.inf) for name in names if name.startswith("sd(")}
    found |= {name: Parameter(-1.0, 1.0) for name in names if name.startswith(("corr(", "corr["))}
    return found | problem.parameters


def layout(design: Design) -> Pairs:
    """Each factor's correlated pairs: all that a worker needs of the design."""
    return [grouping.pairs for grouping in design.groupings]


def parameter_values(pairs_by_factor: Pairs, problem: Problem, state: State) -> Floats:
    """The values that go with `parameter_names`."""
    fixed, others = named_at(problem, state)
    parts: list[Any] = [list(fixed.values())]
    for factor, (pairs, covariance) in enumerate(zip(pairs_by_factor, covariances(problem, state), strict=True)):
        parts.append(spreads(covariance, pairs, is_smooth=factor >= len(problem.groups)))
    return np.concatenate([*parts, list(others.values())])
