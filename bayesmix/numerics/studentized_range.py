"""The studentized range, for Tukey's contrasts. SciPy's takes a tenth of a second for each quantile."""

import numpy as np
import scipy
from scipy import special

from bayesmix.numerics.bisection import bisect
from bayesmix.support.arrays import Floats

_RANGES = np.linspace(0, 56, 1121)  # the normal range's tail underflows beyond the last
_MAXIMA = np.linspace(-9, 9, 145)  # around half of the range
_SPREADS = np.linspace(-30, 8, 381)  # in the SDs of the estimated scale's log, which has a long tail to the left
_AS_GOOD_AS_KNOWN = 1e9  # df
_HALVINGS = 45  # of the bracket of a quantile's log
_BRACKET = (-10.0, 25.0)


class StudentizedRange:
    """The range of so many normal values, over an estimate of their SD."""

    def __init__(self, n_values: int) -> None:
        largest = _RANGES[:, None] / 2 + _MAXIMA
        log_below = special.log_ndtr(largest)
        # Given the largest value, the chance that some other lies more than the range below it.
        with np.errstate(divide="ignore"):
            log_share = special.log_ndtr(largest - _RANGES[:, None]) - log_below
            chance = -np.expm1((n_values - 1) * np.log1p(-np.exp(log_share)))
            terms = np.log(chance) + (n_values - 1) * log_below - largest**2 / 2
        log_tails = special.logsumexp(terms, axis=1)
        self._log_tail = scipy.interpolate.CubicSpline(_RANGES, log_tails - log_tails[0])

    def tail(self, q: Floats, df: Floats) -> Floats:
        q, df = np.broadcast_arrays(q[:, None], np.minimum(df, _AS_GOOD_AS_KNOWN)[:, None])

        def log_density(log_scale: Floats) -> Floats:
            return df * (log_scale - np.expm1(2 * log_scale) / 2)

        nodes = _SPREADS / np.sqrt(2 * df)
        shifted = nodes - np.log1p(q**2 / (2 * df)) / 2  # a large ratio mostly comes from a small scale
        terms = log_density(shifted) + self._log_tail(np.minimum(q * np.exp(shifted), _RANGES[-1]))
        return np.exp(special.logsumexp(terms, axis=1) - special.logsumexp(log_density(nodes), axis=1)).clip(max=1)

    def quantile(self, level: float, df: Floats) -> Floats:
        lower, upper = np.multiply.outer(_BRACKET, np.ones(len(df)))
        return np.exp(bisect(lambda logs: self.tail(np.exp(logs), df) > 1 - level, lower, upper, _HALVINGS))
