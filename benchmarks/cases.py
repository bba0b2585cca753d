"""The data and the models that the speed benchmarks share."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from large import DESIGNS

import bayesmix as bmx
from bayesmix.datasets import SOURCES

SLEEP = "Reaction ~ Days + (Days | Subject)"
POWERS = " + ".join(f"{name}{power}" for name in ("time", "age", "cesd") for power in (2, 3))
AIDS = f"cd4 ~ time + drugs + partners + packs + cesd + age + {POWERS} + (time | person)"
TICKS = "TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | LOCATION)"
CROSSED = "y ~ x + (1 | u) + (1 | v)"


class Case(NamedTuple):
    """``task`` is what bayesmix does, and ``peers`` what each peer does. The target is against the first peer."""

    data: str
    formula: str
    task: str
    peers: dict[str, str]
    target: float
    family: str = "gaussian"


FITS = dict.fromkeys(("statsmodels", "mixedlm", "mixedlm-rs"), "fit")
CASES = {
    "sleepstudy": Case("sleepstudy", SLEEP, "analytic", {"lme4": "caic", **FITS}, 4),
    "AIDS": Case("aids", AIDS, "analytic", {"lme4": "caic", **FITS}, 15),
    "8,000 rows": Case("8000", "y ~ x + (x | g)", "analytic", {"lme4": "caic", **FITS}, 200),
    "sleepstudy, 500 refits": Case("sleepstudy", SLEEP, "covariance", {"lme4": "bootstrap"}, 30),
    "grouseticks, Stein": Case("grouseticks", TICKS, "stein", {"lme4": "caic"}, 20, "poisson"),
    "grouseticks, Yu-Yau": Case("grouseticks", TICKS, "yu_yau", {"lme4": "fit"}, 3, "poisson"),
    "InstEval": Case(
        "insteval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", "analytic", {"lme4": "fit", "mixedlm": "fit"}, 2
    ),
    "1,000,000 rows": Case("1000000", "y ~ x + (x | g)", "analytic", {"mixedlm-rs": "fit", "lme4": "fit"}, 1),
    "AIDS, 21 gammas": Case("aids", AIDS, "gamma", {"lme4": "fit"}, 1 / 20),
    "60,000 pupils by 12,000 teachers": Case("pupils", CROSSED, "analytic", {"lme4": "fit", "GPBoost": "fit"}, 3),
    "10,000 users by 10,000 items": Case("ratings", CROSSED, "analytic", {"GPBoost": "fit"}, 1),
    "12,000 users by 9,000 items": Case("unequal ratings", CROSSED, "analytic", {"GPBoost": "fit"}, 1),
    "5,000 users by 3,000 items": Case("fewer ratings", CROSSED, "analytic", {"GPBoost": "fit"}, 1),
    "5,000 by 3,000, binary": Case("binary ratings", CROSSED, "yu_yau", {"GPBoost": "fit"}, 1, "bernoulli"),
    "72 covariance parameters": Case(
        "maximal", "y ~ a*b*c + (a*b*c | s) + (a*b*c | i)", "analytic", {"lme4": "fit"}, 10
    ),
    "300 fixed effects, Poisson": Case("wide", "y ~ f + (1 | g)", "yu_yau", {"glmmTMB": "fit"}, 2, "poisson"),
    "3,000 fixed levels": Case("many levels", "y ~ x + f + (1 | g)", "analytic", {"glmmTMB": "fit"}, 2),
    "300 subjects by 8 visits": Case("trial", "y ~ arm * visit", "unstructured", {"glmmTMB": "unstructured"}, 3),
    "1,000 subjects by 10 visits": Case(
        "larger trial", "y ~ arm * visit", "unstructured", {"glmmTMB": "unstructured"}, 3
    ),
    "40 smooths": Case("curves", "y ~ s(x, by=f)", "analytic", {"bam": "fit"}, 1),
}


def clustered(n_rows: int) -> pd.DataFrame:
    """Groups of ten rows with a random intercept and slope."""
    rng = np.random.default_rng(0)
    rows = np.arange(n_rows)
    x = rng.normal(size=n_rows)
    effects = rng.normal(size=(n_rows // 10, 2))[rows // 10]
    mean = 1 + x + effects[:, 0] + 0.5 * effects[:, 1] * x
    data = pd.DataFrame({"y": mean + rng.normal(size=n_rows), "x": x, "g": rows // 10, "t": rows % 10})
    data = data.assign(count=rng.poisson(np.exp(mean / 2)), half=rows // 5)
    return data.assign(nested=data["y"] + rng.normal(size=n_rows // 5)[rows // 5])


def load(name: str) -> pd.DataFrame | None:
    """A bundled or simulated data set, or one from the folder BAYESMIX_REFERENCE_DATA. None if that is not set."""
    if name.isdigit():
        return clustered(int(name))[["y", "x", "g"]]
    if name in DESIGNS:
        return DESIGNS[name]()
    if name in SOURCES:
        return bmx.load_data(name)
    if not os.environ.get("BAYESMIX_REFERENCE_DATA"):
        return None
    data = pd.read_csv(Path(os.environ["BAYESMIX_REFERENCE_DATA"]) / f"{name}.csv")
    # Every program spells a power differently, so they all get columns.
    return data.assign(**{term: data[term[:-1]] ** int(term[-1]) for term in POWERS.split(" + ") if name == "aids"})
