"""An estimator's equations near its estimate. Their derivatives give the corrected penalties."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesmix.numerics.differences import jacobians
from bayesmix.support.arrays import Floats

_MOST_CENTRAL = 12  # parameters. With more, a closed form's one-sided differences save half the time


class Probe(NamedTuple):
    """An objective's gradient in its parameters, the predictor, and minus its derivative in each response."""

    gradient: Floats
    predictor: Floats
    pull: Floats


class Surface(NamedTuple):
    """An objective near its optimum, in coordinates that are zero there and of unit scale.

    The fixed effects follow the data at once if ``profiles_fixed``; otherwise they are among the coordinates.
    ``to_rows`` shares out the predictors' influence, if they are not one to a row. ``states`` gives the gradient
    with the whole state, if the objective is a log-likelihood or a log-posterior. ``is_closed_form`` says that a
    probe has no error but rounding.
    """

    probe: Callable[[Floats], Probe]
    dimension: int
    profiles_fixed: bool = True
    to_rows: Callable[[Floats], Floats] = np.asarray
    states: Callable[[Floats], tuple[Floats, Any]] | None = None
    is_closed_form: bool = False


def through_parameters(surface: Surface) -> tuple[Floats, bool]:
    """Each row's influence on its own predictor that passes through the estimated parameters.

    With the Jacobians J, D and M of the probe's gradient, predictor and pull, the implicit function theorem
    gives the diagonal of D J^-1 M'. Also says whether the supposed minimum has a negative curvature.
    """
    probe = surface.probe
    dimension = surface.dimension
    if not dimension:
        return np.zeros(()), False
    is_central = not surface.is_closed_form or dimension <= _MOST_CENTRAL  # half as many probes need a far shorter step
    try:
        curvature, movement, pull = jacobians(probe, dimension, 1e-3 if is_central else 1e-6, is_central=is_central)
    except (ArithmeticError, np.linalg.LinAlgError):  # one level holds far more information than the rest
        curvature, movement, pull = jacobians(probe, dimension, 1e-5)
    scales = np.sqrt(np.abs(curvature.diagonal())) + 1e-6
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(scales, scales))
    # Along a direction that the data cannot identify, the predictor does not move either.
    kept = np.abs(values) > 1e-9
    values = values[kept]
    axes = axes[:, kept] / scales[:, None]
    is_saddle = bool((values < -1e-4).any())
    return surface.to_rows(np.einsum("ji,ji->i", axes / values @ axes.T @ movement, pull)), is_saddle
