"""Densities that depend on a vector only through its squared Mahalanobis length q, with their derivatives.

In a derivative's name "q" stands for that length, "d" for the log-determinant of the scale matrix, and "A" for nu.
"""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.numerics.derivatives.graph_tools import BUILDING
from bayesmix.numerics.derivatives.scalar_density import Density


def _symbols() -> dict[str, pt.TensorVariable]:
    return {name: pt.dscalar() for name in ("q", "d", "size", "A")}


def _normal(symbols: dict[str, pt.TensorVariable]) -> pt.TensorVariable:
    return symbols["size"] * pm.logp(pm.Normal.dist(), 0.0) - (symbols["q"] + symbols["d"]) / 2


@functools.cache
def normal_density() -> Density:
    """The multivariate normal. Its inputs are q, d, the dimension and an unused nu."""
    with BUILDING:
        symbols = _symbols()
        return Density(symbols, _normal(symbols))


@functools.cache
def student_density() -> Density:
    """The multivariate t. Its inputs are q, d, the dimension and nu."""
    with BUILDING:
        symbols = _symbols()
        length, logdet, size, nu = symbols.values()
        peak = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(nu * np.pi) - logdet / 2
        return Density(symbols, peak - (nu + size) / 2 * pt.log1p(length / nu))


@functools.cache
def power_score() -> Density:
    """The density power score of a normal, f^a / a - (integral of f^(1 + a)) / (1 + a), over exp(a * reference).

    It is shifted by a constant, so as to tend to the log-density. Its inputs are q, d, the dimension, a and the
    reference, a log-density that keeps the powers from underflowing.
    """
    with BUILDING:
        symbols = _symbols() | {"reference": pt.dscalar()}
        power = symbols["A"]
        logp = _normal(symbols) - symbols["reference"]
        integral = pt.exp(power * (logp + symbols["q"] / 2) - (1 + symbols["size"] / 2) * pt.log1p(power))
        return Density(symbols, pt.expm1(power * logp) / power - integral)
