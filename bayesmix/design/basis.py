"""Orthonormal columns, so that no estimate depends on a covariate's units or origin."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats

# Far above rounding error, and low enough to keep the cube of a calendar year.
_DEPENDENT = 1e-10


class Basis(NamedTuple):
    """``values = matrix[:, kept] @ transform``, with orthogonal columns of mean square one."""

    values: Floats
    transform: Floats
    kept: list[int]


def orthonormalize(matrix: Floats) -> Basis:
    """Drop each column that the earlier ones already span, and rotate the rest."""
    n_rows, norms = len(matrix), np.linalg.norm(matrix, axis=0)
    kept = [int(column) for column in np.flatnonzero(norms)]
    if not kept:
        return Basis(np.zeros((n_rows, 0)), np.zeros((0, 0)), [])
    values, triangle = linalg.qr(matrix[:, kept], mode="economic", check_finite=False)
    rotation = np.eye(len(triangle))
    while True:
        pivots = np.zeros(len(kept))
        pivots[: len(triangle)] = np.abs(triangle.diagonal())
        dependent = np.flatnonzero(pivots < _DEPENDENT * norms[kept])
        if not len(dependent):
            break
        del kept[dependent[0]]
        turn, triangle = np.linalg.qr(np.delete(triangle, dependent[0], axis=1))
        rotation = rotation @ turn
    signs = np.sign(triangle.diagonal()) * np.sqrt(n_rows)
    return Basis(values @ (rotation * signs), linalg.solve_triangular(triangle, np.diag(signs)), kept)
