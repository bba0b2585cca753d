"""Overholser's Table 2.2: the criteria under AR(1) errors, against the true conditional Akaike information (cAI)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study, with_errors
from scipy import stats

import bayesmix as bmx

M = 10
N = 25
LAGS = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
AR1 = bmx.AR(1, time="visit", group="g")
MODELS = {
    "(2,1,2)": ("y ~ x + (1 | g)", AR1),
    "(3,0,2)": ("y ~ x + t", AR1),
    "(3,1,1)": ("y ~ x + t + (1 | g)", None),
    "(3,1,2)": ("y ~ x + t + (1 | g)", AR1),
    "(3,2,1)": ("y ~ x + t + (t | g)", None),
    "(3,2,2)": ("y ~ x + t + (t | g)", AR1),
}


def truth(data: pd.DataFrame, rho: float, rng: np.random.Generator) -> Any:
    errors = stats.Covariance.from_cholesky(np.kron(np.eye(M), np.linalg.cholesky(0.05 * rho**LAGS)))
    return stats.multivariate_normal(1 + data.x + data.t + rng.normal(0, 0.5, M)[data.g], errors)


if __name__ == "__main__":
    rng = np.random.default_rng(SEED)
    data = pd.DataFrame({"g": np.repeat(np.arange(M), N), "visit": np.tile(np.arange(1, N + 1), M)})
    data = data.assign(x=rng.uniform(1.5, 3.5, M)[data.g], t=np.log(data.visit))
    data["y"] = truth(data, 0.4, rng).rvs(random_state=rng).ravel()
    models = {name: bmx.Model(formula, data, errors=errors) for name, (formula, errors) in MODELS.items()}
    truths = {rho: partial(truth, data, rho) for rho in (0.1, 0.4, 0.7, 0.9)}
    criteria = ["caic_conventional", "caic_small_sample", "caic_analytic"]
    found = study(models, criteria, truths, arguments(__doc__, samples=100))
    show("True cAI, by the correlation", with_errors(found.errors, found.errors_se).loc["caic_analytic"])
    show("Bias", with_errors(found.bias, found.bias_se))
    show("Percent chosen", (100 * found.chosen).round())
