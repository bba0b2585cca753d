"""A formula bound to a frame's columns: it turns that frame, or a new one, into raw arrays."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.formula.columns import check_finite, distinct, pick, plain, uncategorized
from bayesmix.formula.expressions import Expression, TermMatrix, resolve
from bayesmix.formula.parsing import Formula
from bayesmix.formula.smooth_terms import SmoothTerm
from bayesmix.formula.smooths import Curve, Smooth
from bayesmix.formula.text_dates import date_advice
from bayesmix.formula.text_numbers import number_advice
from bayesmix.numerics.linalg.model_matrix import as_dense
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats


class Predictors(NamedTuple):
    """The right side of the formula, with a matrix for each random term. X is ``stored`` sparsely if it is wide."""

    offset: Floats
    stored: Floats | Matrix
    random: list[Floats]
    curves: list[Curve]

    @property
    def fixed(self) -> Floats:
        return as_dense(self.stored)


class Recipe:
    """What to compute from which columns. It remembers the levels and scales of the first frame it sees."""

    def __init__(self, formula: Formula, data: pd.DataFrame) -> None:
        def resolved(text: str, used: dict[str, bool], is_expression: bool) -> str:
            source = resolve(text, data, is_expression=is_expression)
            used.update(merge(used, source.columns))
            return source.text

        self.response_columns: dict[str, bool] = {}
        self.fixed_columns: dict[str, bool] = {}
        self.random_columns: dict[str, bool] = {}
        self.response = Expression(resolved(formula.response, self.response_columns, True))
        self.trials = formula.trials and Expression(resolved(formula.trials, self.response_columns, True))
        self.status = formula.status and Expression(resolved(formula.status, self.response_columns, True))
        self.offsets = [Expression(resolved(text, self.fixed_columns, True)) for text in formula.offsets]
        self.smooths = [
            Smooth(term, [Expression(resolved(text, self.fixed_columns, True)) for text in term.covariates])
            for term in formula.smooths
        ]
        self.fixed = TermMatrix(resolved(fixed_part(formula, data), self.fixed_columns, False))
        self.random = [TermMatrix(resolved(term.effects, self.random_columns, False)) for term in formula.random]
        self.is_text: dict[str, bool] = {}
        self.group_columns = list(dict.fromkeys(name for term in formula.random for name in term.group))

    def check_kinds(self, frame: pd.DataFrame) -> None:
        """Raise if a column has changed from numbers to a factor, or back, since the first frame."""
        declared = merge(self.fixed_columns, self.random_columns)
        for name, dtype in frame.dtypes.items():
            if (dtype.kind != "f") != self.is_text[name] and not declared[name]:
                kind = "a factor" if self.is_text[name] else "numeric"
                raise ValueError(f"Column {name!r} was {kind} in the fitted data, and must be in the new data too.")

    def predictors(self, frame: pd.DataFrame, *, random: bool = True) -> tuple[Predictors, dict[str, Booleans]]:
        """Evaluate the right side. Also return, by name, the rows that a transform made missing."""
        self.is_text = self.is_text or {name: dtype.kind != "f" for name, dtype in frame.dtypes.items()}
        gaps: dict[str, Booleans] = {}
        offset = np.zeros(len(frame))
        for expression in self.offsets:
            values = numbers(expression.evaluate(frame), "An offset")
            note_gaps(gaps, f"offset({expression.text})", values)
            offset += values
        covariates = [
            [numbers(x.evaluate(frame), "The covariate of a smooth") for x in s.covariates] for s in self.smooths
        ]
        matrices = []
        for terms in [self.fixed, *(self.random if random else [])]:
            matrices.append(matrix := terms.evaluate(frame))
            if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
                for name, columns in terms.columns_by_term.items():
                    note_gaps(gaps, name, matrix[:, columns].sum(axis=1))
        curves = []
        for smooth, x in zip(self.smooths, covariates, strict=True):
            for expression, values in zip(smooth.covariates, x, strict=True):
                note_gaps(gaps, expression.text, values)
            curves += smooth.curves(frame, x) if np.isfinite(x).all() else []
        stack = sparse.hstack if sparse.issparse(matrices[0]) else np.hstack
        fixed = stack([matrices[0], *(curve.powers for curve in curves)]) if curves else matrices[0]
        return Predictors(offset, fixed, [as_dense(matrix) for matrix in matrices[1:]], curves), gaps


def fixed_part(formula: Formula, data: pd.DataFrame) -> str:
    """The fixed terms, with those that the smooths bring."""
    return " + ".join([formula.fixed, *filter(None, (linear_part(term, data) for term in formula.smooths))])


def linear_part(term: SmoothTerm, data: pd.DataFrame) -> str:
    """The terms that a smooth leaves unpenalised, written so that they merge with the user's own."""
    x, *others = (t if re.fullmatch(r"`[^`]+`|[\w.]+(\([^()]*\))?", t) else f"I({t})" for t in term.covariates)
    if term.group:
        return ""
    if term.partners:
        return ":".join(f"center({text})" for text in term.covariates)
    if term.by is None:
        return f"{others[0]} + {others[0]}:{x}" if others else x
    by = f"C(`{term.by}`)" if plain(pick(data, term.by), is_factor=True).dtype.kind == "f" else f"`{term.by}`"
    return f"{by} + {by}:{x}"


def merge(*uses: dict[str, bool]) -> dict[str, bool]:
    """Combine uses of columns: one is a declared factor only if it is one everywhere."""
    return {name: all(use.get(name, True) for use in uses) for use in uses for name in use}


def read(data: pd.DataFrame, uses: dict[str, bool]) -> pd.DataFrame:
    """The used columns in their plain form, with rows numbered from zero."""
    columns = {name: plain(pick(data, name), is_factor=is_factor) for name, is_factor in uses.items()}
    for name, column in columns.items():
        check_finite(name, column)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))


def keep_rows(frame: pd.DataFrame, kept: Booleans) -> pd.DataFrame:
    """Select rows, and forget the categories that none of them has."""
    frame = frame.copy(deep=False) if kept.all() else frame[kept].reset_index(drop=True)
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def numbers(column: pd.Series, role: str) -> Floats:
    """The column as floats, or an error that shows a value that is not a number."""
    values = plain(uncategorized(column))
    if values.dtype.kind != "f":
        labels = distinct(values)
        cure = text_advice(str(column.name), labels) or ""
        raise ValueError(
            f"{role} must be numeric, but {column.name!r} holds text such as {labels[0]!r}. {cure}".strip()
        )
    return values.to_numpy()


def text_advice(name: str, labels: list[str]) -> str | None:
    """How to convert these labels, if they are dates or amounts."""
    return date_advice(name, labels) or number_advice(name, labels)


def note_gaps(gaps: dict[str, Booleans], name: str, values: Floats | pd.Series) -> None:
    """Record where the values are missing. An infinity is an error."""
    check_finite(name, values)
    missing = np.asarray(pd.isna(values.array if isinstance(values, pd.Series) else values))
    if missing.any():
        gaps[name] = gaps.get(name, False) | missing
