"""Read s(), te() and ti()."""

import ast
import itertools
import re
from typing import Any, NamedTuple

import pandas as pd

from bayesmix.formula.brackets import FormulaError, arguments_of, group_column, top_level
from bayesmix.formula.columns import plain
from bayesmix.support.messages import check_choice, check_count, check_number, unknown

MAX_KNOTS = 300  # a smooth's columns are dense
MAX_MARGINS = 3  # a tensor product's columns and variances multiply with each
MAX_DEGREE = 5  # higher powers are all but collinear
FUNCTIONS = "(?:s|te|ti)"
_MGCV_K = {"ti": 5, "fs": 10}


class SmoothTerm(NamedTuple):
    """``s(covariate, ...)``. ``knots`` is their number or their places.

    The curve is multiplied by the number ``times``, or by the smooths of its ``partners``. With ``group``, each level
    has a random one.
    """

    covariate: str
    knots: int | tuple[float, ...] = 10
    basis: str = "bspline"
    penalty: str = "l2"
    by: str | None = None
    degree: int = 3
    spacing: str = "equal"
    times: str | None = None
    partners: tuple["SmoothTerm", ...] = ()
    group: str | None = None

    @property
    def covariates(self) -> list[str]:
        """Its own, and then its partners' or the number that multiplies it."""
        return [self.covariate, *(partner.covariate for partner in self.partners), *filter(None, [self.times])]

    @property
    def subject(self) -> tuple[Any, ...]:
        """What it is a smooth of, whatever its basis."""
        return set(self.covariates), self.by, self.times, self.group

    @property
    def text(self) -> str:
        """As a formula would have it."""
        margins = [self, *self.partners]
        columns = [margin.covariate for margin in margins] + ([f"`{self.group}`", "bs='fs'"] if self.group else [])
        options = [f"by=I({self.times})"] if self.times else []
        for name in _OWN_OPTIONS:
            values = [getattr(margin, name) for margin in margins]
            if self.partners and name == "knots":
                options.append(f"knots={values!r}")
            elif values[0] != self._field_defaults[name]:
                options.append(f"by=`{self.by}`" if name == "by" else f"{name}={values[0]!r}")
        return f"{'ti' if self.partners else 's'}({', '.join(columns + options)})"

    @property
    def n_columns(self) -> int:
        """About as many as its own basis has."""
        return (self.knots if isinstance(self.knots, int) else len(self.knots)) + self.degree

    @property
    def n_polynomial(self) -> int:
        """The number of powers, from the constant up, that are not penalised."""
        return self.degree + 1 if self.basis == "truncated" else 2


_OWN_OPTIONS = SmoothTerm._fields[1:7]
_SMOOTH_OPTIONS = (*_OWN_OPTIONS, "k", "bs")
_MGCV_BASES: dict[str, dict[str, str]] = {
    "ps": {},
    "cr": {"spacing": "quantile"},
    "tp": {"basis": "radial", "spacing": "quantile"},
}


def _from_mgcv(options: dict[str, Any], text: str) -> dict[str, Any]:
    """``bs`` names the nearest basis here, and ``k`` counts its functions, the constant and the line among them."""
    options = dict(options)
    for theirs, ours in (("k", "knots"), ("bs", "basis")):
        if theirs in options and ours in options:
            raise FormulaError(f"{theirs}= and {ours}= say the same thing, and {text} has both.")
    if "bs" in options:
        check_choice("bs", options["bs"], (*_MGCV_BASES, "re", "fs"))
        if options["bs"] not in _MGCV_BASES:
            raise FormulaError(f"bs='re' and 'fs' are for s(), and 're' takes no other option, not {text}.")
        options = _MGCV_BASES[options.pop("bs")] | options
    if "k" in options:
        check_count("k", options["k"], least=3)
        check_count("degree", degree := options.get("degree", 3))
        is_radial = options.get("basis") == "radial"
        options["knots"] = max(options.pop("k") - (0 if is_radial else degree + 1), 1)
    return options


def smooth_terms(text: str, data: pd.DataFrame) -> tuple[list[SmoothTerm], list[SmoothTerm]]:
    """A call's own term, if it has one, and the lower ones that te() includes."""
    arguments = arguments_of(text, FUNCTIONS) or []
    covariates = list(itertools.takewhile(lambda argument: argument and "=" not in top_level(argument), arguments))
    if not covariates:
        raise FormulaError(f"A smooth starts with its covariate, as in s(x), not {text}.")
    options = dict(_option(argument, text) for argument in arguments[len(covariates) :])
    if not text.startswith("s"):
        margins = _margins(covariates, options, text)
        subsets = [one for size in range(1, len(margins) + 1) for one in itertools.combinations(margins, size)]
        *lower, whole = [first._replace(partners=tuple(others)) for first, *others in subsets]
        return [whole], lower if text.startswith("te") else []
    if options.get("bs") == "fs":
        return [_random_curves(covariates, options, text, data)], []
    if len(covariates) > 1:
        raise FormulaError(
            f"A smooth has one covariate, and then keywords such as knots=10, not {text}. te() has more."
        )
    by = options.pop("by", None)
    if by is not None and (number := _as_number(by, data)):
        return [_checked(covariates[0], options | {"times": number}, text)], []
    return [_checked(covariates[0], options | {"by": by and group_column(by, text)}, text)], []


