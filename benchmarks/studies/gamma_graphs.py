"""The gamma-divergence on a nonlinear mean and on negative binomial counts, against ML on the clean rows alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from common import arguments, show, simulate

import bayesmix as bmx

GROUPS = 24
DOSES = np.array([0.0, 5, 10, 25, 50, 100, 200, 400])
GAMMA = 0.3


def curves(rng: np.random.Generator) -> pd.DataFrame:
    """Emax curves, whose baselines and half-effect doses differ by patient."""
    g = np.repeat(np.arange(GROUPS), len(DOSES))
    x = np.tile(DOSES, GROUPS)
    mean = rng.normal(10, 2, GROUPS)[g] + 20 * x / (x + rng.lognormal(np.log(30), 0.5, GROUPS)[g])
    return pd.DataFrame({"g": g, "x": x, "mean": mean, "y": rng.normal(mean), "gross": rng.normal(mean + 25, 5)})


def counts(rng: np.random.Generator) -> pd.DataFrame:
    g = np.repeat(np.arange(GROUPS), len(DOSES))
    x = np.tile(DOSES, GROUPS)
    mean = np.exp(rng.normal(1, 0.5, GROUPS)[g] + 1.5 * x / (x + 30))
    y = rng.negative_binomial(5, 5 / (5 + mean))
    return pd.DataFrame({"g": g, "x": x, "mean": mean, "y": y, "gross": rng.poisson(15 * mean + 100)})


def curve_model(data: pd.DataFrame) -> bmx.Model:
    with pm.Model() as graph:
        g = pm.Data("g", data.g)
        x = pm.Data("x", data.x)
        baseline = pm.Normal("baseline", pm.Normal("level", 10, 10), pm.HalfNormal("level_sd", 5), shape=GROUPS)
        log_half = pm.Normal("log_half", pm.Normal("half", 3, 1), pm.HalfNormal("half_sd"), shape=GROUPS)
        mean = baseline[g] + pm.Normal("top", 15, 10) * x / (x + pm.math.exp(log_half)[g])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=data.y, shape=x.shape)
    return bmx.from_pymc(graph)


def count_model(data: pd.DataFrame) -> bmx.Model:
    with pm.Model() as graph:
        g = pm.Data("g", data.g)
        x = pm.Data("x", data.x)
        baseline = pm.Normal("baseline", pm.Normal("level", 1, 2), pm.HalfNormal("level_sd"), shape=GROUPS)
        mean = pm.math.exp(baseline[g] + pm.Normal("top", 1, 2) * x / (x + pm.math.exp(pm.Normal("half", 3, 1))))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 2, 0.5), observed=data.y, shape=x.shape)
    return bmx.from_pymc(graph)


def count_formula(data: pd.DataFrame) -> bmx.Model:
    return bmx.Model("y ~ I(x / (x + 30)) + (1 | g)", data, "negativebinomial")


DESIGNS = {
    "normal, nonlinear": (curves, curve_model, "gaussian"),
    "negative binomial, nonlinear": (counts, count_model, "negativebinomial"),
    "negative binomial, formula": (counts, count_formula, "negativebinomial"),
}


def sample(rng: np.random.Generator, design: str) -> Iterator[dict[str, Any]]:
    generate, model_of, base = DESIGNS[design]
    data = generate(rng)
    is_gross = rng.permutation(len(data)) < 0.08 * len(data)
    spoilt = model_of(data.assign(y=data.y.mask(is_gross, data.gross)))
    models = {
        "ML on the clean rows": model_of(data[~is_gross]),
        "ML": spoilt,
        "gamma": spoilt.replace(family=bmx.GammaDivergence(GAMMA, base=base)),
    }
    for name, model in models.items():
        fit = model.fit(progressbar=False)
        error = np.mean((fit.predict(data[["g", "x"]]) - data["mean"]) ** 2)
        yield {"estimator": name, "error": error, "flagged": 100 * bool(fit.flags)}


if __name__ == "__main__":
    results = simulate(sample, [{"design": design} for design in DESIGNS], arguments(__doc__, samples=20))
    errors = results.pivot_table("error", "design", "estimator", sort=False)
    errors["ratio"] = errors["gamma"] / errors["ML on the clean rows"]
    show("Mean squared error of the rows' means, with 8% gross outliers", errors.map("{:.3g}".format))
    show("Percent flagged", results.pivot_table("flagged", "design", "estimator", sort=False))
