"""Intervals for what a row's parameters give, such as its mean, and for a new response."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
import scipy

from bayesmix.core.naming import Predicted, Target
from bayesmix.core.parameters import Bounds
from bayesmix.core.solution import Solution
from bayesmix.inference.uncertainty import Uncertainty
from bayesmix.numerics.differences import central_difference
from bayesmix.numerics.running_tails import RunningTails
from bayesmix.results.wald import tails
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.messages import silenced

_N_DRAWS = 10_000  # for a 2.5% quantile within 3% of an SD
_LEAST_DRAWS = 2000  # and within 6%
_WORK = 200_000_000  # draws of all rows together, which take some seconds
_BATCH = 4_000_000  # entries of the working arrays
_MOST_IN_BATCH = 1000  # draws
_STEP = 1e-5  # of the predictor's order of magnitude
_NUDGE = 1e-3  # of an SD
_ACROSS = np.linspace(-1, 1, 9)  # places in the predictor's interval. A middle category's probability peaks inside it
_SATURATED = 700.0  # stands in for the log, or the log-odds, of a value that has rounded to its bound


def mean_intervals(solution: Solution, uncertainty: Uncertainty, predicted: Predicted, level: float) -> pd.DataFrame:
    """A new level's unknown effect counts. A factor that was left out has no columns, and so adds nothing."""
    tail = tails(level)[1]
    centre = predicted.predictor(solution)

    def shown(shift: Floats | float) -> Floats:
        return predicted.value(solution, centre + shift)

    if predicted.bounds is not None:
        return _table(predicted.index, shown(0.0), *_with_parameters(solution, uncertainty, predicted, tail))
    variances, df = uncertainty.of_predictions(lambda near: _finite(predicted.predictor(near)), predicted.unseen)
    reach = scipy.stats.t.ppf(tail, df) * np.sqrt(variances)
    se = np.abs(central_difference(shown, _STEP * predicted.unit)) * np.sqrt(variances)
    return _table(predicted.index, shown(0.0), se, np.array([shown(-reach), shown(reach)]))


def _with_parameters(
    solution: Solution, uncertainty: Uncertainty, predicted: Predicted, tail: float
) -> tuple[Floats, Floats]:
    """The standard errors and limits of values that the family's parameters move too, as psi moves a hurdle's mean.

    On the value's log or log-odds, the predictor's interval is followed along its curve, with all that is correlated
    with it. The rest of the error adds to each side in squares (Zou and Donner, 2008).
    """
    assert predicted.bounds is not None
    bounds = Bounds(*predicted.bounds)
    centre = predicted.predictor(solution)

    def free(values: Floats) -> Floats:
        return np.nan_to_num(bounds.free(values), posinf=_SATURATED, neginf=-_SATURATED)

    def along(shift: Floats | float) -> Floats:
        return free(predicted.value(solution, centre + shift))

    def parts(near: Solution) -> Floats:
        predictor = _finite(predicted.predictor(near))
        by_parameters = free(predicted.value(near, centre))
        return np.concatenate([predictor, by_parameters, predictor + by_parameters])

    own, of_parameters, of_sum = np.split(uncertainty.of_predictions(parts)[0], 3)
    covariance = (of_sum - own - of_parameters) / 2
    own = own + predicted.unseen(solution)
    carried = np.divide(covariance, own, out=np.zeros(len(own)), where=own > 0)
    rest = (of_parameters - carried * covariance).clip(0)

    z = scipy.stats.norm.ppf(tail)
    here = along(0.0)
    curves: list[Callable[[float], Floats]] = [
        lambda n_sds: along(n_sds * np.sqrt(own)) + carried * n_sds * np.sqrt(own),
        lambda n_sds: here + n_sds * np.sqrt(rest),
        *(partial(lambda moved, n_sds: free(moved(n_sds)), moved) for moved in predicted.unseen_parameters),
    ]
    changes = np.array([[curve(z * place) - here for place in _ACROSS] for curve in curves])
    below, above = (np.linalg.norm(side, axis=0) for side in (changes.min(axis=1), changes.max(axis=1)))
    slopes = [central_difference(curve, _NUDGE) for curve in curves]
    se = np.abs(bounds.constrain(here)[1]) * np.linalg.norm(slopes, axis=0)
    return se, bounds.constrain(np.array([here - below, here + above]))[0]


def response_intervals(
    solution: Solution, uncertainty: Uncertainty, target: Target, scale: str, level: float, random_seed: Seed
) -> pd.DataFrame:
    shares = np.array(tails(level))
    prediction = target.predict(solution, scale).to_numpy()

    def predictor(near: Solution) -> Floats:
        return _finite(target.predictor(near))

    def added(near: Solution) -> Floats:
        with silenced():
            return _finite(target.unseen_variances(near) + cast(Floats, target.normal_variances(near)))

    if target.normal_variances(solution) is not None:
        variances, df = uncertainty.of_predictions(predictor, added)
        sds = np.sqrt(variances)
        return _table(target.index, prediction, sds, prediction + scipy.stats.t.ppf(shares[:, None], df) * sds)

    sds = np.sqrt(uncertainty.of_predictions(predictor)[0])
    rng = np.random.default_rng(random_seed)
    n_draws = int(np.clip(_WORK // len(sds), _LEAST_DRAWS, _N_DRAWS))
    batch = int(np.clip(_BATCH // len(sds), 1, _MOST_IN_BATCH))
    responses = RunningTails(n_draws, shares)
    with silenced():  # the rows have been warned of
        for start in range(0, n_draws, batch):
            responses.add(target.draw(solution, min(batch, n_draws - start), rng, sds))
    return _table(target.index, prediction, responses.sds(), responses.quantiles())


def _finite(values: Floats) -> Floats:
    """An incomplete row must not spoil the others' errors."""
    return np.where(np.isfinite(values), values, 0.0)


def _table(index: pd.Index, prediction: Floats, se: Floats, limits: Floats) -> pd.DataFrame:
    columns = {"prediction": prediction, "se": se, "lower": limits.min(axis=0), "upper": limits.max(axis=0)}
    return pd.DataFrame(columns, index).where(np.isfinite(prediction)[:, None].repeat(4, axis=1))
