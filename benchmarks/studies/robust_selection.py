"""Tharmaratnam's section 3.5.2: selecting among six correlated covariates, of which three matter."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, show, simulate
from scipy.linalg import block_diag

import bayesmix as bmx

NAMES = [f"x{j}" for j in range(1, 7)]
SUBSETS = [set(subset) for size in range(1, 7) for subset in itertools.combinations(NAMES, size)]
COVARIANCE = block_diag(np.full((3, 3), 0.6) + 0.4 * np.eye(3), np.full((3, 3), 0.3) + 0.7 * np.eye(3))
FAMILIES = {"M": bmx.MEstimator(), "S": bmx.SEstimator(n_starts=100), "MM": bmx.MMEstimator(n_starts=100)}


def sample(rng: np.random.Generator, percent: int) -> Iterator[dict[str, Any]]:
    x = rng.multivariate_normal(np.arange(1, 7), COVARIANCE, 50)
    y = 1 + x[:, :3].sum(axis=1) + rng.normal(0, 0.7, 50)
    y[: percent // 2] = rng.normal(50, 0.1, percent // 2)
    data = pd.DataFrame(x, columns=NAMES).assign(y=y)
    values = []
    for subset in SUBSETS:
        model = bmx.Model(f"y ~ {' + '.join(sorted(subset))}", data)
        values.append({"AIC": bmx.maic(model.fit()).value})
        for name, family in FAMILIES.items():
            fit = model.replace(family=family).fit()
            values[-1][f"AIC.{name}"] = bmx.robust_aic(fit).value
            if name != "M":
                values[-1][f"AIC.U{name}"] = bmx.robust_aic(fit, "uniform").value
    for criterion, best in pd.DataFrame(values).idxmin().items():
        chosen = SUBSETS[best]
        truth = set(NAMES[:3])
        yield {"criterion": criterion, "exactly": 100 * (chosen == truth), "all kept": 100 * (chosen >= truth)}


if __name__ == "__main__":
    results = simulate(sample, [{"percent": 20}], arguments(__doc__, samples=100))
    shares = results.groupby("criterion", sort=False)[["exactly", "all kept"]].mean()
    show("Percent of samples in which the true terms are chosen, at 20% outliers", shares.round())
