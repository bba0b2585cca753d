"""Orthonormal columns, so that no estimate depends on a covariate's units or origin."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesmix.formula.level_columns import MANY_LEVELS, Layers, find_layers
from bayesmix.numerics.linalg.model_matrix import ModelMatrix, as_dense
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats, Integers

# Far above rounding error, and low enough to keep the cube of a calendar year.
_DEPENDENT = 1e-10
_CANCELLED = 1e-13  # of the terms of a sum, which is about what rounding leaves of them
_LARGE = 100_000  # entries
_MOST_FILLED = 0.5  # the share of entries that are not zero, beyond which a search for levels would be wasted


class Basis(NamedTuple):
    """``values = matrix[:, kept] @ transform``, with orthogonal columns of mean square one.

    The transform is triangular in some order of the columns, so its diagonal gives its determinant.
    """

    values: ModelMatrix
    transform: Floats
    kept: list[int]


def orthonormalize(matrix: Floats | Matrix) -> Basis:
    """Drop each column that the earlier ones already span, and rotate the rest."""
    is_wide = matrix.shape[1] >= MANY_LEVELS
    is_sparse = is_wide and (sparse.issparse(matrix) or np.count_nonzero(matrix) < _MOST_FILLED * matrix.size)
    if is_sparse and (basis := _by_levels(Matrix(matrix))):
        return basis
    matrix = as_dense(matrix)
    if matrix.size > _LARGE and (basis := _by_cholesky(matrix)):
        return basis
    return _by_qr(matrix, np.linalg.norm(matrix, axis=0))


def _by_qr(matrix: Floats, norms: Floats) -> Basis:
    """The columns may be what is left of others, which had these norms."""
    n_rows = len(matrix)
    kept = [int(column) for column in np.flatnonzero(np.linalg.norm(matrix, axis=0) > _DEPENDENT * norms)]
    if not kept:
        return Basis(ModelMatrix.empty(n_rows), np.zeros((0, 0)), [])
    values, triangle = linalg.qr(matrix[:, kept], mode="economic", check_finite=False)
    rotation = np.eye(len(triangle))
    while True:
        inverse = _leading_inverse(triangle, norms[kept])
        if len(inverse) == len(kept):
            break
        del kept[len(inverse)]
        turn, triangle = np.linalg.qr(np.delete(triangle, len(inverse), axis=1))
        rotation = rotation @ turn
    signs = np.sign(triangle.diagonal()) * np.sqrt(n_rows)
    return Basis(ModelMatrix(values @ (rotation * signs)), inverse * signs, kept)


def _leading_inverse(triangle: Floats, norms: Floats) -> Floats:
    """That of the columns before the first dependent one.

    What is new in such a column is nothing beside its own norm, or beside the terms that cancel to give it: a level's
    indicator can be the small difference of a date and the intercept.
    """
    size = np.logical_and.accumulate(np.abs(triangle.diagonal()) >= _DEPENDENT * norms[: len(triangle)]).sum()
    inverse = linalg.solve_triangular(triangle[:size, :size], np.eye(size), check_finite=False)
    size = np.logical_and.accumulate(_CANCELLED * norms[:size] @ np.abs(inverse) < 1).sum()
    return inverse[:size, :size]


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
    return Basis(ModelMatrix(matrix @ transform), transform, list(range(len(products))))


def _by_levels(matrix: Matrix) -> Basis | None:
    """With the levels' own columns taken first, they stay sparse. None unless a factor has many levels."""
    norms = sparse.linalg.norm(matrix, axis=0)
    kept = np.flatnonzero(norms)
    while layers := find_layers(own := matrix[:, kept]):
        basis = _levels_first(own, norms[kept], layers)
        dropped = np.setdiff1d(np.arange(len(kept)), basis.kept)
        lasts = _last_in_relations(own, norms[kept], basis, dropped) if len(dropped) else dropped
        if np.array_equal(lasts, dropped):
            return basis._replace(kept=kept[basis.kept].tolist())
        kept = np.delete(kept, lasts)
    return None


def _last_in_relations(matrix: Matrix, norms: Floats, basis: Basis, dropped: Integers) -> Integers:
    """Each dropped column is a sum of others. Of all those, it is the last in the user's order that has to go."""
    n_rows = matrix.shape[0]
    multiples = np.abs(basis.transform @ (matrix[:, dropped].T @ basis.values).T) / n_rows
    distances = np.sqrt(n_rows) / np.linalg.norm(basis.transform, axis=1)  # of each kept column from the others' span
    least = np.maximum(_DEPENDENT * norms[dropped], _CANCELLED * norms[basis.kept] @ multiples)
    is_involved = multiples * distances[:, None] > least
    return np.maximum(dropped, (is_involved * np.array(basis.kept)[:, None]).max(axis=0))


def _levels_first(matrix: Matrix, norms: Floats, layers: Layers) -> Basis:
    """Gram and Schmidt's method, a layer at a time. The transform's columns ride along below the matrix's."""
    n_rows, width = matrix.shape
    stacked = sparse.vstack([matrix, sparse.eye_array(width)], format="csc")
    found = stacked[:, :0]
    places = np.zeros(0, int)

    def new_part(columns: Matrix | Floats) -> Matrix | Floats:
        for _ in range(2):  # the second time removes the first's rounding error
            columns = columns - found @ (found[:n_rows].T @ columns[:n_rows]) / n_rows
        return columns

    for layer in layers.columns:
        columns = new_part(stacked[:, layer])
        sizes = sparse.linalg.norm(columns[:n_rows], axis=0)
        is_new = sizes > _DEPENDENT * norms[layer]
        found = sparse.hstack([found, columns[:, is_new] * (np.sqrt(n_rows) / sizes[is_new])], format="csc")
        places = np.append(places, layer[is_new])
    others = np.setdiff1d(np.arange(width), np.concatenate(layers.columns))
    columns = new_part(stacked[:, others].toarray())
    rest = _by_qr(columns[:n_rows], norms[others])
    order = np.append(places, others[rest.kept])
    kept = np.sort(order)
    transform = sparse.hstack([found[n_rows:], Matrix(columns[n_rows:, rest.kept] @ rest.transform)], format="csr")
    levels = layers.level_columns(found[:n_rows], np.searchsorted(kept, places))
    return Basis(ModelMatrix(rest.values.rest, levels), transform[kept][:, np.argsort(order)].toarray(), kept.tolist())


def outside_row_space(matrix: Floats | Matrix, basis: Basis, new: Floats) -> tuple[Booleans, Booleans]:
    """Which new rows break a linear relation among the matrix's columns, and which columns those relations tie."""
    dropped = np.setdiff1d(np.arange(matrix.shape[1]), basis.kept)
    involved = np.zeros(matrix.shape[1], bool)
    if not len(dropped):
        return np.zeros(len(new), bool), involved
    matrix = as_dense(matrix)
    coordinates = (matrix[:, dropped].T @ basis.values).T / len(matrix)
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
