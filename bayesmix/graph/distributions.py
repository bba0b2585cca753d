"""Read the observed variable of a user's graph as a mean and a dispersion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from bayesmix.support.arrays import Tensor
from bayesmix.support.pymc_adapter import arguments_of, censored_parts, inflated_parts, is_custom, is_random, kind_of
from bayesmix.support.pytensor_adapter import is_array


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
    "lognormal": lambda mu, sigma: Observation(pt.exp(mu), {"sigma": sigma}),
    "weibull": lambda alpha, beta: Observation(beta * pt.exp(pt.gammaln(1 + 1 / alpha)), {"alpha": alpha}),
    "beta_binomial": lambda n, a, b: Observation(a / (a + b), {"nu": a + b}, n),
}
_FITTED_AS_WRITTEN = {"lognormal", "weibull", "beta_binomial"}  # the fast solver takes no such graph


def is_readable(variable: Tensor) -> bool:
    """Whether its distribution has a named family. A user's own may have any name."""
    return kind_of(variable) in _READERS and not is_custom(variable)


def is_known(variable: Tensor) -> bool:
    """Whether a fit reads it as its named family."""
    return is_readable(variable) and kind_of(variable) not in _FITTED_AS_WRITTEN


def read_observation(variable: Tensor) -> Observation:
    return _READERS[kind_of(variable)](*arguments_of(variable))


def parameters_of(variable: Tensor) -> dict[str, Tensor]:
    """The graphs of those parameters that the named families have too, under any censoring or extra zeros."""
    base, psi = inflated_parts(censored_parts(variable)[0])
    found = read_observation(base).dispersion if is_readable(base) else {}
    return found if psi is None else found | {"psi": psi}


def leaves_of(variable: Tensor) -> list[Tensor]:
    """A distribution's real arguments, with those of any distributions that it is made of."""
    if any(map(is_random, ancestors([variable]))):
        return list(dict.fromkeys(leaf for part in variable.owner.inputs for leaf in leaves_of(part)))
    is_real = is_array(variable) and "float" in variable.dtype
    return [variable] if is_real and not isinstance(variable, Constant) else []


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
