"""Tharmaratnam's Table 2.1 for n = 100: the median average squared error of penalised splines under contamination."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import SEED, arguments, show, simulate

import bayesmix as bmx

X = np.random.default_rng(SEED).uniform(-1, 1, 100)
FORMULA = "y ~ s(x, knots=25, basis='truncated', spacing='quantile')"
FAMILIES = {"M": bmx.MEstimator(), "S": bmx.SEstimator(), "MM": bmx.MMEstimator()}


def sample(rng: np.random.Generator, percent: int) -> Iterator[dict[str, Any]]:
    truth = np.sin(np.pi * X)
    y = truth + rng.normal(0, 0.7, len(X))
    y[rng.choice(len(X), percent, replace=False)] = rng.normal(20, 2, percent)
    model = bmx.Model(FORMULA, {"x": X, "y": y})
    fits = {"LS": model.fit(smoothing="gcv")} | {name: model.replace(family=f).fit() for name, f in FAMILIES.items()}
    for name, fit in fits.items():
        yield {"estimator": name, "error": np.mean((fit.fitted - truth) ** 2)}


if __name__ == "__main__":
    results = simulate(sample, [{"percent": p} for p in (0, 5, 10, 20, 30)], arguments(__doc__, samples=100))
    errors = results.pivot_table("error", "estimator", "percent", "median", sort=False)
    show("Median average squared error, by percent of outliers", errors.map("{:.3g}".format))
