"""Residuals on a common scale for every family. Where a family has no formula for them, they are simulated."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.core.parameters import Bounds
from bayesmix.core.solution import Solution
from bayesmix.inference.cavities import Cavities, cavities_of
from bayesmix.support.arrays import Floats

_N_SIMULATIONS = 2000  # which resolves a tail to about 3.3 SDs
_MOST_LEVERAGE = 1 - 1e-6  # a row that only its own coefficient fits has a residual of zero, and keeps it


class GivenOthers(NamedTuple):
    """Each row's quantile residual, and about what the other rows predict for it."""

    residuals: Floats
    predictions: Floats


def pearson(solution: Solution, rng: np.random.Generator) -> Floats:
    if (found := solution.problem.family.pearson_residuals(solution.independent_rows)) is not None:
        return found
    drawn = _simulated(solution, rng)
    return (solution.problem.rows.response - drawn.mean(axis=0)) / drawn.std(axis=0).clip(1e-12)


def given_others(solution: Solution, fitted: Floats, rng: np.random.Generator) -> GivenOthers:
    """Standard normal if the model is right. A probability's place in its step is random.

    A row has pulled its own fit towards itself. Cavities undo that for its effects, and its leverage undoes the rest:
    exactly for normal errors, and otherwise to first order.
    """
    family = solution.problem.family
    rows = solution.problem.rows
    chances = np.array([rng.uniform(size=len(fitted)), np.full(len(fitted), 0.5)])
    leverages = solution.leverages() / rows.copies
    scores = family.quantile_residuals(solution.independent_rows, chances)
    if scores is None:
        scores = _ranked(_simulated(solution, rng), rows.response, chances)
    elif cavities := cavities_of(solution):
        scores = _averaged(solution, cavities, chances)
        fitted = fitted + _shift_of_means(solution, cavities)
        leverages = (leverages - cavities.leverages) / (1 - cavities.leverages.clip(max=_MOST_LEVERAGE))
    kept = 1 - leverages.clip(0, _MOST_LEVERAGE)
    pull = 1 / kept - 1
    jittered, middle = np.broadcast_to(scores, chances.shape)
    bounds = Bounds(*family.mean_range)
    free = bounds.free(fitted)
    with np.errstate(all="ignore"):
        step = np.nan_to_num((rows.response / rows.trials - fitted) / bounds.constrain(free)[1])
    return GivenOthers((jittered + pull * middle) * np.sqrt(kept), bounds.constrain(free - pull * step)[0])


def _averaged(solution: Solution, cavities: Cavities, chances: Floats) -> Floats:
    """The residuals with each row's predictor integrated over its cavity."""
    fit = solution.independent_rows
    below, above, total = np.zeros((3, *chances.shape))
    for predictor, mass in cavities.nodes():
        scores = solution.problem.family.quantile_residuals(fit._replace(predictor=predictor), chances)
        assert scores is not None
        below += mass * np.nan_to_num(special.ndtr(scores))  # some links can leave the family's range
        above += mass * np.nan_to_num(special.ndtr(-scores))
        total += mass * np.isfinite(scores)
    return np.where(below < above, special.ndtri(below / total), -special.ndtri(above / total))


def _shift_of_means(solution: Solution, cavities: Cavities) -> Floats:
    predictor, rows, parameters = solution.row_fit
    shifted = predictor + cavities.means - solution.independent_rows.predictor
    kernel = solution.problem.kernel
    return kernel.expectation(shifted, rows, parameters) - kernel.expectation(predictor, rows, parameters)


def _ranked(drawn: Floats, response: Floats, chances: Floats) -> Floats:
    ranks = np.sum(drawn < response, axis=0) + chances * (1 + np.sum(drawn == response, axis=0))
    return special.ndtri(ranks / (len(drawn) + 1))


def _simulated(solution: Solution, rng: np.random.Generator) -> Floats:
    return np.array([solution.simulate(rng, new_effects=False) for _ in range(_N_SIMULATIONS)])
