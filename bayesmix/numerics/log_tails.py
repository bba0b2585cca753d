"""The logs of the gamma and beta distributions' tails, where the tails themselves round to 0 or to 1."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats

_UNDERFLOWING = 1e-250  # a smaller tail is near to losing digits
_DEPTH = 24  # of a continued fraction. So far out, half as many terms already give every digit

Tail = Callable[..., Floats]


def log_gamma_below(shape: Floats, x: Floats) -> Floats:
    return _log_of(special.gammainc, special.gammaincc, _far_gamma_below, shape, x)


def log_gamma_above(shape: Floats, x: Floats) -> Floats:
    return _log_of(special.gammaincc, special.gammainc, _far_gamma_above, shape, x)


def log_beta_below(a: Floats, b: Floats, x: Floats) -> Floats:
    return _log_of(special.betainc, _beta_above, _far_beta_below, a, b, x)


def log_beta_above(a: Floats, b: Floats, x: Floats) -> Floats:
    return _log_of(_beta_above, special.betainc, lambda a, b, x: _far_beta_below(b, a, 1 - x), a, b, x)


def _beta_above(a: Floats, b: Floats, x: Floats) -> Floats:
    """SciPy's `betaincc` is many times slower."""
    return special.betainc(b, a, 1 - x)


@np.errstate(all="ignore")
def _log_of(tail: Tail, other_tail: Tail, far_log: Tail, *arguments: Floats) -> Floats:
    arrays = np.broadcast_arrays(*arguments)
    probability = tail(*arrays)
    found = np.array(np.log(probability))
    if (is_large := probability > 0.5).any():
        found[is_large] = np.log1p(-other_tail(*(array[is_large] for array in arrays)))
    if (is_far := probability < _UNDERFLOWING).any():
        far = far_log(*(array[is_far] for array in arrays))
        found[is_far] = np.where(np.isnan(far), -np.inf, far)  # at the very end of the range
    return found


def _log_fraction(numerator: Callable[[int], Floats], denominator: Callable[[int], Floats | float]) -> Floats:
    """The log of d(0) + n(1) / (d(1) + n(2) / ...). The fractions below are DLMF's 8.9.1, 8.9.2 and 8.17.22."""
    value = denominator(_DEPTH)
    for k in range(_DEPTH, 0, -1):
        value = denominator(k - 1) + numerator(k) / value
    return np.log(value)


def _far_gamma_below(a: Floats, x: Floats) -> Floats:
    fraction = _log_fraction(lambda k: -(a + k // 2) * x if k % 2 else k // 2 * x, lambda k: a + k)
    return a * np.log(x) - x - special.gammaln(a) - fraction


def _far_gamma_above(a: Floats, x: Floats) -> Floats:
    fraction = _log_fraction(lambda k: k * (a - k), lambda k: x - a + 2 * k + 1)
    return a * np.log(x) - x - special.gammaln(a) - fraction


def _far_beta_below(a: Floats, b: Floats, x: Floats) -> Floats:
    def numerator(k: int) -> Floats:
        m = k // 2
        return (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) * x / ((a + k - 1) * (a + k))

    return a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b) - _log_fraction(numerator, lambda _: 1.0)
