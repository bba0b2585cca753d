"""Tharmaratnam's Tables 2.1 and 2.3 for n = 100: the average squared error of penalised splines under contamination."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import SEED, arguments, show, simulate

import bayesmix as bmx

X = np.random.default_rng(SEED).uniform(-1, 1, 100)
FORMULA = "y ~ s(x, knots=25, basis='truncated', spacing='quantile')"
CURVES = {
    "m1": np.sin(np.pi * X),
    "m2": np.sin(2 * np.pi * (1 - X) ** 2),
    "m3": X + X**2 + X**3 + X**4,
    "m4": -20 + np.exp(3 * X),
}
# Each has a family, and what chooses its smoothing.
ESTIMATORS = {
    "LS": ("gaussian", "gcv"),
    "M": (bmx.MEstimator(), None),
    "S, robust GCV": (bmx.SEstimator(), "gcv"),
    "S": (bmx.SEstimator(), None),
    "MM": (bmx.MMEstimator(), None),
}
PERCENTS = (0, 10, 20, 30, 40)
# Table 2.3 for S with robust GCV, at those percents of outliers.
PUBLISHED = {
    "m2": (0.38, 0.37, 0.33, 0.31, 0.38),
    "m3": (0.07, 0.07, 0.06, 0.05, 0.06),
    "m4": (0.14, 0.12, 0.11, 0.11, 0.11),
}


def sample(rng: np.random.Generator, curve: str, percent: int) -> Iterator[dict[str, Any]]:
    truth = CURVES[curve]
    y = truth + rng.normal(0, 0.7, len(X))
    y[rng.choice(len(X), percent, replace=False)] = rng.normal(20, 2, percent)
    for name, (family, smoothing) in ESTIMATORS.items():
        fit = bmx.Model(FORMULA, {"x": X, "y": y}, family).fit(smoothing=smoothing)
        yield {"estimator": name, "error": np.mean((fit.fitted - truth) ** 2), "flagged": 100 * bool(fit.flags)}


if __name__ == "__main__":
    settings = [{"curve": curve, "percent": percent} for curve in CURVES for percent in PERCENTS]
    results = simulate(sample, settings, arguments(__doc__, samples=20))
    errors = results.pivot_table("error", ["curve", "estimator"], "percent", "median", sort=False)
    for curve, published in PUBLISHED.items():
        errors.loc[(curve, "her S"), :] = published
    show("Median average squared error, by percent of outliers", errors.loc[list(CURVES)].map("{:.3g}".format))
    show("Percent of fits flagged", results.pivot_table("flagged", "estimator", "percent", sort=False).round())
