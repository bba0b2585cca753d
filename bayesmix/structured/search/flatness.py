"""Find what an objective does not depend on at its optimum."""

import itertools

import numpy as np

from bayesmix.numerics.differences import involved
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.search.average_information import average_information, is_worth_information
from bayesmix.structured.search.boundary import Position
from bayesmix.structured.search.covariance_coordinates import FreeMatrices, Spectrum
from bayesmix.structured.search.objective import Evaluation, Objective
from bayesmix.support.arrays import Floats

_STEP = 1e-5
_FLAT = 1e-5  # a slope or a curvature, in units of a long step


def flat_unknowns(objective: Objective, position: Position) -> tuple[list[int], list[int]]:
    """The blocks, and the components' parameters, that can change together at no cost.

    The covariance moves linearly, so the slopes in confounded variances are in exact proportion everywhere.
    """
    problem, (covariance, others) = objective.problem, position.unknowns
    first, units, directions, owners = int(objective.profiles_scale), position.coordinates.units, [], []
    free = FreeMatrices(problem.blocks)
    none = np.zeros((free.size, free.size))
    for owner, (block, span, resolution) in enumerate(
        zip(problem.blocks, free.spans, position.resolutions, strict=True)
    ):
        axes, variances = Spectrum.of(block.read(covariance), block.size)
        for i, j in itertools.combinations_with_replacement(range(block.size), 2):
            # A variance along any vector can be added to a covariance, even on the boundary.
            vector, direction = axes[:, [i, j]] @ np.sqrt(variances[[i, j]] + resolution) / 2, none.copy()
            direction[span, span] = np.outer(vector, vector)
            directions.append((direction, 0 * others))
            owners.append(owner)
    for parameter in range(first, len(problem.parameters)):
        is_moved = np.arange(-len(others), 0) == parameter - len(problem.parameters)
        directions.append((none, units * is_moved))
        owners.append(len(problem.blocks) + parameter)

    def slopes(found: Evaluation) -> Floats:
        in_free = free.slope(found.covariance_gradient)
        return np.array([np.vdot(in_free, d) + found.gradient @ s for d, s in directions])

    if not directions:
        return [], []
    try:
        with np.errstate(all="ignore"):
            found = objective(covariance, others)
            is_flat = np.ones(len(directions), bool)
            if is_screened := len(problem.parameters) == first and is_worth_information(objective, len(directions)):
                # Whatever leaves the responses' covariance alone has no average information either.
                changes = (free.expand(change) for change, _ in directions)
                is_flat = involved(average_information(objective, covariance, found, changes)[0], _FLAT)
            if is_flat.any() and not (is_screened and problem.structure.probes):  # whose noise would hide flatness
                here = slopes(found)
                moved = (objective(covariance + _STEP * free.expand(d), others + _STEP * s) for d, s in directions)
                is_flat = involved(np.vstack([*((slopes(there) - here) / _STEP for there in moved), here]), _FLAT)
    except (Infeasible, np.linalg.LinAlgError):
        return [], []
    flat, n_blocks = np.unique(np.array(owners)[is_flat]).tolist(), len(problem.blocks)
    return [owner for owner in flat if owner < n_blocks], [owner - n_blocks for owner in flat if owner >= n_blocks]
