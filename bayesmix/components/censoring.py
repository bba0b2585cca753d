"""A response that is known, in some rows, only to lie beyond its value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.family import Likelihood
from bayesmix.components.modified import Modified
from bayesmix.core.kernel import Rows
from bayesmix.core.parameters import Parameter
from bayesmix.formula.response import Response
from bayesmix.support.arrays import Floats, Tensor

LIMITS = ("lower", "upper")


class Censored(Modified):
    """The limits are parameters whose values are known for each row. It predicts the mean with no censoring."""

    distribution = pm.Censored

    def __init__(self, base: Likelihood) -> None:
        if base.has_own_density or base.is_binary or set(LIMITS) & set(base.parameters):
            raise ValueError(f"A {base.name} response cannot be censored. Write the model in PyMC, and use from_pymc.")
        super().__init__(base)
        self.parameters = {**base.parameters, **dict.fromkeys(LIMITS, Parameter(-np.inf, np.inf))}

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"dist": self.base.random(predictor, rows, self._own(parameters))} | {n: parameters[n] for n in LIMITS}

    def cdf(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        below = self.base.cdf(value, predictor, rows, self._own(parameters))
        return pt.switch(value >= parameters["upper"], 1.0, below * (value >= parameters["lower"]))

    def expectation(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self.base.expectation(predictor, rows, self._own(parameters))


def limits_of(response: Response) -> dict[str, Floats]:
    """Each row's limits. Only simulations need those of an uncensored row, which gets the widest that any row met."""
    found = {}
    for name, side in zip(LIMITS, (-1, 1), strict=True):
        outward = side * response.values
        is_censored = response.censoring == side
        widest = outward[is_censored].max(initial=-np.inf)
        found[name] = side * np.where(is_censored, outward, np.where(outward < widest, widest, np.inf))
    return found
