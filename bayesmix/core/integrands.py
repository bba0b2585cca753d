"""The two forms in which a back end offers its draws, so that effects can be integrated out of left-out rows.

Here a row is a term of the likelihood, so a response that is a vector is one row.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import xarray as xr

from bayesmix.support.arrays import Booleans, Floats, Integers

NARROW = 4  # effects in a block. Wider ones are slow, since each set that moves them far needs a search for their mode


class NormalRows(Protocol):
    """The rows' precision matrix Q in some draws, with the effects integrated out. Arrays start with the draws."""

    pulls: Floats  # Q times the rows' distances from their means

    def diagonal(self) -> Floats: ...

    def times(self, columns: Floats) -> Floats:
        """Each draw's Q times one matrix."""


class NormalModel(NamedTuple):
    """A model whose rows are jointly normal in each draw.

    Attributes
    ----------
    clusters
        Rows of different ones are independent.
    batches
        Goes through the draws, at most so many at a time.
    is_batched
        Whether it takes many draws at a time, which is much quicker.
    has_own_scales
        Whether the rows are normal only given a scale that each group has drawn. A new group would not know that.
    """

    clusters: Integers
    batches: Callable[[xr.Dataset, int], Iterator[NormalRows]]
    is_batched: bool
    has_own_scales: bool = False


class Blocks(Protocol):
    """Some draws, in which blocks of effects are free to move, and all else is as drawn.

    Positions are an array of a block's effects by blocks by particles by draws. ``own`` are those that were drawn.
    """

    n_draws: int
    own: Floats | None

    def rows(self, positions: Floats) -> Floats:
        """The log-likelihood, as rows by particles by draws."""

    def cdfs(self, positions: Floats) -> Floats:
        """The chance of a lower response, and of one that is no higher, each laid out as `rows` is."""

    def prior(self, positions: Floats) -> Floats:
        """The rest of the log-density, as blocks by particles by draws."""

    def slopes(self, positions: Floats, counts: Floats) -> Floats:
        """Those of `prior`, plus each of the `rows` so many times."""


class Blocking(NamedTuple):
    """Effects in blocks that are independent of each other, given the rest of a draw.

    Attributes
    ----------
    of_rows
        The block that moves each row, or -1.
    is_real
        Which positions are effects. The others fill the smaller blocks up.
    typical, spread
        Each position's mean and SD, roughly.
    n_held
        The number of effects that are in no block, and so stay as they were drawn.
    batches
        Goes through the draws, so many at a time.
    has_parameters
        Whether the blocks also hold parameters, such as each group's own intercept with a constant prior.
    """

    of_rows: Integers
    is_real: Booleans
    typical: Floats
    spread: Floats
    n_held: int
    batches: Callable[[xr.Dataset, int], Iterator[Blocks]]
    has_parameters: bool = False
