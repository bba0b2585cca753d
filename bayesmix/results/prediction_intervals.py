"""Intervals for a row's mean, and for a new response."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.formula.new_rows import Columns
from bayesmix.inference.uncertainty import Uncertainty
from bayesmix.results.wald import tails
from bayesmix.sources.by_factor.predictions import MAIN, Point, Target
from bayesmix.structured.problem import Problem, State
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.messages import silenced

_N_DRAWS = 10_000
_BLOCK = 4_000_000  # entries of a dense matrix


def standardized(problem: Problem, columns: Columns, rows: Any = slice(None)) -> tuple[Floats, Floats]:
    """The rows' weights on beta and on the effects, in the problem's own coordinates, with a column for each row."""
    on_fixed, structure = problem.fixed_transform.T @ columns.fixed[rows].T, problem.structure
    on_effects, places = np.zeros((structure.n_effects, on_fixed.shape[1])), np.arange(on_fixed.shape[1])[:, None]
    for (values, codes, is_fitted), span, block in zip(columns.terms, structure.spans, structure.blocks, strict=True):
        own = values[rows] @ problem.effect_transform[block, block] * is_fitted[rows, None]
        on_effects[span.start + (codes * is_fitted)[rows, None] * own.shape[1] + np.arange(own.shape[1]), places] = own
    return on_fixed, on_effects


class PredictionIntervals:
    """Errors are found on the scale of the link. A parameter that moves the mean counts as a move of the predictor."""

    def __init__(self, uncertainty: Uncertainty, target: Target, scale: str, level: float) -> None:
        self._uncertainty, self._target, self._problem = uncertainty, target, uncertainty.solution.problem
        self._point, self._tails = Point.of(self._problem, uncertainty.solution.state), np.array(tails(level))
        self._predictors, self._scale = target.predictors(self._point), scale
        self._step = 1e-5 * self._problem.spread
        self._prediction = self._shown(0.0)
        self._slopes = (self._shown(self._step) - self._shown(-self._step)) / (2 * self._step)

    def _shown(self, shift: Floats | float) -> Floats:
        return self._target.predict(self._point, self._scale, self._predictors[MAIN] + shift).to_numpy()

    def _moved(self, state: State) -> Floats:
        point, main = Point.of(self._problem, state), self._predictors[MAIN]
        by_parameters = self._target.predict(point, self._scale, main).to_numpy() - self._prediction
        moved = self._target.predictors(point)[MAIN] + by_parameters / np.where(self._slopes, self._slopes, 1)
        return np.nan_to_num(moved)

    def _errors(self, added: Any) -> tuple[Floats, Floats]:
        """Each predictor's SD and df, with a further variance that is a function of a `Point`."""
        problem, n_rows, parts = self._problem, len(self._prediction), []
        for rows in np.array_split(np.arange(n_rows), min(n_rows, 1 + n_rows * problem.structure.n_effects // _BLOCK)):
            parts.append(
                self._uncertainty.of_predictors(
                    *standardized(problem, self._target.columns[MAIN], rows),
                    lambda state, rows=rows: self._moved(state)[rows],  # type: ignore[misc]
                    lambda state, rows=rows: added(Point.of(problem, state))[rows],  # type: ignore[misc]
                )
            )
        variances, df = np.hstack(parts)
        return np.sqrt(variances), df

    def _table(self, se: Floats, limits: Floats) -> pd.DataFrame:
        columns = {"prediction": self._prediction, "se": se, "lower": limits.min(axis=0), "upper": limits.max(axis=0)}
        return pd.DataFrame(columns, self._target.index).where(np.isfinite(self._prediction)[:, None].repeat(4, axis=1))

    def of_mean(self) -> pd.DataFrame:
        """A new level's unknown effect counts. A factor that was left out has no columns, and so adds nothing."""
        sds, df = self._errors(self._target.unseen_variances)
        limits = np.array([self._shown(stats.t.ppf(tail, df) * sds) for tail in self._tails])
        return self._table(np.abs(self._slopes) * sds, limits)

    def of_response(self, weights: Any, random_seed: Seed) -> pd.DataFrame:
        target, point, rng = self._target, self._point, np.random.default_rng(random_seed)
        rows = target.rows(point, weights)
        if target.family.is_normal and not self._problem.effects:

            def variances(near: Point) -> Floats:
                sigma = target.parameters(near, target.predictors(near))[0]
                with silenced():
                    return np.nan_to_num(
                        target.unseen_variances(near) + sigma**2 / target.rows(near, weights).precision
                    )

            sds, df = self._errors(variances)
            return self._table(sds, self._prediction + stats.t.ppf(self._tails[:, None], df) * sds)
        sds = self._errors(lambda _: np.zeros(len(target.index)))[0]
        if _N_DRAWS * len(sds) > 10 * _BLOCK:
            raise ValueError(f"Intervals that are simulated take up to {10 * _BLOCK // _N_DRAWS:,} rows at a time.")
        many = point._replace(fixed=np.tile(point.fixed, (_N_DRAWS // 10, 1)))

        def drawn() -> Floats:
            predictors = target.predictors(many, rng)
            predictors[MAIN] += sds * rng.standard_normal(predictors[MAIN].shape)
            return target.draw(many, predictors, rows, rng) / rows.trials

        responses = np.vstack([drawn() for _ in range(10)])
        return self._table(responses.std(axis=0), np.quantile(responses, self._tails, 0, method="inverted_cdf"))
