"""Compiled sweeps over the block-sparse matrix C = Z'WZ.

A *node* is one level of one grouping factor. Its k effects have the k-by-k covariance G, a diagonal
block of the one small matrix that holds every factor's covariance. The nodes of the largest factor,
and of the factors it nests in, come first and are eliminated one at a time with no fill outside the
pattern. Each owns a *panel*: its k columns of C, on the rows listed for it, its own k rows first.
The remaining effects form a dense *tail*, of which only the lower triangle is filled.

Eliminating a node needs K = (I + G C)^-1 and M = K G = (C + G^-1)^-1. G is never inverted, so every
result here is exact when G is singular.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats, Integers, compiled, inlined


class Pattern(NamedTuple):
    """Where the entries of C are stored."""

    first: Integers  # each node's first effect, and the number of effects at the end
    corner: Integers  # where each node's block starts in G
    node_of: Integers  # the node of each effect that is not in the tail
    row_start: Integers  # each sparse node's stretch of `rows`
    rows: Integers
    panel_start: Integers  # each sparse node's stretch of the flat panels


@inlined
def _position(pattern: Pattern, row: int, column: int) -> int:
    """Find C[row, column] in the panels, for a column outside the tail and a row at or below it."""
    node = pattern.node_of[column]
    first = pattern.first[node]
    size = pattern.first[node + 1] - first
    slot = row - first
    if slot >= size:
        low, high = pattern.row_start[node] + size, pattern.row_start[node + 1] - 1
        while low < high:
            middle = (low + high) >> 1
            if pattern.rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        slot = low - pattern.row_start[node]
    return pattern.panel_start[node] + slot * size + column - first


@inlined
def _is_one_factor(pattern: Pattern, width: int) -> bool:
    """Whether a row of Z lies within one node, so that nothing has to be looked up."""
    return width > 0 and pattern.first[1] == width


@compiled
def accumulate(pattern: Pattern, index: Integers, value: Floats, weights: Floats, panels: Floats, tail: Floats) -> None:
    """Add Z'WZ to the panels and the tail. Row i of Z holds ``value[i]`` in the columns ``index[i]``."""
    split, width = len(pattern.node_of), index.shape[1]
    if _is_one_factor(pattern, width):
        for i in range(index.shape[0]):
            start = index[i, 0] * width
            for a in range(width):
                for b in range(a + 1):
                    panels[start + a * width + b] += weights[i] * value[i, a] * value[i, b]
        return
    for i in range(index.shape[0]):
        for b in range(width):
            column, weighted = index[i, b], weights[i] * value[i, b]
            for a in range(b, width):
                if column < split:
                    panels[_position(pattern, index[i, a], column)] += weighted * value[i, a]
                else:
                    tail[index[i, a] - split, column - split] += weighted * value[i, a]


@compiled
def accumulate_cross(
    index: Integers, value: Floats, weights: Floats, dense: Floats, weighted: Floats, cross: Floats
) -> None:
    """Write WX to ``weighted``, and add Z'WX to ``cross``."""
    for i in range(dense.shape[0]):
        for c in range(dense.shape[1]):
            weighted[i, c] = weights[i] * dense[i, c]
        for a in range(index.shape[1]):
            row, entry = index[i, a], value[i, a]
            for c in range(dense.shape[1]):
                cross[row, c] += entry * weighted[i, c]


@compiled
def add_product(index: Integers, value: Floats, effects: Floats, total: Floats) -> None:
    """Add Z times the effects to ``total``."""
    for i in range(index.shape[0]):
        for a in range(index.shape[1]):
            total[i] += value[i, a] * effects[index[i, a]]


