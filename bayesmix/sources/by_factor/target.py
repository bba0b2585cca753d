"""What a fit with terms and grouping factors predicts for some rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.family import NOT_ORDINAL
from bayesmix.core.naming import Predicted, Target, by_category
from bayesmix.core.parameters import Bounds
from bayesmix.formula.basis import outside_row_space
from bayesmix.sources.by_factor.predictions import MAIN, Point, Predictions
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.messages import check_choice, silenced


class FactorTarget(Target):
    """Predictions from a solution. ``fitted`` is the fit's own predictor of these rows, which keeps more digits."""

    def __init__(
        self, terms: ModelTerms, predictions: Predictions, point_of: Callable[[Any], Point], fitted: Floats | None
    ) -> None:
        self._terms = terms
        self._predictions = predictions
        self._point_of = point_of
        self._fitted = fitted
        self.index = predictions.index
        self.unit = terms.problem.spread

    def predictor(self, solution: Any) -> Floats:
        return self._predictions.predictors(self._point_of(solution))[MAIN]

    def predict(self, solution: Any, scale: str, predictor: Floats | None = None) -> pd.Series:
        point = self._point_of(solution)
        main = self._fitted if predictor is None else predictor
        predictors = self._predictions.predictors(point) | ({} if main is None else {MAIN: main})
        return pd.Series(self._predictions.on_scale(point, predictors, scale), self.index)

    def on_scale(self, solution: Any, scale: str) -> Predicted:
        predicted = super().on_scale(solution, scale)
        predictions = self._predictions
        family = predictions.family
        if scale == "link":
            return predicted._replace(predictor=self._shown_link, value=lambda _, link: link)
        if not (family.kernel.moves_expectation or (scale == "mean" and family.hides_mean)):
            return predicted
        point = self._point_of(solution)
        predictors = predictions.predictors(point)

        def shifted(name: str, n_sds: float) -> Floats:
            shift = n_sds * np.sqrt(predictions.unseen_variances(point, name))
            return predictions.on_scale(point, predictors | {name: predictors[name] + shift}, scale)

        unseen = [partial(shifted, name) for name in predictors if name != MAIN]
        return predicted._replace(bounds=family.mean_range, unseen_parameters=unseen)

    def _shown_link(self, solution: Any) -> Floats:
        return self._predictions.family.shown_predictor(self.predictor(solution), self._point_of(solution).fixed)

    def probabilities(self) -> Predicted:
        family = self._predictions.family
        if not family.is_ordinal:
            raise ValueError(NOT_ORDINAL)
        size = len(family.categories)
        return Predicted(
            by_category(self.index, family.categories),
            self.unit,
            lambda near: self.predictor(near).repeat(size),
            lambda near, each: family.probabilities(each.reshape(-1, size), self._point_of(near).parameters).ravel(),
            lambda near: self.unseen_variances(near).repeat(size),
            bounds=(0.0, 1.0),
        )

    def parameter(self, name: str) -> Predicted:
        family = self._predictions.family
        ranges = {key: own for key, own in family.parameters.items() if not own.is_coefficient}
        check_choice(f"parameter of {family.name}", name, ranges)
        predictions = self._predictions.with_parameter(name)
        bounds = Bounds(*ranges[name][:2])

        def predictor(near: Any) -> Floats:
            with silenced():
                return bounds.free(predictions.parameter(self._point_of(near), name))

        def unseen(near: Any) -> Floats:
            return predictions.unseen_variances(self._point_of(near), name)

        return Predicted(self.index, 1.0, predictor, lambda _, free: bounds.constrain(free)[0], unseen)

    def linked(self, solution: Any) -> Floats:
        return self._predictions.family.centred_predictor(self.predictor(solution), self._point_of(solution).parameters)

    def unlinked(self, values: Floats) -> Floats:
        return self._terms.family.kernel.mean(values)

    def unseen_variances(self, solution: Any) -> Floats:
        return self._predictions.unseen_variances(self._point_of(solution))

    def normal_variances(self, solution: Any) -> Floats | None:
        predictions = self._predictions
        if self._terms.problem.effects or predictions.draws_parameters:  # a new level's response is not normal
            return None
        return predictions.normal_variances(self._point_of(solution))

    def given_errors(self, include_errors: bool) -> Target:
        return FactorTarget(self._terms, self._predictions.given_errors(include_errors), self._point_of, self._fitted)

    def draw(self, solution: Any, n: int, rng: np.random.Generator, sds: Floats | None = None) -> Floats:
        predictions = self._predictions
        point = self._point_of(solution)
        rows = predictions.rows(point)
        many = point._replace(fixed=np.tile(point.fixed, (n, 1)))
        predictors = predictions.predictors(many, rng)
        if sds is None:
            predictions.warn_of_correlation()
            return predictions.draw(many, predictors, rows, rng)
        predictors[MAIN] += sds * rng.standard_normal(predictors[MAIN].shape)
        return predictions.draw(many, predictors, rows, rng) / rows.trials

    def is_undetermined(self, combine: Callable[[Floats], Floats]) -> Booleans:
        design = self._terms.design
        assert self._predictions.new is not None
        undropped = self._predictions.new.undropped()
        return outside_row_space(design.predictors.stored, design.fixed, combine(undropped))[0]
