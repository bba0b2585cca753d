"""Growth with the number of rows, the iterative solver's errors, start-up time, and a second worker."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cases import CROSSED, SLEEP, clustered
from graphs import peak_megabytes, verdict
from large import ratings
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
import time
start = time.perf_counter()
import pymc
imported = time.perf_counter()
import bayesmix as bmx
bmx.caic(bmx.Model({SLEEP!r}, bmx.load_data("sleepstudy")).fit())
print(imported - start, time.perf_counter() - imported)
"""
MOST_START_UP = 1.2  # times the import of PyMC


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def cost(n_rows: int, formula: str, options: dict[str, Any]) -> tuple[float, float]:
    """The seconds and the peak bytes of a fit and its cAIC."""
    data = clustered(n_rows)

    def run() -> None:
        bmx.caic(bmx.Model(formula, data, **options).fit())

    seconds = float(np.median([timed(run)[0] for _ in range(5)]))
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def growth() -> None:
    print("| model | rows | seconds | times the time of a tenth | times its memory |\n" + "| --- " * 5 + "|")
    for name, (n_rows, formula, options) in MODELS.items():
        small = cost(n_rows, formula, options)
        large = cost(10 * n_rows, formula, options)
        print(f"| {name} | {10 * n_rows:,} | {large[0]:.2f} | {large[0] / small[0]:.1f} | {large[1] / small[1]:.1f} |")


def crossed() -> None:
    def run(data: pd.DataFrame) -> tuple[float, bmx.Criterion]:
        return timed(lambda: bmx.caic(bmx.Model(CROSSED, data).fit()))

    small = np.median([run(ratings(200_000, 10_000, 10_000))[0] for _ in range(3)])
    seconds, result = run(ratings(2_000_000, 100_000, 100_000))
    megabytes = peak_megabytes()
    print(
        f"2,000,000 ratings of 100,000 by 100,000: {seconds:.1f} s, {seconds / small:.1f} times that of a tenth, "
        f"in {megabytes:.0f} MB. The cAIC's Monte Carlo s.e. is {result.mc_se:.2f}"
    )


def probes() -> None:
    """Twenty seeds against the exact solver, at 5,000 by 3,000."""
    print("| family | quantity | root mean square gap | mean stated error | largest gap, in stated errors |")
    print("| --- " * 5 + "|")
    for family in ("gaussian", "bernoulli"):
        model = bmx.Model(CROSSED, ratings(100_000, 5000, 3000, is_binary=family == "bernoulli"), family)
        fits = [model.fit(solver="exact"), *(model.fit(random_seed=seed) for seed in range(20))]
        results = [bmx.caic(fit) for fit in fits]
        for name, values, errors in [
            ("log-likelihood", [fit.loglik for fit in fits], [fit.mc_se for fit in fits[1:]]),
            ("df", [result.df for result in results], [result.mc_se / 2 for result in results[1:]]),
            ("cAIC", [result.value for result in results], [result.mc_se for result in results[1:]]),
        ]:
            gaps = np.abs(np.subtract(values[1:], values[0]))
            spread = np.sqrt(np.mean(gaps**2))
            largest = max(gaps / errors)
            print(f"| {family} | {name} | {spread:.2g} | {np.mean(errors):.2g} | {largest:.1f} |")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        command = [sys.executable, "-c", FIRST_CAIC]
        cold, *warm = (np.array(subprocess.check_output(command, env=environment).split(), float) for _ in range(10))
    pymc, rest = np.median(warm, axis=0)
    print(f"First cAIC beyond importing PyMC: {cold[1]:.1f} s with a cold cache, and {rest:.2f} s with a warm one,")
    print(f"which is {rest / pymc:.2f} times that import (target {verdict(rest / pymc, MOST_START_UP)}).")


def workers() -> None:
    fit = bmx.Model("TICKS ~ C(YEAR) + (1 | BROOD)", bmx.load_data("grouseticks"), "negativebinomial").fit()
    bmx.bootstrap(fit, 32, n_jobs=2, progressbar=False)  # start the workers
    run = partial(bmx.bootstrap, fit, 1000, random_seed=0, progressbar=False)
    one, two = np.median([[timed(partial(run, n_jobs=n))[0] for n in (1, 2)] for _ in range(3)], axis=0)
    print(f"Bootstrap of 1,000 refits: {one:.1f} s, and {one / two:.2f} times faster with two workers")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in (growth, crossed, probes, start_up, workers):
            part()
            print(flush=True)
