"""Compiled sweeps that eliminate a `Pattern`'s sparse nodes one at a time, with no fill outside it.

A sweep that is given an empty tail leaves the products of two tail rows to its caller.

Eliminating a node needs K = (I + G C)^-1 and M = K G = (C + G^-1)^-1. G is never inverted, so every
result here is exact when G is singular.
"""

import numpy as np

from bayesmix.numerics.linalg.pattern import Pattern, column_stretch, next_slot, unsigned
from bayesmix.support.arrays import Floats, compiled, compiled_sums, inlined

_FEW_SIDES = 3  # with more, the loop over right sides is best innermost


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
    augmented = np.empty((widest, 2 * widest))
    scaled = np.empty(widest)
    logdet = 0.0
    for node in range(len(pattern.row_start) - 1):
        first = pattern.first[node]
        corner = pattern.corner[node]
        start = pattern.panel_start[node]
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
                gain[first + i, j] = augmented[i, size + j]
                pivot[first + i, j] = total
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
    split = len(pivot)
    first = pattern.first[node]
    start = pattern.panel_start[node]
    offset = pattern.row_start[node]
    height = pattern.row_start[node + 1] - offset
    first_in_tail = size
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
            slot, stop, origin, stride = column_stretch(pattern, column)
            first_in_tail = b + 1
            for a in range(b, height):
                slot = next_slot(pattern.rows, slot, stop, pattern.rows[unsigned(offset + a)])
                total = 0.0
                for c in range(size):
                    total += scaled[c] * panels[unsigned(start + a * size + c)]
                panels[unsigned(origin + slot * stride)] -= total
                slot += 1
        else:
            for a in range(first_in_tail, b + 1):
                total = 0.0
                for c in range(size):
                    total += scaled[c] * panels[unsigned(start + a * size + c)]
                tail[column - split, unsigned(pattern.rows[unsigned(offset + a)] - split)] -= total


@compiled
def substitute_forward(pattern: Pattern, panels: Floats, pivot: Floats, right: Floats) -> None:
    """Apply the elimination to right-hand sides, in place."""
    n_sides = right.shape[1]
    solved = np.empty(n_sides)
    for node in range(len(pattern.row_start) - 1):
        first = pattern.first[node]
        start = pattern.panel_start[node]
        offset = pattern.row_start[node]
        size = pattern.first[node + 1] - first
        height = pattern.row_start[node + 1] - offset
        for j in range(size if height > size else 0):
            for side in range(n_sides):
                total = 0.0
                for c in range(size):
                    total += pivot[first + j, c] * right[first + c, side]
                solved[side] = total
            for side in range(n_sides if n_sides <= _FEW_SIDES else 0):
                total = solved[side]
                for a in range(size, height):
                    right[unsigned(pattern.rows[offset + a]), side] -= panels[start + a * size + j] * total
            for a in range(size, height if n_sides > _FEW_SIDES else 0):
                row = pattern.rows[offset + a]
                entry = panels[start + a * size + j]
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
        first = pattern.first[node]
        start = pattern.panel_start[node]
        offset = pattern.row_start[node]
        size = pattern.first[node + 1] - first
        height = pattern.row_start[node + 1] - offset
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
                row = pattern.rows[offset + a]
                entry = panels[start + a * size + j]
                for side in range(n_sides):
                    rest[j, side] -= entry * solution[row, side]
        for j in range(size):
            if n_sides <= _FEW_SIDES:
                for side in range(n_sides):
                    effect = scaled = 0.0
                    for c in range(size):
                        effect += pivot[first + j, c] * rest[c, side]
                        scaled += gain[first + c, j] * rest[c, side]
                    solution[first + j, side] = effect
                    dual[first + j, side] = scaled
                continue
            for side in range(n_sides):
                solution[first + j, side] = dual[first + j, side] = 0.0
            for c in range(size):
                to_effect = pivot[first + j, c]
                to_dual = gain[first + c, j]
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
    start = pattern.panel_start[node]
    offset = pattern.row_start[node]
    height = pattern.row_start[node + 1] - offset
    first_in_tail = size
    for b in range(size, height):
        column = pattern.rows[offset + b]
        if column < split:
            slot, stop, origin, stride = column_stretch(pattern, column)
            first_in_tail = b + 1
            for a in range(b, height):
                slot = next_slot(pattern.rows, slot, stop, pattern.rows[unsigned(offset + a)])
                entry = inverse[unsigned(origin + slot * stride)]
                _add_pair(size, entry, start + a * size, start + b * size, panels, inverse)
                slot += 1
        elif len(tail):
            for a in range(first_in_tail, b + 1):
                entry = tail[column - split, unsigned(pattern.rows[unsigned(offset + a)] - split)]
                _add_pair(size, entry, start + a * size, start + b * size, panels, inverse)


@inlined
def _add_pair(size: int, entry: float, one: int, other: int, panels: Floats, inverse: Floats) -> None:
    for c in range(size):
        inverse[unsigned(one + c)] += entry * panels[unsigned(other + c)]
        if one != other:
            inverse[unsigned(other + c)] += entry * panels[unsigned(one + c)]


@inlined
def _invert_node(
    size: int, node: int, pattern: Pattern, panels: Floats, gain: Floats, pivot: Floats,
    inverse: Floats, gradient: Floats, work: Floats,
) -> None:  # fmt: skip
    """From S P, with Q = P' S P: the node's own block M + M Q M, the rest - S P M, and the slope C K - K' Q K."""
    first = pattern.first[node]
    corner = pattern.corner[node]
    start = pattern.panel_start[node]
    height = pattern.row_start[node + 1] - pattern.row_start[node]
    for i in range(size):
        for j in range(size):
            total = 0.0
            for a in range(size, height):
                total += panels[unsigned(start + a * size + i)] * inverse[unsigned(start + a * size + j)]
            work[0, i, j] = total
    for i in range(size):
        for j in range(size):
            left_of_pivot = 1.0 if i == j else 0.0
            left_of_gain = panels[start + i * size + j]
            for c in range(size if height > size else 0):
                left_of_pivot += pivot[first + i, c] * work[0, c, j]
                left_of_gain -= gain[first + c, i] * work[0, c, j]
            work[1, i, j] = left_of_pivot
            work[2, i, j] = left_of_gain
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
            work[0, 0, c] = inverse[unsigned(start + a * size + c)]
        for j in range(size):
            total = 0.0
            for c in range(size):
                total += work[0, 0, c] * pivot[first + j, c]
            inverse[unsigned(start + a * size + j)] = -total
