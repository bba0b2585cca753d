"""Names for the array types used throughout, and Numba's settings for the loops over them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numba import njit
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

Floats = NDArray[Any]
Integers = NDArray[Any]
Booleans = NDArray[Any]
Tensor: TypeAlias = TensorVariable  # a symbolic array
Seed = int | np.random.Generator | None

inlined = njit(inline="always", error_model="numpy")


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile at the first call, and keep the result on disk if there is anywhere to write it."""
    try:
        return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return njit(nogil=True, error_model="numpy", **options)(function)


def compiled_sums(function: Callable[..., Any]) -> Any:
    """The same, with leave to add terms in any order, so that long sums use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})


def gathered(batches: Iterable[Sequence[Floats]], length: int) -> list[Floats]:
    """Each batch's arrays, joined along their first axis to this length, with no second copy of all."""
    results: list[Floats] = []
    start = 0
    for parts in batches:
        results = results or [np.empty((length, *part.shape[1:]), part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + len(part)] = part
        start += len(parts[0]) if parts else 0
    return results
