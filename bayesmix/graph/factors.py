"""A graph's grouping factors: the groups of rows that each of its effects joins."""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy import sparse

from bayesmix.core.groups import Groups
from bayesmix.graph.draw_density import likelihood_terms
from bayesmix.graph.family import by_entry
from bayesmix.graph.marginal import Marginal
from bayesmix.graph.snapshot import Snapshot
from bayesmix.numerics.derivatives.graph_tools import Layout, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.sparse_jacobian import pattern_of_changes
from bayesmix.numerics.linalg.sparse import Matrix, connected_rows
from bayesmix.support.arrays import Booleans, Floats, Integers

_NUDGE = 1e-3  # It only has to show which terms move


def reach_of(marginal: Marginal) -> dict[str, Matrix]:
    """For each effect, a pattern with a row for each row of the data, and a column for each of its entries."""
    density = marginal.density
    shapes = marginal.roles.graph.snapshot.scored_shapes
    rng = np.random.default_rng(0)
    # Beside the start, since a coefficient of zero there could hide an effect.
    parameters = density.start + rng.uniform(0.5, 1, len(density.start)) * _NUDGE
    effects = density.guess + rng.uniform(0.5, 1, len(density.guess)) * _NUDGE
    at = density.laplace.affine.at(parameters)

    def terms(shift: Floats) -> Floats:
        predictors = at(effects + _NUDGE * shift)[: density.likelihood.size]
        inputs = density.likelihood.inputs(parameters, density.data, predictors)
        return by_entry(density.likelihood.values(inputs, is_checked=False), shapes)[None]

    pattern = pattern_of_changes(terms, len(effects))
    return {name: pattern[:, span] for name, span in density.effects.spans.items()}


def factors_of(snapshot: Snapshot, reach: Mapping[str, Matrix]) -> list[Groups]:
    """An effect that joins all rows, as a spline's does, is no factor.

    A row that an effect does not move goes with those that it is seen to belong with, or else is a group by itself.
    """
    partial = {name: _levels(snapshot, name, pattern) for name, pattern in reach.items() if pattern.nnz}
    partitions = [*map(_numbered, partial.values()), _lines(snapshot)]
    found: list[Groups] = []
    for name, levels in partial.items():
        for partition in partitions:
            levels = _filled(levels, partition)
        dim = snapshot.levels(name, 0).name if snapshot.variables[name].symbol.ndim else None
        groups = Groups(dim if dim and all(dim != other.name for other in found) else name, _numbered(levels))
        if groups.n_levels > 1 and not any(groups.nests_in(other) and other.nests_in(groups) for other in found):
            found.append(groups)
    return found


def places_read(snapshot: Snapshot, name: str, places: Integers) -> Integers:
    """Each entry of a variable has one of the ``places``. This is the only one that each row reads, or else -1."""
    layout = Layout({key: own.symbol.type.shape for key, own in snapshot.variables.items()})
    program = Program(list(snapshot.examples), likelihood_terms(snapshot))
    start = joined(snapshot.examples.values())
    nudges = _NUDGE * np.where(start, np.abs(start), 1) * np.random.default_rng(0).uniform(0.5, 1, len(start))
    start += nudges  # a coefficient of zero could hide the variable
    span = layout.spans[name]
    here = by_entry(program(*layout.split(start)), snapshot.scored_shapes)

    def moves(is_changed: Booleans, changes: Floats | float) -> Booleans:
        point = start.copy()
        point[span] += np.where(is_changed, changes, 0)
        return by_entry(program(*layout.split(point)), snapshot.scored_shapes) != here

    def decoded(changes: Floats | float) -> Integers:
        """One binary digit at a time. A row must move with the places that have it, or with the others."""
        found = np.zeros(len(here), int)
        is_single = np.ones(len(here), bool)
        for digit in 2 ** np.arange(int(max(places.max(), 1)).bit_length()):
            has_digit = moves(places & digit > 0, changes)
            is_single &= has_digit != moves(places & digit == 0, changes)
            found += digit * has_digit
        return np.where(is_single, found, -1)

    found = decoded(nudges[span])
    if found.min() < 0:
        with suppress(ValueError):  # unlike a nudge, a NaN passes through a covariate of zero
            return np.where(found < 0, decoded(np.nan), found)
    return found


def connected_parts(pattern: Matrix) -> tuple[Integers, Integers]:
    """A label for each column and each row, shared by all that a chain of entries joins. An empty row has -1."""
    n_columns = pattern.shape[1]
    labels = connected_rows(Matrix(sparse.vstack([sparse.eye_array(n_columns), pattern])))
    of_columns, of_rows = np.split(labels, [n_columns])
    # The columns come first, so theirs are the lowest labels.
    return of_columns, np.where(of_rows <= of_columns.max(initial=-1), of_rows, -1)


def _levels(snapshot: Snapshot, name: str, pattern: Matrix) -> Integers:
    """Each row's, in the order of the effect's own entries, or -1."""
    of_entries, of_rows = connected_parts(pattern)
    is_moved = of_rows >= 0
    if is_moved.all() or len(of_entries) != math.prod(snapshot.variables[name].symbol.type.shape):
        return of_rows
    return np.where(is_moved, of_rows, places_read(snapshot, name, of_entries))


def _lines(snapshot: Snapshot) -> Integers:
    """For each entry of a response that is a matrix, its row. The entries of any other stand alone."""
    shapes = snapshot.scored_shapes.values()
    lengths = np.concatenate([np.full(shape[:1] or 1, math.prod(shape[1:])) for shape in shapes])
    return np.repeat(np.arange(len(lengths)), lengths)


def _filled(levels: Integers, partition: Integers) -> Integers:
    """Rows with no level take that of the rest of their part, unless the parts cut across the levels."""
    has_level = levels >= 0
    of_parts = np.full(partition.max() + 1, -1)
    of_parts[partition[has_level]] = levels[has_level]
    filled = of_parts[partition]
    return filled if np.array_equal(filled[has_level], levels[has_level]) else levels


def _numbered(levels: Integers) -> Integers:
    """From zero, with no gaps. Rows that have no level come last, each with its own."""
    own = levels.max() + 1 + np.arange(len(levels))
    return np.unique(np.where(levels >= 0, levels, own), return_inverse=True)[1]
