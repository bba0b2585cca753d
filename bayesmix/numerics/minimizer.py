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
_TOLERANCE_IN_NOISE = 1e-6  # enough, if not even a fresh Hessian gives a step that improves
_NEAR = 1e-5  # from here the updates finish the search, without a new guess at the Hessian
_GOOD_PROGRESS = 10  # further out, an update is kept only if it divides the decrement by this

# A coordinate moves by less than a long step at once, plus a share of its size, so that a far optimum is soon reached.
_REACH = 0.8
_REACH_PER_UNIT = 0.5
_LEAST_COSINE = 1e-10  # between a step and the gradient's change. The update divides by their product

_MOST_TRIES = 25  # lengths in one line search
_ROUNDING = 1e-12  # the objective's relative error
_LEAST_SIZE = 100  # the size allowed for its terms, which may cancel to a value near zero
_SUFFICIENT_FALL = 1e-4  # Armijo's condition: the share of the slope's promise that a step must keep
_FLATTER = 0.99  # Wolfe's condition: the share of the slope that may remain
_CUTS = (0.1, 0.5)  # limits on the share of a refused step that is tried next, as its parabola may be far off

_DIFFERENCE = 1e-5  # the step that balances a difference's bias against the gradient's rounding error
_LEAST_DIAGONAL = 1e-9  # lets a flat coordinate be scaled
_LEAST_CURVATURE = 1e-7  # after that scaling. It keeps a step finite along a flat direction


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

    point = start
    trial = evaluate(start)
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
            inverse = _inverse_curvature(evaluate, point, trial)
            is_fresh = True
            continue
        step = found[0]
        change = found[1].gradient - trial.gradient
        point = point + step
        trial = found[1]
        is_fresh = False
        is_sound = _update(inverse, step, change)
        if curvature and is_sound:  # while progress is slow, a new guess is better than the update
            is_sound = _newton_step(inverse, trial.gradient, point)[1] < max(decrement / _GOOD_PROGRESS, _NEAR)
        if not is_sound:
            inverse = guessed_inverse(point, trial)
            is_fresh = not curvature
    return Minimum(point, trial, inverse, Record(decrement < tolerance, iteration, evaluations, decrement))


@compiled
def _newton_step(inverse: Floats, gradient: Floats, point: Floats) -> tuple[Floats, float]:
    """The step, cut to a length that can be trusted, and the decrement."""
    step = np.zeros(len(point))
    decrement = 0.0
    excess = 1.0
    for i in range(len(point)):
        for j in range(len(point)):
            step[i] -= inverse[i, j] * gradient[j]
        decrement -= step[i] * gradient[i]
        excess = max(excess, abs(step[i]) / (_REACH + _REACH_PER_UNIT * abs(point[i])))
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
        curvature = curvature + step[i] * change[i]
        stretch = stretch + pushed[i] * change[i]
        step_squared = step_squared + step[i] ** 2
        change_squared = change_squared + change[i] ** 2
    if not curvature > _LEAST_COSINE * math.sqrt(step_squared * change_squared):
        return False
    for i in range(len(step)):
        for j in range(len(step)):
            crossed = step[i] * pushed[j] + pushed[i] * step[j]
            inverse[i, j] += ((1 + stretch / curvature) * step[i] * step[j] - crossed) / curvature
    return True


def _line_search(
    evaluate: Callable[[Floats], Trial | None], point: Floats, here: Trial, step: Floats
) -> tuple[Floats, Trial] | None:
    noise = _ROUNDING * (_LEAST_SIZE + abs(here.value))
    for _ in range(_MOST_TRIES):
        slope = step.dot(here.gradient)
        there = evaluate(point + step)
        if there is None:
            step = step / 3
            continue
        rise = there.value - here.value
        if rise < min(_SUFFICIENT_FALL * slope, -noise):
            return step, there
        # Where the values differ by rounding alone, the gradient can still show progress.
        if rise <= noise and abs(step @ there.gradient) < -_FLATTER * slope:
            return step, there
        if -slope < noise / 100:  # far too little is left to gain for any shorter step to show it
            break
        step = step * np.clip(-slope / (2 * max(rise - slope, noise)), *_CUTS)
    return None


def _inverse_curvature(
    evaluate: Callable[[Floats], Trial | None], point: Floats, here: Trial, known: Floats | None = None
) -> Floats:
    """Difference the gradient, except in a first block that is known, and make every curvature positive.

    A guess is worth only one evaluation an axis. Unlike `differences.jacobians` it takes either side, since beside an
    edge only one has a value. An axis with neither keeps a curvature of 1.
    """
    hessian = np.eye(len(point))
    n_known = 0 if known is None else len(known)
    for axis, direction in list(enumerate(np.eye(len(point))))[n_known:]:
        for step in (_DIFFERENCE, -_DIFFERENCE):
            if there := evaluate(point + step * direction):
                hessian[axis] = (there.gradient - here.gradient) / step
                break
    if known is not None:
        hessian[:n_known] = np.hstack([known, hessian[n_known:, :n_known].T])
    hessian = (hessian + hessian.T) / 2
    scales = np.sqrt(np.maximum(np.abs(hessian.diagonal()), _LEAST_DIAGONAL))
    curvatures, axes = np.linalg.eigh(hessian / np.outer(scales, scales))
    axes /= scales[:, None]
    return axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
