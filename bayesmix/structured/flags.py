"""Whatever the user should know before trusting the estimates."""

from dataclasses import replace

import numpy as np

from bayesmix.core.solution import NOT_CONVERGED, undetermined_flag
from bayesmix.formula.design import Design
from bayesmix.structured import estimates
from bayesmix.structured.estimates import Listing, Unknowns
from bayesmix.structured.leverage import leverage
from bayesmix.structured.problem import Problem
from bayesmix.structured.separation import is_separated_by_effects
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Block
from bayesmix.support.messages import listing

_CLOSE_RIVAL = 2.0  # in log-likelihood
_OVERDISPERSED = 2.5  # the mean squared Pearson residual, which should be 1
_MOST_OF_A_ROW = 30.0  # of that square, since a tiny mean makes a few rows extreme
_ROUNDING = 1e-9  # in a log-density
_ENOUGH_ROWS = 15  # with fewer, chance alone can make that mean large


def find_flags(design: Design, solution: MixedSolution) -> tuple[str, ...]:
    flags = [] if solution.estimator.method == "map" else _separation_flags(design, solution)
    if not solution.record.converged:
        flags.append(NOT_CONVERGED)
    at_edges = _at_edges(solution)
    if not flags:
        blocks, parameters = solution.estimator.undetermined(solution)
        names = [term_name(design, solution.problem.blocks[position]) for position in blocks]
        names += [name for name in parameters if name not in at_edges]
        flags += [undetermined_flag(names)] if names else _rival_flags(design, solution)
    for name, value in at_edges.items():
        flags.append(f"{name} = {value:.4g} is at the edge of its range, so it is not a true maximum.")
    return (*flags, *solution.flags, *_overdispersion_flags(solution), *_leverage_flags(design, solution.problem))


def _leverage_flags(design: Design, problem: Problem) -> list[str]:
    remedy = problem.family.leverage_remedy
    if not remedy or not (is_gross := leverage(problem).is_gross).any():
        return []
    return [
        f"The covariates have gross outliers, in the rows {listing(design.index[is_gross], 3)}. "
        f"{problem.family!r} does not resist those: {remedy}. See plot_leverage."
    ]


def _at_edges(solution: MixedSolution) -> dict[str, float]:
    """The parameters that the data have pushed there."""
    pairs = zip(solution.problem.parameters.items(), solution.state.parameters, strict=True)
    found = {name: value for (name, limits), value in pairs if limits.edge_at(value) is not None}
    return {name: value for name, value in found.items() if not _is_idle(solution, name)}


def _is_idle(solution: MixedSolution, name: str) -> bool:
    """Whether no row's density depends on it, as with the correlation of two visits that no series has together."""
    parameters = solution.problem.parameters
    if not solution.problem.errors or name in solution.problem.family.parameters:
        return False
    moved = np.where([own == name for own in parameters], parameters[name].typical, solution.state.parameters)
    other = replace(solution, state=solution.state._replace(parameters=moved))
    return np.allclose(other.pointwise_loglik, solution.pointwise_loglik, rtol=0, atol=_ROUNDING)


def _rival_flags(design: Design, solution: MixedSolution) -> list[str]:
    close = [rival for rival in solution.rivals if solution.loglik - rival.loglik < _CLOSE_RIVAL]
    if not close:
        return []
    problem = solution.problem
    (loglik, state) = max(close, key=lambda rival: rival.loglik)
    listed = Listing.of(design, problem)
    ours, theirs = (listed.values(Unknowns.of(problem, own)) for own in (solution.state, state))
    changed = np.nan_to_num(np.abs(ours - theirs) / (np.abs(ours) + np.abs(theirs) + 1e-300)).argmax()
    name = estimates.parameter_names(design, problem)[changed]
    return [
        f"The likelihood has a rival optimum, only {solution.loglik - loglik:.2g} lower, where {name} is "
        f"{theirs[changed]:.3g} and not {ours[changed]:.3g}."
    ]


def _separation_flags(design: Design, solution: MixedSolution) -> list[str]:
    problem = solution.problem
    separated = solution.separation(design.fixed_names)
    flags = [separated] if separated else []
    sides = problem.family.extremes(problem.rows)
    for factor in problem.groups if sides.all() else []:
        is_unanimous = abs(np.bincount(factor.codes, sides)) == np.bincount(factor.codes)
        if factor.n_levels <= problem.n_rows / 2 and is_unanimous.all():
            flags.append(f'Complete separation by {factor.name!r}: no level has both responses. Use method="map".')
    if not flags and is_separated_by_effects(problem, solution.state):
        return ['Complete separation by the smooths or random effects: every response is fitted. Use method="map".']
    return flags


def term_name(design: Design, block: Block) -> str:
    grouping = design.groupings[block.factor]
    return (
        grouping.name if grouping.curve else f"({' + '.join(grouping.effect_names[block.columns])} | {grouping.name})"
    )


def _overdispersion_flags(solution: MixedSolution) -> list[str]:
    problem = solution.problem
    if not problem.family.wider_families or problem.n_rows < _ENOUGH_ROWS:
        return []
    residuals = problem.family.pearson_residuals(solution.row_fit)
    if residuals is None:  # a censored response has no variance
        return []
    counts = problem.rows.counts
    if not np.average((residuals**2).clip(max=_MOST_OF_A_ROW), weights=counts) > _OVERDISPERSED:
        return []
    dispersion = counts @ residuals**2 / max(counts.sum() - solution.leverages().sum(), 1)
    return [
        f"The responses are overdispersed: Pearson's dispersion is {dispersion:.1f}, and not 1. "
        "Standard errors are too small, and criteria favour large models. "
        f"Try family={problem.family.wider_families}."
    ]
