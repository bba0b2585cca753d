"""Cederbaum's study 6.2: how often each criterion prefers a random intercept to none."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study
from scipy import stats

import bayesmix as bmx

GROUPS = 10
CRITERIA = ["maic", "caic_analytic", "caic_yu_yau", "caic_conventional"]


def truth(groups: np.ndarray, variance: float, rng: np.random.Generator) -> Any:
    return stats.norm(rng.normal(0, np.sqrt(variance), GROUPS)[groups], 1)


if __name__ == "__main__":
    run = arguments(__doc__, samples=250)
    shares = {}
    for size in (3, 6, 9, 12):
        groups = np.repeat(np.arange(GROUPS), size)
        truths = {variance: partial(truth, groups, variance) for variance in (0, 0.1, 0.2, 0.4, 0.8, 1.2, 1.6)}
        data = {"g": groups, "y": np.random.default_rng(SEED).normal(size=len(groups))}
        models = {"none": bmx.Model("y ~ 1", data), "intercept": bmx.Model("y ~ 1 + (1 | g)", data)}
        for method, simulated in ("ml", {"caic_covariance": {"n": 100}}), ("reml", {}):
            options = {"fit": {"method": method}, **simulated}
            found = study(models, [*CRITERIA, *simulated], truths, run, options=options, random_seed=SEED + size)
            shares[method, size] = 100 * found.chosen["intercept"]
    results = pd.concat(shares, names=["fit", "size"]).reset_index().rename(columns={"truth": "variance"})
    for columns in ("variance", "size"):
        table = results.pivot_table("intercept", ["fit", "criterion"], columns, sort=False)
        show(f"Percent of samples in which the random intercept wins, by {columns}", table.round(1))
