"""The named families."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.components.family import Family, Likelihood, Rows, require
from bayesmix.components.links import LINKS
from bayesmix.components.parameters import Parameter
from bayesmix.design.design import Response
from bayesmix.messages import check_choice, suggests_keywords


class _Named(Likelihood):
    links: tuple[str, ...]

    @suggests_keywords
    def __init__(self, link: str | None = None) -> None:
        self.link = self.links[0] if link is None else link
        check_choice(f"{self.name} link", self.link, self.links)

    def _mean(self, predictor: Any) -> Any:
        return LINKS[self.link].inverse(predictor)


class Gaussian(_Named):
    """Normal errors with standard deviation ``sigma / sqrt(weight)``. Links: identity, log, inverse."""

    name, distribution, links = "gaussian", pm.Normal, ("identity", "log", "inverse")
    parameters = MappingProxyType({"sigma": Parameter(0.0, np.inf, has_units=True)})
    weights_are_precision = is_normal = True

    @property
    def is_location(self) -> bool:  # type: ignore[override]
        return self.link == "identity"

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {"mu": self._mean(predictor), "sigma": parameters["sigma"] / rows.precision**0.5}

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        return self._mean(predictor) * rows.precision / parameters["sigma"] ** 2


class RobustNormal(Gaussian):
    """A normal model for the bulk of the data, fitted by something other than its likelihood."""

    is_robust, is_density, needs_independent_clusters = True, False, True

    @property
    def key(self) -> Hashable:
        return Gaussian().key


class Gamma(_Named):
    """A positive response with shape ``shape * weight``. Links: log, inverse, identity."""

    name, distribution, links = "gamma", pm.Gamma, ("log", "inverse", "identity")
    parameters = MappingProxyType({"shape": Parameter(0.0, np.inf)})
    weights_are_precision = True

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        shape = parameters["shape"] * rows.precision
        return {"alpha": shape, "beta": shape / self._mean(predictor)}

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        return -self.arguments(predictor, rows, parameters)["beta"]

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, rows.response > 0, "positive numbers for gamma")
        return rows


class _Counts(_Named):
    links = ("log", "sqrt", "identity")

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {"mu": self._mean(predictor), **parameters}

    def extremes(self, rows: Rows) -> Floats:
        return -1.0 * (rows.response == 0) * (self.link == "log")

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, rows.response >= 0, "counts, which are never negative")
        return rows


class Poisson(_Counts):
    """Counts with variance equal to the mean. Links: log, sqrt, identity."""

    name, distribution = "poisson", pm.Poisson

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        return pt.log(self._mean(predictor))

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats]:
        return rows.response - 1, rows.response


class NegativeBinomial(_Counts):
    """Counts with variance ``mu + mu**2 / alpha``. Links: log, sqrt, identity."""

    name, distribution = "negativebinomial", pm.NegativeBinomial
    parameters = MappingProxyType({"alpha": Parameter(0.0, np.inf, ceiling=1e6)})

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        return -pt.log1p(parameters["alpha"] / self._mean(predictor))


class _Successes(_Named):
    links = ("logit", "probit", "cloglog")
    is_binary = True

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        log_odds = LINKS[self.link].log_odds
        assert log_odds is not None
        return log_odds(predictor)

    def extremes(self, rows: Rows) -> Floats:
        return 1.0 * (rows.response == rows.trials) - (rows.response == 0)

    def typical_means(self, rows: Rows) -> Floats:
        return (rows.response + 0.25) / (rows.trials + 0.5)

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats] | None:
        if (rows.trials != 1).any():
            return None
        return 1 - rows.response, mean * (1 - mean) * (2 * rows.response - 1)


class Bernoulli(_Successes):
    """A response of 0 and 1, booleans, or two text levels. Links: logit, probit, cloglog."""

    name, distribution = "bernoulli", pm.Bernoulli

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {"logit_p": self.natural(predictor, rows, parameters)}

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, np.isin(rows.response, (0, 1)), "only 0 and 1 for bernoulli")
        return rows


class Binomial(_Successes):
    """``p(successes, trials)`` or ``cbind(successes, failures)``. Links: logit, probit, cloglog.

    As in lme4, the response may also be a proportion, with the numbers of trials as weights.
    """

    name, distribution = "binomial", pm.Binomial

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {"n": rows.trials.astype("int64"), "logit_p": self.natural(predictor, rows, parameters)}

    def observe(self, response: Response) -> Rows:
        name, successes, trials = response.name, response.values, response.trials
        ones = np.ones(len(successes))
        counts = ones if response.weights is None else response.weights
        if trials is None:
            trials, counts = (counts, ones) if (counts == np.round(counts)).all() else (ones, counts)
            scaled = successes * trials
            is_valid = (np.abs(scaled - np.round(scaled)) < 1e-3) & (successes >= 0) & (successes <= 1)
            wanted = "proportions of the weights, unless the response is p(successes, trials)"
            require(name, successes, is_valid, wanted)
            successes = np.round(scaled)
        require(name, successes, (successes == np.round(successes)) & (successes >= 0), "counts of successes")
        require(f"the trials of {name}", trials, trials == np.round(trials), "whole numbers")
        require(name, successes, successes <= trials, "no more successes than trials")
        if not successes.any() or (successes == trials).all():
            raise ValueError(f"The response {name!r} is constant: all successes, or all failures.")
        return Rows(successes, trials, ones, counts)


FAMILIES = {f.name: f for f in (Gaussian, Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma)}


def as_family(family: Any) -> Likelihood:
    """Accept a family, its class or its name."""
    if isinstance(family, str):
        check_choice("family", family, FAMILIES)
        return FAMILIES[family]()
    if isinstance(family, type) and issubclass(family, Likelihood) and family is not Family:
        return family()
    if not isinstance(family, Likelihood):
        raise TypeError(
            f"family must be a name such as 'poisson', or an object such as bayesmix.Poisson(), not {family!r}. "
            "Wrap a PyMC distribution in bayesmix.Family."
        )
    return family
