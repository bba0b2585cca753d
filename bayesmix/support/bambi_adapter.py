"""Every use of Bambi's internals. `tests/test_adapters.py` says what each must do.

Its graph has centred predictors and standardised effects. The draws that it returns have neither.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesmix.support.arrays import Floats


def is_bambi_model(model: Any) -> bool:
    return hasattr(model, "backend") and hasattr(model, "build")


def bambi_graph(bambi_model: Any) -> Any:
    if bambi_model.backend is None:
        raise ValueError("The Bambi model has no PyMC graph yet. Call its build() first.")
    return bambi_model.backend.model


def column_means(bambi_model: Any) -> Floats | None:
    """What Bambi took from the fixed effects' columns: empty if nothing, and None if this version does not say."""
    parts = list(getattr(bambi_model.backend, "distributional_components", {}).values())
    if len(parts) != 1 or not hasattr(parts[0], "design_matrix_without_intercept"):
        return None
    matrix = parts[0].design_matrix_without_intercept
    return np.zeros(0) if matrix is None else np.mean(matrix, axis=0)


class BambiTerms:
    """The terms of a Bambi model's mean, on any frame."""

    def __init__(self, bambi_model: Any) -> None:
        self._text = bambi_model.formula.main
        # Before Bambi 0.21, the parameters that have formulas went by the second name.
        with_formulas = getattr(bambi_model, "conditional_parameters", None) or bambi_model.distributional_components
        self._design: Any = with_formulas[bambi_model.family.likelihood.parent].design
        self.frame: pd.DataFrame = bambi_model.data.copy()
        if bambi_model.dropna:
            self.frame = self.frame.dropna(subset=[name for name in self._design.model.var_names if name in self.frame])

    @property
    def _matrices(self) -> Any:
        if self._design is None:
            import formulae  # Bambi's own dependency

            self._design = formulae.design_matrices(self._text.partition("~")[2], self.frame)
        return self._design

    @property
    def fixed_columns(self) -> dict[str, bool]:
        """The frame's columns that the fixed terms read, and whether each is taken as a factor."""
        found: dict[str, bool] = {}
        for term in self._matrices.common.terms.values() if self._matrices.common else ():
            for part in getattr(term, "components", ()):
                found |= {
                    name: found.get(name, False) or part.kind == "categoric"
                    for name in sorted(part.var_names)
                    if name in self.frame
                }
        return found

    @property
    def factor_columns(self) -> list[list[str]]:
        """Those of each grouping factor."""
        return [sorted(term.factor.var_names) for term in self._group_terms]

    @property
    def _group_terms(self) -> list[Any]:
        return list(self._matrices.group.terms.values()) if self._matrices.group else []

    def fixed(self, data: pd.DataFrame) -> Floats:
        """The fixed terms' columns, with any offsets."""
        common = self._matrices.common
        return np.asarray(common.evaluate_new_data(data).design_matrix, float) if common else np.zeros((len(data), 0))

    def varying(self, data: pd.DataFrame) -> Floats:
        """The covariates of all random effects."""
        return np.column_stack([term.expr.eval_new_data(data) for term in self._group_terms]).astype(float)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_design": None}  # it holds the namespace that the model was made in
