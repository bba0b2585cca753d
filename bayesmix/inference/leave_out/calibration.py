"""Where each left-out row falls in its own prediction: its probability integral transform (PIT)."""

from functools import cached_property

import cloudpickle
import numpy as np
import xarray as xr

from bayesmix.core.source import Source
from bayesmix.inference.leave_out.sets import Sets
from bayesmix.inference.leave_out.terms import Terms
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.labels import spaced
from bayesmix.support.messages import NotAvailable
from bayesmix.support.progress import when_slow

_DRAWS = 600  # that are averaged. A distribution function is slow, and varies little with the effects integrated out
_OWN_STREAM = 1  # of random numbers, lest they be those that made the user's simulated data


class Calibration:
    """It takes longer than the scores, so it waits until it is asked for.

    ``refits`` has each further set of draws, with the units that it serves. It was made without the first of those.
    """

    def __init__(
        self, source: Source, sets: Sets, draws: xr.Dataset, refits: list[tuple[xr.Dataset, Integers]], seed: int
    ) -> None:
        self._source = source
        self._sets = sets
        self._draws = draws
        self._refits = refits
        self._seed = seed

    @cached_property
    def _steps(self) -> Floats:
        """Each row's chance of a lower value, and of one no higher. They differ if its own has a probability."""
        if self._source.posterior.vectors is not None:
            raise NotAvailable("A response that is a vector has no PIT.")
        with when_slow("Calibration", True):
            terms = Terms(self._source, self._sets, self._draws, needs_cdfs=True)
            steps = terms.cdfs(spaced(self._draws, _DRAWS))
            for draws, units in self._refits:
                steps[:, units] = terms.cdfs(spaced(draws, _DRAWS), units[0])[:, units]
        return steps.clip(0, 1)

    def values(self, *, by_copy: bool = False) -> Floats:
        """One for each row; or, ``by_copy``, for each of the observations that it stands for."""
        low, high = np.repeat(self._steps, self._sets.unit_copies.round().astype(int) if by_copy else 1, axis=1)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=[_OWN_STREAM]))
        return low + rng.random(len(low)) * (high - low)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # a model may hold the user's lambdas

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
