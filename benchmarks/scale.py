"""Growth with the number of rows, start-up time, a second worker, and sampling beside Bambi."""

import importlib.util
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from cases import SLEEP, clustered
from threadpoolctl import threadpool_limits

import bayesmix as bmx

MODELS: dict[str, tuple[int, str, dict[str, Any]]] = {
    "Gaussian": (20_000, "y ~ x + (x | g)", {}),
    "Poisson": (10_000, "count ~ x + (1 | g)", {"family": "poisson"}),
    "AR(1)": (10_000, "y ~ x + (1 | g)", {"errors": bmx.AR(time="t")}),
    "gamma-divergence": (10_000, "y ~ x + (x | g)", {"family": bmx.GammaDivergence(0.2)}),
    "S": (10_000, "y ~ x + (x | g)", {"family": bmx.SEstimator()}),
    "nested": (20_000, "nested ~ x + (1 | g/half)", {}),
}
FIRST_CAIC = f"""
import time, pymc
start = time.perf_counter()
import bayesmix as bmx
bmx.caic(bmx.Model({SLEEP!r}, bmx.load_data("sleepstudy")).fit())
print(time.perf_counter() - start)
"""


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def cost(n_rows: int, formula: str, options: dict[str, Any], repeats: int) -> tuple[float, float]:
    """The seconds and the peak bytes of a fit and its cAIC."""
    data = clustered(n_rows)

    def run() -> None:
        bmx.caic(bmx.Model(formula, data, **options).fit())

    seconds = min(timed(run)[0] for _ in range(repeats))
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def growth() -> None:
    print("| model | rows | seconds | times the time of a tenth | times its memory |\n" + "| --- " * 5 + "|")
    for name, (n_rows, formula, options) in MODELS.items():
        small, large = cost(n_rows, formula, options, 3), cost(10 * n_rows, formula, options, 1)
        print(f"| {name} | {10 * n_rows:,} | {large[0]:.2f} | {large[0] / small[0]:.1f} | {large[1] / small[1]:.1f} |")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        for state in ("cold", "warm"):
            done = subprocess.run([sys.executable, "-c", FIRST_CAIC], env=environment, capture_output=True, check=True)
            print(f"First cAIC beyond importing PyMC, {state} cache: {float(done.stdout):.1f} s")


def workers() -> None:
    fit = bmx.Model("TICKS ~ C(YEAR) + (1 | BROOD)", bmx.load_data("grouseticks"), "negativebinomial").fit()
    bmx.bootstrap(fit, 32, n_jobs=2, progressbar=False)  # start the workers
    one, two = (
        timed(lambda n=n: bmx.bootstrap(fit, 1000, n_jobs=n, random_seed=0, progressbar=False))[0] for n in (1, 2)
    )
    print(f"Bootstrap of 1,000 refits: {one:.1f} s, and {one / two:.2f} times faster with two workers")


def sample_integrated(data: pd.DataFrame, **options: Any) -> Any:
    """The best case for integrating the effects out: all subjects share one covariance, and no effects are drawn."""
    days = np.column_stack([np.ones(10), np.arange(10)])
    with pm.Model():
        sds, mean = pm.HalfNormal("sds", [261, 49]), days @ pm.Normal("beta", [299, 0], [261, 49])
        covariance = days * sds**2 @ days.T + pm.HalfNormal("sigma", 140) ** 2 * np.eye(10)
        pm.MvNormal("y", mean, covariance, observed=data["Reaction"].to_numpy().reshape(18, 10))
        return pm.sample(cores=1, **options)


def sampling() -> None:
    data, options = bmx.load_data("sleepstudy"), {"chains": 2, "random_seed": 0, "progressbar": False}
    runs = {"bayesmix": lambda: bmx.Model(SLEEP.replace("|", "||"), data).sample(n_jobs=1, **options)}
    runs["Effects integrated out"] = lambda: sample_integrated(data, **options)
    if importlib.util.find_spec("bambi"):
        runs["Bambi"] = lambda: importlib.import_module("bambi").Model(SLEEP, data).fit(cores=1, **options)
    else:
        print("Bambi is skipped: it is not installed")
    for name, run in runs.items():
        run()  # compile
        seconds, posterior = timed(run)
        least = min(float(size.min()) for size in az.ess(posterior).data_vars.values())
        print(f"{name}: {least / seconds:.0f} effective draws a second, for the worst variable ({seconds:.1f} s)")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with threadpool_limits(1):
        for part in (growth, start_up, workers, sampling):
            part()
            print(flush=True)
