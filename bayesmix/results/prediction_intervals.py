"""Intervals for a row's mean, and for a new response."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.core.naming import Target
from bayesmix.core.solution import Quantities, Solution
from bayesmix.inference.uncertainty import Uncertainty
from bayesmix.numerics.differences import central_difference
from bayesmix.results.wald import tails
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.messages import silenced

_N_DRAWS = 10_000  # for a 2.5% quantile within 3% of an SD
_N_BATCHES = 10  # to bound the memory of the working arrays
MAX_SIMULATED_ROWS = 4000  # since all their draws are kept
_STEP = 1e-5  # of the predictor's order of magnitude


class PredictionIntervals:
    """Errors are found on the scale of the link. A parameter that moves the mean counts as a move of the predictor."""

    def __init__(self, solution: Solution, uncertainty: Uncertainty, target: Target, scale: str, level: float) -> None:
        self._solution = solution
        self._uncertainty = uncertainty
        self._target = target
        self._scale = scale
        self._tails = np.array(tails(level))
        self._predictor = target.predictor(solution)
        self._prediction = self._shown(0.0)
        self._slopes = central_difference(self._shown, _STEP * target.unit)

    def _shown(self, shift: Floats | float) -> Floats:
        return self._target.predict(self._solution, self._scale, self._predictor + shift).to_numpy()

    def _moved(self, near: Solution) -> Floats:
        by_parameters = self._target.predict(near, self._scale, self._predictor).to_numpy() - self._prediction
        return np.nan_to_num(self._target.predictor(near) + by_parameters / np.where(self._slopes, self._slopes, 1))

    def _errors(self, added: Quantities) -> tuple[Floats, Floats]:
        """Each predictor's SD and df, with a further variance."""
        variances, df = self._uncertainty.of_predictions(self._moved, added)
        return np.sqrt(variances), df

    def _table(self, se: Floats, limits: Floats) -> pd.DataFrame:
        columns = {"prediction": self._prediction, "se": se, "lower": limits.min(axis=0), "upper": limits.max(axis=0)}
        return pd.DataFrame(columns, self._target.index).where(np.isfinite(self._prediction)[:, None].repeat(4, axis=1))

    def of_mean(self) -> pd.DataFrame:
        """A new level's unknown effect counts. A factor that was left out has no columns, and so adds nothing."""
        sds, df = self._errors(self._target.unseen_variances)
        limits = np.array([self._shown(stats.t.ppf(tail, df) * sds) for tail in self._tails])
        return self._table(np.abs(self._slopes) * sds, limits)

    def of_response(self, random_seed: Seed) -> pd.DataFrame:
        target = self._target
        if target.normal_variances(self._solution) is not None:

            def variances(near: Solution) -> Floats:
                with silenced():
                    return np.nan_to_num(target.unseen_variances(near) + cast(Floats, target.normal_variances(near)))

            sds, df = self._errors(variances)
            return self._table(sds, self._prediction + stats.t.ppf(self._tails[:, None], df) * sds)
        if len(target.index) > MAX_SIMULATED_ROWS:
            raise ValueError(f"Intervals that are simulated take up to {MAX_SIMULATED_ROWS:,} rows at a time.")
        sds = self._errors(lambda _: np.zeros(()))[0]
        rng = np.random.default_rng(random_seed)
        with silenced():  # the rows have been warned of
            batches = [target.draw(self._solution, _N_DRAWS // _N_BATCHES, rng, sds) for _ in range(_N_BATCHES)]
        responses = np.vstack(batches)
        return self._table(responses.std(axis=0), np.quantile(responses, self._tails, 0, method="inverted_cdf"))
