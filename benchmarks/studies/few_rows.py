"""The bias of a difference in cAIC, with few rows for each effect, and how often the default is flagged.

The difference is between the true model and the one without its last random term.
"""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, arguments, mean_and_error, show, study
from scipy import special, stats

import bayesmix as bmx

SHAPE = 3.0
FAMILIES = {
    "gaussian": stats.norm,
    "bernoulli": lambda eta: stats.bernoulli(special.expit(eta)),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "negativebinomial": lambda eta: stats.nbinom(SHAPE, 1 / (1 + np.exp(eta) / SHAPE)),
    "gamma": lambda eta: stats.gamma(SHAPE, scale=np.exp(eta) / SHAPE),
}
DESIGNS = [(family, *size, 1.0) for family in FAMILIES for size in ((50, 2), (20, 5), (100, 5))]
DESIGNS += [("bernoulli", 50, 2, 2.0), ("gaussian", 30, 3, 1.0)]
MORE_FOR_POISSON = 6  # whose smaller model has no dispersion to take the effects up, so its deviance is noisy
CALIBRATED = {"caic_calibrated": {"n": 10}}  # few refits each, since only their average over the samples matters


def summary(run: Namespace, family: str, groups: int, size: int, sd: float) -> pd.Series:
    rng = np.random.default_rng(SEED)
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=groups * size)
    has_slope = size == 3

    def truth(rng: np.random.Generator) -> Any:
        slopes = 0.5 + has_slope * rng.normal(0, 0.5, groups)[g]
        return FAMILIES[family]((family != "bernoulli") + rng.normal(0, sd, groups)[g] + slopes * x)

    data = {"y": truth(rng).rvs(random_state=rng), "x": x, "g": g}
    formulas = ("y ~ x + (x | g)", "y ~ x + (1 | g)") if has_slope else ("y ~ x + (1 | g)", "y ~ x")
    named = bmx.Gamma("log") if family == "gamma" else family
    models = {name: bmx.Model(own, data, named) for name, own in zip(("true", "smaller"), formulas, strict=True)}
    run = Namespace(samples=run.samples * (MORE_FOR_POISSON if family == "poisson" else 1), jobs=run.jobs)
    options = CALIBRATED if size < 5 else {}
    samples = study(models, ["caic", *options], {"true": truth}, run, options=options).samples
    biases = samples["bias"].unstack().pipe(lambda own: own["true"] - own["smaller"]).unstack()
    flagged = samples["flagged"].unstack().any(axis=1).unstack()["caic"].mean()
    is_met = flagged <= 0.2 if abs(biases["caic"].mean()) < 3 else flagged >= 0.8
    cells = {f"bias of {name}": mean_and_error(own) for name, own in biases.items()}
    return pd.Series({"flagged": f"{flagged:.0%}", "target": "met" if is_met else "missed", **cells})


if __name__ == "__main__":
    run = arguments(__doc__, samples=400)
    table = pd.DataFrame({design: summary(run, *design) for design in DESIGNS}).T.fillna("")
    show("Differences in cAIC", table.rename_axis(["family", "groups", "size", "sd"]))
