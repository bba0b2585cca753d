"""t errors with a random slope on 300 series of 1 to 11 rows: convergence, time, and the estimates."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import arguments, show, simulate

import bayesmix as bmx


def sample(rng: np.random.Generator, nu: int | str) -> Iterator[dict[str, Any]]:
    sizes = rng.integers(1, 12, 300)
    g = np.repeat(np.arange(300), sizes)
    t = np.concatenate([np.arange(size) for size in sizes])
    y = rng.normal(0, 1, 300)[g] + rng.normal(0.2, 0.2, 300)[g] * t + 0.22 * rng.standard_t(3, len(g))
    model = bmx.Model("y ~ t + (t | g)", {"g": g, "t": t, "y": y}, bmx.StudentT(None if nu == "estimated" else nu))
    model.replace(data=model.data[:60]).fit()  # builds the family's derivatives
    start = time.process_time()
    fit = model.fit()
    seconds = time.process_time() - start
    yield {"converged": fit.converged, "seconds": seconds, "sigma": fit.sigma, "fitted nu": fit.family_parameters["nu"]}


if __name__ == "__main__":
    results = simulate(sample, [{"nu": 4}, {"nu": "estimated"}], arguments(__doc__, samples=20))
    summaries = {"converged": "sum", "seconds": "max", "sigma": "mean", "fitted nu": "mean"}
    show("The truth is sigma = 0.22 and nu = 3", results.groupby("nu", sort=False).agg(summaries).round(2))
