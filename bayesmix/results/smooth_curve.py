"""A fitted curve, with pointwise bands."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.core.solution import Quantities, Solution
from bayesmix.formula.recipe import numbers
from bayesmix.inference.refits import refit_simulated
from bayesmix.results.fit import Fit, checked_fit
from bayesmix.results.wald import tails
from bayesmix.support.arrays import Floats, Seed
from bayesmix.support.messages import check_choice, check_count, listing, suggests_keywords, warn
from bayesmix.support.parallel import Run, map_refits

BANDS = ("model", "sandwich", "bootstrap")
_N_REFITS = 200


@suggests_keywords
def smooth_curve(
    fit: Fit,
    name: str | None = None,
    *,
    at: Floats | None = None,
    band: str = "model",
    level: float = 0.95,
    n: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """A smooth on the scale of the link, with the other terms at their means and group effects at zero.

    With ``by``, those are the means over all rows, unless the level determines a term. With a numeric ``by``, the
    curve is that number's coefficient.

    Parameters
    ----------
    name
        One of ``fit.smooths.index``. It may be left out if there is only one.
    at
        Values of the covariate; by default 200 across its range.
    band
        ``"model"`` is Wahba's (1983) Bayesian band, which allows for the smoothing bias. ``"sandwich"`` rests on
        the clusters, or the rows, being independent, and not on their covariance. ``"bootstrap"`` refits,
        smoothing and all, to ``n`` simulated responses (200 by default).

    Returns
    -------
    DataFrame
        Indexed by the covariate, with ``estimate``, ``se``, ``lower`` and ``upper``.

    Examples
    --------
    >>> fit = bmx.Model("accel ~ s(times)", bmx.load_data("mcycle")).fit()
    >>> bmx.smooth_curve(fit, at=[10, 20]).round(1)
           estimate   se  lower  upper
    times
    10.0        5.3  6.1   -6.7   17.4
    20.0     -112.0  5.0 -121.8 -102.2
    """
    solution = checked_fit(fit, "smooth_curve")._solution
    smooth, *others = fit._naming.smooths(solution, name)
    if others:
        raise ValueError(f"Name one of the smooths {listing(own.name for own in [smooth, *others])}.")
    check_choice("band", band, BANDS)
    if n is not None and band != "bootstrap":
        raise ValueError("n is the number of refits, so it needs band='bootstrap'.")
    x = None if at is None else numbers(pd.Series(np.ravel(at), name="at"), "at")
    if x is not None and not np.isfinite(x).all():
        raise ValueError("at must be a list of finite numbers.")
    x, heights = smooth.at(x)
    estimate = heights(solution)
    if band == "bootstrap":
        check_count("n", n := _N_REFITS if n is None else n, least=2)
        run = Run(random_seed, n_jobs, progressbar)
        copies = solution.as_copies()  # a row that counts three times has three errors
        task = partial(_refitted, copies[0] if copies else solution, heights)
        outcomes = map_refits(task, run.seeds(n), run, "Bootstrap")
        for flag in outcomes.flags:
            warn(flag)
        se = np.std(outcomes.results, axis=0, ddof=1)
        lower, upper = np.quantile(outcomes.results, tails(level), axis=0)
    else:
        se = np.sqrt(smooth.variances(solution, x, is_sandwich=band == "sandwich"))
        lower, upper = estimate + special.ndtri(tails(level))[:, None] * se
    index = pd.Index(x, name=smooth.covariate)
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index)


def _refitted(solution: Solution, heights: Quantities, seed: int) -> Floats:
    return heights(refit_simulated(solution, seed))