def _option(argument: str, text: str) -> tuple[str, Any]:
    name, is_keyword, value = (part.strip() for part in argument.partition("="))
    if not is_keyword:
        raise FormulaError(f"A smooth has its covariates, and then keywords such as knots=10, not {text}.")
    if name not in _SMOOTH_OPTIONS:
        raise FormulaError(unknown("option of s()", name, _SMOOTH_OPTIONS))
    try:
        return name, value.strip("'\"") if name == "by" else ast.literal_eval(re.sub(r"^c\((.*)\)$", r"[\1]", value))
    except (ValueError, SyntaxError, TypeError):
        raise FormulaError(f"Cannot read {argument!r} in {text}. Words need quotes, as in basis='radial'.") from None


def _as_number(by: str, data: pd.DataFrame) -> str | None:
    """A column of whole numbers is a factor, unless it is inside I()."""
    if arguments_of(by, "(?:C|factor)"):
        return None
    if arguments_of(by, r"[\w.]+"):
        return (arguments_of(by, "I") or [by])[0]
    column = data.get(by.strip("`"))
    values = plain(column, is_factor=True) if isinstance(column, pd.Series) else pd.Series([], dtype=float)
    return by if values.dtype.kind == "f" and (values.dropna() % 1).any() else None


def _margins(covariates: list[str], options: dict[str, Any], text: str) -> list[SmoothTerm]:
    """An option holds for all covariates, or is a list with an entry for each."""
    if len(covariates) > MAX_MARGINS or len(set(covariates)) < len(covariates):
        raise FormulaError(f"te() and ti() take up to {MAX_MARGINS} different covariates, not {text}.")
    if "by" in options or "penalty" in options or options.get("basis") == "truncated":
        raise FormulaError(f"by=, penalty= and the truncated basis are for s(), not {text}.")
    options = options if "knots" in options else {"k": _MGCV_K["ti"]} | options
    lists = {
        name: value if isinstance(value, list | tuple) else [value] * len(covariates) for name, value in options.items()
    }
    if any(len(values) != len(covariates) for values in lists.values()):
        raise FormulaError(f"A list in {text} needs an entry for each covariate.")
    return [_checked(x, {name: values[j] for name, values in lists.items()}, text) for j, x in enumerate(covariates)]


def _random_curves(covariates: list[str], options: dict[str, Any], text: str, data: pd.DataFrame) -> SmoothTerm:
    if len(covariates) != 2 or set(options) - {"bs", "k", "knots", "spacing", "degree"}:
        raise FormulaError(f"Random curves are s(x, g, bs='fs'), with k=, knots=, spacing= or degree=, not {text}.")
    is_swapped = covariates[0].strip("`") in data.select_dtypes(["object", "category", "string"])
    x, group = covariates[::-1] if is_swapped else covariates
    options = ({} if "knots" in options else {"k": _MGCV_K["fs"]}) | options | {"bs": "ps"}
    return _checked(x, options | {"group": group_column(group, text)}, text)


def _checked(covariate: str, options: dict[str, Any], text: str) -> SmoothTerm:
    options = _from_mgcv(options, text)
    term = SmoothTerm(covariate, **{"basis": "truncated"} | options if options.get("penalty") == "l1" else options)
    check_choice("basis", term.basis, ("bspline", "truncated", "radial"))
    check_choice("penalty", term.penalty, ("l2", "l1"))
    check_choice("spacing", term.spacing, ("equal", "quantile"))
    check_count("degree", term.degree)
    if term.penalty == "l1" and term.basis != "truncated":
        raise FormulaError("penalty='l1' drops knots one by one, which only basis='truncated' allows.")
    if term.degree > MAX_DEGREE or (term.basis == "radial" and term.degree != 3):
        raise FormulaError(f"The degree is at most {MAX_DEGREE}, and the radial basis is cubic.")
    if isinstance(term.knots, list | tuple):
        term = term._replace(knots=tuple(check_number("A knot", knot) for knot in term.knots))
        if "spacing" in options:
            raise FormulaError("spacing places a number of knots, so it cannot go with a list of them.")
    count = len(set(term.knots)) if isinstance(term.knots, tuple) else term.knots
    check_count("The number of knots", count, least=2 if term.basis == "radial" else 1)
    if count > MAX_KNOTS:
        raise FormulaError(f"{text} has {count} knots, and the limit is {MAX_KNOTS}.")
    return term
