"""Find what an objective does not depend on at its optimum."""

import itertools

import numpy as np

from bayesmix.arrays import Booleans, Floats
from bayesmix.optimize.boundary import Position
from bayesmix.optimize.covariance_coordinates import Spectrum
from bayesmix.optimize.minimizer import Infeasible
from bayesmix.optimize.objective import Objective

_STEP = 1e-5
_FLAT = 1e-5  # a slope or a curvature, in units of a long step


def flat_unknowns(objective: Objective, position: Position) -> tuple[list[int], list[int]]:
    """The blocks, and the components' parameters, that can change together at no cost.

    The covariance moves linearly, so the slopes in confounded variances are in exact proportion everywhere.
    """
    problem, (covariance, others) = objective.problem, position.unknowns
    first, units, directions, owners = int(objective.profiles_scale), position.coordinates.units, [], []
    for owner, (block, resolution) in enumerate(zip(problem.blocks, position.resolutions, strict=True)):
        axes, variances = Spectrum.of(block.read(covariance), block.size)
        for i, j in itertools.combinations_with_replacement(range(block.size), 2):
            # A variance along any vector can be added to a covariance, even on the boundary.
            vector, direction = axes[:, [i, j]] @ np.sqrt(variances[[i, j]] + resolution) / 2, np.zeros_like(covariance)
            direction[block.span, block.span] = block.expand(np.outer(vector, vector))
            directions.append((direction, 0 * others))
            owners.append(owner)
    for parameter in range(first, len(problem.parameters)):
        is_moved = np.arange(-len(others), 0) == parameter - len(problem.parameters)
        directions.append((0 * covariance, units * is_moved))
        owners.append(len(problem.blocks) + parameter)

    def slopes(change: Floats | float, shift: Floats | float) -> Floats:
        found = objective(covariance + _STEP * change, others + _STEP * shift)
        return np.array([np.vdot(found.covariance_gradient, d) + found.gradient @ s for d, s in directions])

    if not directions:
        return [], []
    try:
        with np.errstate(all="ignore"):
            here = slopes(0, 0)
            hessian = np.array([(slopes(*direction) - here) / _STEP for direction in directions])
            is_flat = involved(np.vstack([hessian, here]), _FLAT)
    except (Infeasible, np.linalg.LinAlgError):
        return [], []
    found, n_blocks = np.unique(np.array(owners)[is_flat]).tolist(), len(problem.blocks)
    return [owner for owner in found if owner < n_blocks], [owner - n_blocks for owner in found if owner >= n_blocks]


def involved(matrix: Floats, tolerance: float) -> Booleans:
    """Which columns take part in a combination that is all but zero."""
    _, sizes, combinations = np.linalg.svd(matrix, full_matrices=False)
    return np.linalg.norm(combinations[sizes < tolerance], axis=0) > 1e-3
