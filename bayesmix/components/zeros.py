"""Families with extra zeros. As in PyMC, ``psi`` is the probability that a row is not one of them."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.families import Gamma
from bayesmix.components.family import Likelihood, average, require
from bayesmix.components.modified import Modified
from bayesmix.core.kernel import Rows
from bayesmix.core.parameters import Parameter
from bayesmix.formula.response import Response
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats, Tensor


class GammaByAlpha(Gamma):
    """The shape under PyMC's name."""

    parameters = MappingProxyType({"alpha": Parameter(0.0, np.inf)})
    weights_are_precision = False

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return super().arguments(predictor, rows, {"shape": parameters["alpha"]})


class _WithZeros(Modified):
    """The density is that of PyMC's mixture, written out so that its derivatives are quick and finite."""

    has_own_density = True
    prefix: str

    def __init__(self, base: Likelihood) -> None:
        super().__init__(base)
        self.name = f"{self.prefix}_{base.name}"
        self.parameters = {**base.parameters, "psi": Parameter(0.0, 1.0)}

    def _base_logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.base.logp(value, predictor, rows, self._own(parameters))

    def _others(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """A simulated response that is not one of the extra zeros."""
        return self.base.random(predictor, rows, self._own(parameters))

    def _weight(self, predictor: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The factor on the base family's density of a positive response."""
        return parameters["psi"]

    def random(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        is_other = pm.Bernoulli.dist(parameters["psi"] * pt.ones_like(predictor))
        return is_other * self._others(predictor, rows, parameters)

    def as_distribution(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """PyMC's class has the same name, in capitals."""
        arguments = self.base.arguments(predictor, rows, self._own(parameters))
        if "logit_p" in arguments:
            arguments["p"] = pt.sigmoid(arguments.pop("logit_p"))
        name = self.prefix.title().replace("_", "") + self.base.distribution.__name__
        return getattr(pm, name).dist(psi=parameters["psi"], **arguments)

    def expectation(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self._weight(predictor, parameters) * self.base.expectation(predictor, rows, self._own(parameters))

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        weight = self._weight(predictor, parameters)
        own = self._own(parameters)
        mean = rows.trials * self.base.expectation(predictor, rows, own)
        return weight * (self.base.variance(predictor, rows, own) + (1 - weight) * mean**2)

    def cdf(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        below = self.base.cdf(value, predictor, rows, self._own(parameters))
        return pt.switch(value < 0, 0.0, 1 - self._weight(predictor, parameters) * (1 - below))


class ZeroInflated(_WithZeros):
    """The base family has zeros of its own."""

    prefix = "zero_inflated"

    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        psi = parameters["psi"]
        own = self._base_logp(value, predictor, rows, parameters)
        return pt.switch(pt.eq(value, 0), pt.log1p(psi * pt.expm1(own)), pt.log(psi) + own)

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        """The base family's, and the -log(psi) that the zeros add on the scale of the log."""
        at = typical()
        added = -np.log(parameters[-1]) * (self.kernel.mean(at) / self.mean_slopes(at)) ** 2
        return self.base.link_variance(rows, parameters[:-1], lambda: at) + average(added, rows)


class Hurdle(_WithZeros):
    """The base family gives the positive responses alone."""

    prefix = "hurdle"

    @property
    def support(self) -> str:
        return self.base.support if self.is_discrete else "zeros and positive numbers"

    def _log_positive(self, predictor: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The log of the base family's probability of a positive response."""
        if not self.is_discrete:
            return 0.0
        return pt.log1mexp(self._log_zero(self.inverse_link(predictor), parameters.get("alpha")))

    @staticmethod
    def _log_zero(mean: Tensor, alpha: Tensor | None) -> Tensor:
        return -mean if alpha is None else -alpha * pt.log1p(mean / alpha)

    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        is_zero = pt.eq(value, 0)
        psi = parameters["psi"]
        predictor = pt.switch(is_zero, 0.0, predictor)  # the branch that is not taken must stay finite
        own = self._base_logp(value + is_zero, predictor, rows, parameters)
        own -= self._log_positive(predictor, parameters)
        return pt.switch(is_zero, pt.log1p(-psi), pt.log(psi) + own)

    def _others(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """A positive count is a first event at some time before 1, and however many follow it."""
        if not self.is_discrete:
            return super()._others(predictor, rows, parameters)
        mean = self.inverse_link(predictor)
        alpha = parameters.get("alpha")
        hazard = -pt.log1p(pm.Uniform.dist(0, pt.ones_like(predictor)) * pt.expm1(self._log_zero(mean, alpha)))
        if alpha is None:
            return 1 + pm.Poisson.dist(pt.maximum(mean - hazard, 0))
        passed = alpha * pt.expm1(hazard / alpha)
        return 1 + pm.Poisson.dist(pm.Gamma.dist(alpha + 1, alpha + passed) * pt.maximum(mean - passed, 0))

    def _weight(self, predictor: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return parameters["psi"] * pt.exp(-self._log_positive(predictor, parameters))

    def observe(self, response: Response) -> Rows:
        values = response.values
        require(response.name, values, values >= 0, f"zeros and positive numbers for {self.name}")
        if len(np.unique(values[values > 0])) < 2:
            raise ValueError(f"{response.name!r} has fewer than two distinct positive values. Use family='bernoulli'.")
        return self.base.observe(response._replace(values=np.where(values, values, values.max())))._replace(
            response=values
        )

    def check(self, problem: Problem) -> None:
        if np.linalg.matrix_rank(problem.fixed.dense[problem.rows.response > 0], 1e-7) < problem.n_fixed:
            raise ValueError(
                "The positive responses do not determine every fixed effect, as when a level has only zeros. "
                "Move that term to the formula of psi."
            )

    def term_kinds(self, rows: Rows) -> Floats:
        return 1.0 * ((rows.response == 0) | self.is_discrete)

    def typical_means(self, rows: Rows) -> Floats:
        is_positive = rows.response > 0
        middle = np.median(rows.response[is_positive])
        return self.base.typical_means(rows._replace(response=np.where(is_positive, rows.response, middle)))

    def extremes(self, rows: Rows) -> Floats:
        """A zero says nothing of its predictor."""
        return np.where(rows.response == 0, np.nan, -1.0 * (rows.response == 1) * self.is_discrete)
