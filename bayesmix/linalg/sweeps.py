"""Compiled sweeps over the block-sparse matrix C = Z'WZ.

A *node* is one level of one grouping factor. Its k effects have the k-by-k covariance G, a diagonal
block of the one small matrix that holds every factor's covariance. The *sparse* nodes come first, and are
eliminated one at a time with no fill outside the pattern. Each owns a *panel*: its k columns of C, on the
rows listed for it, its own k rows first. The remaining effects form the *tail*, a dense lower triangle.
A sweep that is given an empty tail leaves the products of two tail rows to its caller.

Eliminating a node needs K = (I + G C)^-1 and M = K G = (C + G^-1)^-1. G is never inverted, so every
result here is exact when G is singular.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats, Integers, compiled, compiled_sums, inlined

_FEW_SIDES = 3  # with more, the loop over right sides is best innermost


class Pattern(NamedTuple):
    """Where the entries of C are stored."""

    first: Integers  # each node's first effect, and the number of effects at the end
    corner: Integers  # where each node's block starts in G
    node_of: Integers  # the node of each effect that is not in the tail
    row_start: Integers  # each sparse node's stretch of `rows`
    rows: Integers
    panel_start: Integers  # each sparse node's stretch of the flat panels
    is_one_factor: bool  # then a row of Z is one node, and nothing has to be looked up


@inlined
def _at(index: int) -> np.uint64:
    """Numba tests every signed index for a minus, which keeps an inner loop from using vector instructions."""
    return np.uint64(index)


@inlined
def _slot(rows: Integers, low: int, stop: int, row: int) -> int:
    """Find the row in a sorted stretch, by a bisection that has no branch to mispredict."""
    length = stop - low
    while length > 1:
        half = length >> 1
        low += half * (rows[_at(low + half)] <= row)
        length -= half
    return low


@inlined
def _next_slot(rows: Integers, low: int, stop: int, row: int) -> int:
    """The same where, as a rule, it is the first."""
    return low if rows[_at(low)] == row else _slot(rows, low + 1, stop, row)


@inlined
def _position(pattern: Pattern, row: int, column: int) -> int:
    """Find C[row, column] in the panels, for a column outside the tail and a row at or below it."""
    node = pattern.node_of[column]
    first = pattern.first[node]
    size = pattern.first[node + 1] - first
    slot = row - first
    if slot >= size:
        offset = pattern.row_start[node]
        slot = _slot(pattern.rows, offset + size, pattern.row_start[node + 1], row) - offset
    return pattern.panel_start[node] + slot * size + column - first


@compiled
def accumulate(pattern: Pattern, index: Integers, value: Floats, weights: Floats, panels: Floats, tail: Floats) -> None:
    """Add Z'WZ to the panels and the tail. Row i of Z holds ``value[i]`` in the columns ``index[i]``."""
    split, width = len(pattern.node_of), index.shape[1]
    if pattern.is_one_factor:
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
            for c in range(dense.shape[1] if entry else 0):
                cross[row, c] += entry * weighted[i, c]


@compiled_sums
def add_product(index: Integers, value: Floats, effects: Floats, total: Floats) -> None:
    """Add Z times the effects to ``total``."""
    for i in range(index.shape[0]):
        own = total[i]
        for a in range(index.shape[1]):
            own += value[i, a] * effects[_at(index[i, a])]
        total[i] = own


@compiled
def quadratic_forms(pattern: Pattern, index: Integers, value: Floats, panels: Floats, tail: Floats) -> Floats:
    """Return z'Sz for every row z of Z, where the symmetric S is given on the pattern."""
    split, width = len(pattern.node_of), index.shape[1]
    result = np.zeros(index.shape[0])
    for i in range(index.shape[0]):
        for b in range(width):
            column = index[i, b]
            for a in range(b, width):
                if pattern.is_one_factor:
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
    widest = gain.shape[1]
    augmented, scaled = np.empty((widest, 2 * widest)), np.empty(widest)
    logdet = 0.0
    for node in range(len(pattern.row_start) - 1):
        first, corner, start = pattern.first[node], pattern.corner[node], pattern.panel_start[node]
        size = pattern.first[node + 1] - first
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
        if pattern.is_one_factor:
            continue
        if size == 1:  # with a constant size the compiler drops the inner loops
            _update_later(1, node, pattern, panels, tail, pivot, scaled)
        else:
            _update_later(size, node, pattern, panels, tail, pivot, scaled)
    return logdet


