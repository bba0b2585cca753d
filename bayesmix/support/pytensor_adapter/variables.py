"""What kind of thing a variable is, and what is known of it before a graph is run."""

from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.scalar import ScalarType
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType

from bayesmix.support.arrays import Tensor


def is_array(variable: Tensor) -> bool:
    """Whether it is an array, dense or sparse, rather than a generator, a slice or the like."""
    return isinstance(variable.type, TensorType)


def is_dense(variable: Tensor) -> bool:
    return type(variable.type) is TensorType  # the sparse type is a subclass


def has_entries(variable: Tensor) -> bool:
    """Whether it is a dense array, or one of the bare scalars that indices and checks take."""
    return is_dense(variable) or isinstance(variable.type, ScalarType)


def is_generator(variable: Tensor) -> bool:
    return isinstance(variable.type, RandomType)


def has_named_dims(variable: Tensor) -> bool:
    """Whether its axes go by name, as in what `pymc.dims` builds."""
    return hasattr(variable.type, "dims")


def with_dims_of(variable: Tensor, value: Tensor) -> Tensor:
    """The value, with the variable's named dimensions if it has any."""
    if not has_named_dims(variable):
        return value
    from pytensor.xtensor import as_xtensor  # importing it warns that it is experimental

    return as_xtensor(value, dims=variable.type.dims)


def static_shape(variable: Tensor) -> tuple[int | None, ...]:
    return infer_static_shape(variable.shape)[1] if None in variable.type.shape else variable.type.shape


def constant_of(variable: Tensor) -> Any:
    """The value of a constant, or the present one of shared data. Anything else has None."""
    if isinstance(variable, SharedVariable) and not is_generator(variable):
        return variable.get_value()
    if not isinstance(variable, Constant):
        return None
    # PyTensor stores 0.5 as a float32, in which NumPy would then do any arithmetic among constants.
    is_float = is_dense(variable) and variable.dtype.startswith("float")
    return np.asarray(variable.data, float) if is_float else variable.data
