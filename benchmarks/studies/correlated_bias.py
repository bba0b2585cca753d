"""Overholser's Table 2.2: the criteria under AR(1) errors, against the true conditional Akaike information (cAI)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, mean_and_error, show, simulate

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


def expected_deviance(truth: np.ndarray, assumed: np.ndarray, gaps: np.ndarray) -> float:
    """For errors with the true covariance, under the assumed one and a mean that is off by the gaps."""
    scatter = M * truth + gaps.T @ gaps
    return M * np.linalg.slogdet(2 * np.pi * assumed)[1] + np.trace(np.linalg.solve(assumed, scatter))


def sample(rng: np.random.Generator, rho: float) -> Iterator[dict[str, Any]]:
    data = pd.DataFrame({"g": np.repeat(np.arange(M), N), "visit": np.tile(np.arange(1, N + 1), M)})
    data = data.assign(x=rng.uniform(1.5, 3.5, M)[data.g], t=np.log(data.visit))
    mean = 1 + data.x + data.t + rng.normal(0, 0.5, M)[data.g]
    covariance = 0.05 * rho**LAGS
    errors = rng.multivariate_normal(np.zeros(N), covariance, M)
    luck = np.trace(np.linalg.solve(covariance, errors.T @ errors)) - M * N  # zero on average, and only noise
    for name, (formula, structure) in MODELS.items():
        fit = bmx.Model(formula, data.assign(y=mean + errors.ravel()), errors=structure).fit()
        assumed = fit.sigma**2 * fit.error_parameters.get("ar1", 0.0) ** LAGS
        truth = expected_deviance(covariance, assumed, (mean - fit.fitted).to_numpy().reshape(M, N))
        for method in ("conventional", "small_sample", "analytic"):
            value = bmx.caic(fit, method).value
            yield {"model": name, "method": method, "cAI": truth, "value": value, "bias": value - truth - luck}


if __name__ == "__main__":
    results = simulate(sample, [{"rho": rho} for rho in (0.1, 0.4, 0.7, 0.9)], arguments(__doc__, samples=100))
    truths = results.query("method == 'analytic'").groupby(["rho", "model"])["cAI"].agg(mean_and_error)
    show("True cAI", truths.unstack())
    show("Bias", results.groupby(["rho", "method", "model"], sort=False)["bias"].agg(mean_and_error).unstack())
    values = results.pivot(index=["rho", "method", "sample"], columns="model", values="value")
    show("Times chosen", values.round(6).idxmin(axis=1).groupby(["rho", "method"]).value_counts().unstack(fill_value=0))