@compiled
def quadratic_forms(pattern: Pattern, index: Integers, value: Floats, panels: Floats, tail: Floats) -> Floats:
    """Return z'Sz for every row z of Z, where the symmetric S is given on the pattern."""
    split, width = len(pattern.node_of), index.shape[1]
    result, is_one_factor = np.zeros(index.shape[0]), _is_one_factor(pattern, width)
    for i in range(index.shape[0]):
        for b in range(width):
            column = index[i, b]
            for a in range(b, width):
                if is_one_factor:
                    entry = panels[index[i, 0] * width + a * width + b]
                elif column < split:
                    entry = panels[_position(pattern, index[i, a], column)]
                else:
                    entry = tail[index[i, a] - split, column - split]
                result[i] += (1.0 if a == b else 2.0) * entry * value[i, a] * value[i, b]
    return result


@inlined
def invert_block(augmented: Floats, size: int) -> float:
    """Turn [A | I] into [I | A^-1] by Gauss-Jordan with row pivoting, and return det A."""
    determinant = 1.0
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            if abs(augmented[i, j]) > abs(augmented[best, j]):
                best = i
        if best != j:
            determinant = -determinant
            for c in range(j, 2 * size):
                augmented[j, c], augmented[best, c] = augmented[best, c], augmented[j, c]
        determinant *= augmented[j, j]
        reciprocal = 1.0 / augmented[j, j]
        for c in range(j, 2 * size):
            augmented[j, c] *= reciprocal
        for i in range(size):
            if i != j:
                multiple = augmented[i, j]
                for c in range(j, 2 * size):
                    augmented[i, c] -= multiple * augmented[j, c]
    return determinant


@compiled
def eliminate(pattern: Pattern, covariance: Floats, panels: Floats, tail: Floats, gain: Floats, pivot: Floats) -> float:
    """Eliminate the sparse nodes in place, and return their share of log det(I + GC).

    Each node's K and M go to its effects' rows of ``gain`` and ``pivot``.
    """
    split, widest = gain.shape
    augmented, scaled = np.empty((widest, 2 * widest)), np.empty(widest)
    logdet = 0.0
    for node in range(len(pattern.row_start) - 1):
        first, corner, start = pattern.first[node], pattern.corner[node], pattern.panel_start[node]
        size, offset = pattern.first[node + 1] - first, pattern.row_start[node]
        for i in range(size):
            for j in range(i):
                panels[start + j * size + i] = panels[start + i * size + j]
        for i in range(size):
            for j in range(size):
                total = augmented[i, size + j] = 1.0 if i == j else 0.0
                for c in range(size):
                    total += covariance[corner + i, corner + c] * panels[start + c * size + j]
                augmented[i, j] = total
        logdet += np.log(invert_block(augmented, size))
        for i in range(size):
            for j in range(size):
                total = 0.0
                for c in range(size):
                    total += augmented[i, size + c] * covariance[corner + c, corner + j]
                gain[first + i, j], pivot[first + i, j] = augmented[i, size + j], total
        for a in range(size, pattern.row_start[node + 1] - offset):
            row = pattern.rows[offset + a]
            for j in range(size):
                scaled[j] = 0.0
                for c in range(size):
                    scaled[j] += panels[start + a * size + c] * pivot[first + c, j]
            for b in range(size, a + 1):
                column, total = pattern.rows[offset + b], 0.0
                for c in range(size):
                    total += scaled[c] * panels[start + b * size + c]
                if column < split:
                    panels[_position(pattern, row, column)] -= total
                else:
                    tail[row - split, column - split] -= total
    return logdet


@compiled
def substitute_forward(pattern: Pattern, panels: Floats, pivot: Floats, right: Floats) -> None:
    """Apply the elimination to right-hand sides, in place."""
    for node in range(len(pattern.row_start) - 1):
        first, start, offset = pattern.first[node], pattern.panel_start[node], pattern.row_start[node]
        size, height = pattern.first[node + 1] - first, pattern.row_start[node + 1] - offset
        if height == size:
            continue
        for side in range(right.shape[1]):
            for j in range(size):
                total = 0.0
                for c in range(size):
                    total += pivot[first + j, c] * right[first + c, side]
                for a in range(size, height):
                    right[pattern.rows[offset + a], side] -= panels[start + a * size + j] * total


