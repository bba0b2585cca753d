"""The covariance of many linear functions of some unknowns, from the unknowns' sparse precision.

``slopes`` has a row for each function. The results are the diagonal blocks, of ``size`` rows each. A solve for each
row costs the rows times the unknowns. The selected inverse costs their sum, once the precision's pattern covers it.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from bayesmix.numerics.linalg.sparse import Matrix, pattern_of, rows_of, sampled_product, with_values
from bayesmix.support.arrays import Floats

_BLOCK = 2_000_000  # entries of a dense right side
_MOST_SOLVES = 500  # which cost about as much as a new factorisation and its selected inverse
_DENSE = 0.1  # the share of entries at which slopes would fill the precision in


def are_few(slopes: Matrix) -> bool:
    """Whether solves are the cheaper way."""
    n_entries = math.prod(slopes.shape)
    return n_entries <= _BLOCK or slopes.shape[0] <= _MOST_SOLVES or slopes.nnz > _DENSE * n_entries


def solved_blocks(solve: Callable[[Floats], Floats], slopes: Matrix, size: int) -> Floats:
    n_blocks = slopes.shape[0] // size
    found = []
    for blocks in np.array_split(np.arange(n_blocks), min(n_blocks, 1 + math.prod(slopes.shape) // _BLOCK)):
        right = slopes[blocks[0] * size : (blocks[-1] + 1) * size].toarray().T
        shape = -1, len(blocks), size
        found.append(np.einsum("elj,elk->ljk", solve(right).reshape(shape), right.reshape(shape)))
    return np.concatenate(found)


def covering(precision: Matrix, slopes: Matrix, size: int) -> Matrix:
    """The precision, with a stored zero wherever the blocks need an entry of its inverse."""
    used = pattern_of(slopes)
    pattern = pattern_of(
        pattern_of(precision) + used.T @ (_blocks(slopes, size) @ used) + sparse.eye_array(used.shape[1])
    )
    return with_values(pattern, precision[rows_of(pattern), pattern.indices])


def selected_blocks(inverse: Matrix, slopes: Matrix, size: int) -> Floats:
    """From the selected inverse of a precision that is `covering`."""
    blocks = _blocks(slopes, size)
    half = sampled_product(slopes, inverse, pattern_of(blocks @ pattern_of(slopes)))
    return sampled_product(half, slopes, blocks).data.reshape(-1, size, size)


def _blocks(slopes: Matrix, size: int) -> Matrix:
    return pattern_of(sparse.kron(sparse.eye_array(slopes.shape[0] // size), np.ones((size, size)), format="csr"))
