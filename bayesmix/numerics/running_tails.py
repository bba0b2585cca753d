"""Two quantiles and the SD of many columns, from batches of draws that could not all be kept."""

import numpy as np

from bayesmix.support.arrays import Floats


class RunningTails:
    """It keeps only the draws that may lie beyond the quantiles at the two ``shares``."""

    def __init__(self, n_draws: int, shares: Floats) -> None:
        self._n_draws = n_draws
        lower, upper = np.quantile(np.arange(n_draws), shares, method="inverted_cdf").astype(int)
        self._n_low = lower + 1
        self._n_high = n_draws - upper
        self._kept: list[Floats] = []
        self._origin: Floats | None = None
        self._sums: Floats | float = 0.0
        self._squares: Floats | float = 0.0

    def add(self, draws: Floats) -> None:
        self._origin = draws[0] if self._origin is None else self._origin  # so that the squares keep their digits
        centred = draws - self._origin
        self._sums += centred.sum(axis=0)
        self._squares += np.square(centred).sum(axis=0)
        self._kept.append(draws)
        if sum(map(len, self._kept)) > 2 * (self._n_low + self._n_high):
            ordered = self._ordered()
            self._kept = [ordered[: self._n_low].copy(), ordered[-self._n_high :].copy()]

    def _ordered(self) -> Floats:
        draws = np.vstack(self._kept)
        draws.sort(axis=0)
        return draws

    def sds(self) -> Floats:
        return np.sqrt(np.maximum(self._squares / self._n_draws - (self._sums / self._n_draws) ** 2, 0))

    def quantiles(self) -> Floats:
        return self._ordered()[[self._n_low - 1, -self._n_high]]
