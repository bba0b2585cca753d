"""Published zero-inflated, hurdle and ordinal models beside glmmTMB and clmm, each from a data frame to a fit."""

import json
import os
import sys
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from graphs import LOGLIK_GAP, launch, show, speed_verdict
from threadpoolctl import threadpool_limits

import bayesmix as bmx

OWN_NBINOM1 = bmx.Family(
    pm.ZeroInflatedNegativeBinomial,
    link="log",
    parameters={"phi": "positive", "psi": "unit"},
    arguments=lambda mu, phi, psi: {"mu": mu, "alpha": mu / phi, "psi": psi},
)
# The published case, our family, and a change to R's call.
CASES = [
    ("owls_zip", "zero_inflated_poisson", ("", "")),
    ("salamanders_zip", "zero_inflated_poisson", ("", "")),
    ("owls_zinb1", "zero_inflated_nbinom1", ("", "")),
    ("owls_zinb1", OWN_NBINOM1, ("", "")),
    ("salamanders_hurdle", "hurdle_poisson", ("", "")),
    ("salamanders_hurdle", "hurdle_negativebinomial", ("truncated_poisson", "truncated_nbinom2")),
    ("wine_clmm", "cumulative", ("", "")),
    ("soup_clmm", "cumulative", ("", "")),
]
SOUP = "SURENESS ~ PROD + (1 | RESP) + (1 | RESP:PROD)"


def measure(formula: str | list[str], data: pd.DataFrame, family: str | bmx.Family) -> tuple[float, float]:
    def run() -> float:
        return bmx.Model(formula, data, family).fit().loglik

    with threadpool_limits(1):
        loglik = run()
        return float(np.median(timeit.repeat(run, number=1, repeat=9))), loglik


def main() -> None:
    folder = Path(os.environ.get("BAYESMIX_REFERENCE_DATA", "")).parent / "corpus"
    if not (folder / "cases.json").exists():
        print("Skipped: the published models lie in corpus, beside BAYESMIX_REFERENCE_DATA.")
        return
    published = json.loads((folder / "cases.json").read_text())
    published["soup_clmm"] = {
        "formula": SOUP,
        "r_call": f"clmm({SOUP}, data = d)",
        "factors": ["SURENESS", "RESP", "PROD"],
    }
    show("data", "family", "seconds", "the peer's", "speed-up", "target")
    show(*["---"] * 6)
    for name, family, change in CASES:
        case = published[name]
        path = folder / "data" / f"{name}.csv"
        seconds, loglik = measure(case["formula"], pd.read_csv(path), family)
        cells = name.split("_")[0], family if isinstance(family, str) else "nbinom1 as a Family", f"{seconds:.2g}"
        theirs = launch(
            "Rscript", Path(__file__).with_suffix(".R"), path, case["r_call"].replace(*change), *case["factors"]
        )
        if theirs is None:
            show(*cells, "skipped: not installed")
            continue
        if not abs(loglik - theirs.loglik) <= LOGLIK_GAP:
            sys.exit(f"The answers disagree for {name}: {loglik} and {theirs.loglik}")
        show(*cells, f"{theirs.fit:.2g}", f"{theirs.fit / seconds:.2g}", speed_verdict(theirs.fit / seconds, 1))


if __name__ == "__main__":
    main()
