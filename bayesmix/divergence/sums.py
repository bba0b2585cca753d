"""Sums over all the counts that a row might have had, in a bounded number of terms."""

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats

_REACH = 7  # SDs on each side of the mean, beyond which a sum gains nothing
_MARGIN = 8  # further counts, for the long tail of a small mean
_DECAYS = 20  # of an overdispersed count's tail, which falls only exponentially
_MOST_POINTS = 96  # in a row's sum, which leaves several to an SD
_EASING = 2.0  # points, over which the stride grows by a factor of e
_DELAY = 18  # such factors, by which the first points are whole numbers to seven digits
_LEAST_STRIDES = 24  # points that are left for the full stride


class Counts:
    """Each row's points, one row after another, and the number of counts that each point stands for.

    A narrow distribution has every count. A wide one is smooth, so that a sum over every few values has an error near
    that of rounding. It need not be smooth at zero, so a sum from there starts with single counts, and then eases into
    its stride.
    """

    def __init__(self, means: Floats, variances: Floats, largest: Floats) -> None:
        reach = _REACH * np.sqrt(variances) + _MARGIN
        tail = _DECAYS * np.maximum(variances / means - 1, 0)
        lowest = np.floor(np.maximum(means - reach, 0))
        widths = np.nan_to_num(np.minimum(means + reach + tail, largest) - lowest + 1, nan=1, posinf=1).clip(1)
        sizes = np.minimum(widths, _MOST_POINTS).astype(int)
        onsets = _EASING * np.where(lowest > 0, -_DELAY, _DELAY + np.log(widths / sizes))
        onsets = np.minimum(onsets, _MOST_POINTS - _LEAST_STRIDES)
        further = np.maximum(widths - _MOST_POINTS, 0) / (_MOST_POINTS - onsets.clip(0))

        self.rows = rows = np.repeat(np.arange(len(means)), sizes)
        self._firsts = np.cumsum(sizes) - sizes
        steps = np.arange(len(rows)) - self._firsts[rows]
        since = (steps - onsets[rows]) / _EASING
        eased = _EASING * np.logaddexp(0, since) + np.minimum(onsets, 0)[rows]
        self.values = lowest[rows] + steps + further[rows] * eased
        self._strides = 1 + further[rows] * special.expit(since)

    def total(self, terms: Floats) -> Floats:
        return np.add.reduceat(terms, self._firsts)

    def normalized(self, log_terms: Floats) -> tuple[Floats, Floats]:
        """The log of each row's sum, and each point's share in it."""
        tops = np.maximum.reduceat(log_terms, self._firsts)
        masses = self._strides * np.exp(log_terms - tops[self.rows])
        totals = self.total(masses)
        return tops + np.log(totals), masses / totals[self.rows]
