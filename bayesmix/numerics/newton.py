"""Newton's method for a mode, with a line search. The caller supplies each step, and the way to move along it.

A batch of independent problems climbs as one. Its values, decrements and lengths then have an entry for each.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from bayesmix.numerics.minimizer import Infeasible
from bayesmix.support.arrays import Floats


class Tolerances(NamedTuple):
    """When a climb stops, and which moves it accepts. A decrement is twice the gain that a step expects.

    Attributes
    ----------
    converged
        A smaller decrement ends the climb. It is tiny because a log-determinant's error is of first order in the
        mode's, which is the decrement's root.
    stalled
        Below this, a decrement that fails to halve also ends it. Newton's steps do far better than halve it, so what is
        left is rounding error.
    trusted
        Below this decrement, the value's rounding error can hide a step's gain.
    slack
        So such a step may lose this much.
    shrink
        A step that is refused is divided by this.
    most_tries
        The lengths to try for one step.
    most_steps
        The steps to take before giving up.
    """

    converged: float = 1e-19
    stalled: float = 1e-8
    trusted: float = 1e-5
    slack: float = 1e-4
    shrink: float = 2.0
    most_tries: int = 40
    most_steps: int = 200


STANDARD = Tolerances()
# A curvature that was raised only until it is positive can give a step that is too long by many orders.
OVERSHOOTING = Tolerances(shrink=3.0)
# The curvature may be indefinite, so a step gets little trust. The fallback converges only linearly, so it needs more
# steps, and a decrement that fails to halve says less.
WITH_FALLBACK = Tolerances(stalled=1e-12, trusted=1e-6, slack=1e-9, most_tries=30, most_steps=300)
# For a proposal, half an SD is near enough. A step that is short enough always passes, so no problem stops the others.
ROUGH = Tolerances(converged=0.25, stalled=0, trusted=np.inf, slack=1e-2, shrink=4.0, most_steps=20)


class _HasValue(Protocol):
    @property
    def value(self) -> Floats | float: ...


Point = TypeVar("Point", bound=_HasValue)
Move = Callable[[Floats | float], Point]


class Step(NamedTuple, Generic[Point]):
    """The way from a point to the top of its quadratic model.

    Attributes
    ----------
    decrement
        Twice the gain that the model expects.
    move
        Gives the point at a length along the step, of which 1 is the whole.
    details
        Whatever the caller wants back at the mode, such as a factorisation.
    is_newton
        Whether the model has the true curvature, rather than a concave stand-in.
    fallback
        Makes a move that is sure to lead uphill. That is searched instead, if the whole step is refused.
    """

    decrement: Floats | float
    move: Move[Point]
    details: Any = None
    is_newton: bool = True
    fallback: Callable[[], Move[Point]] | None = None


def climb(
    start: Point, step_from: Callable[[Point], Step[Point]], tolerances: Tolerances = STANDARD
) -> tuple[Point, Step[Point]]:
    """Maximise a point's ``value``. Return the mode, and the step that was found there and not taken."""
    here = start
    previous = np.inf
    for _ in range(tolerances.most_steps):
        step = step_from(here)
        decrement = np.asarray(step.decrement).max()
        if decrement < tolerances.converged or previous / 2 < decrement < tolerances.stalled:
            if not step.is_newton:
                raise Infeasible("The effects stopped at a saddle.")
            return here, step
        there = _advance(here, step, tolerances)
        if there is None and step.fallback:  # that leads uphill, so rounding error hides what is left to gain
            return here, step
        if there is None:
            raise Infeasible("No step improves the effects.")
        here = there
        previous = decrement
    raise Infeasible("The effects did not converge.")


def _advance(here: Point, step: Step[Point], tolerances: Tolerances) -> Point | None:
    least = here.value - tolerances.slack * (step.decrement < tolerances.trusted)
    if step.fallback is None:
        return _line_search(step.move, least, tolerances)
    there = step.move(1.0)
    return there if there.value >= least else _line_search(step.fallback(), here.value, tolerances)


def _line_search(move: Move[Point], least: Floats | float, tolerances: Tolerances) -> Point | None:
    """The first point with a value above ``least``. In a batch, only the problems that fall short are cut back."""
    length: Floats | float = 1.0
    for _ in range(tolerances.most_tries):
        there = move(length)
        is_enough = np.asarray(there.value > least)
        if is_enough.all():
            return there
        length = np.where(is_enough, length, length / tolerances.shrink)
    return None
