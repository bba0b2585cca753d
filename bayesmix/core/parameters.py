"""A family's extra parameters, and the map between a bounded range and the real line."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmix.support.arrays import Floats
from bayesmix.support.messages import check_choice


class Parameter(NamedTuple):
    """A parameter's range. Maximum likelihood stops at ``floor`` and ``ceiling``, where the density loses precision.

    A coefficient is shown among the fixed effects. One of a further predictor has ``steps``: how far it moves with
    its own coordinate in the search, and with each later one.
    """

    lower: float
    upper: float
    has_units: bool = False
    ceiling: float = np.inf
    is_degrees: bool = False
    typical: float = np.nan  # a start, and the centre of the default prior of a positive parameter
    floor: float = -np.inf
    is_coefficient: bool = False
    steps: tuple[float, ...] = ()

    def edge_at(self, value: float) -> float | None:
        """The end of its range that the value has as good as reached, if it has."""
        near = 1e-5 * (self.upper - self.lower) if np.isfinite(self.upper - self.lower) else -np.inf
        if value - self.lower < near or value < self.floor * 100:
            return self.lower
        return self.upper if self.upper - value < near or value > self.ceiling / 100 else None


_KINDS = {
    "scale": Parameter(0.0, np.inf, has_units=True),
    "positive": Parameter(0.0, np.inf),
    "unit": Parameter(0.0, 1.0),
    "real": Parameter(-np.inf, np.inf),
}


def as_parameter(name: str, kind: Any) -> Parameter:
    """Read the user's description of a parameter's range."""
    if isinstance(kind, Parameter):
        return kind
    if isinstance(kind, tuple | list):
        if len(kind) != 2 or not all(isinstance(bound, Real) for bound in kind) or not kind[0] < kind[1]:
            raise ValueError(f"The bounds of {name!r} must be (lower, upper), not {kind!r}.")
        return Parameter(float(kind[0]), float(kind[1]))
    check_choice(f"range of {name}", kind, _KINDS)
    return _KINDS[kind]


class Bounds:
    """Elementwise bounds, with the transforms that PyMC uses for them: none, log or log-odds."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = np.asarray(lower, float)
        self.upper = np.asarray(upper, float)
        has_lower = np.isfinite(self.lower)
        has_upper = np.isfinite(self.upper)
        self.is_bounded = has_lower | has_upper
        self._both = has_lower & has_upper
        self._origin = np.where(has_lower, self.lower, np.where(has_upper, self.upper, 0.0))
        self._width = np.where(self._both, self.upper - self.lower, np.where(has_upper, -1.0, 1.0))

    def constrain(self, free: Floats) -> tuple[Floats, Floats]:
        """The bounded values, and their derivatives."""
        share = special.expit(free)
        grown = np.exp(np.minimum(free, 700))
        value = np.where(self._both, share, np.where(self.is_bounded, grown, free))
        slope = np.where(self._both, share * special.expit(-free), np.where(self.is_bounded, grown, 1.0))
        return self._origin + self._width * value, self._width * slope

    def free(self, values: Floats) -> Floats:
        """The inverse of `constrain`."""
        share = (values - self._origin) / self._width
        with np.errstate(all="ignore"):
            return np.where(self._both, special.logit(share), np.where(self.is_bounded, np.log(share), share))

    def log_jacobian_slope(self, free: Floats) -> Floats:
        """The derivative of the log of `constrain`'s absolute derivative."""
        return np.where(self._both, -np.tanh(free / 2), self.is_bounded)


class FreeParameters:
    """The unbounded coordinates in which the likelihood's search moves the parameters."""

    def __init__(self, ranges: Iterable[Parameter]) -> None:
        ranges = list(ranges)
        self._bounds = Bounds([max(r.lower, r.floor) for r in ranges], [min(r.upper, r.ceiling) for r in ranges])
        self._steps = np.eye(len(ranges))
        for position, limits in enumerate(ranges):
            self._steps[position, position : position + len(limits.steps)] = limits.steps

    def free(self, values: Floats) -> Floats:
        free = self._bounds.free(values)
        is_mixed = ~self._bounds.is_bounded
        free[is_mixed] = np.linalg.solve(self._steps[np.ix_(is_mixed, is_mixed)], free[is_mixed])
        return free

    def constrain(self, free: Floats) -> tuple[Floats, Floats]:
        """The parameters, and their Jacobian."""
        is_mixed = ~self._bounds.is_bounded
        values, slopes = self._bounds.constrain(np.where(is_mixed, self._steps @ np.where(is_mixed, free, 0), free))
        return values, slopes[:, None] * self._steps
