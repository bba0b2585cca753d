"""The parts of an lme4 formula that formulaic does not know: bars, offsets and binomial responses."""

import re
from typing import NamedTuple

import pandas as pd

from bayesmix.formula.brackets import (
    FormulaError,
    arguments_of,
    group_column,
    joined,
    signed_terms,
    split,
    top_level,
    unbracketed,
)
from bayesmix.formula.shorthand import spelt_out
from bayesmix.formula.smooth_terms import FUNCTIONS, SmoothTerm, smooth_terms


class RandomTerm(NamedTuple):
    """``(effects | group)``, where the group is the interaction of some columns."""

    effects: str
    group: tuple[str, ...]
    correlated: bool
    is_implied: bool = False  # by random curves, whose lines it gives


class Formula(NamedTuple):
    """A formula in pieces. The response, the trials and the offsets are Python expressions."""

    text: str
    response: str
    trials: str | None
    fixed: str
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]
    smooths: tuple[SmoothTerm, ...]
    status: str | None = None  # of a censored response


def parse(text: str, data: pd.DataFrame) -> Formula:
    """Split a formula into its response, fixed part, offsets and random terms. A dot stands for the data's columns."""
    if not isinstance(text, str):
        raise TypeError(f"The formula must be text such as 'y ~ x + (1 | g)', not {type(text).__name__}.")
    sides = split(re.sub(r"\s*[\r\n]\s*", " ", text), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"A formula has one '~', with the response before it and terms after: {text!r}.")
    right = spelt_out(sides[0], sides[1], data)
    fixed = []
    offsets = []
    random = []
    smooths = []
    included = []
    for sign, term in signed_terms(right):
        bar = _random_terms(term)
        offset = arguments_of(term, "offset")
        smooth = arguments_of(term, FUNCTIONS)
        if (bar or offset is not None or smooth is not None) and sign == "-":
            raise FormulaError(f"{term} cannot be subtracted. Leave it out, or add it.")
        if offset is not None:
            if len(offset) != 1 or not offset[0]:
                raise FormulaError(f"offset() takes one expression, not {term}.")
            offsets.append(offset[0])
        elif smooth is not None:
            try:
                own, lower = smooth_terms(term, data)
            except ValueError as error:
                raise FormulaError(str(error)) from None
            smooths += own
            included += lower
        elif bar:
            random += bar
        else:
            fixed.append((sign, term))
    for part in included:  # unless the formula has it already
        if part.subject not in [other.subject for other in smooths]:
            smooths.append(part)
    random += [RandomTerm(f"center({s.covariate})", (s.group,), False, True) for s in smooths if s.group]
    response, trials, status = _response(sides[0])
    return Formula(
        text,
        response,
        trials,
        joined(fixed) or "1",
        tuple(offsets),
        tuple(random),
        tuple(sorted(smooths, key=lambda term: (term.penalty == "l1", len(term.partners)))),
        status,
    )


def parse_all(text: str, data: pd.DataFrame) -> tuple[Formula, dict[str, Formula]]:
    """The response's formula, and after it that of each parameter, with semicolons between them."""
    first, *others = split(text, ";") if isinstance(text, str) else [text]
    main = parse(first if others else text, data)
    further = {}
    for other in others:
        name, *right = split(other, "~")
        if len(right) != 1 or not name.isidentifier():
            raise FormulaError(f"A formula after the first is for a parameter, as in 'sigma ~ x', not {other!r}.")
        if name in further:
            raise FormulaError(f"{name!r} has two formulas.")
        further[name] = parse(f"{split(first, '~')[0]} ~ {right[0]}", data)._replace(text=other)
    return main, further


def bare_powers(text: str) -> list[tuple[str, str]]:
    """Each single term that is raised to a power outside I(), with that power."""
    found = re.finditer(r"([\w.]+(?:\(_*\))?)\s*(?:\^|\*\*)\s*(\d+)", top_level(text))
    return [(text[match.start(1) : match.end(1)], match[2]) for match in found if match[2] != "1"]


def _response(text: str) -> tuple[str, str | None, str | None]:
    """The response, its trials and its censoring status."""
    if (arguments := arguments_of(text, "censored")) is not None:
        if len(arguments) != 2 or not all(arguments):
            raise FormulaError(f"Write censored(y, status), not {text}. A response cannot be censored to an interval.")
        return arguments[0], None, arguments[1]
    for function in ("p", "cbind"):
        arguments = arguments_of(text, function)
        if arguments is not None:
            if len(arguments) != 2 or not all(arguments):
                raise FormulaError(f"Write p(successes, trials) or cbind(successes, failures), not {text}.")
            successes, other = arguments
            return successes, other if function == "p" else f"({successes}) + ({other})", None
    return text, None, None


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
        columns = [group_column(name, term) for name in split(unbracketed(part), ":")]
        groups.append(tuple(dict.fromkeys([*columns, *groups[-1]])))
    return [RandomTerm(sides[0], group, correlated) for group in groups[1:]]
