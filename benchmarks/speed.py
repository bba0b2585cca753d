"""Time bayesmix beside its peers: from a data frame to the answer, warm, on one thread, each in its own process."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases import CASES, Case, load
from graphs import peak_megabytes

import bayesmix as bmx

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
ROUNDS = 3
MODULES = {"statsmodels": "statsmodels", "mixedlm": "mixedlm", "mixedlm-rs": "mixedlm_rs", "GPBoost": "gpboost"}
IN_R = ("lme4", "glmmTMB", "bam")


def task(program: str, case: Case, data: pd.DataFrame) -> Callable[[], tuple[float, float]]:
    """A function that returns the log-likelihood and, if there is one, the df."""
    if program == "bayesmix":

        def run() -> tuple[float, float]:
            if case.task == "gamma":
                bmx.Model(case.formula, data, bmx.GammaDivergence(grid=np.arange(21) / 100)).fit()
                return np.nan, np.nan
            if case.task == "unstructured":
                fit = bmx.Model(case.formula, data, errors=bmx.Unstructured(time="visit", group="subject")).fit("reml")
                assert fit.coefficients["df"].notna().all()
                return fit.loglik, np.nan
            fit = bmx.Model(case.formula, data, case.family).fit()
            return fit.loglik, bmx.caic(fit, case.task, random_seed=0, progressbar=False).df

        return run
    module = importlib.import_module("statsmodels.formula.api" if program == "statsmodels" else MODULES[program])
    if program == "GPBoost":

        def boost() -> tuple[float, float]:
            likelihood = {"bernoulli": "bernoulli_logit"}.get(case.family, case.family)
            model = module.GPModel(
                group_data=data[["u", "v"]].to_numpy(), likelihood=likelihood, num_parallel_threads=1
            )
            model.fit(data["y"].to_numpy(), data[["x"]].assign(one=1.0).to_numpy())
            return -model.get_current_neg_log_likelihood(), np.nan

        return boost
    if program == "mixedlm":
        return lambda: (float(module.lmer(case.formula, data, REML=False).logLik()), np.nan)
    fixed, _, random = case.formula.rpartition(" + (")
    slope, group = random.rstrip(")").split(" | ")
    return lambda: (module.mixedlm(fixed, data, groups=data[group], re_formula=f"~{slope}").fit(reml=False).llf, np.nan)


def measure_here(program: str, case: Case, path: str) -> None:
    warnings.simplefilter("ignore")
    data = pd.read_csv(path)
    run = task(program, case, data)
    seconds = []
    run()
    while len(seconds) < 9 and sum(seconds) < 2:
        start = time.perf_counter()
        answer = run()
        seconds.append(time.perf_counter() - start)
    megabytes = peak_megabytes()
    print(np.median(seconds), megabytes, *answer)


def measure(program: str, name: str, path: Path) -> list[float] | str:
    """Seconds, megabytes, log-likelihood and df; or why there are none."""
    case = CASES[name]
    command = [sys.executable, __file__, program, name, str(path)]
    if program in IN_R:
        script = str(Path(__file__).with_name("peer.R"))
        command = ["Rscript", script, program, str(path), case.formula, case.family, case.peers[program]]
    if not (shutil.which("Rscript") if program in IN_R else importlib.util.find_spec(MODULES.get(program, program))):
        return "skipped: not installed"
    done = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    if done.returncode:
        return f"skipped: {done.stderr.strip().splitlines()[-1]}"
    return [float(word.replace("NA", "nan")) for word in done.stdout.split()[-4:]]


def measure_in_turns(programs: list[str], name: str, path: Path) -> dict[str, Any]:
    """A row for each of several rounds, in which the programs take turns, so that a slow spell hits them all."""
    rounds = [[measure(program, name, path) for program in programs] for _ in range(ROUNDS)]
    return {
        program: next((result for result in results if isinstance(result, str)), None) or np.array(results)
        for program, results in zip(programs, zip(*rounds, strict=True), strict=True)
    }


def main() -> None:
    print("| case | program | seconds | peak MB | speed-up | in the worst round | target | loglik gap | df gap |")
    print("| --- " * 9 + "|")
    disagreements = []
    for name, case in CASES.items():
        if (data := load(case.data)) is None:
            print(f"| {name} | skipped: set BAYESMIX_REFERENCE_DATA |")
            continue
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "data.csv"), index=False)
            rounds = measure_in_turns(["bayesmix", *case.peers], name, path)
        if isinstance(rounds["bayesmix"], str):
            sys.exit(f"bayesmix failed on {name}: {rounds['bayesmix']}")
        ours = np.median(rounds["bayesmix"], axis=0)
        print(f"| {name} | bayesmix | {ours[0]:.3g} | {ours[1]:.0f} | | | | | |", flush=True)
        for position, (program, job) in enumerate(case.peers.items()):
            if isinstance(rounds[program], str):
                print(f"| | {program} | {rounds[program]} |", flush=True)
                continue
            theirs = np.median(rounds[program], axis=0)
            ratio = theirs[0] / ours[0]
            worst = np.min(rounds[program][:, 0] / rounds["bayesmix"][:, 0])
            gaps = ours[2:] - theirs[2:]
            target = f"{case.target:g}: {'met' if ratio >= case.target else 'missed'}" * (position == 0)
            cells = [f"{program}, {job}", f"{theirs[0]:.3g}", f"{theirs[1]:.0f}"]
            cells += [f"{ratio:.3g}", f"{worst:.3g}", target]
            cells += ["" if np.isnan(gap) else f"{gap:.1g}" for gap in gaps]
            print(f"| | {' | '.join(cells)} |", flush=True)
            # cAIC4's analytic df has a known small error. Its bootstrap is random, and so is GPBoost's determinant.
            allowed = (3 if program == "GPBoost" else 0.01), (0.6 if job == "bootstrap" else 0.2)
            if (np.abs(gaps) > allowed).any():
                disagreements.append(f"{name}, {program}")
    if disagreements:
        sys.exit(f"The answers disagree: {'; '.join(disagreements)}")


if __name__ == "__main__":
    measure_here(sys.argv[1], CASES[sys.argv[2]], sys.argv[3]) if sys.argv[1:] else main()
