"""The default prior of a component's parameter, and what any prior that a user chooses must be."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesmix.core.parameters import Parameter
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pymc_adapter import ParameterValueError, is_random

WIDTH = 2.5  # of a weakly informative prior, in the data's own SDs (Gelman et al., 2008)


def default_prior(parameter: Parameter, spread: Callable[[], float]) -> tuple[Any, dict[str, Any]]:
    """A distribution and its arguments. ``spread`` gives the response's, for a parameter in its units."""
    lower = parameter.lower
    upper = parameter.upper
    if parameter.steps:
        return pm.Normal, {"mu": parameter.typical, "sigma": WIDTH * np.linalg.norm(parameter.steps)}
    if parameter.has_units:
        return pm.HalfNormal, {"sigma": WIDTH * spread()}
    if (lower, upper) == (0, np.inf) and parameter.typical > 0:
        return pm.LogNormal, {"mu": np.log(parameter.typical), "sigma": 1.5}
    if (lower, upper) == (0, np.inf):
        return pm.HalfCauchy, {"beta": 30.0}
    if parameter.is_degrees:  # a uniform would put most of its mass where the t is as good as normal
        return pm.TruncatedNormal, {"mu": lower, "sigma": 20.0, "lower": lower, "upper": upper}
    if np.isfinite([lower, upper]).all():
        return pm.Uniform, {"lower": lower, "upper": upper}
    limits = {name: value for name, value in (("lower", lower), ("upper", upper)) if np.isfinite(value)}
    if limits:
        return pm.TruncatedNormal, {"mu": next(iter(limits.values())), "sigma": 30.0, **limits}
    return pm.Normal, {"mu": 0.0, "sigma": 10.0}


def check_is_distribution(name: str, prior: Any) -> None:
    if not is_random(prior):
        raise TypeError(f"The prior for {name!r} must be a distribution such as pm.Normal.dist(0, 1), not {prior!r}.")


def check_arguments(name: str, prior: Tensor, value: Floats) -> None:
    """By its density at some value."""
    logp = pm.logp(prior, value, warn_rvs=False)
    if any(map(is_random, ancestors([logp]))):
        raise ValueError(f"The prior for {name!r} depends on another random variable. Its arguments must be numbers.")
    try:
        Program([], [logp])()
    except ParameterValueError as error:
        raise ValueError(f"The prior for {name!r} has an invalid argument: it needs {error}.") from None
