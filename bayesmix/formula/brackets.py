"""Cut a formula's text at its top level, outside all quotes and brackets."""

import functools
import re

QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_NAME = re.compile(r"`([^`]+)`|((?:[^\W\d]|\.)[\w.]*)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class FormulaError(ValueError):
    """The formula cannot be read."""


@functools.lru_cache(1024)  # the parser asks about each piece many times
def top_level(text: str) -> str:
    """Blank out whatever is quoted or inside brackets, keeping every position."""
    unquoted = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    expected: list[str] = []
    shown = []
    for character in unquoted:
        if character in "`'\"":
            raise FormulaError(f"A {character} is never closed in {text!r}.")
        if character in _CLOSERS.values() and (not expected or expected.pop() != character):
            raise FormulaError(f"A {character!r} closes nothing in {text!r}.")
        shown.append("_" if expected else character)
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
    if expected:
        raise FormulaError(f"A {expected[-1]!r} is missing in {text!r}.")
    return "".join(shown)


def split(text: str, separator: str) -> list[str]:
    cuts = [match.start() for match in re.finditer(re.escape(separator), top_level(text))]
    starts = [0, *(cut + len(separator) for cut in cuts)]
    return [text[start:stop].strip() for start, stop in zip(starts, [*cuts, len(text)], strict=True)]


def signed_terms(text: str) -> list[tuple[str, str]]:
    terms = []
    for position, added in enumerate(split(text, "+")):
        first, *removed = split(added, "-")
        if not (first or removed or position == 0) or not all(removed):
            raise FormulaError(f"A '+' or '-' has no term after it in {text!r}.")
        terms += [("+", first)] if first else []
        terms += [("-", term) for term in removed]
    return terms


def joined(terms: list[tuple[str, str]]) -> str:
    """The inverse of `signed_terms`."""
    return " ".join(f"{sign} {term}" for sign, term in terms).removeprefix("+ ")


def arguments_of(text: str, function: str) -> list[str] | None:
    """The arguments, if the text is one call to this function."""
    call = re.fullmatch(rf"{function}\s*\((_*)\)", top_level(text))
    return split(text[call.start(1) : call.end(1)], ",") if call else None


def unbracketed(text: str) -> str:
    while re.fullmatch(r"\(_*\)", top_level(text)):
        text = text[1:-1].strip()
    return text


def group_column(text: str, term: str) -> str:
    wrapped = arguments_of(text, "(?:C|factor)")
    name = _NAME.fullmatch(wrapped[0] if wrapped and len(wrapped) == 1 else text)
    if not name:
        raise FormulaError(f"The group in {term} must be a column, or columns joined by ':' or '/'.")
    return name[1] or name[2]
