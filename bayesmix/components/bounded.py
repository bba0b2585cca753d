"""Families for proportions, and for positive responses with a long tail."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.families import Named, beta_shapes
from bayesmix.components.family import require
from bayesmix.core.kernel import Rows
from bayesmix.core.parameters import Parameter
from bayesmix.formula.response import Response
from bayesmix.support.arrays import Floats, Tensor


class Beta(Named):
    """Proportions with variance ``mu * (1 - mu) / (1 + nu)``. Links: logit, probit, cloglog."""

    name = "beta"
    distribution = pm.Beta
    links = ("logit", "probit", "cloglog")
    parameters = MappingProxyType({"nu": Parameter(0.0, np.inf)})

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.inverse_link(predictor) * (1 - self.inverse_link(predictor)) / (1 + parameters["nu"])

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return beta_shapes(self.link, predictor, parameters["nu"])

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        wanted = "proportions strictly between 0 and 1 for beta (counts of successes suit beta_binomial)"
        require(response.name, rows.response, (rows.response > 0) & (rows.response < 1), wanted)
        return rows


class _Positive(Named):
    links = ("log",)

    def typical_means(self, rows: Rows) -> Floats:
        return rows.response

    def observe(self, response: Response) -> Rows:
        rows = super().observe(response)
        require(response.name, rows.response, rows.response > 0, f"positive numbers for {self.name}")
        return rows


class LogNormal(_Positive):
    """The predictor is the mean of the response's logarithm, and ``sigma`` is its SD."""

    name = "lognormal"
    distribution = pm.LogNormal
    parameters = MappingProxyType({"sigma": Parameter(0.0, np.inf, typical=0.5)})

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.expectation(predictor, rows, parameters) ** 2 * pt.expm1(parameters["sigma"] ** 2)

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"mu": predictor, "sigma": parameters["sigma"]}

    def expectation(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return pt.exp(predictor + parameters["sigma"] ** 2 / 2)


class Weibull(_Positive):
    """The predictor is the log of the mean, and ``alpha`` is the shape."""

    name = "weibull"
    distribution = pm.Weibull
    parameters = MappingProxyType({"alpha": Parameter(0.0, np.inf, typical=1.5)})

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        step = 1 / parameters["alpha"]
        return pt.exp(2 * predictor) * pt.expm1(pt.gammaln(1 + 2 * step) - 2 * pt.gammaln(1 + step))

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"alpha": parameters["alpha"], "beta": pt.exp(predictor - pt.gammaln(1 + 1 / parameters["alpha"]))}
