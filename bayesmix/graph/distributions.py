"""Read the observed variable of a user's graph as a mean and a dispersion."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from bayesmix.support.arrays import Tensor
from bayesmix.support.pymc_adapter import MeasurableOp


class Observation(NamedTuple):
    """A well-known distribution by its mean. The graphs in ``dispersion`` go by the named family's words for them."""

    mean: Any
    dispersion: dict[str, Any]
    trials: Any = None


_READERS: dict[str, Callable[..., Observation]] = {
    "normal": lambda mu, sigma: Observation(mu, {"sigma": sigma}),
    "t": lambda nu, mu, sigma: Observation(mu, {"sigma": sigma, "nu": nu}),
    "poisson": lambda mu: Observation(mu, {}),
    "bernoulli": lambda p: Observation(p, {}),
    "binomial": lambda n, p: Observation(p, {}, n),
    "negative_binomial": lambda n, p: Observation(n * (1 - p) / p, {"alpha": n}),
    "gamma": lambda shape, scale: Observation(shape * scale, {"shape": shape}),
    "beta": lambda a, b: Observation(a / (a + b), {"nu": a + b}),
}
_ALIASES = {"studentt": "t", "nbinom": "negative_binomial"}


def kind_of(variable: Any) -> str:
    """The name of a random variable's distribution."""
    name = str(getattr(variable.owner.op, "name", None) or type(variable.owner.op).__name__).lower()
    name = name.removesuffix("rv")
    return _ALIASES.get(name, name)


def arguments_of(variable: Any) -> list[Any]:
    return list(variable.owner.op.dist_params(variable.owner))


def is_known(variable: Tensor) -> bool:
    """Whether its distribution has a named family. A user's own may have any name."""
    return kind_of(variable) in _READERS and "Custom" not in type(variable.owner.op).__mro__[1].__name__


def read_observation(variable: Tensor) -> Observation:
    return _READERS[kind_of(variable)](*arguments_of(variable))


def is_random(variable: Tensor) -> bool:
    return (
        bool(variable.owner) and isinstance(variable.owner.op, MeasurableOp) and isinstance(variable.type, TensorType)
    )


def leaves_of(variable: Tensor) -> list[Tensor]:
    """A distribution's real arguments, with those of any distributions that it is made of."""
    if any(map(is_random, ancestors([variable]))):
        return list(dict.fromkeys(leaf for part in variable.owner.inputs for leaf in leaves_of(part)))
    return (
        [variable]
        if isinstance(variable.type, TensorType) and "float" in variable.dtype and not isinstance(variable, Constant)
        else []
    )


class Argument(NamedTuple):
    graph: Tensor
    role: str | None  # "mean" or "dispersion", if the distribution is a known one


def read_arguments(variable: Tensor) -> list[Argument]:
    if not is_known(variable):
        return [Argument(leaf, None) for leaf in leaves_of(variable)]
    observation = read_observation(variable)
    return [
        Argument(observation.mean, "mean"),
        *(Argument(part, "dispersion") for part in observation.dispersion.values()),
    ]