@compiled
def substitute_backward(
    pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats, solution: Floats, dual: Floats
) -> None:
    """Finish a solve whose tail is done: ``solution`` becomes x, and ``dual`` becomes G^-1 x."""
    rest = np.empty(gain.shape[1])
    for node in range(len(pattern.row_start) - 2, -1, -1):
        first, start, offset = pattern.first[node], pattern.panel_start[node], pattern.row_start[node]
        size, height = pattern.first[node + 1] - first, pattern.row_start[node + 1] - offset
        for side in range(solution.shape[1]):
            for j in range(size):
                total = solution[first + j, side]
                for a in range(size, height):
                    total -= panels[start + a * size + j] * solution[pattern.rows[offset + a], side]
                rest[j] = total
            for j in range(size):
                effect = scaled = 0.0
                for c in range(size):
                    effect += pivot[first + j, c] * rest[c]
                    scaled += gain[first + c, j] * rest[c]
                solution[first + j, side], dual[first + j, side] = effect, scaled


@compiled
def invert_selected(
    pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats, tail: Floats, gradient: Floats
) -> Floats:
    """Return (C + G^-1)^-1 on the panels, given its ``tail``.

    This is the reverse-mode derivative of `eliminate`, so it also adds the sparse nodes' share of
    d log det(I + GC) / dG to ``gradient``.
    """
    split, widest = gain.shape
    inverse = np.zeros(len(panels))
    carried = np.empty((widest, widest))
    for node in range(len(pattern.row_start) - 2, -1, -1):
        first, corner, start = pattern.first[node], pattern.corner[node], pattern.panel_start[node]
        size, offset = pattern.first[node + 1] - first, pattern.row_start[node]
        height = pattern.row_start[node + 1] - offset
        # With P the panel below the node and S the inverse on its rows: first S P, then P' S P.
        for a in range(size, height):
            row = pattern.rows[offset + a]
            for b in range(size, a + 1):
                column = pattern.rows[offset + b]
                if column < split:
                    entry = inverse[_position(pattern, row, column)]
                else:
                    entry = tail[row - split, column - split]
                for c in range(size):
                    inverse[start + a * size + c] += entry * panels[start + b * size + c]
                    if a != b:
                        inverse[start + b * size + c] += entry * panels[start + a * size + c]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for a in range(size, height):
                    total += panels[start + a * size + i] * inverse[start + a * size + j]
                carried[i, j] = total
        for i in range(size):
            for j in range(size):
                variance, slope = pivot[first + i, j], 0.0
                for c in range(size):
                    slope += panels[start + i * size + c] * gain[first + c, j]
                    for d in range(size if height > size else 0):
                        variance += pivot[first + i, c] * carried[c, d] * pivot[first + d, j]
                        slope -= gain[first + c, i] * carried[c, d] * gain[first + d, j]
                inverse[start + i * size + j] = variance
                gradient[corner + i, corner + j] += slope
        for a in range(size, height):
            for c in range(size):
                carried[0, c] = inverse[start + a * size + c]
            for j in range(size):
                total = 0.0
                for c in range(size):
                    total += carried[0, c] * pivot[first + c, j]
                inverse[start + a * size + j] = -total
    return inverse


@compiled
def multiply_levels(first: Integers, corner: Integers, matrix: Floats, effects: Floats) -> Floats:
    """Multiply each node's rows of ``effects`` by its factor's block of ``matrix``."""
    result = np.zeros(effects.shape)
    for node in range(len(corner)):
        start, size = first[node] - first[0], first[node + 1] - first[node]
        for i in range(size):
            for j in range(size):
                entry = matrix[corner[node] + i, corner[node] + j]
                for side in range(effects.shape[1]):
                    result[start + i, side] += entry * effects[start + j, side]
    return result


@compiled
def sum_outer(first: Integers, corner: Integers, left: Floats, right: Floats, result: Floats) -> None:
    """Add each node's left @ right.T to its factor's block of ``result``."""
    for node in range(len(corner)):
        start, size = first[node] - first[0], first[node + 1] - first[node]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for side in range(left.shape[1]):
                    total += left[start + i, side] * right[start + j, side]
                result[corner[node] + i, corner[node] + j] += total
