"""Labels that are probably slips: one label spelt in several ways, and marks for a missing value."""

import re
import string
import unicodedata
from collections import defaultdict
from collections.abc import Collection

import pandas as pd

from bayesmix.support.messages import listing, warn

_UNSEEN = "[\\s\\x00-\\x1f\\x7f\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]"  # spaces, controls and marks of direction
_IGNORED = f"{_UNSEEN}+|\\.{_UNSEEN}*$"
_SPACES_AND_STOP = re.compile(_IGNORED)
# "None" and "unknown" are ordinary levels, "Na" is sodium and "Nan" is a name.
_MARK = re.compile(
    r"[-.?_*\u2013\u2014]*|NA|na|NaN|nan|NAN|NaT|\\N|-99+|(?i:n/a|n\.a\.?|<na>|\(?(null|missing|blank)\)?|#[a-z/0]+[!?]|#n/a)"
)
_SCALES = {"-": "+", "--": "++", "*": "**", "**": "*", "***": "**"}  # a sign beside its partner is a level
_GENOTYPE = re.compile(r"(([a-z])/?\2)+")
_MOST_LISTED = 10  # spellings in a suggested fix. More would swamp the message


def folded(label: str) -> str:
    """The label without its case, spaces, final full stop and Unicode form."""
    return _SPACES_AND_STOP.sub("", unicodedata.normalize("NFKC", label).casefold())


def missing_marks(labels: Collection[str]) -> list[str]:
    """The labels that look like missing values."""
    marks = [label for label in labels if _MARK.fullmatch(label.strip())]
    if "NA" in marks and len(labels) > 2 and all(re.fullmatch("[A-Z]{2,4}", label) for label in labels):
        is_code = sum(len(label) == 2 for label in labels) > 2 or "EU" in labels or "EMEA" in labels
        marks = [mark for mark in marks if mark != "NA" or not is_code]  # Namibia, or North America
    return sorted(mark for mark in marks if _SCALES.get(mark) not in labels)


def marks_advice(name: str, marks: list[str]) -> str:
    """Say that these labels look like missing values, and how to make them so."""
    return (
        f"{name!r} has labels that look like missing values: {listing(marks)}. If they are, read the file with "
        f"na_values={marks!a}, or use data[{name!r}].mask(data[{name!r}].isin({marks!a}))."
    )


def spellings(labels: Collection[str]) -> list[list[str]]:
    """The sets of labels that fold to the same text, unless case is part of the code."""
    alike = defaultdict(list)
    for label in labels:
        alike[folded(label)].append(label)
    is_genotype = len(alike) == 1 and _GENOTYPE.fullmatch(next(iter(alike)))  # AA, Aa and aa
    is_alphabet = set(alike) == set(string.ascii_lowercase)  # A to Z, and then a, b, c
    if is_genotype or is_alphabet:
        alike = defaultdict(list)
        for label in labels:
            alike[label.strip(". ")].append(label)
    return sorted(sorted(same) for same in alike.values() if len(same) > 1)


def describe_spellings(name: str, clashes: list[list[str]]) -> str:
    # Two Unicode forms of a label look the same, unless they are escaped.
    shown = [repr(s) if all(unicodedata.is_normalized("NFKC", label) for label in s) else ascii(s) for s in clashes[:6]]
    rest = f" and {len(clashes) - 6} more" if len(clashes) > 6 else ""
    return f"Labels in {name!r} differ only in case, spaces, a full stop or Unicode form: {', '.join(shown)}{rest}."


def warn_of_slips(name: str, column: pd.Series) -> None:
    """Warn about the labels of a factor or a group that probably should not be levels of their own."""
    values = set(column.dropna().tolist())  # pandas' own `unique` ends a label at a NUL
    if not any(isinstance(value, str) for value in values):
        return
    labels = set(map(str, values))
    if marks := missing_marks(labels):
        warn(f"{marks_advice(name, marks)} For now each is a level.")
    if clashes := spellings(labels.difference(marks)):
        warn(
            f"{describe_spellings(name, clashes)} They count as separate levels. "
            f"To merge them, use data[{name!r}].astype('string'){_merging(column, clashes)}."
        )


def _merging(column: pd.Series, clashes: list[list[str]]) -> str:
    """Code that gives each label its commonest spelling, or that folds them all if they are too many to list."""
    if sum(len(same) - 1 for same in clashes) > _MOST_LISTED:
        return f".str.normalize('NFKC').str.casefold().str.replace({_IGNORED!a}, '', regex=True)"
    counts = column.astype(str).value_counts().to_dict()
    usual = {label: max(same, key=lambda spelling: counts.get(spelling, 0)) for same in clashes for label in same}
    return f".replace({ {label: other for label, other in usual.items() if label != other}!a})"
