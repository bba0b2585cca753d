"""Orthonormal columns, so that no estimate depends on a covariate's units or origin."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmix.support.arrays import Booleans, Floats

# Far above rounding error, and low enough to keep the cube of a calendar year.
_DEPENDENT = 1e-10
_LARGE = 100_000  # entries


class Basis(NamedTuple):
    """``values = matrix[:, kept] @ transform``, with orthogonal columns of mean square one."""

    values: Floats
    transform: Floats
    kept: list[int]


def orthonormalize(matrix: Floats) -> Basis:
    """Drop each column that the earlier ones already span, and rotate the rest."""
    if matrix.size > _LARGE and (basis := _by_cholesky(matrix)):
        return basis
    n_rows = len(matrix)
    norms = np.linalg.norm(matrix, axis=0)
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


def _by_cholesky(matrix: Floats) -> Basis | None:
    """Several times faster than QR, and as good for columns that are far from collinear."""
    products = matrix.T @ matrix / len(matrix)
    scales = np.sqrt(products.diagonal())
    if not ((scales > 1e-100) & (scales < 1e100)).all():
        return None
    spectrum = np.linalg.eigvalsh(products / np.outer(scales, scales))
    if not spectrum[0] > 1e-4 * spectrum[-1]:
        return None
    transform = linalg.solve_triangular(np.linalg.cholesky(products).T, np.eye(len(products)))
    return Basis(matrix @ transform, transform, list(range(len(products))))


def outside_row_space(matrix: Floats, basis: Basis, new: Floats) -> tuple[Booleans, Booleans]:
    """Which new rows break a linear relation among the matrix's columns, and which columns those relations tie."""
    dropped = np.setdiff1d(np.arange(matrix.shape[1]), basis.kept)
    involved = np.zeros(matrix.shape[1], bool)
    if not len(dropped):
        return np.zeros(len(new), bool), involved
    coordinates = basis.values.T @ matrix[:, dropped] / len(matrix)
    relations = basis.transform @ coordinates
    kept = new[:, basis.kept]
    # Allow for rounding, and for how closely the relation held in the fitted rows.
    slack = 10 * np.abs(matrix[:, dropped] - basis.values @ coordinates).max(axis=0)
    slack = slack * (1 + np.abs(kept @ basis.transform).sum(axis=1, keepdims=True))
    slack += 1e-12 * (np.abs(kept) @ np.abs(basis.transform) @ np.abs(coordinates) + np.abs(new[:, dropped]))
    breaks = np.abs(new[:, dropped] - kept @ relations) > slack
    is_broken = breaks.any(axis=0)
    norms = np.linalg.norm(matrix, axis=0)
    involved[dropped] = is_broken
    involved[basis.kept] = (np.abs(relations) * norms[basis.kept, None] > 1e-6 * norms[dropped])[:, is_broken].any(
        axis=1
    )
    return breaks.any(axis=1), involved
