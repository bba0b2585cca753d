"""Profile-likelihood limits: a quantity's extremes among the points whose likelihood is near enough to the best."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from bayesmix.numerics.differences import jacobians
from bayesmix.numerics.minimizer import Function, attempt
from bayesmix.support.arrays import Booleans, Floats

FAR = 25.0  # long steps, which stand in for infinity
_OUTSIDE = 1e3  # log-likelihood, where there is none
_STARTS = (0.0, 1.0, 0.3)  # of the way to Wald's limit


class ProfileSpace(NamedTuple):
    """Minus a log-likelihood, in coordinates in which 1 is a long step.

    Attributes
    ----------
    objective
        Its value and gradient at a point.
    describe
        Whatever the profiled quantities are functions of, at a point.
    best, inside
        The optimum, and the same moved off any bound at which the likelihood has no slope.
    lower, upper, is_open
        The bounds, and which of them only stand in for infinity.
    """

    objective: Function
    describe: Callable[[Floats], Any]
    best: Floats
    inside: Floats
    lower: Floats
    upper: Floats
    is_open: Booleans


class Profile:
    def __init__(self, space: ProfileSpace, quantities: Callable[[Any], Floats], drop: float) -> None:
        self._quantities = quantities
        self._space = space
        self._drop = drop
        self._lowest = space.objective(space.best).value
        self._cached = functools.lru_cache(1)(lambda point: attempt(space.objective, np.array(point)))
        self.best, self.inside = self._values(space.best), self._values(space.inside)
        (hessian,) = jacobians(lambda shift: (self._slack(space.inside + shift)[1],), len(space.best), 1e-4)
        curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
        # Whitened coordinates spare the search from learning the curvature. The bounds become linear constraints.
        self._root = axes / np.sqrt(np.abs(curvatures) + 0.25)

    def _values(self, point: Floats) -> Floats:
        return self._quantities(self._space.describe(point))

    def _slack(self, point: Floats) -> tuple[float, Floats]:
        """How much further the log-likelihood may fall, and the gradient of that."""
        trial = self._cached(tuple(point))
        if trial is None or trial.value - self._lowest > _OUTSIDE:
            return -_OUTSIDE, self._space.inside - point
        return self._lowest + self._drop - trial.value, -trial.gradient

    def limit(self, position: int, side: int) -> float:
        """The lower limit for a side of -1, and the upper for 1. NaN if it is not found."""
        space = self._space
        root = self._root
        size = len(self._root)

        def point(white: Floats) -> Floats:
            return (space.inside + root @ white).clip(space.lower, space.upper)

        def value(white: Floats) -> float:
            return side * self._values(point(white))[position]

        def slopes(white: Floats) -> Floats:
            here = point(white)
            steps = np.where(here + 1e-6 < space.upper, 1e-6, -1e-6)
            ends = [side * self._values(here + step)[position] for step in np.diag(steps)]
            return np.nan_to_num((np.array(ends) - value(white)) / steps) @ root

        direction = slopes(np.zeros(size))
        if not (unit := np.linalg.norm(direction)) > 0:
            return np.nan
        origin = value(np.zeros(size))
        constraints = [
            {
                "type": "ineq",
                "fun": lambda w: self._slack(point(w))[0],
                "jac": lambda w: self._slack(point(w))[1] @ root,
            },
            {"type": "ineq", "fun": lambda w: space.inside + root @ w - space.lower, "jac": lambda w: root},
            {"type": "ineq", "fun": lambda w: space.upper - space.inside - root @ w, "jac": lambda w: -root},
        ]
        for share in _STARTS:
            found = scipy.optimize.minimize(
                lambda white: np.nan_to_num(-np.arcsinh((value(white) - origin) / unit), nan=_OUTSIDE),
                share * direction / unit,
                jac=lambda white: -slopes(white) / np.hypot(unit, value(white) - origin),
                method="SLSQP",
                constraints=constraints,
                options={"ftol": 1e-9, "maxiter": 200},
            )
            end = point(found.x)
            slack = self._slack(end)[0]
            gaps = np.minimum(end - space.lower, space.upper - end)
            if found.success and slack > -1e-4 and (slack < 1e-3 or gaps.min() < 1e-5):
                ends_open = (gaps < 1e-5) & space.is_open
                if ends_open.any():  # it is infinite if it would go on with them
                    further = self._values(end + ends_open * np.sign(end - space.inside))[position]
                    if side * further - value(found.x) > 1e-3 * unit:
                        return side * np.inf
                return side * value(found.x)
        return np.nan
