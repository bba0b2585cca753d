"""The parts of an lme4 formula that formulaic does not know: bars, offsets and binomial responses."""

import ast
import re
from typing import Any, NamedTuple

import pandas as pd

from bayesmix.design.brackets import FormulaError, arguments_of, signed_terms, split, top_level, unbracketed
from bayesmix.design.shorthand import spelt_out
from bayesmix.messages import check_choice, check_count, check_number, unknown

MAX_KNOTS = 300
_NAME = re.compile(r"`([^`]+)`|((?:[^\W\d]|\.)[\w.]*)")


class RandomTerm(NamedTuple):
    """``(effects | group)``, where the group is the interaction of some columns."""

    effects: str
    group: tuple[str, ...]
    correlated: bool


class SmoothTerm(NamedTuple):
    """``s(covariate, ...)``. ``knots`` is their number or their places."""

    covariate: str
    knots: int | tuple[float, ...] = 10
    basis: str = "bspline"
    penalty: str = "l2"
    by: str | None = None
    degree: int = 3
    spacing: str = "equal"

    @property
    def n_polynomial(self) -> int:
        """The number of powers, from the constant up, that are not penalised."""
        return self.degree + 1 if self.basis == "truncated" else 2


_SMOOTH_OPTIONS = (*SmoothTerm._fields[1:], "k", "bs")
_MGCV_BASES: dict[str, dict[str, str]] = {
    "ps": {},
    "cr": {"spacing": "quantile"},
    "tp": {"basis": "radial", "spacing": "quantile"},
}


class Formula(NamedTuple):
    """A formula in pieces. The response, the trials and the offsets are Python expressions."""

    text: str
    response: str
    trials: str | None
    fixed: str
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]
    smooths: tuple[SmoothTerm, ...]


def parse(text: str, data: pd.DataFrame | None = None) -> Formula:
    """Split a formula into its response, fixed part, offsets and random terms. A dot stands for the data's columns."""
    if not isinstance(text, str):
        raise TypeError(f"The formula must be text such as 'y ~ x + (1 | g)', not {type(text).__name__}.")
    sides = split(re.sub(r"\s*[\r\n]\s*", " ", text), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"A formula has one '~', with the response before it and terms after: {text!r}.")
    right = spelt_out(sides[0], sides[1], pd.DataFrame() if data is None else data)
    fixed, offsets, random, smooths = [], [], [], []
    for sign, term in signed_terms(right):
        bar, offset, smooth = _random_terms(term), arguments_of(term, "offset"), arguments_of(term, "s")
        if (bar or offset is not None or smooth is not None) and sign == "-":
            raise FormulaError(f"{term} cannot be subtracted. Leave it out, or add it.")
        if offset is not None:
            if len(offset) != 1 or not offset[0]:
                raise FormulaError(f"offset() takes one expression, not {term}.")
            offsets.append(offset[0])
        elif smooth is not None:
            try:
                smooths.append(_smooth_term(smooth, term))
            except ValueError as error:
                raise FormulaError(str(error)) from None
        elif bar:
            random += bar
        else:
            fixed.append(f"{sign} {term}")
    fixed_part = " ".join(fixed).removeprefix("+ ") or "1"
    return Formula(
        text,
        *_response(sides[0]),
        fixed_part,
        tuple(offsets),
        tuple(random),
        tuple(sorted(smooths, key=lambda term: term.penalty == "l1")),
    )


def bare_powers(text: str) -> list[tuple[str, str]]:
    """Each single term that is raised to a power outside I(), with that power."""
    found = re.finditer(r"([\w.]+(?:\(_*\))?)\s*(?:\^|\*\*)\s*(\d+)", top_level(text))
    return [(text[match.start(1) : match.end(1)], match[2]) for match in found if match[2] != "1"]


def _response(text: str) -> tuple[str, str | None]:
    for function in ("p", "cbind"):
        arguments = arguments_of(text, function)
        if arguments is not None:
            if len(arguments) != 2 or not all(arguments):
                raise FormulaError(f"Write p(successes, trials) or cbind(successes, failures), not {text}.")
            successes, other = arguments
            return successes, other if function == "p" else f"({successes}) + ({other})"
    return text, None


