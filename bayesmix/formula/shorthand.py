"""R's shorthand in formulas: a dot, a bare bar, %in%, mgcv's random effects, and updates of an earlier formula."""

import re
from typing import Any

import pandas as pd

from bayesmix.formula.brackets import (
    QUOTED,
    FormulaError,
    arguments_of,
    joined,
    signed_terms,
    split,
    top_level,
    unbracketed,
)

_DOT = re.compile(rf"{QUOTED.pattern}|(?<![\w.`)\]])\.(?![\w.])")
_NAME = re.compile(rf"{QUOTED.pattern}|[\w.]+")
_IN = re.compile(rf"((?:`[^`]+`|[\w.]+))\s*%in%\s*(c\([^()]*\)|\[[^][]*\])|{QUOTED.pattern}|\s*%in%\s*")


def spelt_out(response: str, right: str, data: pd.DataFrame) -> str:
    """The right side of a formula, without shorthand."""
    right = _IN.sub(_membership_or_nesting, right)
    if re.match(r"1\s*\|", right) and len(signed_terms(right)) == 1:  # with a slope, a fixed one may be meant too
        return f"({right})"
    terms = [(sign, _as_random(term, data)) for sign, term in signed_terms(right)]
    if _has_dot(right):
        left_out = {name.strip("`") for name in _NAME.findall(response)}
        left_out |= {term.strip("`") for sign, term in terms if sign == "-"}
        if not (columns := [f"`{name}`" for name in data.columns if str(name) not in left_out]):
            raise FormulaError("A dot stands for the data's other columns, and there are none.")
        terms = [(sign, _with_dot(term, f"({' + '.join(columns)})")) for sign, term in terms]
    return joined(terms)


def as_text(formulas: Any) -> Any:
    """A list of formulas as one text."""
    is_list = isinstance(formulas, list | tuple) and formulas and all(isinstance(one, str) for one in formulas)
    return "; ".join(formulas) if is_list else formulas


def updated(old: str, new: str) -> str:
    """The new formulas. Those with a dot change the old ones, as R's update does, and leave the rest as they were."""
    if not isinstance(new, str) or not any(map(_is_update, split(new, ";"))):
        return new
    main, *others = split(old, ";")
    further = {split(one, "~")[0]: one for one in others}
    for position, one in enumerate(split(new, ";")):
        if (name := split(one, "~")[0]) in further or position:
            further[name] = _updated(further.get(name, f"{name} ~ 1"), one)
        else:
            main = _updated(main, one)
    return "; ".join([main, *further.values()])


def _is_update(formula: str) -> bool:
    sides = split(formula, "~")
    return len(sides) == 2 and (_has_dot(formula) or not sides[0])


def _updated(old: str, new: str) -> str:
    if not _is_update(new):
        return new
    sides = split(new, "~")
    response, right = split(" ".join(old.splitlines()), "~")
    terms = []
    before = signed_terms(f"({right})" if "|" in top_level(right) else right)
    for sign, term in signed_terms(sides[1]):
        if (sign, term) == ("+", "."):
            terms += before
        elif _has_dot(term):
            fixed = joined([pair for pair in before if _is_fixed(pair[1])]) or "1"
            terms += [(sign, _with_dot(term, f"({fixed})"))]
            terms += [pair for pair in before if not _is_fixed(pair[1]) and pair not in terms]
        elif sign == "+":
            terms.append((sign, term))
        else:
            kept = [pair for pair in terms if "".join("".join(pair).split()) != "".join(f"+{term}".split())]
            if kept == terms and not _is_fixed(term):
                raise FormulaError(f"{term} is not a term of {old!r}, so it cannot be taken out.")
            # A product, or the intercept, can hold the term without spelling it.
            is_hidden = (
                kept == terms or term == "1" or any(re.search(r"[*^/(]|^\.$", t) for _, t in kept if _is_fixed(t))
            )
            terms = [*kept, (sign, term)] if is_hidden and _is_fixed(term) else kept
    return f"{_with_dot(sides[0] or '.', response)} ~ {joined(terms) or '1'}"


def _membership_or_nesting(match: re.Match[str]) -> str:
    if match[1]:
        return f"np.isin({match[1]}, {match[2]})"
    return ":" if match[0].strip() == "%in%" else match[0]


def _as_random(term: str, data: pd.DataFrame) -> str:
    """s(g, bs="re") is a random intercept, and s(x, g, bs="re") a random slope."""
    arguments = arguments_of(term, "s") or []
    columns = [argument for argument in arguments if not re.fullmatch(r"""bs\s*=\s*["']re["']""", argument)]
    if len(columns) in (0, len(arguments)) or any("=" in top_level(column) for column in columns):
        return term
    numeric = data.select_dtypes("number").columns
    slopes = [column for column in columns if column.strip("`") in numeric]
    if len(slopes) == len(columns):  # groups that are numbered come last
        slopes.pop()
    groups = ":".join(column for column in columns if column not in slopes)
    return f"(0 + {':'.join(slopes)} | {groups})" if slopes else f"(1 | {groups})"


def _is_fixed(term: str) -> bool:
    return "|" not in top_level(unbracketed(term)) and arguments_of(term, "(?:s|te|ti|offset)") is None


def _has_dot(text: str) -> bool:
    return "." in _DOT.findall(text)


def _with_dot(text: str, meaning: str) -> str:
    return _DOT.sub(lambda match: meaning if match[0] == "." else match[0], text)
