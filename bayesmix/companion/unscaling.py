"""The mean as a function of the effects in their own units, and not of the standard normals behind them."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from bayesmix.companion.reading import PRIOR_ROOT, Reading, program


def unscaled_mean(reading: Reading) -> Any:
    """The mean with every SD at one and every root at the identity, however the user's graph computes them."""
    point, units = reading.random_point(np.random.default_rng(0)), {}
    waiting, seen = [reading.mean], set()
    while waiting:
        node = waiting.pop()
        if node in seen or not getattr(node, "dtype", "").startswith("float"):
            continue
        seen.add(node)
        if (unit := _unit(reading, node, point)) is not None:
            units[node] = node.type.filter_variable(pt.constant(unit, dtype=node.dtype))
        elif node.owner:
            waiting += node.owner.inputs
    return clone_replace(reading.mean, units)


def _unit(reading: Reading, node: Any, point: dict[str, Any]) -> Any:
    """The value at which this node scales nothing; or None if it is no scale, or has covariates mixed in."""
    below = set(ancestors([node]))
    names = [name for name, symbol in reading.symbols.items() if symbol in below]
    if not set(names) <= set(reading.covariance) or not (names or node.name == PRIOR_ROOT):
        return None
    value = np.asarray(program([reading.symbols[name] for name in names], [node])(*(point[n] for n in names))[0])
    if value.ndim >= 2 and value.shape[-1] == value.shape[-2] and np.all(np.linalg.det(value) != 0):
        return np.broadcast_to(np.eye(value.shape[-1]), value.shape).copy()
    n_entries = sum(np.size(point[name]) for name in names)
    has_covariates = reading.response.size in value.shape or len(np.unique(value[value != 0])) > n_entries
    return None if names and has_covariates else 1.0 * (value != 0)
