"""Recognise dates that were read as text, and find the call that converts them."""

import re
from collections.abc import Iterator
from itertools import product

import pandas as pd

from bayesmix.formula.misspelt_labels import missing_marks

_CLOCK = r"(?:(?:T|,? +|:)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?: ?(?:Z|UTC|[A-Z]{2,3}T|[-+]\d\d(?::?\d\d)?))?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"(?:\d\d){1,2}"
_LONG_YEAR = r"(?:1[6-9]|2[01])\d\d"
_GAP = r"[-/., ]{0,2}"
_NUMERIC = (
    rf"(?:{_LONG_YEAR}[-/. ]\d\d?[-/. ]\d\d?|\d\d?([-/. ])\d\d?\1{_YEAR}"
    rf"|{_LONG_YEAR}(?:[-/]\d\d|\d{{4}})|\d\d?/{_LONG_YEAR})"
)
_WORDED = (
    rf"{_DAY}{_GAP}{_MONTH}(?:{_GAP}{_YEAR})?|{_MONTH}{_GAP}{_DAY}[-/., ]+{_YEAR}|{_MONTH}[-/., ]+\d{{1,4}}"
    rf"|{_LONG_YEAR}{_GAP}{_MONTH}(?:{_GAP}{_DAY})?|{_WEEKDAY}{_MONTH} +{_DAY}{_CLOCK} {_LONG_YEAR}"
)
_OTHER_LANGUAGES = rf"\d\d?\.? (?:de )?[^\W\d]{{3,10}}\.? (?:de )?{_LONG_YEAR}|{_LONG_YEAR}年\d\d?月\d\d?日"
_DATE = re.compile(rf"\s*{_WEEKDAY}(?:{_NUMERIC}|{_WORDED}|{_OTHER_LANGUAGES}){_CLOCK}\s*", re.IGNORECASE)
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_N_TRIED = 500  # labels that are parsed, since parsing is slow
_LEAST_SHARE = 0.8  # of the labels, so that a few slips do not hide the dates
_ZONE_NAME = r" [A-Z]{2,3}T$"


def date_advice(name: str, labels: list[str]) -> str | None:
    """If these distinct labels are dates, say so, and how to convert them."""
    # The first labels settle most columns, at no cost.
    if sum(bool(_DATE.fullmatch(label)) for label in labels[:20]) < min(len(labels), 20) / 2:
        return None
    is_sample = len(labels) > _N_TRIED
    labels = sorted(labels)[:: (len(labels) - 1) // _N_TRIED + 1]
    dates = [label for label in labels if _DATE.fullmatch(label)]
    if len(dates) < max(2, _LEAST_SHARE * (len(labels) - len(missing_marks(labels)))) or all(map(_is_season, dates)):
        return None
    start = f"Column {name!r} holds dates as text, such as {dates[len(dates) // 2]!r}."
    column = f"data[{name!r}]"
    text = pd.Series(dates, dtype=object)
    if (text != text.str.strip()).any():
        text = text.str.strip()
        column = f"{column}.str.strip()"
    if text.str.contains(_ZONE_NAME).any():  # such names are ambiguous, so pandas reads few of them
        text = text.str.replace(_ZONE_NAME, "", regex=True)
        column = f"{column}.str.replace({_ZONE_NAME!r}, '', regex=True)"
    readings, n_read = _readings(text)
    if n_read < _LEAST_SHARE * len(dates):
        is_foreign = text.str.fullmatch(_OTHER_LANGUAGES).all()
        return f"{start} Replace the months' names by numbers, and use pandas.to_datetime." if is_foreign else None
    rest = ", errors='coerce'" * (is_sample or n_read < len(labels))
    rest += ", utc=True" * bool(text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d)").any())
    other = f" If that has the day in the wrong place, use {readings[1]}." if len(readings) > 1 else ""
    return f"{start} Convert it with pandas.to_datetime({column}, {readings[0]}{rest}).{other}"


def _is_season(label: str) -> bool:
    """2010-11 and 2011-12 are not months."""
    found = _SEASON.fullmatch(label)
    return bool(found and (int(found[1]) + 1) % 100 == int(found[2]))


def _readings(dates: pd.Series) -> tuple[list[str], int]:
    """The arguments of `to_datetime` that read the most dates, and how many. The shortest span comes first."""
    read = {
        f"format={layout!r}": pd.to_datetime(dates, format=layout, errors="coerce", utc=True).dropna()
        for layout in _layouts(dates.iloc[len(dates) // 2])
    }
    most = max(map(len, read.values()))
    firsts = [int(found[1]) for date in dates if (found := re.match(r"(\d\d?)[-/. ]\d", date))]
    is_day_first = any(12 < first <= 31 for first in firsts)
    mixed = len(pd.to_datetime(dates, format="mixed", dayfirst=is_day_first, errors="coerce", utc=True).dropna())
    if most and most >= mixed:
        best = [option for option in read if len(read[option]) == most]
        return sorted(best, key=lambda option: read[option].max() - read[option].min()), most
    if is_day_first:
        return ["format='mixed', dayfirst=True"], mixed
    return ["format='mixed'"] + ["dayfirst=True too"] * bool(firsts), mixed


def _layouts(example: str) -> Iterator[str]:
    """Exact formats, which cannot swap the day and the month in some rows only."""
    gap = found[0] if (found := re.search(r"[-/. ]", example)) else ""
    orders = ["Ymd", "dmY", "mdY", "dmy", "mdy", "ymd", "dby", "dbY", "Ym", "mY", "by"]
    clocks = ["", " %H:%M", " %H:%M:%S"] if ":" in example else [""]
    yield "%Y年%m月%d日"
    for order, clock in product(orders if gap else ["Ymd", "dby", "dbY"], clocks):
        yield gap.join(f"%{part}" for part in order) + clock
