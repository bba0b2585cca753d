"""Which of a graph's effects are independent normals by level."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.graph.clusters import owners_of
from bayesmix.graph.engine import Engine
from bayesmix.numerics.derivatives.graph_tools import Layout
from bayesmix.support.arrays import Floats, Integers


class ByLevel(NamedTuple):
    """A factor's effects, if they are independent normals by level.

    Attributes
    ----------
    name
        The factor's.
    axes
        For each of its effects, the axis that runs over the levels.
    codes
        Each row's level, or -1 if these effects do not move it.
    places, in_prior
        With a row a level: where its standard normals are among all effects, and among the prior's predictors. One
        that the level lacks is at -1.
    """

    name: str
    axes: dict[str, int]
    codes: Integers
    places: Integers
    in_prior: Integers

    def of(self, effects: Floats) -> Floats:
        return taken(effects, self.places)


def taken(vector: Floats, places: Integers) -> Floats:
    """With zero at a place of -1."""
    return np.append(vector, 0)[places]


def effects_by_level(engine: Engine) -> list[ByLevel]:
    density = engine.marginal("ml").density
    graph = engine.graph
    predictors = density.prior.symbols[len(density.parameters.spans) + len(density.data_symbols) :]
    spans = Layout({density.uncut[symbol]: symbol.type.shape for symbol in predictors}).spans
    tied = engine.snapshot.names_in(list(engine.roles.effect_potentials.values()))
    left = [name for name in engine.roles.effects if graph.is_normal(name) and name not in tied]
    found = []
    for factor in engine.factors():
        matched = {name: own for name in left if (own := _entries(engine, name, factor.codes))}
        entries = {name: own for name, (_, own) in matched.items()}
        left = [name for name in left if name not in entries]
        if entries:
            places = _side_by_side(entries, {name: density.effects.spans[name] for name in entries})
            in_prior = _side_by_side(entries, {name: spans[graph.free[name]] for name in entries})
            is_used = (places >= 0).any(axis=1)
            codes = np.where(is_used, np.cumsum(is_used) - 1, -1)[factor.codes]
            axes = {name: axis for name, (axis, _) in matched.items()}
            found.append(ByLevel(factor.name, axes, codes, places[is_used], in_prior[is_used]))
    return found


def _entries(engine: Engine, name: str, codes: Integers) -> tuple[int, Integers] | None:
    """The axis of an effect that runs over the levels, if one does, and each level's entries."""
    shape = engine.graph.start[name].shape
    owners = owners_of(engine.reach[name], codes)
    for axis in range(len(shape)) if owners is not None else ():
        entries = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, 0).reshape(shape[axis], -1)
        reached = np.asarray(owners)[entries]
        levels = reached.max(axis=1)
        used = levels[levels >= 0]
        if ((reached == levels[:, None]) | (reached < 0)).all() and len(set(used)) == len(used) > 1:
            by_level = np.full((codes.max() + 1, entries.shape[1]), -1)
            by_level[used] = entries[levels >= 0]
            return axis, by_level[:, (reached >= 0).any(axis=0)]
    return None


def _side_by_side(entries: dict[str, Integers], spans: dict[str, slice]) -> Integers:
    return np.hstack([np.where(own >= 0, own + spans[name].start, -1) for name, own in entries.items()])
