"""What each method of the conditional AIC returns, and what several of them share."""

from typing import NamedTuple

import numpy as np

from bayesmix.components.component import Use
from bayesmix.core.solution import Solution, Surface
from bayesmix.numerics.differences import jacobians
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable

_FEW = 12


class Penalty(NamedTuple):
    """Degrees of freedom, with each row's share if it has one, and their Monte Carlo standard error."""

    df: float
    by_row: Floats | None
    mc_se: float | None = None
    flags: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def use_instead(solution: Solution) -> str:
    """The end of an error that refuses a method."""
    return f"Use method={solution.default_penalty!r}."


def check_covers(solution: Solution, use: Use, error: type[Exception] = NotAvailable) -> None:
    """Raise if a component refuses this, and name a method that works."""
    if reason := solution.problem.refusal(use):
        raise error(f"{reason} {use_instead(solution)}")


def from_rows(by_row: Floats, n_counted: float = 0) -> Penalty:
    """Sum the rows' shares, and add the df of parameters that belong to no row."""
    return Penalty(float(by_row.sum() + n_counted), by_row + n_counted / len(by_row))


def from_influence(solution: Solution, influence: Floats) -> Penalty:
    """The penalty for each row's influence on its own fit, and for the dispersion."""
    score = solution.score
    return from_rows(score.row_costs * influence, score.dispersion_df)


def through_parameters(surface: Surface) -> tuple[Floats, bool]:
    """Each row's influence on its own predictor that passes through the estimated parameters.

    With the Jacobians J, D and M of the probe's gradient, predictor and pull, the implicit function theorem
    gives the diagonal of D J^-1 M'. Also says whether the supposed minimum has a negative curvature.
    """
    probe, dimension = surface.probe, surface.dimension
    if not dimension:
        return np.zeros(()), False
    is_central = not surface.is_closed_form or dimension <= _FEW  # half as many probes need a far shorter step
    try:
        curvature, movement, pull = jacobians(probe, dimension, 1e-3 if is_central else 1e-6, is_central=is_central)
    except (ArithmeticError, np.linalg.LinAlgError):  # one level holds far more information than the rest
        curvature, movement, pull = jacobians(probe, dimension, 1e-5)
    scales = np.sqrt(np.abs(curvature.diagonal())) + 1e-6
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(scales, scales))
    # Along a direction that the data cannot identify, the predictor does not move either.
    kept = np.abs(values) > 1e-9
    values, axes = values[kept], axes[:, kept] / scales[:, None]
    is_saddle = bool((values < -1e-4).any())
    return surface.to_rows(np.einsum("ji,ji->i", axes / values @ axes.T @ movement, pull)), is_saddle
