"""How often each kind of 95% interval covers the truth, with 10 and with 50 groups of 6 rows."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, show, simulate

import bayesmix as bmx

TRUTH = {"arm": 0.5, "x": 0.3, "sd(Intercept | g)": 0.6}
BOOTSTRAP_EVERY = 4
REFITS = 100


def sample(rng: np.random.Generator, family: str, groups: int) -> Iterator[dict[str, Any]]:
    g = np.arange(6 * (groups + 1)) // 6  # the last group is not seen
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=len(g))})
    eta = 1 + 0.5 * data["arm"] + 0.3 * data["x"] + rng.normal(0, 0.6, groups + 1)[g]
    means = eta if family == "gaussian" else np.exp(eta)
    y, fresh = (rng.normal(means) if family == "gaussian" else rng.poisson(means) for _ in range(2))
    is_seen = g < groups
    fit = bmx.Model("y ~ arm + x + (1 | g)", data.assign(y=y)[is_seen], family).fit()
    tables = {"profile": fit.interval(), "Wald": fit.interval(method="wald")}
    if rng.integers(BOOTSTRAP_EVERY) == 0:
        tables["bootstrap"] = bmx.bootstrap(fit, REFITS, random_seed=rng, progressbar=False).interval()
    for (kind, table), (name, truth) in itertools.product(tables.items(), TRUTH.items()):
        covers = table.loc[name, "lower"] <= truth <= table.loc[name, "upper"]
        yield {"interval": f"{kind}, {name.partition('(')[0]}", "covers": covers}
    rows = np.append(np.arange(0, 60, 6), len(g) - 1)
    for kind, truth in {"mean": means, "response": fresh}.items():
        table = fit.predict(data.iloc[rows], interval=kind)
        truth = np.asarray(truth)[rows]
        covers = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()
        yield {"interval": f"{kind}, seen group", "covers": covers[:-1].mean()}
        yield {"interval": f"{kind}, new group", "covers": covers[-1]}


if __name__ == "__main__":
    settings = [{"family": family, "groups": n} for family in ("gaussian", "poisson") for n in (10, 50)]
    results = simulate(sample, settings, arguments(__doc__, samples=400)).astype({"covers": float})
    shares = results.pivot_table("covers", "interval", ["family", "groups"], sort=False)
    show("Percentage that cover", (100 * shares).round(1))
