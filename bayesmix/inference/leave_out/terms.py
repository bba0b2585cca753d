"""The sets' terms in each draw, with the effects integrated out in the way that suits the model."""

import functools
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import xarray as xr

from bayesmix.core.integrands import NARROW, Blocking, NormalModel
from bayesmix.core.source import Source
from bayesmix.inference.leave_out.closed_form import ClosedForm
from bayesmix.inference.leave_out.particles import Particles
from bayesmix.inference.leave_out.sets import RowTerms, Sets, SetTerms
from bayesmix.inference.monte_carlo import log_mean_of
from bayesmix.inference.psis import leave_out
from bayesmix.inference.term_store import by_unit
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.labels import n_draws_of
from bayesmix.support.messages import NotAvailable
from bayesmix.support.progress import step

# The closed form takes one solve for each row of the largest cluster. Particles cost as much as about this many.
_FEW_SOLVES = 16
_SMALL = 50_000  # rows times solves, which takes some seconds for 4000 draws


class Integrator(Protocol):
    is_integrated: bool  # and not plain importance sampling of all the effects
    holds_effects: bool  # some stay as they were drawn

    def batches(self, draws: xr.Dataset, *, is_posterior: bool = True) -> Iterator[RowTerms]:
        """``is_posterior`` says that the draws were made with all the rows."""

    def cdfs(self, draws: xr.Dataset, *, is_posterior: bool = True) -> Iterator[Floats]:
        """In the same batches, each row's chance of a lower value and of one no higher, with its set left out."""


class Terms:
    """Those of one model's sets, as blocks for `Scores`."""

    def __init__(self, source: Source, sets: Sets, draws: xr.Dataset, *, needs_cdfs: bool = False) -> None:
        self._sets = sets
        self._draws = draws
        self._integrator = _integrator(source, sets, draws, needs_cdfs)
        self.is_integrated = self._integrator.is_integrated

    def blocks(self) -> Iterator[Floats]:
        return by_unit(self._batches(self._draws), n_draws_of(self._draws))

    def refitted(self, draws: xr.Dataset, units: Integers) -> Floats:
        """From draws that were made without the first unit's set. The others come later in its line."""
        return np.concatenate([batch[:, units] for batch in self._batches(draws, units[0])]).T

    def of_unseen_data(self) -> Floats:
        """The log of each unit's mean density, if the draws are from other data that share no effect with these."""
        if self._integrator.holds_effects:
            raise NotAvailable("Not all of the effects can be integrated out.")
        set_terms = SetTerms(self._sets)
        with np.errstate(all="ignore"):
            return log_mean_of(set_terms(rows)[1] for rows in self._integrator.batches(self._draws, is_posterior=False))

    def cdfs(self, draws: xr.Dataset, base: int | None = None) -> Floats:
        """For each unit, which must be a row, its chance of a lower value and of one no higher, given the rest."""
        cdfs = self._integrator.cdfs(draws, is_posterior=base is None)
        pairs = zip(self._batches(draws, base), cdfs, strict=True)
        batches = (np.dstack([terms[..., 0], *own[:, :, self._sets.leaders]]) for terms, own in pairs)
        with np.errstate(all="ignore"):
            return np.hstack([np.vecdot(leave_out(own[0])[2], own[1:]) for own in by_unit(batches, n_draws_of(draws))])

    def _batches(self, draws: xr.Dataset, base: int | None = None) -> Iterator[Floats]:
        set_terms = SetTerms(self._sets, base)
        for rows in self._integrator.batches(draws, is_posterior=base is None):
            step()
            with np.errstate(all="ignore"):
                whole, scored = set_terms(rows)
            if base is None and not np.isfinite(whole + scored).all():
                raise NotAvailable("A draw gives a row no finite density.")
            yield whole[..., None] if scored is whole else np.stack([whole, scored], axis=-1)


def _integrator(source: Source, sets: Sets, draws: xr.Dataset, needs_cdfs: bool) -> Integrator:
    """The closed form where it is cheap, or where particles would leave much undone."""
    normal = source.posterior.normal_model(draws)
    if normal and normal.has_own_scales and not sets.is_single:
        normal = None
    previous = source.subject.observations.previous_rows
    if previous is not None and (needs_cdfs or sets.has_forecasts or not sets.keeps_pasts(previous)):
        if normal:
            return ClosedForm(normal, sets)
        raise NotAvailable("With correlated errors that are not normal, only a series' last rows can be left out.")

    @functools.cache
    def blocking() -> Blocking:
        """Finding it takes a moment."""
        own = source.to_graph(draws)
        return source.graph_posterior.blocking(own, sets.lines, is_whole=not sets.ahead, is_normal=bool(normal))

    if normal:
        n_lines = int(sets.lines.max()) + 1
        # The closed form integrates only effects, and no reweighting can make a draw forget a group's own parameter.
        has_own_parameters = n_lines > 1 and source.has_vector(n_lines) and blocking().has_parameters
        is_cheap = _is_cheap(normal, sets)
        if not has_own_parameters and ((is_cheap and normal.is_batched) or _falls_short(blocking(), is_cheap)):
            return ClosedForm(normal, sets)
    batches = blocking().batches
    return Particles(blocking()._replace(batches=lambda own, size: batches(source.to_graph(own), size)), sets, draws)


def _is_cheap(normal: NormalModel, sets: Sets) -> bool:
    n_solves = 1 if sets.is_single else int(np.bincount(normal.clusters).max())
    return n_solves <= _FEW_SOLVES or n_solves * len(sets.lines) <= _SMALL


def _falls_short(blocking: Blocking, has_cheap_rival: bool) -> bool:
    """Blocks that are wide, or that leave effects as drawn, are still better than a closed form that is slow."""
    is_hard = blocking.n_held > 0 or len(blocking.is_real) > NARROW
    return is_hard and (has_cheap_rival or not blocking.is_real.size)
