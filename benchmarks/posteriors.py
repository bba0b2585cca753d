"""The demonstration's comparison, sampling beside Bambi, and the LOO of a large model, all on one core."""

import importlib.util
import logging
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from cases import SLEEP
from graphs import peak_megabytes
from scale import timed
from threadpoolctl import threadpool_limits

import bayesmix as bmx
from bayesmix.__main__ import FORMULAS

CONTRACEPTION = "use ~ age + I(age**2) + urban + livch + (1 | district)"
INSTEVAL = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"


def reference_data(name: str) -> pd.DataFrame | None:
    folder = os.environ.get("BAYESMIX_REFERENCE_DATA")
    if not folder:
        print(f"Skipped: BAYESMIX_REFERENCE_DATA does not name a folder with {name}.csv.")
    return pd.read_csv(Path(folder, f"{name}.csv")) if folder else None


def comparison() -> None:
    """With NUTS, the criteria are taken from the draws alone, as plain PSIS needs."""
    data = bmx.load_data("sleepstudy")

    def run(by_nuts: bool, seed: int) -> None:
        models = {name: bmx.Model(f, data) for name, f in FORMULAS.items()}
        quiet = {"n_jobs": 1, "progressbar": False}
        if by_nuts:
            bmx.compare(models, ["maic", "caic"])
            bmx.compare({name: m.sample(random_seed=seed, **quiet) for name, m in models.items()}, ["waic", "loo"])
        else:
            bmx.compare(models, ["maic", "caic", "waic", "loo"], random_seed=seed, **quiet)

    run(False, 0)
    ours, nuts = (np.median([timed(partial(run, by_nuts, seed))[0] for seed in (1, 2, 3)]) for by_nuts in (False, True))
    print(f"The demonstration's comparison: {ours:.2f} s, and {nuts / ours:.1f} times that with NUTS (target 10)")


def sampling(title: str, formula: str, data: pd.DataFrame, family: str, target: int) -> None:
    """Bambi has no correlation between the effects, so neither has the model that it is set beside."""

    def ours(method: str, **more: Any) -> Any:
        model = bmx.Model(formula.replace("|", "||"), data, family)
        return model.sample(method=method, n_jobs=1, progressbar=False, log_likelihood=False, **more)

    def bambi(**more: Any) -> Any:
        model = importlib.import_module("bambi").Model(formula, data, family=family)
        return model.fit(cores=1, chains=4, inference_method="nutpie", progressbar=False, **more)

    runs: dict[str, Callable[..., Any]] = {"integrated": partial(ours, "integrated"), "NUTS": partial(ours, "nuts")}
    if all(map(importlib.util.find_spec, ("bambi", "nutpie"))):
        runs["Bambi, nutpie"] = bambi
    print(f"| {title} | seconds | effective draws of the worst variable | a second |\n" + "| --- " * 4 + "|")
    rates = {}
    for name, run in runs.items():
        run(random_seed=0, draws=100)  # compile
        seconds, posteriors = zip(*(timed(partial(run, random_seed=seed)) for seed in (1, 2)), strict=True)
        sizes = [min(float(size.min()) for size in az.ess(drawn).data_vars.values()) for drawn in posteriors]
        rates[name] = sum(sizes) / sum(seconds)
        print(f"| {name} | {np.mean(seconds):.2f} | {np.mean(sizes):.0f} | {rates[name]:.0f} |", flush=True)
    ratio = rates["integrated"] / rates.get("Bambi, nutpie", np.nan)
    print(f"\nThe integrated sampler is {ratio:.1f} times as fast as Bambi (target {target}).\n")


def large_loo() -> None:
    if (data := reference_data("insteval")) is None:
        return
    bmx.loo(bmx.Model(INSTEVAL, data.sample(300, random_state=0)), random_seed=0)  # load the compiled loops
    fit = np.median([timed(lambda: bmx.Model(INSTEVAL, data).fit())[0] for _ in range(3)])
    seconds, found = timed(lambda: bmx.loo(bmx.Model(INSTEVAL, data), random_seed=1))
    megabytes = peak_megabytes()
    print(
        f"InstEval's LOO is {found.value:.1f} ({found.mc_se:.1f}), with {len(found.flags)} flags, in {seconds:.0f} s:"
    )
    print(f"{seconds / fit:.0f} times its fit (target 60), and {megabytes:.0f} MB (target 2048)")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with threadpool_limits(1):
        if sys.argv[1:] == ["large"]:
            large_loo()
            sys.exit()
        comparison()
        sampling("sleepstudy", SLEEP, bmx.load_data("sleepstudy"), "gaussian", 10)
        # In years, the square of age leaves Bambi's chains stuck.
        women = bmx.load_data("contraception").assign(use=lambda d: 1 * (d.use == "Y"), age=lambda d: d.age / 10)
        sampling("contraception", CONTRACEPTION, women, "bernoulli", 3)
    subprocess.run([sys.executable, __file__, "large"], check=True)  # a process of its own, for its peak memory
