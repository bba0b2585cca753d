"""Small random designs, unbalanced, near the boundary and badly scaled, fitted by bayesmix and by R's lme4."""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import SEED, arguments, show

import bayesmix as bmx

RANDOM = ["(1 | g)", "(x | g)", "(x || g)", "(x + z | g)", "(1 | g) + (1 | h)", "(1 | g/h)", "(x | g) + (1 | h)"]


def generate(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, str]]:
    sizes = rng.integers(1, rng.choice([8, 20]), rng.integers(4, 16)) + rng.choice([0, 3])
    g, sds = np.repeat(np.arange(len(sizes)), sizes), rng.choice([0, 0.05, 0.3, 1, 3], 3)
    x, z, h = rng.normal(size=len(g)), rng.normal(size=len(g)), rng.integers(3, size=len(g))
    effects = rng.normal(size=(len(sizes), 2)) * sds[:2]
    eta = 0.5 * x + effects[g, 0] + effects[g, 1] * x + sds[2] * rng.normal(size=3)[h]
    family = rng.choice(["gaussian", "gaussian", "gaussian", "poisson"])
    y = (
        rng.poisson(np.exp(1 + eta / 3))
        if family == "poisson"
        else (eta + rng.normal(size=len(g))) * 10.0 ** rng.integers(-4, 5)
    )
    x = (x + rng.choice([0, 0, 20, 2000])) * 10.0 ** rng.integers(-2, 3)
    method = "ml" if family == "poisson" else rng.choice(["ml", "reml"])
    model = {"formula": f"y ~ x + {rng.choice(RANDOM)}", "family": str(family), "method": str(method)}
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h}), model


def ours(data: pd.DataFrame, model: dict[str, str]) -> dict[str, object]:
    """Anything but the package's own refusals is a crash, and stops the study."""
    try:
        built = bmx.Model(model["formula"], data, model["family"])
    except ValueError:
        return {"ours": np.nan, "flagged": True}
    try:
        fit = built.fit(model["method"])
    except bmx.FitError:
        return {"ours": np.nan, "flagged": True}
    return {"ours": fit.loglik, "flagged": bool(fit.flags), "df": bmx.caic(fit).df}


if __name__ == "__main__":
    n_designs = arguments(__doc__, samples=1000).samples
    if not shutil.which("Rscript"):
        print("Skipped: this study needs R with lme4.")
        sys.exit()
    warnings.simplefilter("ignore", bmx.BayesmixWarning)
    frames, models = zip(*(generate(np.random.default_rng([SEED, number])) for number in range(n_designs)), strict=True)
    results = pd.DataFrame([model | ours(data, model) for data, model in zip(frames, models, strict=True)])
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(frames, keys=range(1, n_designs + 1), names=["design", "row"]).to_csv(Path(folder, "data.csv"))
        results.to_csv(Path(folder, "models.csv"))
        done = subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), folder], capture_output=True, text=True, check=True
        )
    results["theirs"] = pd.to_numeric(pd.Series(done.stdout.split()), errors="coerce")
    gap = results["ours"] - results["theirs"]
    outcomes = {
        "within 0.001": gap.abs() <= 1e-3,
        "bayesmix higher": gap > 1e-3,
        "lme4 higher, flagged": (gap < -1e-3) & results["flagged"],
        "lme4 higher, not flagged": (gap < -1e-3) & ~results["flagged"],
        "both refuse": results["ours"].isna() & results["theirs"].isna(),
        "only lme4 refuses": results["ours"].notna() & results["theirs"].isna(),
        "only bayesmix refuses": results["ours"].isna() & results["theirs"].notna(),
    }
    show("Log-likelihoods", pd.DataFrame(outcomes).groupby(results["family"]).sum().T.rename_axis("outcome"))
    if (is_worse := outcomes["lme4 higher, not flagged"] | outcomes["only bayesmix refuses"]).any():
        show("Designs where lme4 does better", results[is_worse].round(3))
