"""Cederbaum's study 6.1 for f1: how often each criterion prefers a penalised spline to a line."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study
from scipy import stats

import bayesmix as bmx

CRITERIA = ["maic", "caic_analytic", "caic_yu_yau", "caic_conventional"]


def truth(x: np.ndarray, d: float, rng: np.random.Generator) -> Any:
    return stats.norm(-2.5 + x + 5 * d * (0.3 - x) ** 2, 1)


if __name__ == "__main__":
    run = arguments(__doc__, samples=250)
    shares = {}
    for n in (30, 200):
        x = np.linspace(0, 1, n)
        truths = {d: partial(truth, x, d) for d in (0, 0.1, 0.2, 0.4, 0.8, 1.2, 1.6)}
        data = {"x": x, "y": np.random.default_rng(SEED).normal(x)}
        models = {"line": bmx.Model("y ~ x", data), "curve": bmx.Model("y ~ s(x, knots=10)", data)}
        for method in ("ml", "reml"):
            found = study(models, CRITERIA, truths, run, options={"fit": {"method": method}})
            shares[n, method] = 100 * found.chosen["curve"].unstack(sort=False)
    table = pd.concat(shares, names=["n", "fit"]).round().astype(int)
    show("Percent of samples in which the spline wins, by the curvature d", table)