def _random_terms(term: str) -> list[RandomTerm]:
    inner = unbracketed(term)
    if "|" not in top_level(inner):
        return []
    if inner == term:
        raise FormulaError(f"A random term needs its own parentheses, as in (1 + x | g): {term!r}.")
    correlated = "||" not in top_level(inner)
    sides = split(inner, "|" if correlated else "||")
    if len(sides) != 2 or not all(sides) or any("|" in top_level(side) for side in sides):
        raise FormulaError(f"A random term is (effects | group) or (effects || group), not {term}.")
    groups: list[tuple[str, ...]] = [()]
    for part in split(unbracketed(sides[1]), "/"):
        columns = [_group_column(name, term) for name in split(unbracketed(part), ":")]
        groups.append(tuple(dict.fromkeys([*columns, *groups[-1]])))
    return [RandomTerm(sides[0], group, correlated) for group in groups[1:]]


def _group_column(text: str, term: str) -> str:
    wrapped = arguments_of(text, "(?:C|factor)")
    name = _NAME.fullmatch(wrapped[0] if wrapped and len(wrapped) == 1 else text)
    if not name:
        raise FormulaError(f"The group in {term} must be a column, or columns joined by ':' or '/'.")
    return name[1] or name[2]


def _from_mgcv(options: dict[str, Any], text: str) -> dict[str, Any]:
    """``bs`` names the nearest basis here, and ``k`` counts its functions, the constant and the line among them."""
    options = dict(options)
    for theirs, ours in (("k", "knots"), ("bs", "basis")):
        if theirs in options and ours in options:
            raise FormulaError(f"{theirs}= and {ours}= say the same thing, and {text} has both.")
    if "bs" in options:
        check_choice("bs", options["bs"], (*_MGCV_BASES, "re"))
        if options["bs"] == "re":
            raise FormulaError(f"With bs='re', s() takes columns and no other option, not {text}.")
        options = _MGCV_BASES[options.pop("bs")] | options
    if "k" in options:
        check_count("k", options["k"], least=3)
        check_count("degree", degree := options.get("degree", 3))
        is_radial = options.get("basis") == "radial"
        options["knots"] = max(options.pop("k") - (0 if is_radial else degree + 1), 1)
    return options


def _smooth_term(arguments: list[str], text: str) -> SmoothTerm:
    covariate, *rest = arguments
    options: dict[str, Any] = {}
    for argument in rest:
        name, is_keyword, value = (part.strip() for part in argument.partition("="))
        if not is_keyword:
            raise FormulaError(f"A smooth has one covariate, and then keywords such as knots=10, not {text}.")
        if name not in _SMOOTH_OPTIONS:
            raise FormulaError(unknown("option of s()", name, _SMOOTH_OPTIONS))
        try:
            options[name] = _group_column(value.strip("'\""), text) if name == "by" else ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError):
            raise FormulaError(
                f"Cannot read {argument!r} in {text}. Words need quotes, as in basis='radial'."
            ) from None
    if not covariate or "=" in top_level(covariate):
        raise FormulaError(f"A smooth starts with its covariate, as in s(x), not {text}.")
    options = _from_mgcv(options, text)
    term = SmoothTerm(covariate, **{"basis": "truncated"} | options if options.get("penalty") == "l1" else options)
    check_choice("basis", term.basis, ("bspline", "truncated", "radial"))
    check_choice("penalty", term.penalty, ("l2", "l1"))
    check_choice("spacing", term.spacing, ("equal", "quantile"))
    check_count("degree", term.degree)
    if term.penalty == "l1" and term.basis != "truncated":
        raise FormulaError("penalty='l1' drops knots one by one, which only basis='truncated' allows.")
    if term.degree > 5 or (term.basis == "radial" and term.degree != 3):
        raise FormulaError("The degree is at most 5, and the radial basis is cubic.")
    if isinstance(term.knots, list | tuple):
        term = term._replace(knots=tuple(check_number("A knot", knot) for knot in term.knots))
        if "spacing" in options:
            raise FormulaError("spacing places a number of knots, so it cannot go with a list of them.")
    count = len(set(term.knots)) if isinstance(term.knots, tuple) else term.knots
    check_count("The number of knots", count, least=2 if term.basis == "radial" else 1)
    if count > MAX_KNOTS:
        raise FormulaError(f"{text} has {count} knots, and the limit is {MAX_KNOTS}.")
    return term
