"""What many levels cost: a fixed factor beside a random one, and a curve for each level. Each has its own process."""

import sys
import timeit
import warnings

import numpy as np
from graphs import Timing, launch, peak_megabytes, show, verdict
from large import curves, many_levels

import bayesmix as bmx

CASES = {
    "3,000 levels, random": (many_levels, "y ~ x + (1 | f) + (1 | g)"),
    "3,000 levels, fixed": (many_levels, "y ~ x + f + (1 | g)"),
    "50 curves": (lambda: curves(50), "y ~ s(x, by=f)"),
    "200 curves": (lambda: curves(200), "y ~ s(x, by=f)"),
    "200 curves with one variance": (lambda: curves(200), "y ~ s(x) + s(x, f, bs='fs')"),
}
# The most that each may be.
TIMES_RANDOM = 10
MEGABYTES = 1024
GROWTH = 4  # for four times the curves


def measure_here(name: str) -> None:
    warnings.simplefilter("ignore")
    build, formula = CASES[name]
    data = build()

    def run() -> float:
        fit = bmx.Model(formula, data).fit()
        bmx.caic(fit)
        return fit.loglik

    loglik = run()
    seconds = np.median(timeit.repeat(run, number=1, repeat=3))
    megabytes = peak_megabytes()
    print(*Timing(seconds, megabytes, loglik))


def main() -> None:
    show("case", "seconds", "peak MB")
    show(*["---"] * 3)
    found = []
    for name in CASES:
        found.append(timing := launch(sys.executable, __file__, name))
        show(name, f"{timing.fit:.3g}", f"{timing.megabytes:.0f}")
    random, fixed, few, many, _ = found
    ratio = fixed.fit / random.fit
    growth = many.fit / few.fit
    print(f"\nThe fixed factor takes {ratio:.1f} times as long as the random (target {verdict(ratio, TIMES_RANDOM)}),")
    print(f"in {fixed.megabytes:.0f} MB (target {verdict(fixed.megabytes, MEGABYTES)}).")
    print(f"Four times the curves take {growth:.0f} times as long (target {verdict(growth, GROWTH)}).")


if __name__ == "__main__":
    measure_here(sys.argv[1]) if sys.argv[1:] else main()
