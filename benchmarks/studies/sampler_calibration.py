"""Simulation-based calibration of the integrated sampler (Talts et al., 2018).

Data are drawn from the prior. If the sampler is exact, the true value's rank among its draws is uniform.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from common import arguments, show, simulate
from scipy import special, stats

import bayesmix as bmx

DESIGNS = {
    "three groups": ("gaussian", 3, 6, 2.0),
    "a variance near zero": ("gaussian", 12, 5, 0.3),
    "binary pairs": ("bernoulli", 40, 2, 2.0),
    "sparse counts": ("poisson", 10, 3, 1.0),
}
GRAPH = "a graph: decay, with effects in the rate and the scale"


def from_graph(rng: np.random.Generator) -> tuple[bmx.Model, dict[str, float]]:
    truth = {name: rng.normal(-1, 0.3) for name in ("rate", "scale")}
    truth |= {"rate_sd": abs(rng.normal(0, 0.5)), "scale_sd": abs(rng.normal(0, 0.3))}
    z = rng.normal(size=(2, 12, 1))

    def moments(own: dict[str, Any], z: Any) -> tuple[Any, Any]:
        rates = np.exp(own["rate"] + own["rate_sd"] * z[0])
        return 4 * np.exp(-rates * np.arange(1, 7)), np.exp(own["scale"] + own["scale_sd"] * z[1])

    with pm.Model() as graph:
        variables = {name: pm.Normal(name, -1, 0.3) for name in ("rate", "scale")}
        variables |= {"rate_sd": pm.HalfNormal("rate_sd", 0.5), "scale_sd": pm.HalfNormal("scale_sd", 0.3)}
        pm.Normal("y", *moments(variables, pm.Normal("z", shape=z.shape)), observed=rng.normal(*moments(truth, z)))
    return bmx.from_pymc(graph, ["z"]), truth | {"z": z[0, 0, 0]}


def from_formula(rng: np.random.Generator, design: str) -> tuple[bmx.Model | None, dict[str, float]]:
    family, n_groups, size, scale = DESIGNS[design]
    priors = {"Intercept": pm.Normal.dist(0, 1), "x": pm.Normal.dist(0, 0.5), "g_sd": pm.HalfNormal.dist(scale)}
    truth = {"Intercept": rng.normal(), "x": rng.normal(0, 0.5), "g_sd": abs(rng.normal(0, scale))}
    g = np.repeat(np.arange(n_groups), size)
    x = rng.normal(size=n_groups * size)
    effects = rng.normal(0, truth["g_sd"], n_groups)
    eta = truth["Intercept"] + truth["x"] * x + effects[g]
    if family == "gaussian":
        priors["sigma"] = pm.LogNormal.dist(0, 0.5)
        truth["sigma"] = rng.lognormal(0, 0.5)
        y = rng.normal(eta, truth["sigma"])
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    if np.ptp(y) == 0:  # refused, and leaving out by the data alone keeps the ranks uniform
        return None, {}
    model = bmx.Model("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family, priors=priors)
    return model, truth | {"g_effects": effects[0]}


def sample(rng: np.random.Generator, design: str) -> Iterator[dict[str, Any]]:
    model, truth = from_graph(rng) if design == GRAPH else from_formula(rng, design)
    if model is None:
        return
    drawn = model.sample(500, method="integrated", log_likelihood=False, random_seed=rng, n_jobs=1, progressbar=False)
    posterior = drawn["posterior"]
    for name, value in truth.items():
        share = np.mean(posterior[name].to_numpy().reshape(2000, -1)[:, 0] < value)
        yield {"share": share, "name": name, "by NUTS": posterior.attrs["bayesmix_method"] == "nuts"}


def summary(rows: pd.DataFrame) -> pd.Series:
    p_values = rows.groupby("name")["share"].apply(lambda shares: stats.kstest(shares, "uniform").pvalue)
    tails = np.minimum(rows["share"], 1 - rows["share"])
    return pd.Series(
        {
            "handed to NUTS": f"{rows['by NUTS'].mean():.1%}",
            "outside the 90% interval": f"{np.mean(tails < 0.05):.1%}",
            "outside the 98% interval": f"{np.mean(tails < 0.01):.1%}",
            "least p-value of uniformity": f"{p_values.min():.2f} of {len(p_values)}",
        }
    )


if __name__ == "__main__":
    results = simulate(sample, [{"design": name} for name in [*DESIGNS, GRAPH]], arguments(__doc__, samples=150))
    show("Ranks of the true values", results.groupby("design", sort=False).apply(summary, include_groups=False))
