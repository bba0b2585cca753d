"""The two parts of an estimate's sampling error, as a back end reports them. `Uncertainty` adds them up."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bayesmix.numerics.differences import jacobians
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats

Found = TypeVar("Found")


class Neighbours(NamedTuple, Generic[Found]):
    """The solutions a ``step`` to either side along each axis of the search, and the Hessian in those axes.

    ``unmeasured`` are solutions that differ in estimates whose errors are not known.
    """

    pairs: list[tuple[Found, Found]]
    hessian: Floats
    step: float
    unmeasured: tuple[Found, ...] = ()

    @classmethod
    def of(cls, at: Callable[[Floats], tuple[Floats, Found]], dimension: int, step: float) -> "Neighbours[Found]":
        """``at`` gives the objective's gradient and the solution at a shift."""
        visited: list[Found] = []

        def gradient(shift: Floats) -> tuple[Floats]:
            slopes, solution = at(shift)
            visited.append(solution)
            return (slopes,)

        hessian = jacobians(gradient, dimension, step)[0] if dimension else np.zeros((0, 0))
        return cls(list(zip(visited[::2], visited[1::2], strict=True)), hessian, step)


class InnerSlopes(NamedTuple):
    """The derivatives of some values, a row each, in what is solved for at each step of the search."""

    fixed: Floats
    effects: Matrix | None  # None if the values do not depend on them


class InnerError(NamedTuple):
    """The variances of some values, or their covariance, with the effects' spreads and the dispersion known.

    Attributes
    ----------
    total
        All of it, through the fixed and the random effects.
    unsearched
        The part that the search's own Hessian does not cover.
    suffices
        Where ``total`` is reported as it is. A linear model's beta is orthogonal to the rest, and lme4 does the same.
    """

    total: Floats
    unsearched: Floats
    suffices: Booleans
