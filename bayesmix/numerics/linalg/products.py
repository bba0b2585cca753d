"""Compiled products with Z, row by row, and with G, level by level."""

import numpy as np

from bayesmix.numerics.linalg.pattern import Pattern, position, unsigned
from bayesmix.support.arrays import Floats, Integers, compiled, compiled_sums


@compiled
def accumulate(pattern: Pattern, index: Integers, value: Floats, weights: Floats, panels: Floats, tail: Floats) -> None:
    """Add Z'WZ to the panels and the tail. Row i of Z holds ``value[i]`` in the columns ``index[i]``."""
    split = len(pattern.node_of)
    width = index.shape[1]
    if pattern.is_one_factor:
        for i in range(index.shape[0]):
            start = index[i, 0] * width
            for a in range(width):
                for b in range(a + 1):
                    panels[start + a * width + b] += weights[i] * value[i, a] * value[i, b]
        return
    for i in range(index.shape[0]):
        for b in range(width):
            column = index[i, b]
            weighted = weights[i] * value[i, b]
            for a in range(b, width):
                if column < split:
                    panels[position(pattern, index[i, a], column)] += weighted * value[i, a]
                else:
                    tail[index[i, a] - split, column - split] += weighted * value[i, a]


@compiled
def accumulate_cross(
    starts: Integers, columns: Integers, values: Floats, weights: Floats, dense: Floats, weighted: Floats, cross: Floats
) -> None:
    """Write WX to ``weighted``, and add Z'WX to ``cross``. Z is in compressed rows."""
    for i in range(dense.shape[0]):
        for c in range(dense.shape[1]):
            weighted[i, c] = weights[i] * dense[i, c]
        for entry in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            row = unsigned(columns[entry])
            value = values[entry]
            for c in range(dense.shape[1]):
                cross[row, c] += value * weighted[i, c]


@compiled_sums
def add_product(starts: Integers, columns: Integers, values: Floats, effects: Floats, total: Floats) -> None:
    """Add Z times the effects to ``total``. Z is in compressed rows."""
    for i in range(len(total)):
        own = total[i]
        for entry in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            own += values[entry] * effects[unsigned(columns[entry])]
        total[i] = own


@compiled
def quadratic_forms(pattern: Pattern, index: Integers, value: Floats, panels: Floats, tail: Floats) -> Floats:
    """Return z'Sz for every row z of Z, where the symmetric S is given on the pattern."""
    split = len(pattern.node_of)
    width = index.shape[1]
    result = np.zeros(index.shape[0])
    for i in range(index.shape[0]):
        for b in range(width):
            column = index[i, b]
            for a in range(b, width):
                if pattern.is_one_factor:
                    entry = panels[index[i, 0] * width + a * width + b]
                elif column < split:
                    entry = panels[position(pattern, index[i, a], column)]
                else:
                    entry = tail[index[i, a] - split, column - split]
                result[i] += (1.0 if a == b else 2.0) * entry * value[i, a] * value[i, b]
    return result


@compiled
def row_products(pattern: Pattern, index: Integers, value: Floats, panels: Floats, tail: Floats) -> Floats:
    """Return Sz for every row z of Z, at that row's own effects.

    It looks S up as `quadratic_forms` does. A function for both would be 30 times slower, by counting references.
    """
    split = len(pattern.node_of)
    width = index.shape[1]
    result = np.zeros(index.shape)
    for i in range(index.shape[0]):
        for b in range(width):
            column = index[i, b]
            for a in range(b, width):
                if column < split:
                    entry = panels[position(pattern, index[i, a], column)]
                else:
                    entry = tail[index[i, a] - split, column - split]
                result[i, a] += entry * value[i, b]
                if a != b:
                    result[i, b] += entry * value[i, a]
    return result


@compiled
def multiply_levels(first: Integers, corner: Integers, matrix: Floats, effects: Floats) -> Floats:
    """Multiply each node's rows of ``effects`` by its factor's block of ``matrix``."""
    result = np.zeros(effects.shape)
    for node in range(len(corner)):
        start = first[node] - first[0]
        size = first[node + 1] - first[node]
        for i in range(size):
            for j in range(size):
                entry = matrix[corner[node] + i, corner[node] + j]
                for side in range(effects.shape[1]):
                    result[start + i, side] += entry * effects[start + j, side]
    return result


@compiled_sums
def sum_outer(first: Integers, corner: Integers, left: Floats, right: Floats, result: Floats) -> None:
    """Add each node's left @ right.T to its factor's block of ``result``."""
    for node in range(len(corner)):
        start = first[node] - first[0]
        size = first[node + 1] - first[node]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for side in range(left.shape[1]):
                    total += left[start + i, side] * right[start + j, side]
                result[corner[node] + i, corner[node] + j] += total
