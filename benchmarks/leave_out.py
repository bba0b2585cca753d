"""Leave-future-out beside a NUTS refit for each visit, and the memory that WAIC and LOO take. All on one core."""

import logging
import subprocess
import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from graphs import peak_megabytes
from scale import timed
from scipy.special import expit
from threadpoolctl import threadpool_limits

import bayesmix as bmx

SERIES = 200
VISITS = 8
TIMES_FASTER = 20  # the least that lfo may be
QUIET = {"random_seed": 1, "n_jobs": 1, "progressbar": False}


def forecasts(family: str, formula: str) -> None:
    """The refits only sample. Scoring their draws would come on top."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(SERIES), VISITS), "t": np.tile(range(VISITS), SERIES)})
    eta = rng.normal(0, 1, SERIES)[data.g] + rng.normal(0.1, 0.2, SERIES)[data.g] * data.t
    data["y"] = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))

    def ours(**options: object) -> bmx.Criterion:
        return bmx.lfo(bmx.Model(formula, data, family), "t", "g", **QUIET | options)

    def refit(visit: int, **options: object) -> tuple[float, float]:
        """Its seconds in all, and those of the sampler alone, without compiling."""
        # Some series are kept whole, so that a single visit still leaves a model to fit.
        model = bmx.Model(formula, data[(data.t < visit) | (data.g < SERIES // 5)], family)
        seconds, draws = timed(lambda: model.sample(log_likelihood=False, **QUIET | options))
        return seconds, draws["posterior"].attrs.get("sampling_time", seconds)

    ours(sample={"draws": 20}, refit=False)  # load the compiled loops
    seconds, found = timed(ours)
    print(f"{family}, {formula}: LFO is {found.value:.1f} ({found.mc_se:.2f}), with {len(found.flags)} flags.")
    print(f"It takes {seconds:.1f} s. The refits take this many times as long (target {TIMES_FASTER}):")
    peers = {"the default NUTS": {}} | ({"nutpie": {"nuts_sampler": "nutpie"}} if find_spec("nutpie") else {})
    for name, options in peers.items():
        refit(VISITS, draws=20, **options)
        whole, sampling = np.sum([refit(visit, **options) for visit in range(1, VISITS)], axis=0) / seconds
        print(f"  {whole:.1f} with {name}, or {sampling:.1f} without its compiling", flush=True)


def memory(n_rows: int, draws: int) -> None:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(n_rows) % 1000, "x": rng.normal(size=n_rows)})
    model = bmx.Model("y ~ x + (1 | g)", data.assign(y=rng.normal(data.x + rng.normal(size=1000)[data.g])))
    options = {"sample": {"draws": draws // 4}}
    seconds = timed(lambda: bmx.compare([model], ["waic", "loo"], options=options, **QUIET))[0]
    megabytes = peak_megabytes()
    size = 8 * n_rows * draws / 2**20
    print(f"WAIC and LOO of {n_rows:,} rows and {draws} draws take {megabytes:.0f} MB and {seconds:.0f} s.")
    print(f"Their terms alone would take {size:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with threadpool_limits(1):
        if sys.argv[1:]:
            memory(*map(int, sys.argv[1:]))
            sys.exit()
        for draws in "600", "1200":  # a process for each, while this one is still small, for its peak memory
            subprocess.run([sys.executable, __file__, "200000", draws], check=True)
        forecasts("gaussian", "y ~ t + (t | g)")
        forecasts("bernoulli", "y ~ t + (1 | g)")
