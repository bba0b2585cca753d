"""Evaluate a formula's terms with formulaic, and keep what new data will need."""

import keyword
import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from bayesmix.formula.brackets import QUOTED, FormulaError
from bayesmix.formula.level_columns import MANY_LEVELS
from bayesmix.formula.missing_columns import unknown_column
from bayesmix.formula.sizes import check_size
from bayesmix.formula.transforms import FUNCTIONS, UnknownLevels, check_levels
from bayesmix.numerics.linalg.model_matrix import as_dense
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.formulaic_adapter import StructuredFormula, evaluate, fitted_levels, plain_values
from bayesmix.support.messages import BayesmixWarning, silenced, unknown

_TOKEN = re.compile(rf"{QUOTED.pattern}|\d[\w.]*|[^\W\d][\w.]*|[()^]")
_AS_FACTOR = re.compile(r"\b(C|factor|ordered|relevel)\(")
_R_NAMES = {"as.factor": "factor", "as.ordered": "ordered"}


class Resolved(NamedTuple):
    """Text that formulaic can read, and for each column in it whether it appears only inside C()."""

    text: str
    columns: dict[str, bool]


def resolve(text: str, columns: Collection[str] | pd.DataFrame, *, is_expression: bool) -> Resolved:
    """Find the columns in the text, quote the awkward ones, and read ``^`` in expressions as a power."""
    used: dict[str, bool] = {}
    in_call = [is_expression]

    def rewrite(match: re.Match[str]) -> str:
        token = match[0]
        before = text[: match.start()].rstrip()
        after = text[match.end() :].lstrip()
        if token == "(":
            in_call.append(in_call[-1] or bool(re.search(r"\w$", before)))
        elif token == ")":
            in_call.pop()
        elif token == "^":
            return "**" if in_call[-1] else token
        elif token[0] not in "'\"" and not token[0].isdigit() and not re.match("=[^=]", after):
            name = token.strip("`")
            is_known = token.split(".")[0] in FUNCTIONS
            if after.startswith("(") and token in _R_NAMES:
                return _R_NAMES[token]
            if after.startswith("(") and token not in ("and", "or", "not", "in"):
                if token in ("s", "te", "ti", "offset"):
                    raise FormulaError(
                        f"{token}() must be a term of its own. For a curve for each level, write s(x, by=g)."
                    )
                if not is_known:
                    raise FormulaError(unknown("function", token, sorted(FUNCTIONS, key=len)))
            elif name in columns:
                is_factor = re.search(r"\b(C|factor|ordered|relevel|dummy)\($", before) and re.match("[,)]", after)
                used[name] = used.get(name, True) and bool(is_factor)
                if keyword.iskeyword(name) and in_call[-1]:
                    return f"{name}_"  # formulaic cannot quote a keyword inside Python code
                if in_call[-1] and _has_twin(name, list(map(str, columns))):
                    return _alias(name)
                return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
            elif not in_call[-1] or not (is_known or keyword.iskeyword(token)):
                raise ValueError(unknown_column(name, columns))
        return token

    return Resolved(_TOKEN.sub(rewrite, text), used)


def _has_twin(name: str, columns: Collection[str]) -> bool:
    """formulaic keeps a transform's state under the name with its punctuation blanked, so CD4+ would share CD4-'s."""
    return (
        not name.isidentifier() and [re.sub(r"\W", "_", other) for other in columns].count(re.sub(r"\W", "_", name)) > 1
    )


def _alias(name: str) -> str:
    return f"_column_{name.encode().hex()}_"


def unaliased(text: str) -> str:
    """Resolved text, with the columns under their own names again."""
    return re.sub("_column_([0-9a-f]+)_", lambda match: f"`{bytes.fromhex(match[1]).decode()}`", text)


def _readable(text: str) -> str:
    return unaliased(text).replace("`", "")


def _context(frame: pd.DataFrame) -> dict[str, Any]:
    keywords = {f"{name}_": frame[name] for name in frame.columns if keyword.iskeyword(name)}
    return FUNCTIONS | keywords | {_alias(name): frame[name] for name in frame.columns if not name.isidentifier()}


@contextmanager
def _explained(text: str) -> Iterator[None]:
    text = _readable(text)
    with np.errstate(all="ignore"):
        try:
            yield
        except Exception as error:  # the text is the user's own Python, so anything can come out of it
            for cause in (error, error.__cause__):
                if isinstance(cause, UnknownLevels):
                    raise ValueError(
                        f"A factor in {text!r} has levels that the model does not know: {cause}."
                    ) from None
                if isinstance(cause, BayesmixWarning):  # the user has made warnings errors
                    raise cause from None
            raise FormulaError(f"Cannot evaluate {text!r}: {str(error).splitlines()[0]}") from error


def _n_levels(source: str, frame: pd.DataFrame) -> int:
    """Those of a factor, or 1 for numbers."""
    if source in frame:
        return 1 if frame[source].dtype.kind == "f" else frame[source].nunique()
    if not _AS_FACTOR.match(source):
        return 1
    return pd.DataFrame(evaluate(source, _context(frame) | dict(frame.items()), {})).drop_duplicates().shape[0]


