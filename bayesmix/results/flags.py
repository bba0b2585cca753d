"""Whatever the user should know before trusting the estimates."""

import numpy as np

from bayesmix.design.design import Design
from bayesmix.problem.separation import is_separated_by_effects
from bayesmix.solutions.mixed import MixedSolution

NOT_CONVERGED = "The fit did not converge, so the estimates may not be the optimum."


def find_flags(design: Design, solution: MixedSolution) -> tuple[str, ...]:
    flags = [] if solution.estimator.method == "map" else _separation_flags(design, solution)
    if not solution.record.converged:
        flags.append(NOT_CONVERGED)
    for (name, limits), value in zip(solution.problem.parameters.items(), solution.state.parameters, strict=True):
        width = limits.upper - limits.lower
        is_at_end = np.isfinite(width) and min(value - limits.lower, limits.upper - value) < 1e-5 * width
        if is_at_end or value > limits.ceiling / 100:
            flags.append(f"{name} = {value:.4g} is at the edge of its range, so it is not a true maximum.")
    return (*flags, *solution.flags)


def _separation_flags(design: Design, solution: MixedSolution) -> list[str]:
    problem, separated = solution.problem, solution.separation(design.fixed_names)
    flags, sides = [separated] if separated else [], problem.family.extremes(problem.rows)
    for factor in problem.groups if sides.all() else []:
        is_unanimous = abs(np.bincount(factor.codes, sides)) == np.bincount(factor.codes)
        if factor.n_levels <= problem.n_rows / 2 and is_unanimous.all():
            flags.append(f'Complete separation by {factor.name!r}: no level has both responses. Use method="map".')
    if not flags and is_separated_by_effects(problem, solution.state):
        return ['Complete separation by the smooths or random effects: every response is fitted. Use method="map".']
    return flags
