"""The errors of new rows, given those of the fitted rows in their series."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmix.components.errors import ErrorStructure
from bayesmix.components.whitening import Series
from bayesmix.formula.columns import pick
from bayesmix.formula.design import Design
from bayesmix.formula.groups import find_levels
from bayesmix.formula.recipe import numbers
from bayesmix.formula.time_steps import NEARLY_WHOLE, whole_times
from bayesmix.numerics.linalg.sparse import ranks_within
from bayesmix.structured.hooks import NewErrors
from bayesmix.support.arrays import Floats, Integers

_BATCH = 1_000_000  # entries of the whitening matrices that are solved at a time


class JoinedSeries(NewErrors):
    """A cell is a place in a series, which rows at one time share. The fitted rows' cells are known.

    With L the whitening matrix of all cells, the others' errors are those that bring L e nearest to some innovations:
    to zeros for their means, and to random ones for a joint draw.
    """

    def __init__(self, fitted: Series, codes: Integers, positions: Floats) -> None:
        self._used = np.flatnonzero(np.isin(fitted.codes, codes))
        places = [
            np.append(old[self._used], new) for old, new in ((fitted.codes, codes), (fitted.positions, positions))
        ]
        cells, of_rows = np.unique(np.transpose(places), axis=0, return_inverse=True)
        self._of_fitted, self._of_new = np.split(of_rows.ravel(), [len(self._used)])
        self._series = Series(fitted.component, cells[:, 0].astype(int), cells[:, 1], None)
        self._is_open = np.bincount(self._of_fitted, minlength=len(cells)) == 0
        self._n_slopes = fitted.n_slopes
        self.n_innovations = len(cells)

    def errors(self, parameters: Floats, fitted: Floats, innovations: Floats | None = None) -> Floats:
        innovations = np.zeros(self.n_innovations) if innovations is None else innovations
        shape = np.broadcast_shapes(*(own.shape[:-1] for own in (parameters, fitted, innovations)))
        cells = np.zeros((int(np.prod(shape)), self.n_innovations))
        cells[:, self._of_fitted] = fitted[..., self._used]
        wanted = np.broadcast_to(innovations, cells.shape)
        parameters = np.broadcast_to(parameters, (len(cells), parameters.shape[-1]))
        for draws in self._batches(len(cells)) if self._is_open.any() else ():
            matrix, part = self._whiteners(parameters[draws])
            misses = wanted[draws].ravel() - matrix @ cells[draws].ravel()
            cells[draws, self._is_open] = (
                splu((part.T @ part).tocsc()).solve(part.T @ misses).reshape(-1, self._is_open.sum())
            )
        return cells[:, self._of_new].reshape(*shape, -1)

    def variances(self, parameters: Floats) -> Floats:
        variances = np.zeros(self.n_innovations)
        if self._is_open.any():
            part = self._whiteners(parameters[None])[1]
            # Different series are independent, so one solve serves a cell of each.
            ranks = ranks_within(self._series.codes[self._is_open])
            solved = splu((part.T @ part).tocsc()).solve(1.0 * (ranks[:, None] == np.arange(ranks.max() + 1)))
            variances[self._is_open] = solved[np.arange(len(ranks)), ranks]
        return variances[self._of_new]

    def _batches(self, n_draws: int) -> Iterator[slice]:
        size = 1 + _BATCH // self._series.n_entries
        return (slice(start, start + size) for start in range(0, n_draws, size))

    def _whiteners(self, parameters: Floats) -> tuple[sparse.csr_array, sparse.csc_array]:
        """For errors of unit variance: each draw's L down one diagonal, and its columns for the open cells."""
        own = parameters[:, : parameters.shape[1] - self._n_slopes]
        matrix = self._series.whitener(own, self._series.variances(own)).matrix
        return matrix, matrix.tocsc()[:, np.tile(self._is_open, len(own))]


def places_of(fitted: Series, design: Design, new_data: pd.DataFrame) -> tuple[Integers, Floats]:
    """Each new row's series and position. A new series has a new code."""
    component = fitted.component
    codes = _series_of(component, design, new_data, int(fitted.codes.max()) + 1)
    if component.time is None:  # the rows follow the fitted ones, in their order
        lasts = np.full(max(codes.max(), fitted.codes.max()) + 1, -1.0)
        np.maximum.at(lasts, fitted.codes, fitted.positions)
        return codes, lasts[codes] + 1 + ranks_within(codes)
    new = _complete(new_data, component.time)
    if component.has_visits:
        return codes, 1.0 * strata_of(design, component.time, new)
    if component.has_whole_times:
        return codes, _whole_steps(fitted, design.extra_columns[component.time], new, codes)
    return codes, numbers(new, "The time")


def strata_of(design: Design, name: str, labels: pd.Series) -> Integers:
    """Each label's number among the fitted levels of a column that has a variance for each."""
    codes = find_levels([design.extra_columns[name]])[1].locate([labels])
    if (codes < 0).any():
        raise ValueError(f"{name!r} has a level with no fitted variance.")
    return codes


def _complete(new_data: pd.DataFrame, name: str) -> pd.Series:
    column = pick(new_data, name)
    if column.isna().any():
        raise ValueError(f"{name!r} has missing values, so those rows have no place in a series.")
    return column


def _series_of(component: ErrorStructure, design: Design, new_data: pd.DataFrame, n_series: int) -> Integers:
    if component.group is not None:
        names = [component.group]
        levels = find_levels([design.extra_columns[component.group]])[1]
    elif design.groups:
        names = list(design.groups[0].columns)
        levels = design.groups[0].levels
    else:
        return np.zeros(len(new_data), int)
    columns = [_complete(new_data, name) for name in names]
    codes = levels.locate(columns)
    return np.where(codes >= 0, codes, n_series + find_levels(columns)[0])


def _whole_steps(fitted: Series, old: pd.Series, new: pd.Series, codes: Integers) -> Floats:
    """All times are counted together, and the fitted ones show how long a step is."""
    all_codes = np.append(fitted.codes, codes)
    times = whole_times(pd.concat([old, new], ignore_index=True), all_codes)[0]
    _, firsts, series = np.unique(all_codes, return_index=True, return_inverse=True)
    anchors = firsts[series]
    since = times - times[anchors]
    origins = np.append(fitted.positions, np.zeros(len(new)))[anchors]
    n_old = len(old)
    positions = origins + since * np.abs(fitted.positions - origins[:n_old]).sum() / np.abs(since[:n_old]).sum()
    wanted = np.append(fitted.positions, np.round(positions[n_old:]))
    if not np.allclose(positions, wanted, rtol=0, atol=NEARLY_WHOLE):
        raise ValueError(f"The new values of {new.name!r} must lie a whole number of steps from the fitted ones.")
    return wanted[n_old:]
