"""From a model's linear predictors to what it predicts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.components.by_row import ByRow
from bayesmix.components.family import Likelihood
from bayesmix.components.ordinal import Cumulative
from bayesmix.derivatives.kernels import single_rows
from bayesmix.design.design import Design
from bayesmix.design.prediction import predict_linear

SCALES = ("response", "link", "probabilities")
NOT_ORDINAL = "scale='probabilities' is for an ordinal response, with family='cumulative'."


class Linear(NamedTuple):
    """One formula's coefficients, and each factor's effects, in the user's units."""

    design: Design
    fixed: Floats
    effects: list[Floats]

    def at(self, new_data: Any, include_random: bool) -> pd.Series:
        """The predictor for new data, or else for the fitted rows."""
        if new_data is not None:
            return predict_linear(self.design, new_data, self.fixed, self.effects, include_random)
        design = self.design
        values = design.predictors.offset + design.fixed_values @ self.fixed
        for grouping, effects in zip(design.groupings, self.effects, strict=True):
            if include_random or grouping.is_mean:
                values += np.vecdot(grouping.values(design.predictors), effects[grouping.codes])
        return pd.Series(values, design.index)


class Predictors(NamedTuple):
    """The response's predictor, and the effects in each further one, whose coefficients are among the parameters."""

    family: Likelihood
    main: Linear
    parameters: Floats
    further_effects: Mapping[str, list[Floats]]

    def predict(
        self, predictor: pd.Series, new_data: Any, include_random: bool, scale: str
    ) -> pd.Series | pd.DataFrame:
        """``predictor`` is the main one's value."""
        family, values = self.family, predictor.to_numpy()
        if scale == "link":  # an ordinal model's intercept is part of its cutpoints
            return predictor - self.main.fixed[0] if family.is_ordinal else predictor
        if scale == "probabilities":
            if not isinstance(family, Cumulative):
                raise ValueError(NOT_ORDINAL)
            logp = family.kernel.logp(values[:, None], single_rows(np.array(family.scores)), self.parameters)
            return pd.DataFrame(np.exp(logp), predictor.index, list(family.categories))
        parameters: Any = self.parameters
        if isinstance(family, ByRow):
            # Only those that move the mean, so that new data need no others' columns.
            linear: dict[str, Any] = dict.fromkeys(family.varying, np.zeros(()))
            for name in family.base.kernel.moves_expectation & set(family.varying):
                coefficients = self.parameters[family.varying[name].coefficients]
                own = Linear(self.main.design.further[name], coefficients, self.further_effects.get(name, []))
                linear[name] = own.at(new_data, include_random).to_numpy()
            parameters = family.base_parameters(parameters, linear)
            family = family.base
        return pd.Series(family.kernel.expectation(values, single_rows(np.ones(())), parameters), predictor.index)
