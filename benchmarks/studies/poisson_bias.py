"""Overholser's Table 1.1: each criterion's bias against the true conditional Akaike information (cAI)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, mean_and_error, show, simulate
from scipy import stats

import bayesmix as bmx

MODELS = {
    "(2,1)": "y ~ 0 + x1 + x2 + (0 + x1 | g)",
    "(3,1)": "y ~ 0 + x1 + x2 + x3 + (0 + x1 | g)",
    "(3,2)": "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 || g)",
    "(3,3)": "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 + x3 || g)",
}
REFITS = {"n": 50}
METHODS = {"conventional": {}, "yu_yau": {}, "stein": {}, "covariance": REFITS, "cluster_bootstrap": REFITS}


def sample(rng: np.random.Generator, m: int, n: int) -> Iterator[dict[str, Any]]:
    groups = np.repeat(np.arange(m), n)
    x = rng.binomial(1, 0.5, (m * n, 3))
    mean = np.exp(x.sum(axis=1) + np.sum(x[:, :2] * rng.normal(0, 0.5, (m, 2))[groups], axis=1))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=groups, y=rng.poisson(mean))
    counts = np.arange(int(3 * mean.max()) + 50)[:, None]

    def expected_deviance(fitted: np.ndarray) -> float:
        return -2 * np.sum(stats.poisson.pmf(counts, mean) * stats.poisson.logpmf(counts, fitted))

    # The luck of this response, whose expectation is zero. Removing it sharpens the estimate of the bias.
    luck = -2 * stats.poisson.logpmf(data["y"], mean).sum() - expected_deviance(mean)
    for name, formula in MODELS.items():
        fit = bmx.Model(formula, data, "poisson").fit()
        truth = expected_deviance(fit.fitted.to_numpy())
        for method, options in METHODS.items():
            try:
                value = bmx.caic(fit, method, random_seed=rng, progressbar=False, **options).value
            except bmx.FitError:
                value = np.nan
            yield {"model": name, "method": method, "cAI": truth, "value": value, "bias": value - truth - luck}


if __name__ == "__main__":
    results = simulate(sample, [{"m": 10, "n": 5}, {"m": 10, "n": 10}], arguments(__doc__, samples=100))
    truths = results.query("method == 'conventional'").groupby(["n", "model"])["cAI"].agg(mean_and_error)
    show("True cAI", truths.unstack())
    show("Bias", results.groupby(["n", "method", "model"], sort=False)["bias"].agg(mean_and_error).unstack())
    values = results.pivot(index=["n", "method", "sample"], columns="model", values="value").dropna()
    chosen = values.round(6).idxmin(axis=1).groupby(["n", "method"]).value_counts()
    show("Times chosen", chosen.unstack(fill_value=0))
    print(f"Criteria refused for failed refits: {results['value'].isna().sum()} of {len(results)}")
