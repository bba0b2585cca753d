"""A draw gives all units' terms, and a unit's score needs all draws'. Large models keep them in a temporary file."""

import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from bayesmix.support.arrays import Floats

_IN_MEMORY = 120_000_000  # bytes of terms, beyond which they go to a file
_BLOCK = 300_000  # entries that are scored at a time. More would leave the processor's cache


def in_blocks(values: Floats, copies: Floats) -> Iterator[Floats]:
    """As `by_unit`, for a matrix of draws by units that is at hand. The terms are those of one copy."""
    width = 1 + _BLOCK // len(values)
    for start in range(0, values.shape[1], width):
        units = slice(start, start + width)
        yield np.divide(values[:, units].T, copies[units, None], order="C")[None]


def by_unit(batches: Iterable[Floats], n_draws: int) -> Iterator[Floats]:
    """Batches of draws by units by any further axes, as blocks of those axes by units by draws."""
    width = 1 + _BLOCK // n_draws
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as store:
        pieces: list[tuple[int, int]] = []
        for batch in _enlarged(batches):
            pieces.append((store.tell(), len(batch)))
            n_units, *rest = batch.shape[1:]
            store.write(np.ascontiguousarray(np.moveaxis(batch, 0, -1), float).data)
        for start in range(0, n_units, width):
            parts = []
            for offset, length in pieces:
                part = np.empty((min(width, n_units - start), *rest, length))
                store.seek(offset + start * part[0].nbytes)
                store.readinto(part.data)
                parts.append(part)
            yield np.moveaxis(np.concatenate(parts, axis=-1), 0, -2)


def _enlarged(batches: Iterable[Floats]) -> Iterator[Floats]:
    """Small batches would make many small reads."""
    held: list[Floats] = []
    for batch in batches:
        held.append(batch)
        if len(held) * batch.size >= _BLOCK:
            yield np.concatenate(held)
            held = []
    if held:
        yield np.concatenate(held)
