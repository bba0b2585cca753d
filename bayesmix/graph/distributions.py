"""Read the observed variable of a user's graph as a family, a mean and a dispersion."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from bayesmix.components.custom_family import Family
from bayesmix.components.families import Bernoulli, Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from bayesmix.components.family import Likelihood
from bayesmix.components.student_t import StudentT
from bayesmix.core.kernel import Rows
from bayesmix.support.arrays import Tensor
from bayesmix.support.pymc_adapter import arguments_of, is_custom, is_random, kind_of
from bayesmix.support.pytensor_adapter import is_array

LINK_GRAPHS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda mean: mean,
    "log": pt.log,
    "inverse": pt.reciprocal,
    "sqrt": pt.sqrt,
    "logit": lambda mean: pt.log(mean) - pt.log1p(-mean),
    "probit": lambda mean: -np.sqrt(2) * pt.erfcinv(2 * mean),
    "cloglog": lambda mean: pt.log(-pt.log1p(-mean)),
}


class KnownVariance(Likelihood):
    """Normal errors whose variances are given, as in a meta-analysis."""

    name, distribution, link = "gaussian with known variances", pm.Normal, "identity"
    weights_are_precision = is_location = True

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {"mu": predictor, "sigma": rows.precision**-0.5}

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        return predictor * rows.precision


class Observation(NamedTuple):
    """``family`` makes the family for a link. The graphs in ``dispersion`` go by the family's names for them."""

    family: Callable[[str], Likelihood]
    links: tuple[str, ...]
    mean: Any
    dispersion: dict[str, Any]
    trials: Any = None


def _beta(link: str) -> Likelihood:
    return Family(pm.Beta, link=link, parameters={"nu": "positive"})


_READERS: dict[str, Callable[..., Observation]] = {
    "normal": lambda mu, sigma: Observation(Gaussian, ("identity", "log"), mu, {"sigma": sigma}),
    "t": lambda nu, mu, sigma: Observation(lambda _: StudentT(None), ("identity",), mu, {"sigma": sigma, "nu": nu}),
    "poisson": lambda mu: Observation(Poisson, Poisson.links, mu, {}),
    "bernoulli": lambda p: Observation(Bernoulli, Bernoulli.links, p, {}),
    "binomial": lambda n, p: Observation(Binomial, Binomial.links, p, {}, n),
    "negative_binomial": lambda n, p: Observation(NegativeBinomial, Poisson.links, n * (1 - p) / p, {"alpha": n}),
    "gamma": lambda shape, scale: Observation(Gamma, Gamma.links, shape * scale, {"shape": shape}),
    "beta": lambda a, b: Observation(_beta, Bernoulli.links, a / (a + b), {"nu": a + b}),
}


def is_known(variable: Tensor) -> bool:
    """Whether its distribution has a named family. A user's own may have any name."""
    return kind_of(variable) in _READERS and not is_custom(variable)


def read_observation(variable: Tensor) -> Observation:
    return _READERS[kind_of(variable)](*arguments_of(variable))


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
