"""The usual families of generalized linear models, and the nearest ones for counts that vary more."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayesmix.components.family import Likelihood, average, require
from bayesmix.components.leads import NEEDS_LINEAR_NORMAL, LinearNormal
from bayesmix.components.links import LATENT_VARIANCES, log_odds
from bayesmix.core.component import Use
from bayesmix.core.kernel import Rows
from bayesmix.core.parameters import Parameter
from bayesmix.formula.response import Response
from bayesmix.structured.hooks import Lead
from bayesmix.structured.integrals.gaussian_profile import EXACT_FIT, is_exact_fit
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import FitError, check_choice, suggests_keywords

_NEARLY_WHOLE = 1e-3  # successes, since the proportions that they come from may have been rounded


class Named(Likelihood):
    links: tuple[str, ...]
    parameters_trade_places = False

    @suggests_keywords
    def __init__(self, link: str | None = None) -> None:
        self.link = self.links[0] if link is None else link
        check_choice(f"{self.name} link", self.link, self.links)


class Gaussian(Named):
    """Normal errors with standard deviation ``sigma / sqrt(weight)``. Links: identity, log, inverse."""

    name = "gaussian"
    distribution = pm.Normal
    links = ("identity", "log", "inverse")
    parameters = MappingProxyType({"sigma": Parameter(0.0, np.inf, has_units=True)})
    weights_are_precision = True

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return parameters["sigma"] ** 2 / rows.precision

    @property
    def is_location(self) -> bool:  # type: ignore[override]
        return self.link == "identity"

    @property
    def lead(self) -> Lead[Problem]:
        return LinearNormal() if self.is_location else self

    def refusals(self) -> Mapping[Use, str]:
        if self.is_location:
            return {}
        return NEEDS_LINEAR_NORMAL | {"analytic": super().refusals()["analytic"]}

    def deviance(self, squares: float, n_rows: float) -> float:
        return n_rows * np.log(squares)

    def check_estimate(self, problem: Problem, state: State, warm: State | None) -> None:
        has_fallen = not (warm and state.parameters[0] > warm.parameters[0] / 10)
        if has_fallen and problem.lead.has_one_sigma and is_exact_fit(problem, state):
            raise FitError(EXACT_FIT)

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"mu": self.inverse_link(predictor), "sigma": parameters["sigma"] / rows.precision**0.5}

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.inverse_link(predictor) * rows.precision / parameters["sigma"] ** 2


class Gamma(Named):
    """A positive response with shape ``shape * weight``. Links: log, inverse, identity."""

    name = "gamma"
    distribution = pm.Gamma
    links = ("log", "inverse", "identity")
    parameters = MappingProxyType({"shape": Parameter(0.0, np.inf)})
    weights_are_precision = True

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.inverse_link(predictor) ** 2 / self.arguments(predictor, rows, parameters)["alpha"]

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        shape = parameters["shape"] * rows.precision
        return {"alpha": shape, "beta": shape / self.inverse_link(predictor)}

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return -self.arguments(predictor, rows, parameters)["beta"]

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, rows.response > 0, "positive numbers for gamma")
        return rows


class _Counts(Named):
    links = ("log", "sqrt", "identity")

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"mu": self.inverse_link(predictor), **parameters}

    def extremes(self, rows: Rows) -> Floats:
        return -1.0 * (rows.response == 0) if self.link == "log" else super().extremes(rows)

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, rows.response >= 0, "counts, which are never negative")
        return rows


class Poisson(_Counts):
    """Counts with variance equal to the mean. Links: log, sqrt, identity."""

    name = "poisson"
    distribution = pm.Poisson

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.inverse_link(predictor)

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return pt.log(self.inverse_link(predictor))

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats]:
        return rows.response - 1, rows.response


class NegativeBinomial(_Counts):
    """Counts with variance ``mu + mu**2 / alpha``. Links: log, sqrt, identity."""

    name = "negativebinomial"
    distribution = pm.NegativeBinomial
    parameters = MappingProxyType({"alpha": Parameter(0.0, np.inf, ceiling=1e6)})

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.inverse_link(predictor) + self.inverse_link(predictor) ** 2 / parameters["alpha"]

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return -pt.log1p(parameters["alpha"] / self.inverse_link(predictor))


class LinearNegativeBinomial(_Counts):
    """Counts with variance ``mu * (1 + phi)``."""

    name = "nbinom1"
    distribution = pm.NegativeBinomial
    parameters = MappingProxyType({"phi": Parameter(0.0, np.inf, floor=1e-6)})

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.inverse_link(predictor) * (1 + parameters["phi"])

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"n": self.inverse_link(predictor) / parameters["phi"], "p": 1 / (1 + parameters["phi"])}

    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """PyMC's, without the limiting case that trebles the work of its derivatives."""
        phi = parameters["phi"]
        size = self.inverse_link(predictor) / phi
        ways = pt.gammaln(value + size) - pt.gammaln(size) - pt.gammaln(value + 1)
        return ways + value * pt.log(phi) - (value + size) * pt.log1p(phi)


