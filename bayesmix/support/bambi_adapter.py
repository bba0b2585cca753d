"""Every use of Bambi's internals. `tests/test_adapters.py` says what each must do.

Its graph has centred predictors and standardised effects. The draws that it returns have neither.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from bayesmix.support.arrays import Floats

ROWS = "__obs__"  # the dimension of its graph's rows


def is_bambi_model(model: Any) -> bool:
    return hasattr(model, "backend") and hasattr(model, "build")


def is_graph(model: Any) -> bool:
    """Whether it is a PyMC or a Bambi model."""
    return isinstance(model, pm.Model) or is_bambi_model(model)


def built(bambi_model: Any) -> Any:
    """The model, or else a copy that has a graph."""
    if bambi_model.backend is None:
        bambi_model = copy.copy(bambi_model)
        bambi_model.build()
    return bambi_model


def bambi_graph(bambi_model: Any) -> Any:
    return bambi_model.backend.model


def formulas_of(bambi_model: Any) -> list[str]:
    return [bambi_model.formula.main, *bambi_model.formula.additionals]


class Centring(NamedTuple):
    """The graph's ``intercept`` is that of the draws, plus the ``slopes`` times their columns' ``means``."""

    intercept: str
    slopes: list[str]
    means: Floats


def centrings(bambi_model: Any) -> list[Centring] | None:
    """One for each predictor that Bambi has centred. None if this version does not say."""
    parts = getattr(bambi_model.backend, "distributional_components", {}).values()
    if not parts or not all(hasattr(part, "design_matrix_without_intercept") for part in parts):
        return None
    return [
        Centring(
            _name_of(part.component.intercept_term),
            [_name_of(term) for term in part.component.common_terms.values()],
            np.mean(part.design_matrix_without_intercept, axis=0),
        )
        for part in parts
        if part.design_matrix_without_intercept is not None
    ]


def _name_of(term: Any) -> str:
    return term.alias or term.name


class RowArray(NamedTuple):
    """An array that Bambi makes from some ``columns`` of a frame."""

    of_frame: Callable[[pd.DataFrame], Floats]
    columns: list[str]
    may_be_centred: bool = False
    is_varying: bool = False  # the covariate of a random effect


class BambiTerms:
    """The terms of all of a Bambi model's formulas, on any frame."""

    def __init__(self, bambi_model: Any) -> None:
        self._texts = formulas_of(bambi_model)
        self.has_process = any("hsgp(" in text for text in self._texts)
        # Before Bambi 0.21, the parameters that have formulas went by the second name.
        with_formulas = getattr(bambi_model, "conditional_parameters", None) or bambi_model.distributional_components
        self._known: list[Any] = [part.design for part in with_formulas.values()]
        self.frame: pd.DataFrame = bambi_model.data.copy()
        if bambi_model.dropna:
            used = {name for design in self._known for name in design.model.var_names}
            self.frame = self.frame.dropna(subset=self._among_columns(used))

    @property
    def _designs(self) -> list[Any]:
        if not self._known:
            import formulae  # Bambi's own dependency
            from bambi.transformations import transformations_namespace as functions

            sides = (text.partition("~")[2] for text in self._texts)
            self._known = [formulae.design_matrices(side, self.frame, extra_namespace=functions) for side in sides]
        return self._known

    def _among_columns(self, names: set[str]) -> list[str]:
        return [name for name in sorted(names) if name in self.frame]

    @property
    def fixed_columns(self) -> dict[str, bool]:
        """The frame's columns that the fixed terms read, and whether each is taken as a factor."""
        found: dict[str, bool] = {}
        for term in (term for design in self._designs for term in _terms(design.common)):
            for part in getattr(term, "components", ()):
                for name in self._among_columns(part.var_names):
                    found[name] = found.get(name, False) or part.kind == "categoric"
        return found

    @property
    def fixed_terms(self) -> list[set[str]]:
        """The columns of each."""
        return [set(self._among_columns(term.var_names)) for design in self._designs for term in _terms(design.common)]

    @property
    def factor_columns(self) -> list[list[str]]:
        """Those of each grouping factor."""
        return [sorted(term.factor.var_names) for design in self._designs for term in _terms(design.group)]

    @property
    def arrays(self) -> list[RowArray]:
        """Each predictor's fixed terms side by side, its offsets, and the covariates of its random effects."""

        def array(terms: list[Any], **traits: bool) -> RowArray:
            names = {name for term in terms for name in term.var_names}
            return RowArray(partial(_evaluated, terms), self._among_columns(names), **traits)

        found = []
        for design in self._designs:
            if slopes := [term for term in _terms(design.common) if term.kind not in ("intercept", "offset")]:
                found.append(array(slopes, may_be_centred=True))
            found += [array([term]) for term in _terms(design.common) if term.kind == "offset"]
            found += [array([term.expr], is_varying=True) for term in _terms(design.group)]
        return found

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": []}  # they hold the namespace that the model was made in


def _terms(matrix: Any) -> list[Any]:
    return list(matrix.terms.values()) if matrix else []


def _evaluated(terms: list[Any], data: pd.DataFrame) -> Floats:
    return np.column_stack([term.eval_new_data(data) for term in terms]).astype(float)
