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
from functools import partial
from typing import Any

import arviz as az
import numpy as np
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
        small, large = cost(n_rows, formula, options), cost(10 * n_rows, formula, options)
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
    run = partial(bmx.bootstrap, fit, 1000, random_seed=0, progressbar=False)
    one, two = np.median([[timed(partial(run, n_jobs=n))[0] for n in (1, 2)] for _ in range(3)], axis=0)
    print(f"Bootstrap of 1,000 refits: {one:.1f} s, and {one / two:.2f} times faster with two workers")


def sampling() -> None:
    """Bambi has no correlation between the effects, so neither has the model that it is set beside."""
    data, options = bmx.load_data("sleepstudy"), {"chains": 2, "progressbar": False}

    def ours(**more: Any) -> Any:
        return bmx.Model(SLEEP.replace("|", "||"), data).sample(n_jobs=1, **options, **more)

    def bambi(**more: Any) -> Any:
        return importlib.import_module("bambi").Model(SLEEP, data).fit(cores=1, **options, **more)

    runs: dict[str, tuple[Callable[..., Any], list[str]]] = {
        "bayesmix": (ours, []),
        "bayesmix, whole graph": (partial(ours, nuts_sampler="pymc"), []),
        "bayesmix, whole graph, nutpie": (partial(ours, nuts_sampler="nutpie"), ["nutpie"]),
        "Bambi": (bambi, ["bambi"]),
        "Bambi, nutpie": (partial(bambi, inference_method="nutpie"), ["bambi", "nutpie"]),
    }
    print("| sampler | seconds | effective draws of the worst variable | a second |\n" + "| --- " * 4 + "|")
    for name, (run, needs) in runs.items():
        if missing := [module for module in needs if not importlib.util.find_spec(module)]:
            print(f"| {name} | skipped: {missing[0]} is not installed |")
            continue
        run(random_seed=0)  # compile
        seconds, posteriors = zip(*(timed(partial(run, random_seed=seed)) for seed in (1, 2, 3)), strict=True)
        sizes = [min(float(size.min()) for size in az.ess(drawn).data_vars.values()) for drawn in posteriors]
        print(f"| {name} | {np.mean(seconds):.1f} | {np.mean(sizes):.0f} | {sum(sizes) / sum(seconds):.0f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with threadpool_limits(1):
        for part in (growth, start_up, workers, sampling):
            part()
            print(flush=True)
