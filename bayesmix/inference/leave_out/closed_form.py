"""The terms of rows that are jointly normal.

With Q their precision and g = Q (y - mean), a set S given the other rows has the precision Q_SS and the residual
Q_SS^-1 g_S (Bürkner, Gabry and Vehtari, 2021). One Cholesky factor, from the last row back, gives all of a line's sets.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmix.core.integrands import NormalModel, NormalRows
from bayesmix.inference.leave_out.sets import RowTerms, Sets
from bayesmix.numerics.linalg.sparse import ranks_within
from bayesmix.support.arrays import Floats

_CORNER = 1e300  # beyond any sum of squared residuals
_ENTRIES = 1_000_000  # of the columns of Q in a batch of draws. A long series would otherwise take gigabytes


class ClosedForm:
    is_integrated = True
    holds_effects = False

    def __init__(self, model: NormalModel, sets: Sets) -> None:
        self._model = model
        self._has_forecasts = sets.has_forecasts
        pieces = sets.pieces(model.clusters)
        firsts = np.flatnonzero(pieces.is_first)
        sizes = np.diff(firsts, append=len(pieces.order))
        places = [firsts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        self._members = [pieces.order[own] for own in places]
        self._fronts = [pieces.fronts[own] - own[:, :1] for own in places]
        self._colours = None if sizes.max() == 1 else ranks_within(model.clusters)
        n_columns = 1 if self._colours is None else int(self._colours.max()) + 1
        self._batch_size = 1 + _ENTRIES // (n_columns * len(sets.lines))

    def batches(self, draws: xr.Dataset, *, is_posterior: bool = True) -> Iterator[RowTerms]:
        for rows in self._model.batches(draws, self._batch_size):
            yield RowTerms(*(_normal_logp(*own) for own in self._residuals(rows)))

    def cdfs(self, draws: xr.Dataset, *, is_posterior: bool = True) -> Iterator[Floats]:
        for rows in self._model.batches(draws, self._batch_size):
            standardized, _ = self._residuals(rows)[-1]
            yield np.array([special.ndtr(standardized)] * 2)

    def _residuals(self, rows: NormalRows) -> list[Any]:
        """The standardised residuals and the inverse SDs of the sequential terms, and then of any forecasts."""
        colours = self._colours
        if colours is None:
            inverse_sds = np.sqrt(rows.diagonal())
            return [(rows.pulls / inverse_sds, inverse_sds)]
        # Rows of one colour are in different clusters, so one product gives a column of Q for each.
        columns = rows.times(1.0 * (colours[:, None] == np.arange(colours.max() + 1)))
        sequential, forecasts = np.empty((2, 2, *rows.pulls.shape))
        for members, fronts in zip(self._members, self._fronts, strict=True):
            roots, residuals = _whitened(
                columns[:, members[:, :, None], colours[members][:, None]], rows.pulls[:, members]
            )
            sequential[:, :, members] = residuals, np.einsum("...ii->...i", roots)
            if self._has_forecasts:
                shares = np.linalg.inv(roots) * (np.arange(members.shape[1])[:, None] <= fronts[:, None])
                sds = np.linalg.norm(shares, axis=-2)
                forecasts[:, :, members] = np.sum(shares * residuals[..., None], axis=-2) / sds, 1 / sds
        return [sequential, forecasts] if self._has_forecasts else [sequential]


def _whitened(precisions: Floats, pulls: Floats) -> tuple[Floats, Floats]:
    """The Cholesky factors L, and L^-1 g. NumPy solves no triangles in a batch, so g is factored as a last row."""
    size = pulls.shape[-1]
    bordered = np.full((*pulls.shape[:-1], size + 1, size + 1), _CORNER)
    bordered[..., :size, :size] = precisions
    bordered[..., size, :size] = pulls
    roots = np.linalg.cholesky(bordered)
    return roots[..., :size, :size], roots[..., size, :size]


def _normal_logp(standardized: Floats, inverse_sds: Floats) -> Floats:
    return np.log(inverse_sds) - (standardized**2 + np.log(2 * np.pi)) / 2
