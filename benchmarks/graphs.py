"""Time from_pymc on graphs that no formula states: from the built model, warm, on one thread, a process for each."""

import gc
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
NOT_INSTALLED = 3  # the exit status of glmmtmb.R without glmmTMB
# The most that each may be.
MEGABYTES = 2048
GROWTH = 15
LOGLIK_GAP = 0.01
LEAST_SPEED_UP = 1 / 3


class Timing(NamedTuple):
    """Median seconds from the graph to the fit, and on to the cAIC; the process's peak memory; and the answers."""

    fit: float
    megabytes: float
    loglik: float
    total: float = np.nan
    df: float = np.nan


def random_walk(steps: int) -> pm.Model:
    rng = np.random.default_rng(1)
    # A slight pull to zero keeps the counts alike at every length, so that only the size differs.
    level = np.zeros(steps)
    for step in range(1, steps):
        level[step] = 0.995 * level[step - 1] + rng.normal(0, 0.05)
    with pm.Model() as graph:
        first = pm.Normal.dist(0, 10)
        walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("sd", 0.5), init_dist=first, shape=steps)
        pm.Poisson("y", pm.math.exp(walk), observed=rng.poisson(np.exp(2 + level)))
    return graph


def icar(areas: int) -> pm.Model:
    rng = np.random.default_rng(2)
    width = 50
    row, column = np.divmod(np.arange(areas), width)
    adjacent = np.zeros((areas, areas), np.int8)
    for has_neighbour, shift in (column > 0, 1), (row > 0, width):
        here = np.flatnonzero(has_neighbour)
        adjacent[here, here - shift] = adjacent[here - shift, here] = 1
    x = rng.normal(size=areas)
    field = 0.5 * np.sin(row / 6) + 0.4 * np.cos(column / 4) + rng.normal(0, 0.1, areas)
    with pm.Model() as graph:
        spatial = pm.HalfNormal("sd") * pm.ICAR("spatial", W=adjacent)
        eta = pm.Normal("intercept", 0, 5) + pm.Normal("slope") * x + spatial
        pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(2 + 0.3 * x + field)))
    return graph


def counts(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(3)
    groups = GROUPS[rows]
    g = np.arange(rows) % groups
    x = rng.normal(size=(rows, 3))
    y = rng.poisson(np.exp(1 + x @ [0.4, -0.3, 0.2] + rng.normal(0, 0.5, groups)[g])) * rng.binomial(1, 0.7, rows)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=g, y=y)


def zero_inflated(rows: int) -> pm.Model:
    data = counts(rows)
    with pm.Model() as graph:
        effect = pm.HalfNormal("sd") * pm.Normal("z", shape=GROUPS[rows])
        fixed = pm.math.dot(data[["x1", "x2", "x3"]].to_numpy(), pm.Normal("slopes", shape=3))
        mean = pm.math.exp(pm.Normal("intercept", 0, 5) + fixed + effect[data.g.to_numpy()])
        pm.ZeroInflatedPoisson("y", psi=pm.Beta("psi", 1, 1), mu=mean, observed=data.y.to_numpy())
    return graph


GROUPS = {600: 25, 10_000: 200}
# Each model's builder, and the size that warms the process up.
MODELS: dict[str, tuple[Callable[[int], pm.Model], int]] = {
    "walk": (random_walk, 200),
    "icar": (icar, 200),
    "zero-inflated": (zero_inflated, 600),
}


def measure_here(name: str, size: int) -> None:
    import bayesmix as bmx

    def run(graph: pm.Model) -> tuple[float, float, float, float]:
        start = time.perf_counter()
        fit = bmx.from_pymc(graph).fit()
        fitted = time.perf_counter()
        df = bmx.caic(fit).df
        return fitted - start, time.perf_counter() - start, fit.loglik, df

    build, small = MODELS[name]
    run(build(small))
    runs: list[tuple[float, float, float, float]] = []
    while len(runs) < 9 and sum(total for _, total, _, _ in runs) < 5:
        gc.collect()  # or earlier graphs, which hold cycles, would count in the peak
        runs.append(run(build(size)))
    fit, total, loglik, df = np.median(runs, axis=0)
    megabytes = peak_megabytes()
    print(*Timing(fit, megabytes, loglik, total, df))