class Expression:
    """One column of values. The first evaluation fixes any centre or scale."""

    def __init__(self, text: str) -> None:
        self._source = text
        self.text = _readable(text)
        self._state: dict[str, Any] = {}

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        if self.text in frame.columns and (self._source.strip("`") == self.text or self._source == _alias(self.text)):
            return frame[self.text]
        with _explained(self._source):
            values = evaluate(self._source, _context(frame) | dict(frame.items()), self._state)
            return pd.Series(values, index=frame.index, name=self.text)


class TermMatrix:
    """A matrix of terms. The first evaluation fixes its levels, centres and scales."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._spec: Any = None
        self._plain: list[str] | None = None

    def _as_plain(self, frame: pd.DataFrame) -> list[str] | None:
        """The columns, if the text only adds numeric ones. That is the usual case, and formulaic is slow at it."""
        parts = [part.strip() for part in self.text.split("+")]
        names = list(dict.fromkeys(part for part in parts if part not in ("0", "1")))
        is_plain = all(
            n.isidentifier() and n != "Intercept" and n in frame and frame[n].dtype.kind == "f" for n in names
        )
        if not is_plain or {"0", "1"} <= set(parts):
            return None
        return names if "0" in parts else ["Intercept", *names]

    def evaluate(self, frame: pd.DataFrame) -> Floats | Matrix:
        """Sparse at the first call, if a term has many levels and no factor has a gap."""
        if self._spec is None and self._plain is None:
            self._plain = self._as_plain(frame)
        if self._plain is not None:
            columns = [np.ones(len(frame)) if name == "Intercept" else frame[name].to_numpy() for name in self._plain]
            return np.array(columns).reshape(len(columns), len(frame)).T
        is_wide = self._spec is None and self._checked_width(frame) >= MANY_LEVELS
        with _explained(self.text):
            values, gaps = self._again(frame) if self._spec else (self._first(frame, is_wide), self._factor_gaps(frame))
        if gaps:
            values = as_dense(values)
        for term, own in self._spec.term_indices.items():
            for missing in [gaps[factor.expr] for factor in term.factors if factor.expr in gaps]:
                values[np.ix_(missing, own)] = np.nan
        return values

    def _checked_width(self, frame: pd.DataFrame) -> int:
        """That of the widest term. A term has at most a column for each combination of its factors' levels."""
        with _explained(self.text), silenced():
            terms = self._formula
            levels = {factor.expr: _n_levels(factor.expr, frame) for term in terms for factor in term.factors}
        widths = {str(term): math.prod(levels[factor.expr] for factor in term.factors) for term in terms}
        widest = max(widths, key=widths.__getitem__, default="")
        advice = "If a column only names the rows or their groups, leave it out, or make it random, as in (1 | id)."
        check_size(f"The term {_readable(widest)!r}, with any others,", len(frame), sum(widths.values()), advice)
        return widths.get(widest, 0)

    @cached_property
    def _formula(self) -> Any:
        formula = formulaic.Formula(self.text)
        if isinstance(formula, StructuredFormula):
            raise ValueError("a random term must stand alone, as in 'x + (1 | g)'.")
        return formula

    def _first(self, frame: pd.DataFrame, is_wide: bool) -> Floats | Matrix:
        output = "sparse" if is_wide else "numpy"
        matrix = self._formula.get_model_matrix(frame, context=_context(frame), na_action="ignore", output=output)
        self._spec = matrix.model_spec
        if is_wide:
            return Matrix(plain_values(matrix), dtype=float)
        return np.asarray(matrix, float).reshape(len(frame), len(self.names))

    def _again(self, frame: pd.DataFrame) -> tuple[Floats, dict[str, Booleans]]:
        values = np.zeros((len(frame), len(self.names)))
        gaps = self._factor_gaps(frame)
        complete = ~np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
        if complete.any() and self.names:
            rows = frame if complete.all() else frame[complete].reset_index(drop=True)
            values[complete] = as_dense(plain_values(self._spec.get_model_matrix(rows, context=_context(rows))))
        return values, gaps

    def _factor_gaps(self, frame: pd.DataFrame) -> dict[str, Booleans]:
        """Where each factor is missing. A new level is an error. formulaic would code either as the baseline."""
        gaps = {}
        names = _context(frame) | dict(frame.items())
        for source, levels in fitted_levels(self._spec).items():
            found = frame[source] if source in frame else evaluate(source, names, self._spec.transform_state)
            check_levels(values := pd.Series(found), levels)
            gaps[source] = values.isna().to_numpy()
        return {source: missing for source, missing in gaps.items() if missing.any()}

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        if self._plain is not None:
            return list(self._plain)
        return [_readable(name) for name in self._spec.column_names]

    @property
    def columns_by_term(self) -> dict[str, list[int]]:
        if self._plain is not None:
            return {name: [column] for column, name in enumerate(self._plain)}
        return {
            "Intercept" if str(term) == "1" else _readable(str(term)): list(columns)
            for term, columns in self._spec.term_indices.items()
        }
