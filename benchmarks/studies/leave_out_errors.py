"""Is the stated Monte Carlo error of LOO, LOGO, LFO and cv their real spread over seeds?

The designs of the first three are the tests', whose exact values are known.
"""

import functools
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, simulate

import bayesmix as bmx

SCORES = ("loo", "logo", "lfo")
DRAWS = 250  # in each of four chains
MOST_RATIO = 1.5
FOLDED = {
    "normal": ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian", "Subject"),
    "t": ("orthodont", "distance ~ age * Sex + (1 | Subject)", bmx.StudentT(4), "Subject"),
    "counts": ("epil", "y ~ log(base) + (1 | subject)", "poisson", "subject"),
    "binomial": ("cbpp", "p(incidence, size) ~ period + (1 | herd)", "binomial", "herd"),
}


@functools.cache
def builders() -> dict[str, Any]:
    found = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "leave_out_designs.py"))
    return {build.__name__: functools.cache(build) for build in found["DESIGNS"]}


def sample(rng: np.random.Generator, design: str) -> Iterator[dict[str, Any]]:
    own = builders()[design]()
    seed = int(rng.integers(2**31))
    posterior = own.model.sample(DRAWS, method="integrated", random_seed=seed, progressbar=False)
    for score in SCORES:
        found = own.found(score, posterior, random_seed=seed, sample={"draws": DRAWS})
        yield {"score": score, "value": found.value, "mc_se": found.mc_se}


def folded(rng: np.random.Generator, design: str) -> Iterator[dict[str, Any]]:
    data, formula, family, group = FOLDED[design]
    fit = bmx.Model(formula, bmx.load_data(data), family).fit()
    for score, own in {"cv of rows": None, "cv of groups": group}.items():
        found = bmx.cv(fit, 5, group=own, random_seed=rng, n_jobs=1, progressbar=False)
        yield {"score": score, "value": found.value, "mc_se": found.mc_se}


def spreads(results: pd.DataFrame) -> pd.DataFrame:
    cells = results.groupby(["design", "score"], sort=False)
    table = cells["value"].agg(mean="mean", spread="std")
    table["stated"] = cells["mc_se"].agg(lambda errors: np.sqrt(np.mean(errors**2)))
    return table.assign(ratio=table["spread"] / table["stated"])


if __name__ == "__main__":
    options = arguments(__doc__, 40)
    table = spreads(simulate(sample, [{"design": name} for name in builders()], options))
    table["bias"] = table["mean"] - [builders()[design]().exact(score).sum() for design, score in table.index]
    table = pd.concat([table, spreads(simulate(folded, [{"design": name} for name in FOLDED], options))])
    print(table.round(2).to_string())
    misses = table.index[np.abs(np.log(table["ratio"])) > np.log(MOST_RATIO)]
    print(f"\n{len(misses)} of {len(table)} are beyond a factor of {MOST_RATIO}: {misses.tolist()}")
