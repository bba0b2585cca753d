"""A state's numbers in the user's units and under the user's names."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.component import Component
from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design
from bayesmix.numerics.correlation import correlations
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats


def covariances(problem: Problem, state: State) -> list[Floats]:
    """The covariance matrix of each grouping factor."""
    matrix = problem.effect_transform @ state.covariance @ problem.effect_transform.T
    return [(matrix + matrix.T)[span, span] / 2 for span in problem.structure.blocks]


def named(
    components: Sequence[Component], fixed: dict[Any, float], parameters: Floats
) -> tuple[dict[Any, float], dict[str, float]]:
    """The coefficients, and the components' other parameters, as users know them."""
    values = iter(parameters)
    parts = [part.reported([next(values) for _ in part.parameters]) for part in components]
    others = {name: value for part in parts for name, value in part.items()}
    for part in components:
        fixed = part.recoded(fixed, others)
    return fixed, others


def parameter_names(design: Design, problem: Problem) -> pd.Index:
    """The fixed effects, each factor's SDs and correlations, and the family's parameters."""
    fixed, others = named(problem.components, dict.fromkeys(design.fixed_names, 0.0), np.zeros(len(problem.parameters)))
    spreads = []
    for prefix, own in design.by_prefix.items():
        for grouping in own.groupings:
            terms = [prefix + term for term in grouping.effect_names]
            group = grouping.name
            spreads += [f"sd({prefix}{group})"] if grouping.curve else [f"sd({term} | {group})" for term in terms]
            spreads += [f"corr({terms[i]}, {terms[j]} | {group})" for i, j in grouping.pairs]
    return pd.Index([*fixed, *spreads, *others])


class Unknowns(NamedTuple):
    """The coefficients, each factor's covariance and the components' parameters, in the user's units."""

    fixed: Floats
    covariances: list[Floats]
    parameters: Floats

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Unknowns":
        return cls(problem.coefficients(state.fixed), covariances(problem, state), state.parameters)


class Listing(NamedTuple):
    """All that it takes to list the estimates. For a smooth, which has one SD, ``pairs`` has None."""

    components: Sequence[Component]
    pairs: list[list[tuple[int, int]] | None]

    @classmethod
    def of(cls, design: Design, problem: Problem) -> "Listing":
        groupings = [grouping for own in design.by_prefix.values() for grouping in own.groupings]
        return cls(problem.components, [None if grouping.curve else grouping.pairs for grouping in groupings])

    def values(self, unknowns: Unknowns) -> Floats:
        """Those that go with `parameter_names`."""
        fixed, others = named(self.components, dict(enumerate(unknowns.fixed)), unknowns.parameters)
        spreads = []
        for covariance, pairs in zip(unknowns.covariances, self.pairs, strict=True):
            variances = covariance.diagonal().clip(0)
            if pairs is None:
                spreads.append(np.sqrt(variances.mean()))
            else:
                correlation = correlations(covariance)
                spreads += [*np.sqrt(variances), *(correlation[pair] for pair in pairs)]
        return np.array([*fixed.values(), *spreads, *others.values()], float)


def ranges(problem: Problem, names: Iterable[str]) -> dict[str, Parameter]:
    """The range of each of these estimates that is an SD, a correlation or a bounded parameter."""
    found = {name: Parameter(0.0, np.inf) for name in names if name.startswith("sd(")}
    found |= {name: Parameter(-1.0, 1.0) for name in names if name.startswith(("corr(", "corr["))}
    return found | problem.parameters
