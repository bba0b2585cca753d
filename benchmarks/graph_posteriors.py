"""The integrated sampler on graphs: beside nutpie, with AR errors, and on many small clusters. All on one core."""

import importlib.util
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from graphs import ONE_THREAD, show, speed_verdict, verdict
from scale import timed
from scipy.special import expit
from threadpoolctl import threadpool_limits

import bayesmix as bmx

SLEEP = bmx.load_data("sleepstudy")
SUBJECT = pd.factorize(SLEEP.Subject)[0]
SEEDS = (1, 2, 3)
# The most that each may be.
TIMES_TWIN = 5
GROWTH = 15


def varying(name: str, mean: float, spread: float, n_levels: int) -> Any:
    z = pm.Normal(f"z_{name}", shape=n_levels)
    return pm.Normal(name, mean, spread) + pm.HalfNormal(f"sd_{name}", spread) * z


def linear() -> pm.Model:
    with pm.Model() as graph:
        mean = varying("level", 250, 50, 18)[SUBJECT] + varying("slope", 0, 20, 18)[SUBJECT] * SLEEP.Days.to_numpy()
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=SLEEP.Reaction)
    return graph


def nonlinear() -> pm.Model:
    """Logistic growth, in which each of 30 plants has its own height and its own midpoint."""
    rng = np.random.default_rng(1)
    age = np.linspace(0, 10, 8)
    heights = rng.normal(rng.normal(20, 3, (30, 1)) * expit((age - rng.normal(5, 0.8, (30, 1))) / 1.3), 1)
    with pm.Model() as graph:
        phase = (age - varying("midpoint", 5, 2, 30)[:, None]) / pm.LogNormal("pace", 0, 0.5)
        mean = varying("height", 20, 5, 30)[:, None] * pm.math.sigmoid(phase)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=heights)
    return graph


def location_scale() -> pm.Model:
    with pm.Model() as graph:
        mean = varying("level", 250, 50, 18)[SUBJECT] + pm.Normal("slope", 0, 20) * SLEEP.Days.to_numpy()
        pm.Normal("y", mean, pm.math.exp(varying("log_sigma", 3, 1, 18))[SUBJECT], observed=SLEEP.Reaction)
    return graph


# Each graph's builder, and how many times as fast as nutpie we should be.
GRAPHS = {"linear": (linear, 5), "nonlinear": (nonlinear, 1.5), "location-scale": (location_scale, 1.5)}


def integrated(graph: pm.Model, seed: int) -> Any:
    draws = bmx.from_pymc(graph).sample(method="integrated", random_seed=seed, n_jobs=1, progressbar=False)
    assert draws["posterior"].attrs["bayesmix_method"] == "integrated"
    return draws


def nutpie(graph: pm.Model, seed: int) -> Any:
    draws = pm.sample(model=graph, nuts_sampler="nutpie", chains=4, cores=1, random_seed=seed, progressbar=False)
    return pm.compute_log_likelihood(draws, model=graph, progressbar=False)


def measure_here(name: str, sampler: str) -> None:
    """Print the first run's seconds, the median of later runs', and the worst variable's effective size."""
    run = {"integrated": integrated, "nutpie": nutpie}[sampler]
    seconds, posteriors = zip(*(timed(partial(run, GRAPHS[name][0](), seed)) for seed in (0, *SEEDS)), strict=True)
    sizes = [min(float(size.min()) for size in az.ess(draws).data_vars.values()) for draws in posteriors]
    print(seconds[0], np.median(seconds[1:]), np.median(sizes))


def measure(name: str, sampler: str) -> list[float]:
    """In a new process, whose caches of compiled code are empty."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command = [sys.executable, __file__, name, sampler]
        printed = subprocess.check_output(command, env=os.environ | ONE_THREAD | caches, text=True)
    return [float(word) for word in printed.splitlines()[-1].split()]


def report_beside_nutpie() -> None:
    if not importlib.util.find_spec("nutpie"):
        print("Skipped: nutpie is not installed.")
        return
    show("graph", "run", "our seconds", "nutpie's", "speed-up", "target", "our effective draws", "nutpie's")
    show(*["---"] * 8)
    for name, (_, target) in GRAPHS.items():
        (cold, warm, size), (their_cold, their_warm, their_size) = (measure(name, s) for s in ("integrated", "nutpie"))
        ratio = their_warm / warm
        met = speed_verdict(ratio, target)
        show(name, "warm", f"{warm:.2f}", f"{their_warm:.2f}", f"{ratio:.1f}", met, f"{size:.0f}", f"{their_size:.0f}")
        show("", "cold", f"{cold:.1f}", f"{their_cold:.1f}", f"{their_cold / cold:.1f}", "", "", "")


def report_ar_errors() -> None:
    def seconds(formula: str, errors: bmx.AR | None) -> float:
        def run(seed: int) -> None:
            bmx.loo(bmx.Model(formula, SLEEP, errors=errors), random_seed=seed, n_jobs=1, progressbar=False)

        run(0)
        return np.median([timed(partial(run, seed))[0] for seed in SEEDS])

    for formula in ("Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)"):
        twin = seconds(formula, None)
        ratio = seconds(formula, bmx.AR(1, time="Days")) / twin
        print(f"\nLOO of {formula}: {twin:.2f} s, and with AR(1) errors {ratio:.1f} times that", end=" ")
        print(f"(target {verdict(ratio, TIMES_TWIN)}).")


def report_binary_pairs() -> None:
    def seconds(n_pairs: int) -> float:
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"pair": np.repeat(np.arange(n_pairs), 2), "x": rng.normal(size=2 * n_pairs)})
        data["y"] = rng.binomial(1, expit(0.5 * data.x + rng.normal(0, 1.5, n_pairs)[data.pair]))
        model = bmx.Model("y ~ x + (1 | pair)", data, "binomial")
        taken, draws = timed(partial(model.sample, 1000, method="integrated", log_likelihood=False, random_seed=1))
        assert draws["posterior"].attrs["bayesmix_method"] == "integrated"
        return taken

    seconds(100)
    last = seconds(200)
    print(f"\n4,000 draws for 200 binary pairs: {last:.1f} s.")
    for n_pairs in (2_000, 20_000):
        growth = seconds(n_pairs) / last
        last *= growth
        print(f"For {n_pairs:,}: {last:.1f} s, which is {growth:.1f} times as long (target {verdict(growth, GROWTH)}).")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with threadpool_limits(1):
        if sys.argv[1:]:
            measure_here(*sys.argv[1:])
        else:
            report_beside_nutpie()
            report_ar_errors()
            report_binary_pairs()
