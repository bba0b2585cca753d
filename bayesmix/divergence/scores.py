"""The gamma-score, which the divergence sums, and the Hyvärinen score, which chooses gamma."""

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats

_SINGULAR = 1e14  # a condition number at which an inverse has hardly a digit left


def gamma_score(values: Floats, counts: Floats, power: float) -> tuple[float, Floats]:
    """The total count times log mean exp(power * value) / power, and its slope in each value, which is the weight."""
    if not power:
        return float(counts @ values), counts
    total = counts.sum()
    top = values.max(where=counts > 0, initial=-np.inf)
    exponents = np.minimum(power * (values - top), 0)
    excess = special.expm1(exponents)  # which stays exact as the power vanishes
    weights = counts * np.exp(exponents)
    return float(total * (top + np.log1p(counts @ excess / total) / power)), weights * total / weights.sum()


def h_score(values: Floats, covariance: Floats, power: float) -> float:
    """The score of the gamma-divergence's pseudo-model for normal vectors, which are the rows of ``values``."""
    sign, logdet = np.linalg.slogdet(covariance)
    if sign <= 0 or np.linalg.cond(covariance) > _SINGULAR:
        return -np.inf  # the limit as a variance vanishes
    precision = np.linalg.inv(covariance)
    slopes = values @ precision
    lengths = np.vecdot(slopes, values)
    return float(h_terms(lengths, np.vecdot(slopes, slopes), precision.trace(), logdet, len(covariance), power).sum())


def h_terms(lengths: Floats, squares: Floats, trace: Floats, logdet: Floats, size: int, power: float) -> Floats:
    """Each vector's part of `h_score`, from x'Px, x'PPx, the trace of the precision P, and the covariance's logdet."""
    logdet = logdet + size * np.log(2 * np.pi)
    log_normaliser = -power / (1 + power) * (size * np.log1p(power) + power * logdet) / 2
    weights = np.exp(-power * (lengths + logdet) / 2 - log_normaliser)
    return 2 * (power * squares - trace) * weights + squares * weights**2
