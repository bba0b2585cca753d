"""Link functions. The inverse is the model. The link itself gives starts, and reads the mean of a user's graph."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmix.support.arrays import Floats, Tensor


class Link(NamedTuple):
    """``has_units`` says that the predictor changes with the response's units."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Tensor], Tensor]
    has_units: bool = False
    log_odds: Callable[[Tensor], Tensor] | None = None  # exact in the tails, where the probability rounds to 1


def _probit_log_odds(eta: Tensor) -> Tensor:
    side = pt.switch(eta < 0, -1.0, 1.0)
    depth = side * eta / np.sqrt(2)
    return side * (pt.log(2 - pt.erfc(depth)) - pt.log(pt.erfcx(depth)) + depth**2)


def _cloglog_log_odds(eta: Tensor) -> Tensor:
    rate = pt.exp(eta)
    return rate + pt.log1mexp(-pt.minimum(rate, 50.0))  # the derivatives of a term that is zero would overflow


LINKS = {
    "identity": Link(np.positive, lambda eta: eta, has_units=True),
    "log": Link(np.log, pt.exp),
    "inverse": Link(np.reciprocal, pt.reciprocal, has_units=True),
    "sqrt": Link(np.sqrt, pt.square, has_units=True),
    "logit": Link(special.logit, pt.sigmoid, log_odds=lambda eta: eta),
    "probit": Link(special.ndtri, lambda eta: pt.erfc(-eta / np.sqrt(2)) / 2, log_odds=_probit_log_odds),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)), lambda eta: -pt.expm1(-pt.exp(eta)), log_odds=_cloglog_log_odds
    ),
}

LINK_GRAPHS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda mean: mean,
    "log": pt.log,
    "inverse": pt.reciprocal,
    "sqrt": pt.sqrt,
    "logit": lambda mean: pt.log(mean) - pt.log1p(-mean),
    "probit": lambda mean: -np.sqrt(2) * pt.erfcinv(2 * mean),
    "cloglog": lambda mean: pt.log(-pt.log1p(-mean)),
}


def log_odds(link: str, predictor: Tensor) -> Tensor:
    """Those of the probability that a link gives. The log link's is one only below zero."""
    function = LINKS[link].log_odds
    return function(predictor) if function else predictor - pt.log1mexp(predictor)


# The variance of the latent error behind a probability: logistic, normal or Gumbel.
LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
