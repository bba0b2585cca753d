"""Evaluate a formula's terms with formulaic, and keep what new data will need."""

import keyword
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from bayesmix.arrays import Floats
from bayesmix.design.formula import QUOTED, FormulaError
from bayesmix.messages import unknown

_TOKEN = re.compile(rf"{QUOTED.pattern}|\d[\w.]*|[^\W\d][\w.]*|[()^]")


def _categorical(data: Any, *arguments: Any, **keywords: Any) -> Any:
    # Every number is a float by now, but level 2 should not be labelled 2.0.
    if isinstance(data, pd.Series) and data.dtype.kind == "f":
        data = data.map(lambda value: int(value) if value.is_integer() else value)
    return TRANSFORMS["C"](data, *arguments, **keywords)


@stateful_transform
def _scale(data: Any, center: bool = True, scale: bool = True, _state: Any = None) -> Floats:
    # formulaic's own would spread one missing value over all rows.
    values = np.asarray(data, float)
    if not _state:
        finite = values[np.isfinite(values)]
        centre = finite.mean() if center else 0.0
        spread = np.sqrt(np.sum((finite - centre) ** 2) / (len(finite) - 1)) if scale else 1.0
        _state.update(centre=centre, spread=spread or 1.0)
    return (values - _state["centre"]) / _state["spread"]


@stateful_transform
def _center(data: Any, _state: Any = None) -> Floats:
    return _scale(data, scale=False, _state=_state)


_FUNCTIONS = {
    # lag and hashed would depend on the order of the rows, or on chance.
    **{name: function for name, function in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "pi")},
    **dict.fromkeys(("C", "factor"), _categorical),
    **dict.fromkeys(("scale", "standardize"), _scale),
    "center": _center,
    "True": True,
    "False": False,
    "None": None,
}


class Resolved(NamedTuple):
    """Text that formulaic can read, and for each column in it whether it appears only inside C()."""

    text: str
    columns: dict[str, bool]


def resolve(text: str, columns: Collection[str], *, is_expression: bool) -> Resolved:
    """Find the columns in the text, quote the awkward ones, and read ``^`` in expressions as a power."""
    used: dict[str, bool] = {}
    in_call = [is_expression]

    def rewrite(match: re.Match[str]) -> str:
        token, before, after = match[0], text[: match.start()].rstrip(), text[match.end() :].lstrip()
        if token == "(":
            in_call.append(in_call[-1] or bool(re.search(r"\w$", before)))
        elif token == ")":
            in_call.pop()
        elif token == "^":
            return "**" if in_call[-1] else token
        elif token[0] not in "'\"" and not token[0].isdigit() and not re.match("=[^=]", after):
            name, is_known = token.strip("`"), token.split(".")[0] in _FUNCTIONS
            if after.startswith("(") and token not in ("and", "or", "not", "in"):
                if token in ("s", "offset"):
                    raise FormulaError(
                        f"{token}() must be a term of its own. For a curve for each level, write s(x, by=g)."
                    )
                if not is_known:
                    raise FormulaError(unknown("function", token, sorted(_FUNCTIONS, key=len)))
            elif name in columns:
                is_factor = re.search(r"\b(C|factor)\($", before) and re.match("[,)]", after)
                used[name] = used.get(name, True) and bool(is_factor)
                if keyword.iskeyword(name) and in_call[-1]:
                    return f"{name}_"  # formulaic cannot quote a keyword inside Python code
                if in_call[-1] and _has_twin(name, columns):
                    return _alias(name)
                return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
            elif not in_call[-1] or not (is_known or keyword.iskeyword(token)):
                raise ValueError(unknown("column", name, columns))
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
    return _FUNCTIONS | keywords | {_alias(name): frame[name] for name in frame.columns if not name.isidentifier()}


@contextmanager
def _explained(text: str) -> Iterator[None]:
    text = _readable(text)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except DataMismatchWarning as mismatch:
            levels = re.search(r"\{.*\}", str(mismatch))
            found = levels[0] if levels else mismatch
            raise ValueError(f"A factor in {text!r} has levels that the model does not know: {found}.") from None
        except Exception as error:  # the text is the user's own Python, so anything can come out of it
            raise FormulaError(f"Cannot evaluate {text!r}: {str(error).splitlines()[0]}") from error


class Expression:
    """One column of values. The first evaluation fixes any centre or scale."""

    def __init__(self, text: str) -> None:
        self._source, self.text = text, _readable(text)
        self._state: dict[str, Any] = {}

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        if self.text in frame.columns and (self._source.strip("`") == self.text or self._source == _alias(self.text)):
            return frame[self.text]
        with _explained(self._source):
            values = stateful_eval(self._source, _context(frame) | dict(frame.items()), {}, self._state, None)
            return pd.Series(getattr(values, "__wrapped__", values), index=frame.index, name=self.text)


class Terms:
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

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        if self._spec is None and self._plain is None:
            self._plain = self._as_plain(frame)
        if self._plain is not None:
            columns = [np.ones(len(frame)) if name == "Intercept" else frame[name].to_numpy() for name in self._plain]
            return np.array(columns).reshape(len(columns), len(frame)).T
        with _explained(self.text):
            recipe = self._spec or formulaic.Formula(self.text)
            if isinstance(recipe, formulaic.formula.StructuredFormula):
                raise ValueError("a random term must stand alone, as in 'x + (1 | g)'.")
            options = {} if self._spec else {"na_action": "ignore", "output": "numpy"}
            matrix = recipe.get_model_matrix(frame, context=_context(frame), **options)
            self._spec = matrix.model_spec
            return np.asarray(matrix, float).reshape(len(frame), len(self.names))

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
