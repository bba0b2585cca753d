"""Which rows are left out together, and which of them are scored.

The rows stand in lines. A set is a row together with all that come after it in its line. So every set's log-density,
given all other rows, is a sum of sequential terms: each row's, with itself and the rest of its line left out.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.messages import NotAvailable


class RowTerms(NamedTuple):
    """Log-densities given the parameters, as draws by rows.

    ``forecasts`` are those of one copy of a row, with its whole set left out. None if they are the sequential terms.
    """

    sequential: Floats
    forecasts: Floats | None = None


class Pieces(NamedTuple):
    """The parts of the lines that lie in each of some independent clusters, each from its last row to its first.

    Attributes
    ----------
    order
        The rows, one piece after another. The other arrays are in this order, and hold places in it.
    starts
        Where a row's piece starts.
    fronts
        The earliest row of its piece that is in its set.
    """

    order: Integers
    starts: Integers
    fronts: Integers

    @property
    def is_first(self) -> Booleans:
        return self.starts == np.arange(len(self.starts))


class Sets(NamedTuple):
    """A unit is what gets a score: a whole line, or, if rows are forecast ``ahead`` steps, a row.

    Attributes
    ----------
    lines, steps
        Each row's line, and the number of distinct times before its own in that line.
    copies
        How many observations each row stands for. Only one of them is scored, and counts for all.
    is_by_copy
        Whether only that copy is left out.
    ahead, history
        A row is given the rows of its line that are ``ahead`` or more steps earlier. It is scored if those span at
        least ``history`` steps.
    """

    lines: Integers
    steps: Integers
    copies: Floats
    is_by_copy: bool = False
    ahead: int = 0
    history: int = 0

    @classmethod
    def of_rows(cls, copies: Floats) -> "Sets":
        return cls.of_groups(np.arange(len(copies)), copies)._replace(is_by_copy=True)

    @classmethod
    def of_groups(cls, codes: Integers, copies: Floats) -> "Sets":
        return cls(codes, np.zeros(len(codes), int), copies)

    @classmethod
    def of_futures(cls, codes: Integers, times: Integers, copies: Floats, ahead: int, history: int) -> "Sets":
        """``times`` are ranks."""
        visits = np.unique(codes * (times.max() + 1) + times, return_inverse=True)[1]
        firsts = np.full(codes.max() + 1, len(codes))
        np.minimum.at(firsts, codes, visits)
        return cls(codes, visits - firsts[codes], copies, False, ahead, history)

    def of_vectors(self, vectors: Integers | None) -> "Sets":
        """The same sets, for rows that each have several of these entries."""
        if vectors is None:
            return self
        firsts = np.unique(vectors, return_index=True)[1]
        if self.is_by_copy:
            return Sets.of_rows(self.copies[firsts])
        if any((own != own[firsts][vectors]).any() for own in (self.lines, self.steps)):
            raise NotAvailable("Entries of the response that are drawn together, as one vector, cannot be parted.")
        return self._replace(lines=self.lines[firsts], steps=self.steps[firsts], copies=self.copies[firsts])

    @property
    def scored_rows(self) -> Integers:
        """For forecasts, the units."""
        return np.flatnonzero(np.maximum(self.steps - self.ahead + 1, 0) >= self.history)

    @property
    def units(self) -> Integers:
        """The unit that scores each row, or -1."""
        if not self.ahead:
            return self.lines
        units = np.full(len(self.lines), -1)
        units[self.scored_rows] = np.arange(len(self.scored_rows))
        return units

    @property
    def leaders(self) -> Integers:
        """A row of each unit."""
        return self.scored_rows if self.ahead else np.unique(self.lines, return_index=True)[1]

    @property
    def unit_copies(self) -> Floats:
        return self.copies[self.leaders] if self.ahead or self.is_by_copy else np.ones(len(self.leaders))

    @property
    def is_single(self) -> bool:
        """Whether every set is one row."""
        return bool(np.bincount(self.lines).max() == 1)

    @property
    def has_forecasts(self) -> bool:
        """Whether a row's forecast differs from its sequential term."""
        pieces = self.pieces()
        return bool(self.ahead and ((pieces.fronts != np.arange(len(self.lines))).any() or (self.copies > 1).any()))

    def counts_without(self, unit: int) -> Floats:
        """The share of each row that is left, once a unit's set is out."""
        row = self.leaders[unit]
        is_out = (self.lines == self.lines[row]) & (self.steps > self.steps[row] - max(self.ahead, 1))
        return 1 - is_out / (self.copies if self.is_by_copy else 1)

    def pieces(self, clusters: Integers | None = None) -> Pieces:
        """By default the lines are not cut."""
        clusters = np.zeros_like(self.lines) if clusters is None else clusters
        order = np.lexsort((self.steps, clusters, self.lines))[::-1]
        is_first = np.any([np.diff(codes[order], prepend=-2) != 0 for codes in (self.lines, clusters)], axis=0)
        numbers = np.cumsum(is_first) - 1
        ahead = max(self.ahead, 1)
        keys = numbers * (self.steps.max() + ahead + 1) - self.steps[order]
        return Pieces(order, np.flatnonzero(is_first)[numbers], np.searchsorted(keys, keys + ahead) - 1)

    def keeps_pasts(self, previous: Integers) -> bool:
        """Whether no row that stays follows one that is left out. ``previous`` has the row before each, or -1."""
        later = np.flatnonzero(previous >= 0)
        earlier = previous[later]
        is_in_order = self.steps[earlier] < self.steps[later] if self.ahead else True
        return bool(np.all((self.lines[earlier] == self.lines[later]) & is_in_order))


class SetTerms:
    """From the rows' terms to two for each unit: that of its set, and that of the part that is scored.

    For draws that were made without the set of the unit ``base``, the first is less that set's term. It then holds only
    for the base, and for the later units of its line.
    """

    def __init__(self, sets: Sets, base: int | None = None) -> None:
        self._sets = sets
        self._order, starts, fronts = sets.pieces()
        places = np.argsort(self._order)[sets.leaders]
        self._starts = starts[places]
        self._ends = fronts[places] + 1
        self._base = base
        self._is_summed = base is not None or not sets.is_single
        self._rows = sets.leaders
        self._plain = None if base is None else SetTerms(sets)

    def __call__(self, terms: RowTerms) -> tuple[Floats, Floats]:
        sequential = terms.sequential
        whole = self._sums(sequential[:, self._order]) if self._is_summed else sequential[:, self._rows]
        if self._sets.ahead:
            return whole, (sequential if terms.forecasts is None else terms.forecasts)[:, self._rows]
        return whole, self._plain(terms)[0] if self._plain else whole

    def _sums(self, ordered: Floats) -> Floats:
        if self._base is None:
            sums = np.pad(np.cumsum(ordered, axis=1), [(0, 0), (1, 0)])
            return sums[:, self._ends] - sums[:, self._starts]
        # From the base onwards, since a distant future that the draws know nothing of can have enormous terms.
        end = self._ends[self._base]
        sums = np.pad(np.cumsum(ordered[:, :end][:, ::-1], axis=1), [(0, 0), (1, 0)])
        return -sums[:, np.maximum(end - self._ends, 0)]
