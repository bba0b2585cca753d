"""What each method of the conditional AIC returns, and what several of them share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.solution import Solution


class Penalty(NamedTuple):
    """Degrees of freedom, with each row's share if it has one, and their Monte Carlo standard error."""

    df: float
    by_row: Floats | None
    mc_se: float | None = None
    flags: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def from_rows(by_row: Floats, n_counted: int = 0) -> Penalty:
    """Sum the rows' shares, and add some parameters that each count one."""
    return Penalty(float(by_row.sum() + n_counted), by_row + n_counted / len(by_row))


def leverages(solution: Solution) -> Floats:
    """The diagonal of the hat matrix."""
    return solution.weights * solution.system.predictor_variances(solution.problem.fixed, joint=True)


def through_parameters(probe: Callable[[Floats], tuple[Floats, Floats, Floats]], dimension: int) -> tuple[Floats, bool]:
    """Each row's influence on its own predictor that passes through the estimated parameters.

    ``probe`` gives, at a shift of the parameters, the gradient that the estimate sets to zero, the
    predictor, and minus the objective's derivative in each response. With their Jacobians J, D and M, the
    implicit function theorem gives the diagonal of D J^-1 M'. Also says whether J has a negative curvature.
    """
    if not dimension:
        return np.zeros(()), False
    try:
        curvature, movement, pull = _jacobians(probe, dimension, 1e-3)
    except (ArithmeticError, np.linalg.LinAlgError):  # one level holds far more information than the rest
        curvature, movement, pull = _jacobians(probe, dimension, 1e-5)
    scales = np.sqrt(np.abs(curvature.diagonal())) + 1e-6
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(scales, scales))
    # Along a direction that the data cannot identify, the predictor does not move either.
    kept = np.abs(values) > 1e-9
    values, axes = values[kept], axes[:, kept] / scales[:, None]
    return np.einsum("ji,ji->i", (axes / values).T @ movement, axes.T @ pull), bool((values < -1e-4).any())


def _jacobians(probe: Callable[[Floats], tuple[Floats, ...]], dimension: int, step: float) -> list[Floats]:
    columns = [
        [(up - down) / (2 * step) for up, down in zip(probe(shift), probe(-shift), strict=True)]
        for shift in step * np.eye(dimension)
    ]
    return [np.array(part) for part in zip(*columns, strict=True)]
