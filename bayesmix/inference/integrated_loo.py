"""Leave-one-out with the effects integrated out of each row's term, so that only the parameters are reweighted."""

import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from bayesmix.core.conditional import Conditionals
from bayesmix.inference.left_out_rows import LeftOut
from bayesmix.inference.monte_carlo import batch_means_error, log_mean
from bayesmix.inference.psis import Psis, leave_out, reliable_k
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable

_IN_MEMORY = 50_000_000  # bytes of terms, beyond which they go to a file
_BLOCK = 1_000_000  # entries that are smoothed at a time


class IntegratedLoo(NamedTuple):
    """All on the log scale. ``loglik`` has the rows' mean densities, and ``bridges`` the terms' mean inverse roots."""

    psis: Psis
    bridges: Floats
    loglik: float
    n_draws: int
    mc_se: float | None
    corrections: Floats
    uncorrected: float


def integrated_loo(conditionals: Conditionals, left_out: LeftOut) -> IntegratedLoo:
    """A draw gives all rows' terms and a row needs all draws', so large models keep them in a temporary file."""
    draws = left_out.affordable_draws
    n_rows = len(conditionals.clusters)
    fit = np.full(n_rows, -np.inf)
    influence = np.zeros(len(draws))
    elpd, shapes, bridges = np.empty((3, n_rows))
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as store:
        for batch in conditionals.batches(draws):
            terms = left_out.terms(batch)
            plain = batch.logp(batch.predictors)
            if not np.isfinite(terms).all():
                raise NotAvailable("A row's integral is not finite.")
            store.write(terms.tobytes())
            fit = np.logaddexp(fit, log_mean(plain) + np.log(len(plain) / len(draws)))
        for rows, terms in _blocks(store, len(draws), n_rows):
            (elpd[rows], shapes[rows], _), weights = leave_out(terms)
            bridges[rows] = log_mean(-terms.T / 2)
            influence += len(draws) * weights.sum(axis=0)
    corrections, uncorrected = left_out.corrections()
    if not np.isfinite(corrections).all():
        raise NotAvailable("A row's integral is not finite.")
    psis = Psis(elpd + corrections, shapes, reliable_k(len(draws)))
    return IntegratedLoo(
        psis, bridges, float(fit.sum()), len(draws), batch_means_error(influence), corrections, uncorrected
    )


def terms_of(row: int, conditionals: Conditionals, left_out: LeftOut) -> Floats:
    """A row's terms in other draws of the same model."""
    draws = conditionals.spaced(len(left_out.affordable_draws))
    return np.concatenate([left_out.terms(batch)[:, row] for batch in conditionals.batches(draws)])


def _blocks(store: IO[bytes], n_draws: int, n_rows: int) -> Iterator[tuple[slice, Floats]]:
    width = 1 + _BLOCK // n_draws
    for start in range(0, n_rows, width):
        block = np.empty((n_draws, min(width, n_rows - start)))
        for draw, line in enumerate(block):
            store.seek(8 * (draw * n_rows + start))
            line[:] = np.frombuffer(store.read(line.nbytes))
        yield slice(start, start + width), np.ascontiguousarray(block.T)