@inlined
def _update_later(
    size: int, node: int, pattern: Pattern, panels: Floats, tail: Floats, pivot: Floats, scaled: Floats
) -> None:
    """Take P M P' from the later effects, where P is the panel below the node."""
    split, first, start, offset = len(pivot), pattern.first[node], pattern.panel_start[node], pattern.row_start[node]
    height, first_in_tail = pattern.row_start[node + 1] - offset, size
    for b in range(size, height):
        column = pattern.rows[offset + b]
        if column >= split and not len(tail):
            break
        for j in range(size):
            total = 0.0
            for c in range(size):
                total += panels[start + b * size + c] * pivot[first + c, j]
            scaled[j] = total
        if column < split:
            slot, stop, origin, stride = _column(pattern, column)
            first_in_tail = b + 1
            for a in range(b, height):
                slot, total = _next_slot(pattern.rows, slot, stop, pattern.rows[_at(offset + a)]), 0.0
                for c in range(size):
                    total += scaled[c] * panels[_at(start + a * size + c)]
                panels[_at(origin + slot * stride)] -= total
                slot += 1
        else:
            for a in range(first_in_tail, b + 1):
                total = 0.0
                for c in range(size):
                    total += scaled[c] * panels[_at(start + a * size + c)]
                tail[column - split, _at(pattern.rows[_at(offset + a)] - split)] -= total


@inlined
def _column(pattern: Pattern, column: int) -> tuple[int, int, int, int]:
    """A column's stretch of `rows` from its diagonal on. A slot's entry is at ``origin + slot * stride``."""
    node = pattern.node_of[column]
    within, stride, offset = (
        column - pattern.first[node],
        pattern.first[node + 1] - pattern.first[node],
        pattern.row_start[node],
    )
    return offset + within, pattern.row_start[node + 1], pattern.panel_start[node] + within - offset * stride, stride


@compiled
def substitute_forward(pattern: Pattern, panels: Floats, pivot: Floats, right: Floats) -> None:
    """Apply the elimination to right-hand sides, in place."""
    n_sides = right.shape[1]
    solved = np.empty(n_sides)
    for node in range(len(pattern.row_start) - 1):
        first, start, offset = pattern.first[node], pattern.panel_start[node], pattern.row_start[node]
        size, height = pattern.first[node + 1] - first, pattern.row_start[node + 1] - offset
        for j in range(size if height > size else 0):
            for side in range(n_sides):
                total = 0.0
                for c in range(size):
                    total += pivot[first + j, c] * right[first + c, side]
                solved[side] = total
            for side in range(n_sides if n_sides <= _FEW_SIDES else 0):
                total = solved[side]
                for a in range(size, height):
                    right[_at(pattern.rows[offset + a]), side] -= panels[start + a * size + j] * total
            for a in range(size, height if n_sides > _FEW_SIDES else 0):
                row, entry = pattern.rows[offset + a], panels[start + a * size + j]
                for side in range(n_sides):
                    right[row, side] -= entry * solved[side]


@compiled
def substitute_backward(
    pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats, solution: Floats, dual: Floats
) -> None:
    """Finish a solve whose tail is done: ``solution`` becomes x, and ``dual`` becomes G^-1 x."""
    n_sides = solution.shape[1]
    rest = np.empty((gain.shape[1], n_sides))
    for node in range(len(pattern.row_start) - 2, -1, -1):
        first, start, offset = pattern.first[node], pattern.panel_start[node], pattern.row_start[node]
        size, height = pattern.first[node + 1] - first, pattern.row_start[node + 1] - offset
        for j in range(size):
            if n_sides <= _FEW_SIDES:
                for side in range(n_sides):
                    total = solution[first + j, side]
                    for a in range(size, height):
                        total -= panels[start + a * size + j] * solution[pattern.rows[offset + a], side]
                    rest[j, side] = total
                continue
            for side in range(n_sides):
                rest[j, side] = solution[first + j, side]
            for a in range(size, height):
                row, entry = pattern.rows[offset + a], panels[start + a * size + j]
                for side in range(n_sides):
                    rest[j, side] -= entry * solution[row, side]
        for j in range(size):
            if n_sides <= _FEW_SIDES:
                for side in range(n_sides):
                    effect = scaled = 0.0
                    for c in range(size):
                        effect += pivot[first + j, c] * rest[c, side]
                        scaled += gain[first + c, j] * rest[c, side]
                    solution[first + j, side], dual[first + j, side] = effect, scaled
                continue
            for side in range(n_sides):
                solution[first + j, side] = dual[first + j, side] = 0.0
            for c in range(size):
                to_effect, to_dual = pivot[first + j, c], gain[first + c, j]
                for side in range(n_sides):
                    solution[first + j, side] += to_effect * rest[c, side]
                    dual[first + j, side] += to_dual * rest[c, side]


