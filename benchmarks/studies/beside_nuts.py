"""The integrated sampler beside long runs of NUTS, on models that have no closed form."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from common import show

import bayesmix as bmx

sys.path.append(str(Path(__file__).parent.parent))
from graph_posteriors import SLEEP, location_scale, nonlinear

SLOPE = "Reaction ~ Days + (Days | Subject)"
DRAWS = 10_000  # in each of four chains
TAILS = (0.01, 0.99)


def walk() -> pm.Model:
    rng = np.random.default_rng(1)
    with pm.Model() as graph:
        level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("sd"), init_dist=pm.Normal.dist(2, 2), shape=100)
        pm.Poisson("y", pm.math.exp(level), observed=rng.poisson(np.exp(2 + np.cumsum(rng.normal(0, 0.15, 100)))))
    return graph


MODELS = {
    "a nonlinear mean": lambda: bmx.from_pymc(nonlinear()),
    "effects in the scale": lambda: bmx.from_pymc(location_scale()),
    "t effects": lambda: bmx.Model(SLOPE, SLEEP, effects=bmx.StudentT(4)),
    "AR errors": lambda: bmx.Model(SLOPE, SLEEP, errors=bmx.AR(1, time="Days")),
    "a latent walk": lambda: bmx.from_pymc(walk()),
}


def columns(draws: Any, names: list[str]) -> np.ndarray:
    return np.hstack([draws["posterior"][name].to_numpy().reshape(4 * DRAWS, -1) for name in names])


def gaps(model: bmx.Model) -> pd.Series:
    """The worst over every entry of every variable."""
    ours = model.sample(DRAWS, method="integrated", log_likelihood=False, random_seed=1, progressbar=False)
    theirs = pm.sample(DRAWS, chains=4, target_accept=0.95, model=model.pymc, random_seed=1, progressbar=False)
    found, expected = (columns(draws, list(theirs["posterior"].data_vars)) for draws in (ours, theirs))
    lower, upper = np.quantile(expected, TAILS, axis=0)
    beyond = np.concatenate([np.mean(found < lower, axis=0), np.mean(found > upper, axis=0)])
    return pd.Series(
        {
            "sampler": ours["posterior"].attrs["bayesmix_method"],
            "gap in a mean, in SDs": f"{np.max(np.abs(found.mean(0) - expected.mean(0)) / expected.std(0)):.3f}",
            "gap in an SD": f"{np.max(np.abs(found.std(0) / expected.std(0) - 1)):.1%}",
            "beyond NUTS's 1% and 99% quantiles": f"{beyond.min():.1%} to {beyond.max():.1%}",
        }
    )


if __name__ == "__main__":
    show(
        "The largest gaps", pd.DataFrame({name: gaps(build()) for name, build in MODELS.items()}).T.rename_axis("model")
    )
