"""How a formula reads a new frame."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.core.kernel import Rows, single_rows
from bayesmix.core.naming import Covariates
from bayesmix.formula.columns import as_frame, pick
from bayesmix.formula.design import Design
from bayesmix.formula.expressions import resolve
from bayesmix.formula.new_rows import Columns, columns_of
from bayesmix.formula.recipe import keep_rows, merge, numbers, read
from bayesmix.sources.by_factor.terms import ModelTerms, NewColumns, RowReader, covariates_of
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import warn


class FormulaRows(RowReader):
    """``weights`` is the argument of `Model`."""

    def __init__(self, design: Design, problem: Problem, data: pd.DataFrame, weights: Any) -> None:
        self._design = design
        self._problem = problem
        self._data = data
        self._weights = weights if isinstance(weights, str) else None

    def covariates(self) -> Covariates:
        design = self._design
        uses = merge(*(own.recipe.fixed_columns for own in design.by_prefix.values()))
        main = list(design.recipe.fixed_columns)
        terms = [
            {name for name in main if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", term)}
            for term in design.recipe.fixed.columns_by_term
        ]
        return covariates_of(keep_rows(read(self._data, uses), design.used), uses, main, terms)

    def read(self, new_data: Any, *, needs_groups: bool, needs_trials: bool) -> NewColumns:
        return _NewFrame(ModelTerms(self._design, self._problem, self), as_frame(new_data), self._weights)


class _NewFrame(NewColumns):
    def __init__(self, terms: ModelTerms, data: pd.DataFrame, weights: str | None) -> None:
        self._terms = terms
        self._data = self.frame = data
        self._weights = weights

    def columns(self, design: Design, chosen: Collection[str], *, draws_effects: bool) -> Columns:
        return columns_of(design, self._data, chosen, draws_effects=draws_effects)

    def undropped(self) -> Floats:
        recipe = self._terms.design.recipe
        return recipe.predictors(read(self._data, recipe.fixed_columns), random=False)[0].fixed

    def rows(self, parameters: Floats) -> Rows:
        """They have the model's column of weights, if the frame has that column."""
        design, problem, _ = self._terms
        data = self._data
        rows = single_rows(np.ones(len(data)))
        own = numbers(pick(data, self._weights), "The weights") if self._weights and self._weights in data else None
        if design.recipe.trials:
            uses = resolve(str(design.formula.trials), data, is_expression=True).columns
            rows = rows._replace(trials=numbers(design.recipe.trials.evaluate(read(data, uses)), "The trials"))
        elif (problem.rows.trials != 1).any():
            if own is None:
                raise ValueError("New responses need their numbers of trials, in the column that weights= named.")
            rows = rows._replace(trials=own)
        elif own is not None and self._terms.family.plain.weights_are_precision:
            rows = rows._replace(precision=own)
        elif (problem.rows.precision != 1).any():
            warn("The model has weights and the new rows have no such column, so each has a weight of 1.")
        return self._terms.with_error_scales(rows, data, parameters)
