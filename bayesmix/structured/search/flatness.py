"""Find what an objective does not depend on at its optimum."""

import itertools

import numpy as np

from bayesmix.numerics.differences import involved, jacobians
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.average_information import average_information, is_worth_information
from bayesmix.structured.search.boundary import Position
from bayesmix.structured.search.covariance_coordinates import Spectrum
from bayesmix.structured.search.free_matrices import FreeMatrices
from bayesmix.structured.search.objective import Objective
from bayesmix.structured.state import Block
from bayesmix.support.arrays import Floats

_STEP = 1e-5  # only forwards, since a variance of zero cannot fall
_FLAT = 1e-5  # a slope or a curvature, in units of a long step
_IN_SPAN = 1 - 1e-9  # the share of a column's squared length that a projection keeps, if only rounding is lost


def flat_unknowns(objective: Objective, position: Position) -> tuple[list[int], list[int]]:
    """The blocks, and the components' parameters, that can change together at no cost.

    The covariance moves linearly, so the slopes in confounded variances are in exact proportion everywhere.
    """
    problem = objective.problem
    (covariance, others) = position.unknowns
    first = int(objective.profiles_scale)
    units = position.coordinates.units
    directions = []
    owners = []
    free = FreeMatrices(problem.blocks)
    none = np.zeros((free.size, free.size))
    for owner, (block, span, resolution) in enumerate(
        zip(problem.blocks, free.spans, position.resolutions, strict=True)
    ):
        axes, variances = Spectrum.of(block.read(covariance), block.size)
        for i, j in itertools.combinations_with_replacement(range(block.size), 2):
            # A variance along any vector can be added to a covariance, even on the boundary.
            vector = axes[:, [i, j]] @ np.sqrt(variances[[i, j]] + resolution) / 2
            direction = none.copy()
            direction[span, span] = np.outer(vector, vector)
            directions.append((direction, 0 * others))
            owners.append(owner)
    for parameter in range(first, len(problem.parameters)):
        is_moved = np.arange(-len(others), 0) == parameter - len(problem.parameters)
        directions.append((none, units * is_moved))
        owners.append(len(problem.blocks) + parameter)

    if not directions:
        return [], []
    changes, moves = (np.array(part) for part in zip(*directions, strict=True))

    def slopes(shift: Floats) -> tuple[Floats]:
        there = found
        if shift.any():
            there = objective(covariance + free.expand(np.tensordot(shift, changes, 1)), others + shift @ moves)
        return (np.tensordot(changes, free.slope(there.covariance_gradient)) + moves @ there.gradient,)

    try:
        with np.errstate(all="ignore"):
            found = objective(covariance, others)
            is_flat = np.ones(len(directions), bool)
            if is_screened := len(problem.parameters) == first and is_worth_information(objective, len(directions)):
                # Whatever leaves the responses' covariance alone has no average information either.
                is_flat = involved(average_information(objective, covariance, found, changes)[0], _FLAT)
            if is_flat.any() and not (is_screened and problem.structure.probes):  # whose noise would hide flatness
                (here,) = slopes(np.zeros(len(directions)))
                (hessian,) = jacobians(slopes, len(directions), _STEP, is_central=False)
                is_flat = involved(np.vstack([hessian, here]), _FLAT)
    except (Infeasible, np.linalg.LinAlgError):
        return [], []
    flat = np.unique(np.array(owners)[is_flat]).tolist()
    n_blocks = len(problem.blocks)
    return [owner for owner in flat if owner < n_blocks], [owner - n_blocks for owner in flat if owner >= n_blocks]


def is_hidden(problem: Problem, block: Block) -> bool:
    """Whether the design hides the block's variance, though the objective need not be flat in it."""
    factor = problem.structure.factors[block.factor]
    rows = problem.rows
    # One binary outcome says nothing of its own effect's variance, whatever Laplace's method makes of it.
    has_single_trials = factor.n_levels == problem.n_rows and (rows.trials * rows.counts == 1).all()
    if has_single_trials and problem.family.extremes(rows).all():
        return True
    if block.is_smooth or factor.n_levels > problem.n_fixed:
        return False
    # The fixed effects can do all that the block's first effect does, if they can match one with no pattern to it.
    column = factor.values[:, block.columns.start] * np.cos(1 + np.arange(factor.n_levels))[factor.codes]
    return bool(np.sum((column @ problem.fixed) ** 2) / problem.n_rows > _IN_SPAN * column @ column)