@compiled_sums
def invert_selected(
    pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats, tail: Floats, inverse: Floats, gradient: Floats
) -> None:
    """Complete ``inverse``, which is (C + G^-1)^-1 on the panels, given its ``tail``.

    It starts at zero, or if the tail is empty, at the product of the tail's inverse with each panel. This is the
    reverse-mode derivative of `eliminate`, so it also adds the nodes' share of d log det(I + GC) / dG to ``gradient``.
    """
    work = np.empty((3, gain.shape[1], gain.shape[1]))
    for node in range(len(pattern.row_start) - 2, -1, -1):
        size = pattern.first[node + 1] - pattern.first[node]
        if size == 1:
            _gather_later(1, node, pattern, panels, tail, len(gain), inverse)
        elif not pattern.is_one_factor:
            _gather_later(size, node, pattern, panels, tail, len(gain), inverse)
        _invert_node(size, node, pattern, panels, gain, pivot, inverse, gradient, work)


@inlined
def _gather_later(
    size: int, node: int, pattern: Pattern, panels: Floats, tail: Floats, split: int, inverse: Floats
) -> None:
    """Add S P to the node's panel of ``inverse``, where P is its panel and S is the inverse on P's rows."""
    start, offset = pattern.panel_start[node], pattern.row_start[node]
    height, first_in_tail = pattern.row_start[node + 1] - offset, size
    for b in range(size, height):
        column = pattern.rows[offset + b]
        if column < split:
            slot, stop, origin, stride = _column(pattern, column)
            first_in_tail = b + 1
            for a in range(b, height):
                slot = _next_slot(pattern.rows, slot, stop, pattern.rows[_at(offset + a)])
                entry = inverse[_at(origin + slot * stride)]
                _add_pair(size, entry, start + a * size, start + b * size, panels, inverse)
                slot += 1
        elif len(tail):
            for a in range(first_in_tail, b + 1):
                entry = tail[column - split, _at(pattern.rows[_at(offset + a)] - split)]
                _add_pair(size, entry, start + a * size, start + b * size, panels, inverse)


@inlined
def _add_pair(size: int, entry: float, one: int, other: int, panels: Floats, inverse: Floats) -> None:
    for c in range(size):
        inverse[_at(one + c)] += entry * panels[_at(other + c)]
        if one != other:
            inverse[_at(other + c)] += entry * panels[_at(one + c)]


@inlined
def _invert_node(
    size: int, node: int, pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats,
    inverse: Floats, gradient: Floats, work: Floats,
) -> None:  # fmt: skip
    """From S P, with Q = P' S P: the node's own block M + M Q M, the rest - S P M, and the slope C K - K' Q K."""
    first, corner, start = pattern.first[node], pattern.corner[node], pattern.panel_start[node]
    height = pattern.row_start[node + 1] - pattern.row_start[node]
    for i in range(size):
        for j in range(size):
            total = 0.0
            for a in range(size, height):
                total += panels[_at(start + a * size + i)] * inverse[_at(start + a * size + j)]
            work[0, i, j] = total
    for i in range(size):
        for j in range(size):
            left_of_pivot, left_of_gain = 1.0 if i == j else 0.0, panels[start + i * size + j]
            for c in range(size if height > size else 0):
                left_of_pivot += pivot[first + i, c] * work[0, c, j]
                left_of_gain -= gain[first + c, i] * work[0, c, j]
            work[1, i, j], work[2, i, j] = left_of_pivot, left_of_gain
    for i in range(size):
        for j in range(size):
            variance = slope = 0.0
            for c in range(size):
                variance += work[1, i, c] * pivot[first + c, j]
                slope += work[2, i, c] * gain[first + c, j]
            inverse[start + i * size + j] = variance
            gradient[corner + i, corner + j] += slope
    for a in range(size, height):
        for c in range(size):
            work[0, 0, c] = inverse[_at(start + a * size + c)]
        for j in range(size):
            total = 0.0
            for c in range(size):
                total += work[0, 0, c] * pivot[first + j, c]
            inverse[_at(start + a * size + j)] = -total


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


@compiled_sums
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
