"""The gamma-divergence, with gamma chosen from the data, beside maximum likelihood on the clean rows."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, show, simulate

import bayesmix as bmx

FORMULAS = {
    "gaussian": "y ~ x + (1 | g) + (1 | h)",
    "poisson, crossed": "y ~ x + (1 | g) + (1 | h)",
    "poisson": "y ~ x + (1 | g)",
}
TRUTH = np.array([1.0, 0.5])


def sample(rng: np.random.Generator, model: str, percent: int) -> Iterator[dict[str, Any]]:
    g = np.repeat(np.arange(20), 12)
    h = np.tile(np.arange(12), 20)
    x = rng.normal(size=240)
    predictor = (
        TRUTH[0] + TRUTH[1] * x + rng.normal(0, 0.5, 20)[g] + rng.normal(0, 0.4, 12)[h] * ("h" in FORMULAS[model])
    )
    is_bad = rng.permutation(240) < 2.4 * percent
    base = "gaussian" if model == "gaussian" else "poisson"
    y = rng.normal(predictor + 5 * is_bad, 0.5) if base == "gaussian" else rng.poisson(np.exp(predictor) + 40 * is_bad)
    data = pd.DataFrame({"y": y, "x": x, "g": g, "h": h})
    for name, rows, family in [
        ("clean", data[~is_bad], base),
        ("ML", data, base),
        ("gamma", data, bmx.GammaDivergence(base=base)),
    ]:
        fit = bmx.Model(FORMULAS[model], rows, family).fit()
        squares = (fit.fixed.to_numpy() - TRUTH) ** 2
        errors = fit.predict(data, scale="link") - predictor
        yield {"estimator": name, "intercept": squares[0], "slope": squares[1], "predictor": np.mean(errors**2)}


if __name__ == "__main__":
    settings = [{"model": m, "percent": p} for m, p in itertools.product(FORMULAS, (0, 8))]
    results = simulate(sample, settings, arguments(__doc__, samples=100)).drop(columns="sample")
    means = results.groupby(["estimator", "model", "percent"], sort=False).mean()
    for name in ("gamma", "ML"):
        show(
            f"{name}: mean squared error over that of ML on the clean rows",
            (means.loc[name] / means.loc["clean"]).round(2),
        )
