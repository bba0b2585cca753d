"""Tables of estimates with their limits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy
from scipy import special

from bayesmix.core.parameters import Bounds, Parameter
from bayesmix.support.arrays import Floats


def tails(level: float) -> list[float]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def t_table(estimate: pd.Series, se: Floats, df: Floats, level: float) -> pd.DataFrame:
    """Infinite df give the normal's test and limits."""
    statistic = estimate / se
    reach = scipy.stats.t.ppf(tails(level)[1], df) * se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
    p_value = 2 * scipy.stats.t.sf(np.abs(statistic), df)
    tests = {"p_value": p_value, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame(columns | tests, dtype=float)


def wald_limits(estimate: Floats, se: Floats, ranges: Sequence[Parameter], level: float) -> Floats:
    """The lower and upper limits, on the log or log-odds scale where the range is bounded."""
    bounds = Bounds([own.lower for own in ranges], [own.upper for own in ranges])
    free = bounds.free(estimate)
    with np.errstate(all="ignore"):
        steps = special.ndtri(tails(level))[:, None] * se / bounds.constrain(free)[1]
        return np.where(np.isfinite(free), np.sort(bounds.constrain(free + steps)[0], axis=0), np.nan)
