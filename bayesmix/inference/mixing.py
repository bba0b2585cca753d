"""How well many short chains have mixed: effective size and R-hat (Vehtari et al., 2021), for many columns at once."""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Floats

_SUPERCHAINS = 4


class Mixing(NamedTuple):
    """The worst over the columns. ``memory`` is the number of draws for one effective draw."""

    memory: float
    rhat: float


def mixing_of(states: Floats) -> Mixing:
    """``states`` are chains by steps by columns. A column counts by its ranks, so a heavy tail does not hide others."""
    if not np.isfinite(states).all():
        return Mixing(np.inf, np.inf)
    n_chains, n_steps, _ = states.shape
    columns = states.reshape(n_chains * n_steps, -1).T
    columns = columns[np.ptp(columns, axis=1) > 0]
    ranks = np.empty(columns.shape)
    np.put_along_axis(ranks, np.argsort(columns), np.linspace(-1, 1, columns.shape[1]), axis=1)
    standard = (ranks / ranks.std(axis=1, keepdims=True)).reshape(-1, n_chains, n_steps)
    return Mixing(float(_memories(standard).max(initial=1)), float(_rhats(standard).max(initial=1)))


def _memories(standard: Floats) -> Floats:
    """The correlations are about the mean of all chains, so chains that disagree have a long memory."""
    n_steps = standard.shape[-1]
    power = np.abs(np.fft.rfft(standard, 2 * n_steps)) ** 2
    correlations = np.fft.irfft(power.mean(axis=1))[:, :n_steps] / np.arange(n_steps, 0, -1)
    n_lags = n_steps // 4 * 2  # later ones have too few pairs
    pairs = correlations[:, 0:n_lags:2] + correlations[:, 1:n_lags:2]
    return 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1  # Geyer (1992)


def _rhats(standard: Floats) -> Floats:
    """Short chains always disagree a little, so sets of them are compared (Margossian et al., 2024), early and late."""
    sets = np.array_split(standard, _SUPERCHAINS, axis=1)
    parts = [half for chains in sets for half in np.array_split(chains, 2, axis=2)]
    return np.mean([part.var(axis=(1, 2)) for part in parts], axis=0) ** -0.5