def peak_megabytes() -> float:
    """Of this process. macOS counts bytes, and Linux kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def launch(*command: object) -> Timing | None:
    """What a process prints on its last line, or None if its program is not installed."""
    words = [str(word) for word in command]
    if not shutil.which(words[0]):
        return None
    done = subprocess.run(words, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    if done.returncode == NOT_INSTALLED:
        return None
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed with status {done.returncode}:\n{done.stderr}")
    return Timing(*(float(word.replace("NA", "nan")) for word in done.stdout.splitlines()[-1].split()))


def measure(name: str, size: int) -> Timing:
    return launch(sys.executable, __file__, name, size) or sys.exit(f"bayesmix failed on {name}")


def measure_peer(rows: int) -> Timing | None:
    with tempfile.TemporaryDirectory() as folder:
        counts(rows).to_csv(path := Path(folder, "data.csv"), index=False)
        return launch("Rscript", Path(__file__).with_name("glmmtmb.R"), path, "y ~ x1 + x2 + x3 + (1 | g)")


def verdict(value: float, limit: float) -> str:
    return f"{limit:g}: {'met' if value <= limit else 'missed'}"


def speed_verdict(speed_up: float, least: float) -> str:
    return f"{least:.3g}: {'met' if speed_up >= least else 'missed'}"


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def report_large() -> None:
    show("case", "fit, seconds", "with cAIC", "peak MB", "target", "df")
    show(*["---"] * 6)
    seconds = []
    for name, size, label in (
        ("walk", 2_000, "Poisson random walk, 2,000 steps"),
        ("walk", 20_000, "Poisson random walk, 20,000 steps"),
        ("icar", 5_000, "Poisson ICAR, 5,000 areas"),
    ):
        ours = measure(name, size)
        seconds.append(ours.total)
        memory = f"{ours.megabytes:.0f}", verdict(ours.megabytes, MEGABYTES)
        show(label, f"{ours.fit:.3g}", f"{ours.total:.3g}", *memory, f"{ours.df:.1f}")
    growth = seconds[1] / seconds[0]
    print(f"\nTen times the steps take {growth:.3g} times as long (target {verdict(growth, GROWTH)}).\n")


def report_beside_peer() -> None:
    show("case", "program", "fit, seconds", "with cAIC", "peak MB", "speed-up", "target", "log-likelihood gap")
    show(*["---"] * 8)
    disagreements = []
    for rows, groups in GROUPS.items():
        label = f"zero-inflated Poisson, {rows:,} rows, {groups} groups"
        ours = measure("zero-inflated", rows)
        theirs = measure_peer(rows)
        cells = label, "bayesmix", f"{ours.fit:.3g}", f"{ours.total:.3g}", f"{ours.megabytes:.0f}"
        if theirs is None:
            show(*cells)
            show("", "glmmTMB", "skipped: not installed")
            continue
        ratio = theirs.fit / ours.fit
        gap = ours.loglik - theirs.loglik
        show(*cells, f"{ratio:.3g}", speed_verdict(ratio, LEAST_SPEED_UP), f"{gap:.1g}")
        show("", "glmmTMB", f"{theirs.fit:.3g}", "", f"{theirs.megabytes:.0f}", "", "", "")
        if not abs(gap) <= LOGLIK_GAP:  # NaN disagrees too
            disagreements.append(label)
    if disagreements:
        sys.exit(f"The answers disagree: {'; '.join(disagreements)}")


def main() -> None:
    report_large()
    report_beside_peer()


if __name__ == "__main__":
    measure_here(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
