"""A safeguarded quasi-Newton minimiser.

SciPy's minimisers start each run without curvature and stop on the gradient's size. Refits need to reuse
the Hessian, and a stopping rule in units of log-likelihood that works below the objective's rounding error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesmix.support import progress
from bayesmix.support.arrays import Floats, compiled

# On the Newton decrement, which is twice the log-likelihood still to gain.
TOLERANCE = 1e-14
_TOLERANCE_IN_NOISE = 1e-6
_NEAR = 1e-5


class Infeasible(ArithmeticError):
    """The objective has no value at this point."""


class Trial(NamedTuple):
    """An objective's value and gradient, with whatever else the caller wants back."""

    value: float
    gradient: Floats
    details: Any


Function = Callable[[Floats], Trial]


class Record(NamedTuple):
    """How a search went. ``decrement`` is twice the log-likelihood that its last step still expected."""

    converged: bool
    iterations: int
    evaluations: int
    decrement: float

    def then(self, later: "Record") -> "Record":
        return later._replace(
            iterations=self.iterations + later.iterations, evaluations=self.evaluations + later.evaluations
        )


class Minimum(NamedTuple):
    point: Floats
    trial: Trial
    inverse_hessian: Floats
    record: Record


def _finite(function: Function, point: Floats) -> Trial | None:
    progress.step()
    try:
        trial = function(point)
    except (Infeasible, np.linalg.LinAlgError):
        return None
    return trial if math.isfinite(trial.value + sum(trial.gradient.tolist())) else None


@np.errstate(all="ignore")
def attempt(function: Function, point: Floats) -> Trial | None:
    """Evaluate, or return None where the function has no finite value."""
    return _finite(function, point)


@np.errstate(all="ignore")
def minimize(
    function: Function,
    start: Floats,
    inverse_hessian: Floats | None = None,
    max_iterations: int = 200,
    tolerance: float = TOLERANCE,
    curvature: Callable[[Floats, Trial], Floats] | None = None,
) -> Minimum:
    """Minimise over coordinates in which 1 is a long step. ``curvature`` guesses the Hessian's first block."""
    evaluations = 0

    def evaluate(point: Floats) -> Trial | None:
        nonlocal evaluations
        evaluations += 1
        return _finite(function, point)

    def guessed_inverse(point: Floats, trial: Trial) -> Floats:
        return _inverse_curvature(evaluate, point, trial, curvature and curvature(point, trial))

    point, trial = start, evaluate(start)
    if trial is None:
        function(start)  # if it has a reason of its own, that is the better message
        raise Infeasible("The objective has no finite value at the start.")
    is_fresh = inverse_hessian is None and not curvature
    inverse = guessed_inverse(point, trial) if inverse_hessian is None else inverse_hessian.copy()
    iteration = 0
    while True:
        step, decrement = _newton_step(inverse, trial.gradient, point)
        if decrement < tolerance or iteration == max_iterations:
            break
        iteration += 1
        found = _line_search(evaluate, point, trial, step)
        if found is None:
            if is_fresh:
                tolerance = _TOLERANCE_IN_NOISE
                break
            inverse, is_fresh = _inverse_curvature(evaluate, point, trial), True
            continue
        step, change = found[0], found[1].gradient - trial.gradient
        point, trial, is_fresh = point + step, found[1], False
        is_sound = _update(inverse, step, change)
        if curvature and is_sound:  # while progress is slow, a new guess is better than the update
            is_sound = _newton_step(inverse, trial.gradient, point)[1] < max(decrement / 10, _NEAR)
        if not is_sound:
            inverse, is_fresh = guessed_inverse(point, trial), not curvature
    return Minimum(point, trial, inverse, Record(decrement < tolerance, iteration, evaluations, decrement))


@compiled
def _newton_step(inverse: Floats, gradient: Floats, point: Floats) -> tuple[Floats, float]:
    """The step, cut to a length that can be trusted, and the decrement."""
    step, decrement, excess = np.zeros(len(point)), 0.0, 1.0
    for i in range(len(point)):
        for j in range(len(point)):
            step[i] -= inverse[i, j] * gradient[j]
        decrement -= step[i] * gradient[i]
        excess = max(excess, abs(step[i]) / (0.8 + 0.5 * abs(point[i])))
    for i in range(len(point)):
        step[i] /= excess
    return step, decrement


@compiled
def _update(inverse: Floats, step: Floats, change: Floats) -> bool:
    """Apply the BFGS update in place, if the step met positive curvature."""
    pushed = np.zeros(len(step))
    curvature = step_squared = change_squared = stretch = 0.0
    for i in range(len(step)):
        for j in range(len(step)):
            pushed[i] += inverse[i, j] * change[j]
        curvature, stretch = curvature + step[i] * change[i], stretch + pushed[i] * change[i]
        step_squared, change_squared = step_squared + step[i] ** 2, change_squared + change[i] ** 2
    if not curvature > 1e-10 * math.sqrt(step_squared * change_squared):
        return False
    for i in range(len(step)):
        for j in range(len(step)):
            crossed = step[i] * pushed[j] + pushed[i] * step[j]
            inverse[i, j] += ((1 + stretch / curvature) * step[i] * step[j] - crossed) / curvature
    return True


def _line_search(
    evaluate: Callable[[Floats], Trial | None], point: Floats, here: Trial, step: Floats
) -> tuple[Floats, Trial] | None:
    noise = 1e-12 * (100 + abs(here.value))
    for _ in range(25):
        slope, there = step.dot(here.gradient), evaluate(point + step)
        if there is None:
            step = step / 3
            continue
        rise = there.value - here.value
        # Where the values differ by rounding alone, the gradient can still show progress.
        if rise < min(1e-4 * slope, -noise) or (rise <= noise and abs(step @ there.gradient) < -0.99 * slope):
            return step, there
        if -slope < noise / 100:
            break
        step = step * np.clip(-slope / (2 * max(rise - slope, noise)), 0.1, 0.5)
    return None


def _inverse_curvature(
    evaluate: Callable[[Floats], Trial | None], point: Floats, here: Trial, known: Floats | None = None
) -> Floats:
    """Difference the gradient, except in a first block that is known, and make every curvature positive."""
    hessian, n_known = np.eye(len(point)), 0 if known is None else len(known)
    for axis, direction in list(enumerate(np.eye(len(point))))[n_known:]:
        for step in (1e-5, -1e-5):
            if there := evaluate(point + step * direction):
                hessian[axis] = (there.gradient - here.gradient) / step
                break
    if known is not None:
        hessian[:n_known] = np.hstack([known, hessian[n_known:, :n_known].T])
    hessian = (hessian + hessian.T) / 2
    scales = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-9))
    curvatures, axes = np.linalg.eigh(hessian / np.outer(scales, scales))
    axes /= scales[:, None]
    return axes / np.maximum(np.abs(curvatures), 1e-7) @ axes.T
