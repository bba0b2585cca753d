"""Means over draws, and their errors."""

from collections.abc import Iterable

import numpy as np

from bayesmix.support.arrays import Floats


def log_mean(logs: Floats) -> Floats:
    """The log of the mean over the first axis, of values that are given by their logs."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).mean(axis=0))


def log_mean_of(batches: Iterable[Floats]) -> Floats:
    """The same, for batches that follow each other along that axis."""
    total = np.full(1, -np.inf)
    count = 0
    for logs in batches:
        total = np.logaddexp(total, log_mean(logs) + np.log(len(logs)))
        count += len(logs)
    return total - np.log(count)


def batch_means_error(influence: Floats) -> float | None:
    """Twice the standard error of a chain's mean, allowing for its autocorrelation."""
    if (n_batches := int(np.sqrt(len(influence)))) < 2:
        return None
    means = [batch.mean() for batch in np.array_split(influence, n_batches)]
    return 2 * float(np.std(means, ddof=1) / np.sqrt(n_batches))