class _Successes(Named):
    links: tuple[str, ...] = ("logit", "probit", "cloglog", "log")
    is_binary = True

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        logit = log_odds(self.link, predictor)
        return rows.trials * pt.sigmoid(logit) * pt.sigmoid(-logit)

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return log_odds(self.link, predictor)

    def extremes(self, rows: Rows) -> Floats:
        return 1.0 * ((rows.response == rows.trials) & (self.link != "log")) - (rows.response == 0)

    def typical_means(self, rows: Rows) -> Floats:
        return (rows.response + 0.25) / (rows.trials + 0.5)

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats] | None:
        if (rows.trials != 1).any():
            return None
        return 1 - rows.response, mean * (1 - mean) * (2 * rows.response - 1)

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        one_trial = rows._replace(trials=np.ones_like(rows.trials))
        return LATENT_VARIANCES.get(self.link) or super().link_variance(one_trial, parameters, typical)


class Bernoulli(_Successes):
    """A response of 0 and 1, booleans, or two text levels. Links: logit, probit, cloglog, log."""

    name = "bernoulli"
    distribution = pm.Bernoulli

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"logit_p": self.natural(predictor, rows, parameters)}

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, np.isin(rows.response, (0, 1)), "only 0 and 1 for bernoulli")
        return rows


class Binomial(_Successes):
    """``p(successes, trials)`` or ``cbind(successes, failures)``. Links: logit, probit, cloglog, log.

    As in lme4, the response may also be a proportion, with the numbers of trials as weights.
    """

    name = "binomial"
    distribution = pm.Binomial

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"n": rows.trials.astype("int64"), "logit_p": self.natural(predictor, rows, parameters)}

    def observe(self, response: Response) -> Rows:
        name = response.name
        successes = response.values
        trials = response.trials
        ones = np.ones(len(successes))
        counts = ones if response.weights is None else response.weights
        if trials is None:
            trials, counts = (counts, ones) if (counts == np.round(counts)).all() else (ones, counts)
            scaled = successes * trials
            is_valid = (np.abs(scaled - np.round(scaled)) < _NEARLY_WHOLE) & (successes >= 0) & (successes <= 1)
            wanted = "proportions of the weights, unless the response is p(successes, trials)"
            require(name, successes, is_valid, wanted)
            successes = np.round(scaled)
        require(name, successes, (successes == np.round(successes)) & (successes >= 0), "counts of successes")
        require(f"the trials of {name}", trials, trials == np.round(trials), "whole numbers")
        require(name, successes, successes <= trials, "no more successes than trials")
        if not successes.any() or (successes == trials).all():
            raise ValueError(f"The response {name!r} is constant: all successes, or all failures.")
        return Rows(successes, trials, ones, counts)


class BetaBinomial(Binomial):
    """Successes whose probability has a beta distribution with precision ``nu``. Links: logit, probit, cloglog."""

    name = "beta_binomial"
    distribution = pm.BetaBinomial
    links = ("logit", "probit", "cloglog")
    parameters = MappingProxyType({"nu": Parameter(0.0, np.inf, ceiling=1e6)})

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return super().variance(predictor, rows, parameters) * (1 + (rows.trials - 1) / (1 + parameters["nu"]))

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"n": rows.trials.astype("int64"), **beta_shapes(self.link, predictor, parameters["nu"])}

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> None:
        return None

    def stein_step(self, rows: Rows, mean: Floats) -> None:
        return None

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        """The binomial's, and that of the linked probability. Its log-odds have a variance in closed form."""
        at = typical()
        mean = self.kernel.mean(at)
        of_log_odds = special.polygamma(1, parameters[0] * mean) + special.polygamma(1, parameters[0] * (1 - mean))
        added = of_log_odds * (mean * (1 - mean) / self.mean_slopes(at)) ** 2
        return super().link_variance(rows, parameters, typical) + average(added, rows)

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        if (rows.trials == 1).all():
            raise ValueError(f"{self.name} needs several trials in a row, as in p(successes, trials). Use bernoulli.")
        return rows


def beta_shapes(link: str, predictor: Tensor, precision: Tensor) -> dict[str, Tensor]:
    logit = log_odds(link, predictor)
    return {"alpha": precision * pt.sigmoid(logit), "beta": precision * pt.sigmoid(-logit)}
