"""Recognise numbers that were read as text, and find what reads them properly."""

import re
from itertools import product

from bayesmix.formula.misspelt_labels import missing_marks
from bayesmix.formula.text_dates import date_advice
from bayesmix.support.messages import listing

_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,\s]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_MISSING_WORDS = {"", "-", ".", "?", "na", "n/a", "nan", "null", "none", "missing", "#n/a"}
_MINUS = "\N{MINUS SIGN}"
# A number among a currency's sign, a unit and spaces.
_DRESSED = re.compile(
    rf"\s*(?P<sign>[-+{_MINUS}]?)[$€£¥₹]?\s*(?P<digits>[-{_MINUS}]?[.,]?\d(?:[\d.,'\u2019\s]*\d)?\.?(?:[eE][-+]?\d+)?)"
    r"\s*(?P<unit>[$€£¥₹%]|°?[^\W\d]{1,3}(?:/[^\W\d]{1,3})?)?\s*"
)
# The decimal mark and the thousands separator, with the plainest first.
_STYLES = [(".", ""), (".", ","), (",", ""), (",", "."), *product(".,", " '\u2019\xa0\u202f")]
_MANY = 10


def refuse_numbers_as_text(name: str, labels: list[str]) -> None:
    """Raise if these distinct labels are plainly numbers."""
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    gaps = [label for label in labels if label.strip().casefold() in _MISSING_WORDS]
    # A few numbers among words, such as 0, 1, 2, "3+", make an ordinary factor.
    if not numbers or (len(numbers) + len(gaps) < len(labels) and len(numbers) <= max(_MANY, len(labels) / 2)):
        return
    if not date_advice(name, labels):
        raise ValueError(f"{_advice(name, labels)} For a factor in the formula, write {as_factor(name)}.")


def as_factor(name: str) -> str:
    return f"C({name})" if name.isidentifier() else f"C(`{name}`)"


def number_advice(name: str, labels: list[str]) -> str | None:
    """If these distinct labels are probably amounts, such as $5 or 1.5 kg, say so, and how to convert them."""
    found = [match for label in labels if (match := _DRESSED.fullmatch(label))]
    units = {match["unit"] for match in found} - {None}
    # 10 mg and 20 mg are doses, and 1a to 30a are identifiers.
    is_measured = any(re.search(r"[$€£¥₹%.,'\u2019\u2212]|\d\s+\w", match[0]) for match in found)
    is_many = len(found) > max(_MANY, len(labels) / 2)
    return _advice(name, labels) if is_many and is_measured and len(units) <= 1 else None


def _advice(name: str, labels: list[str]) -> str:
    marks = missing_marks(labels)
    found = {label: match for label in labels if label not in marks and (match := _DRESSED.fullmatch(label))}
    if len({match["unit"] for match in found.values()} - {None}) > 1:  # dropping them would mix scales
        found = {label: match for label, match in found.items() if not match["unit"]}
    words = [label for label in labels if label not in found]
    digits = [match["digits"] for match in found.values()]
    culprits = [label for label in labels if not re.fullmatch(r"-?\d+(\.\d+)?", label)] or labels
    start = f"Column {name!r} holds numbers as text, such as {listing(culprits, most=3)}."
    styles = [style for style in _STYLES if all(map(_pattern(*style).fullmatch, digits))]
    if not styles and not all(_pattern(".", "").fullmatch(number.replace(",", ".")) for number in digits):
        return f"{start} No one choice of decimal= and thousands= reads them all, so correct them in the data."
    decimal, thousands = styles[0] if styles else (",", "")
    is_bare = all(
        label.strip(" ").removeprefix("+") == m["sign"].strip("+") + m["digits"] for label, m in found.items()
    )
    has_minus = any(_MINUS in label for label in found)

    steps = [(_MINUS, "-")] * has_minus + [(thousands, "")] * bool(thousands) + [(",", ".")] * (decimal == ",")
    extras = {character for label, m in found.items() for character in label.replace(m["digits"], "")}
    units = {match["unit"] for match in found.values() if match["unit"]}
    steps += [(extra, "") for extra in [*units, *sorted(extras - set("".join(units)) - {"+", "-", _MINUS})]] * (
        not is_bare
    )
    column = f"data[{name!r}]" + ".astype(str)" * bool(steps) + "".join(f".str.replace({a!a}, {b!r})" for a, b in steps)
    cure = f"pandas.to_numeric({column}" + (", errors='coerce')" if steps or words else ")")

    options = [f"decimal={decimal!r}"] * (decimal != ".") + [f"thousands={thousands!r}"] * bool(thousands)
    options += [f"na_values={words!a}"] * bool(words)
    is_readable = styles and is_bare and not has_minus and thousands.isascii() and len(words) <= _MANY
    sentences = [start] + ["Both '.' and ',' serve as the decimal mark."] * (not styles)
    if is_readable and options:
        sentences.append(f"Read the file with {', '.join(options)}, or convert the column with {cure}.")
    else:
        sentences.append(f"Convert it with {cure}.")
    if words:
        sentences.append(f"That makes {listing(words, most=3)} missing.")
    if (decimal, thousands) == (".", ",") and (",", "") in styles:
        sentences.append("If the comma is a decimal mark, read the file with decimal=',' instead.")
    return " ".join(sentences)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    gap = re.escape(thousands)
    whole = rf"(\d*|[1-9]\d{{0,2}}({gap}\d{{2,3}})*{gap}\d{{3}})" if thousands else r"\d*"
    return re.compile(rf"[-{_MINUS}]?{whole}({mark}\d*)?([eE][-+]?\d+)?")
