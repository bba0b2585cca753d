"""Count a column of times in whole units, by the calendar where they are dates."""

import numpy as np
import pandas as pd

from bayesmix.formula.columns import is_dates, uncategorized
from bayesmix.formula.recipe import numbers
from bayesmix.support.arrays import Floats, Integers

NEARLY_WHOLE = 1e-6  # allows for rounding error in a time


def whole_times(column: pd.Series, series: Integers) -> tuple[Floats, str]:
    """The times in the longest unit that is regular within every series, and its name. Numbers stay as they are."""
    column = uncategorized(column)
    times = numbers(column, "The time")
    if column.dtype.kind == "m" and (times % 1).any():
        return _ticks(column)
    if not is_dates(column):
        return times, ""
    # The local clock, on which a day is still a day when the clocks change.
    dates = pd.DatetimeIndex(column if column.dtype.kind == "M" else pd.to_datetime(column, utc=True)).tz_localize(None)
    order = np.lexsort((times, series))
    is_pair = np.diff(series[order]) == 0
    earlier = dates[order[:-1][is_pair]]
    later = dates[order[1:][is_pair]]
    if (earlier - earlier.normalize() != later - later.normalize()).any():
        return _ticks(pd.to_datetime(column, utc=True))
    is_cut_short = np.where(earlier.day < later.day, earlier.is_month_end, later.is_month_end)
    if ((earlier.day == later.day) | is_cut_short).all() and ((later - earlier).days >= 28).all():
        return 12.0 * dates.year.to_numpy() + dates.month.to_numpy(), "month"
    return (dates.normalize() - pd.Timestamp(0)).days.to_numpy(float), "day"


def _ticks(column: pd.Series) -> tuple[Floats, str]:
    """Seconds since the first time, or microseconds if those are not whole."""
    microseconds = np.round(pd.TimedeltaIndex(column - column.min()) / pd.Timedelta(1, "us")).to_numpy(float)
    return (microseconds, "microsecond") if (microseconds % 1e6).any() else (microseconds / 1e6, "second")
