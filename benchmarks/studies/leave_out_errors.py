"""Is the stated Monte Carlo error of LOO, LOGO and LFO their real spread over seeds? The designs are the tests'."""

import functools
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, simulate

SCORES = ("loo", "logo", "lfo")
DRAWS = 250  # in each of four chains
MOST_RATIO = 1.5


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


if __name__ == "__main__":
    results = simulate(sample, [{"design": name} for name in builders()], arguments(__doc__, 30))
    cells = results.groupby(["design", "score"], sort=False)
    exact = [builders()[design]().exact(score).sum() for design, score in cells.size().index]
    table = pd.DataFrame({"bias": cells["value"].mean() - exact, "spread": cells["value"].std()})
    table["stated"] = cells["mc_se"].agg(lambda errors: np.sqrt(np.mean(errors**2)))
    table["ratio"] = table["spread"] / table["stated"]
    print(table.round(2).to_string())
    misses = table.index[np.abs(np.log(table["ratio"])) > np.log(MOST_RATIO)]
    print(f"\n{len(misses)} of {len(table)} are beyond a factor of {MOST_RATIO}: {misses.tolist()}")
