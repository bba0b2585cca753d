"""What every likelihood objective offers to the search."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from bayesmix.numerics.linalg.system import System
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats


class Evaluation(NamedTuple):
    """Minus the log-likelihood, with its exact gradients in G and in the other unknowns.

    ``weights`` are the rows' precisions in the units of G. The state is built only when it is asked for, and so is
    the ``shortfall``, by which an objective that is only a bound falls short of the log-likelihood. ``system`` has the
    equations with all that is profiled out, if the objective has its own. Independent normal errors have no
    ``offset_gradient``: it follows from the state, and their objectives never visit the rows.
    """

    value: float
    covariance_gradient: Floats
    gradient: Floats
    weights: Floats
    state: Callable[[], State]
    offset_gradient: Floats | None = None
    shortfall: Callable[[], float] = float
    system: Callable[[], System] | None = None

    def loglik(self) -> float:
        return self.shortfall() - float(self.value)


class Start(NamedTuple):
    """A first guess: one variance for all effects, and the other unknowns with the size of a long step.

    ``by_block`` is a closer guess of each block's variance, to be tried first.
    """

    variance: float
    others: Floats
    units: Floats
    by_block: Floats | None = None


class Objective(Protocol):
    """A function of the effects' covariance and of a vector of other, unbounded unknowns."""

    problem: Problem
    profiles_fixed: bool  # whether beta follows the data by itself, and so is not among the unknowns
    profiles_scale: bool  # whether sigma does, in which case the covariance is G / sigma^2
    has_information: bool  # whether the effects and the weights are those of a working linear model

    def start(self) -> Start: ...

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation: ...
