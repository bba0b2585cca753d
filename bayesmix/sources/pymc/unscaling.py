"""The mean as a function of the effects in their own units, and not of the standard normals behind them."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from bayesmix.graph.unbounded import PRIOR_ROOT
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.sources.pymc.observed_mean import ObservedMean, OwnValues


def unit_point(reading: ObservedMean) -> OwnValues:
    """Coefficients near zero, and covariance parameters at which no effect vanishes."""
    point = _centre(reading)
    for name in reading.covariance:
        low, high = (
            reading.point_at({n: np.full(reading.free_shape(n), end * (n == name)) for n in point})[name]
            for end in (-30, 30)
        )
        if np.all((low < 1) & (high > 1.001)) and np.ptp(point[name]) == 0:
            point[name] = np.ones_like(point[name])
    return point | reading.zeros(reading.effects)


def _centre(reading: ObservedMean) -> OwnValues:
    """Every unbounded value at zero, which makes correlations zero."""
    return reading.point_at({name: np.zeros(reading.free_shape(name)) for name in reading.variables})


def unscaled_mean(reading: ObservedMean) -> Any:
    """The mean with every SD at one and every root at the identity, however the user's graph computes them."""
    point = reading.typical_point(np.random.default_rng(0))
    mean = _unscaled(reading, _centre(reading))
    evaluate = Program(list(reading.symbols.values()), [mean])
    here = evaluate(*point.values())[0]
    # An SD that has no bound is zero at the centre too.
    is_lost = any(np.array_equal(evaluate(*(point | {n: point[n] + 0.1}).values())[0], here) for n in reading.effects)
    return _unscaled(reading, unit_point(reading)) if is_lost else mean


def _unscaled(reading: ObservedMean, uncorrelated: OwnValues) -> Any:
    point = reading.random_point(np.random.default_rng(0))
    units = {}
    waiting = [reading.mean]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node in seen or not getattr(node, "dtype", "").startswith("float"):
            continue
        seen.add(node)
        if (unit := _unit(reading, node, point, uncorrelated)) is not None:
            units[node] = node.type.filter_variable(pt.constant(unit, dtype=node.dtype))
        elif node.owner:
            waiting += node.owner.inputs
    return clone_replace(reading.mean, units)


def _unit(reading: ObservedMean, node: Any, point: OwnValues, uncorrelated: OwnValues) -> Any:
    """The value at which this node scales nothing; or None if it is no scale, or has covariates mixed in."""
    below = set(ancestors([node]))
    names = [name for name, symbol in reading.symbols.items() if symbol in below]
    if not set(names) <= set(reading.covariance) or not (names or node.name == PRIOR_ROOT):
        return None
    evaluate = Program([reading.symbols[name] for name in names], [node])
    value, pattern = (np.asarray(evaluate(*(at[name] for name in names))[0]) for at in (point, uncorrelated))
    if value.ndim >= 2 and value.shape[-1] == value.shape[-2] and np.all(np.linalg.det(value) != 0):
        return np.broadcast_to(np.eye(value.shape[-1]), value.shape).copy()
    n_entries = sum(np.size(point[name]) for name in names)
    has_covariates = reading.response.size in value.shape or len(np.unique(value[value != 0])) > n_entries
    return None if names and has_covariates else 1.0 * (pattern != 0)
