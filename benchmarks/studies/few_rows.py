"""The bias of a difference in cAIC, with few rows for each effect, and how often the default is flagged.

The difference is between the true model and the one without its last random term. The true conditional Akaike
information comes from fresh responses in the same groups.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, mean_and_error, show, simulate
from scipy import special, stats

import bayesmix as bmx

SHAPE = 3.0
FAMILIES = {
    "gaussian": lambda eta, fit=None: stats.norm(eta, fit.sigma if fit else 1),
    "bernoulli": lambda eta, fit=None: stats.bernoulli(special.expit(eta)),
    "poisson": lambda eta, fit=None: stats.poisson(np.exp(eta)),
    "negativebinomial": lambda eta, fit=None: stats.nbinom(shape(fit), 1 / (1 + np.exp(eta) / shape(fit))),
    "gamma": lambda eta, fit=None: stats.gamma(shape(fit), scale=np.exp(eta) / shape(fit)),
}
DESIGNS = [(family, *size, 1.0) for family in FAMILIES for size in ((50, 2), (20, 5), (100, 5))]
DESIGNS += [("bernoulli", 50, 2, 2.0), ("gaussian", 30, 3, 1.0)]
CALIBRATED_EVERY = 4
REFITS = 8  # few refits each, since only their average over the samples matters


def shape(fit: bmx.Fit | None) -> float:
    return fit.family_parameters.iloc[0] if fit else SHAPE


def sample(rng: np.random.Generator, family: str, groups: int, size: int, sd: float) -> Iterator[dict[str, Any]]:
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=groups * size)
    has_slope = size == 3
    eta = (
        (family != "bernoulli") + 0.5 * x + rng.normal(0, sd, groups)[g] + has_slope * rng.normal(0, 0.5, groups)[g] * x
    )
    y, *fresh = FAMILIES[family](eta).rvs((101, len(g)), random_state=rng)
    named = bmx.Gamma("log") if family == "gamma" else family
    formulas = ("y ~ x + (x | g)", "y ~ x + (1 | g)") if has_slope else ("y ~ x + (1 | g)", "y ~ x")
    fits = [bmx.Model(formula, {"y": y, "x": x, "g": g}, named).fit() for formula in formulas]

    def optimism(fitted: Any) -> float:
        """The deviance of fresh responses, less that of y."""
        deviances = -2 * getattr(fitted, "logpmf" if hasattr(fitted.dist, "pmf") else "logpdf")([y, *fresh]).sum(axis=1)
        return deviances[1:].mean() - deviances[0]

    def of_fit(fit: bmx.Fit) -> float:
        return optimism(FAMILIES[family](fit.predict(scale="link").to_numpy(), fit))

    # Predictions that never saw y have no optimism on average, so taking theirs off removes only noise.
    unseen = bmx.Model(formulas[1], {"y": FAMILIES[family](eta).rvs(random_state=rng), "x": x, "g": g}, named).fit()
    true = of_fit(fits[0]) - optimism(FAMILIES[family](eta)) - of_fit(fits[1]) + of_fit(unseen)
    found = [bmx.caic(fit) for fit in fits]
    row = {"bias": 2 * (found[0].df - found[1].df) - true, "flagged": any(one.flags for one in found)}
    if size < 5 and rng.integers(CALIBRATED_EVERY) == 0:
        try:
            both = [bmx.caic(fit, "calibrated", n=REFITS, random_seed=rng).value for fit in fits]
            row["change"] = both[0] - both[1] - (found[0].value - found[1].value)
        except bmx.FitError:
            row["change"] = np.nan
    yield row


def summary(rows: pd.DataFrame) -> pd.Series:
    bias = rows["bias"].mean()
    flagged = rows["flagged"].mean()
    change = rows["change"].dropna()
    is_met = flagged <= 0.2 if abs(bias) < 3 else flagged >= 0.8
    calibrated = f"{bias + change.mean():.1f} ({np.hypot(rows['bias'].sem(), change.sem()):.1f})" if len(change) else ""
    cells = mean_and_error(rows["bias"]), f"{flagged:.0%}", "met" if is_met else "missed", calibrated
    return pd.Series(cells, ["default's bias", "flagged", "target", "calibrated's bias"])


if __name__ == "__main__":
    names = ["family", "groups", "size", "sd"]
    results = simulate(sample, [dict(zip(names, one, strict=True)) for one in DESIGNS], arguments(__doc__, samples=200))
    show("Differences in cAIC", results.groupby(names, sort=False).apply(summary, include_groups=False))
