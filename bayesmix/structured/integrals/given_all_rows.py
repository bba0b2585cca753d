"""Each row's log-density given all other rows of its series, from the whitening matrix and the innovations.

The parameters have a column for each row.
"""

import numpy as np
from scipy import sparse, special

from bayesmix.core.kernel import Kernel, Rows
from bayesmix.numerics.linalg.sparse import indicators
from bayesmix.support.arrays import Floats

_QUANTILES = np.tan(np.pi * ((np.arange(24) + 0.5) / 24 - 0.5))  # of a standard Cauchy
_NO_SAY = 1e-6  # the later rows' precision for a row's value, over the earlier rows'; less is cancellation


def normal_given_all_rows(kernel: Kernel, matrix: sparse.csr_array, innovations: Floats, parameters: Floats) -> Floats:
    """Bürkner, Gabry and Vehtari's (2021) closed form."""
    ones = np.ones(len(innovations))
    precisions = np.bincount(matrix.indices, matrix.data**2, len(innovations))
    return kernel.logp(0 * ones, Rows(matrix.T @ innovations / precisions, ones, precisions, ones), parameters)


def given_all_rows(kernel: Kernel, matrix: sparse.csr_array, innovations: Floats, parameters: Floats) -> Floats:
    """A row's value moves its own innovation and later ones. Their joint density is normalised over that value.

    It can peak where the earlier rows predict the value and where the later ones do, so half the nodes lie at each.
    """
    entries = matrix.tocoo()
    own = matrix.diagonal()
    n_rows = len(innovations)
    later = np.bincount(entries.col, entries.data**2, n_rows) - own**2
    from_earlier = -innovations / own
    is_followed = later > _NO_SAY * own**2
    from_later = -(matrix.T @ innovations - own * innovations) / np.where(is_followed, later, 1)
    centres = np.stack([from_earlier, np.where(is_followed, from_later, from_earlier)], axis=1)[..., None]
    widths = (
        parameters[0, :, None, None]
        / np.sqrt(np.stack([own**2, np.where(is_followed, later, own**2 / 4)], axis=1))[..., None]
    )
    shifts = np.reshape(centres + widths * _QUANTILES, (n_rows, -1))
    densities = widths / np.pi / (widths**2 + (shifts[:, None] - centres) ** 2)
    drawn_from = np.hstack([densities[:, 0, : len(_QUANTILES)], densities[:, 1, len(_QUANTILES) :]])
    # Veach's power heuristic leaves each peak to the nodes that are dense there.
    weights = drawn_from**2 / np.sum(densities**3, axis=1) / len(_QUANTILES)

    summing = indicators(entries.col, n_rows)

    def joint(shift: Floats) -> Floats:
        moved = innovations[entries.row] + entries.data * shift[entries.col]
        return summing @ kernel.logp(np.zeros(1), Rows(moved, *np.ones((3, 1))), parameters[:, entries.row])

    return joint(np.zeros(n_rows)) - special.logsumexp(np.transpose([*map(joint, shifts.T)]) + np.log(weights), axis=1)
