"""Minimise over positive semi-definite covariances, with the boundary decided by the optimality conditions.

At a minimum each principal variance is zero or has zero slope, and the slope is not negative in any
direction whose variance is zero. Both are judged against the block's resolution, so units do not matter.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.minimizer import TOLERANCE, Infeasible, Record, attempt, minimize
from bayesmix.structured.search.average_information import is_worth_information
from bayesmix.structured.search.covariance_coordinates import RootCoordinates, Spectrum
from bayesmix.structured.search.objective import Evaluation, Objective
from bayesmix.structured.state import Block
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import wherever

_ROUNDS = 16  # each ends in a change of rank, or in new coordinates
_ITERATIONS_PER_ROUND = 40
_MOST_STALLS = 2
_STALL = 1e-7  # a round that gains less, and has not converged, has stalled
_ROUGH = 3  # evaluations for each step, at which a round has stalled too: the objective is far from smooth there
_NEARLY_CONVERGED = 1e-6  # the decrement that passes once the rounds are used up
_BETTER = 1e-8  # a second start must gain this much, or it has found the same minimum
_ROUNDING = 1e-12  # of the objective, relative to its terms
_LEAST_TERMS = 1000  # their size, where they cancel and leave a small objective

# Second starts, as multiples of the first one's variance.
_INSIDE = 30.0
_WIGGLY = 1e4  # for smooths only

# Variances and slopes, in units of a block's resolution.
_ZERO_AT_START = 1e-9
_ZERO = 1e-10  # whatever its slope
_MOST_LOWERED = 1e-2
_MOST_RAISED = 0.1
_DOWNHILL = -1e-6


class Position(NamedTuple):
    """Where a search ended, with the curvature that lets the next one start warm."""

    coordinates: RootCoordinates
    point: Floats
    inverse_hessian: Floats | None
    resolutions: Floats = np.zeros(0)

    @property
    def unknowns(self) -> tuple[Floats, Floats]:
        """The covariance, and the others."""
        return self.coordinates.covariance(self.point), self.coordinates.others(self.point)


class Optimum(NamedTuple):
    position: Position
    evaluation: Evaluation
    record: Record


def search(
    objective: Objective, warm: Position | None = None, *, hold_zeros: bool = False, tolerance: float = TOLERANCE
) -> Optimum:
    """Find the minimum. With ``hold_zeros``, the variances that are zero at the start stay so."""
    if warm is not None:
        return _descend(objective, warm, hold_zeros, tolerance)
    best = _descend(objective, cold_start(objective, 1.0), hold_zeros=False)
    blocks = objective.problem.blocks
    # The boundary can be a local minimum beside a better one inside, and so can a stiff curve beside a wiggly one.
    is_doubtful = best.position.coordinates.ranks != [block.size for block in blocks] or not best.record.converged
    for inflation in wherever({_INSIDE: is_doubtful, _WIGGLY: any(block.is_smooth for block in blocks)}):
        try:
            other = _descend(objective, cold_start(objective, inflation), hold_zeros=False)
        except Infeasible:
            continue
        best, other = (other, best) if other.evaluation.value < best.evaluation.value - _BETTER else (best, other)
        best = best._replace(record=other.record.then(best.record))
    return best


def cold_start(objective: Objective, inflation: float, others: Floats | None = None) -> Position:
    start = objective.start()
    blocks = objective.problem.blocks
    variances = np.array([start.variance * (inflation if b.is_smooth else min(inflation, _INSIDE)) for b in blocks])
    if inflation == 1 and start.by_block is not None:
        variances = start.by_block
    spectra = [
        Spectrum(np.eye(b.size), np.full(b.size, variance)) for b, variance in zip(blocks, variances, strict=True)
    ]
    coordinates = RootCoordinates(
        blocks, spectra, variances / 10, start.others if others is None else others, start.units
    )
    return Position(coordinates, coordinates.start, None)


def position_at(
    blocks: Sequence[Block], covariance: Floats, others: Floats, resolutions: Floats, units: Floats
) -> Position:
    """A start at these unknowns."""
    spectra = []
    for block, resolution in zip(blocks, resolutions, strict=True):
        axes, variances = Spectrum.of(block.read(covariance), block.size)
        spectra.append(Spectrum(axes, variances[variances > _ZERO_AT_START * resolution]))
    coordinates = RootCoordinates(blocks, spectra, resolutions, others, units)
    return Position(coordinates, coordinates.start, None)


def _descend(objective: Objective, position: Position, hold_zeros: bool, tolerance: float = TOLERANCE) -> Optimum:
    blocks = objective.problem.blocks
    record = Record(False, 0, 0, np.inf)
    most = position.coordinates.ranks if hold_zeros else [b.size for b in blocks]
    lowest = np.inf
    n_stalls = 0
    for _ in range(_ROUNDS):
        coordinates = position.coordinates
        limit = _ITERATIONS_PER_ROUND + 2 * len(position.point)
        function = partial(coordinates.evaluate, objective)
        is_informed = is_worth_information(objective, len(position.point))
        curvature = partial(coordinates.curvature, objective) if is_informed else None
        minimum = minimize(function, position.point, position.inverse_hessian, limit, tolerance, curvature)
        found = minimum.trial.details
        record = record.then(minimum.record)
        resolutions = objective.problem.resolutions(found.weights)
        optimum = Optimum(Position(coordinates, minimum.point, minimum.inverse_hessian, resolutions), found, record)
        is_rough = minimum.record.iterations == limit and minimum.record.evaluations > _ROUGH * limit
        n_stalls += not record.converged and (is_rough or found.value > lowest - _STALL)
        lowest = found.value
        if n_stalls == _MOST_STALLS:
            break

        covariance = coordinates.covariance(minimum.point)
        slopes = [block.slope(found.covariance_gradient) for block in blocks]
        spectra = [Spectrum.of(b.read(covariance), rank) for b, rank in zip(blocks, coordinates.ranks, strict=True)]
        recentre = partial(
            RootCoordinates,
            blocks,
            resolutions=resolutions,
            others=coordinates.others(minimum.point),
            units=coordinates.units,
        )
        lowered = list(map(_lower, spectra, slopes, resolutions))
        raised = list(map(_raise, spectra, slopes, resolutions, most))
        if [spectrum.rank for spectrum in lowered] != coordinates.ranks and _is_no_worse(
            objective, recentre(lowered), found
        ):
            coordinates = recentre(lowered)
        elif not record.converged:
            coordinates = recentre(spectra)
        elif [spectrum.rank for spectrum in raised] != coordinates.ranks:
            coordinates = recentre(raised)
        else:
            return optimum
        position = Position(coordinates, coordinates.start, None)
    return optimum._replace(record=record._replace(converged=record.decrement < _NEARLY_CONVERGED))


def _is_no_worse(objective: Objective, coordinates: RootCoordinates, found: Evaluation) -> bool:
    trial = attempt(partial(coordinates.evaluate, objective), coordinates.start)
    return trial is not None and trial.value <= found.value + _ROUNDING * (_LEAST_TERMS + abs(found.value))


def _lower(spectrum: Spectrum, slope: Floats, resolution: float) -> Spectrum:
    """Zero the smallest variances while each is nearer to zero than its slope is."""
    axes, variances = spectrum
    rank = spectrum.rank
    while rank:
        axis = axes[:, rank - 1]
        reach = _ZERO + min(abs(axis @ slope @ axis) * resolution, _MOST_LOWERED)
        if not variances[rank - 1] / resolution < reach:
            break
        rank -= 1
    return Spectrum(axes, variances[:rank])


def _raise(spectrum: Spectrum, slope: Floats, resolution: float, most: int) -> Spectrum:
    """Free the steepest direction of zero variance, if the objective falls along it."""
    if spectrum.rank >= most:
        return spectrum
    kept = spectrum.axes[:, : spectrum.rank]
    null = spectrum.axes[:, spectrum.rank :]
    slopes, turn = np.linalg.eigh(null.T @ slope @ null * resolution)
    if slopes[0] > _DOWNHILL:
        return spectrum
    variance = resolution * min(-slopes[0], _MOST_RAISED)
    return Spectrum(np.hstack([kept, null @ turn]), np.append(spectrum.variances, variance))
