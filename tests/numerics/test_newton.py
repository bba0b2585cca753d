"""The one Newton loop, on functions whose modes are known."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.newton import WITH_FALLBACK, Step, Tolerances, climb


class Point(NamedTuple):
    x: Any

    @property
    def value(self):
        return -np.hypot(1, self.x)


def along(here, step):
    return lambda length: Point(here.x + length * step)


def newton(here):
    """Beyond |x| = 1, the whole step lands further from the mode than it began."""
    slope = here.x / here.value
    step = -slope * here.value**3
    return Step(slope * step, along(here, step), details=here.x)


def downhill(here):
    return newton(here)._replace(move=along(here, here.x))


@pytest.mark.parametrize("start", [0.0, 0.5, -30.0, np.array([0.0, 0.5, -30.0])])
def test_it_reaches_the_mode_and_returns_the_step_there(start):
    mode, step = climb(Point(start), newton)
    assert_allclose(mode.x, 0, atol=1e-9)
    assert step.details is mode.x


def test_a_batch_cuts_back_only_the_steps_that_overshoot():
    visited = []
    climb(Point(np.array([0.5, -30.0])), lambda here: visited.append(here.x) or newton(here))
    assert visited[1][0] == pytest.approx(-(0.5**3))


def test_it_stops_where_rounding_error_keeps_the_decrement_up():
    mode, _ = climb(Point(0.5), lambda here: newton(here)._replace(decrement=newton(here).decrement + 1e-12))
    assert_allclose(mode.x, 0, atol=1e-9)


def test_a_refused_step_gives_way_to_its_fallback():
    def step_from(here):
        return downhill(here)._replace(fallback=lambda: along(here, -here.x))

    assert climb(Point(3.0), step_from, WITH_FALLBACK)[0].x == 0


def test_a_fallback_that_gains_nothing_ends_the_climb():
    def step_from(here):
        return downhill(here)._replace(fallback=lambda: along(here, 0.0))

    assert climb(Point(3.0), step_from, WITH_FALLBACK)[0].x == 3


def test_it_says_why_it_failed():
    with pytest.raises(Infeasible, match="No step improves"):
        climb(Point(3.0), downhill)
    with pytest.raises(Infeasible, match="saddle"):
        climb(Point(3.0), lambda here: newton(here)._replace(is_newton=False))
    with pytest.raises(Infeasible, match="did not converge"):
        climb(Point(3.0), newton, Tolerances(most_steps=2))
