"""Names for the array types used throughout, and Numba's settings for the loops over them."""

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

compiled = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(inline="always", error_model="numpy")
