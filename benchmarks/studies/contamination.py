"""Sugasawa, Hui and Welsh's nine scenarios with 50 clusters: errors of the estimates, and coverage of intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, show, simulate

import bayesmix as bmx

BETA = np.array([0.5, 0.3, 0.5, 0.8])
R = np.array([[1, 0.3], [0.3, 1]])
SIGMA = 1.5
SHIFT = 10
FORMULA = "y ~ x1 + x2 + x3 + (x2 | g)"
SCENARIOS = {
    f"S{3 * i + j + 1}": (c1, c2) for i, c1 in enumerate((0, 0.05, 0.1)) for j, c2 in enumerate((0, 0.05, 0.1))
}
FAMILIES = {
    "ML": "gaussian",
    "t clusters": bmx.StudentT(4, "cluster"),
    "density power": bmx.DensityPower(0.5),
    "gamma 0.5": bmx.GammaDivergence(0.5),
    "gamma auto": bmx.GammaDivergence(),
}


def generate(rng: np.random.Generator, scenario: str) -> pd.DataFrame:
    in_errors, in_effects = SCENARIOS[scenario]
    groups = np.repeat(np.arange(50), np.repeat([10, 15, 20, 25, 30], 10))
    x = rng.multivariate_normal(np.zeros(3), 0.4 + 0.6 * np.eye(3), len(groups))
    is_outlier = rng.random(len(groups)) < 2 * in_errors / (1 + np.exp(3 - x[:, 0]))
    errors = np.where(is_outlier, rng.normal(SHIFT, 1, len(groups)), rng.normal(0, SIGMA, len(groups)))
    effects = np.where(
        rng.random((50, 1)) < in_effects, rng.normal(SHIFT, 1, (50, 2)), rng.multivariate_normal([0, 0], R, 50)
    )
    y = BETA[0] + x @ BETA[1:] + effects[groups, 0] + effects[groups, 1] * x[:, 1] + errors
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=groups, y=y)


def sample(rng: np.random.Generator, scenario: str) -> Iterator[dict[str, Any]]:
    data = generate(rng, scenario)
    for name, family in FAMILIES.items():
        try:
            fit = bmx.Model(FORMULA, data, family).fit()
        except bmx.FitError:
            yield {"estimator": name, "failed": 1}
            continue
        row = {"estimator": name, "failed": 0, "beta": np.mean((fit.fixed - BETA) ** 2)}
        row |= {"R": np.mean((fit.covariances["g"].to_numpy() - R) ** 2), "gamma": fit.family_parameters.get("gamma")}
        if name == "gamma 0.5" and scenario in ("S1", "S9"):
            interval = bmx.bootstrap(fit, 100, random_seed=rng, progressbar=False).interval().iloc[:4]
            row["coverage"] = 100 * np.mean((interval["lower"] < BETA) & (interval["upper"] > BETA))
        yield row


if __name__ == "__main__":
    results = simulate(sample, [{"scenario": name} for name in SCENARIOS], arguments(__doc__, samples=100))
    titles = {"beta": "Mean squared error of beta", "R": "Mean squared error of R", "gamma": "Mean gamma"}
    for column, title in (
        titles | {"coverage": "Coverage of 95% intervals for beta", "failed": "Share refused"}
    ).items():
        show(title, results.pivot_table(column, "estimator", "scenario", sort=False).map("{:.3g}".format))
