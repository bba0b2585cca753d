"""Small random designs, fitted by bayesmix and by R's lme4, and on a grid if they have one variance.

They are unbalanced, near the boundary and badly scaled, and some are made to have two optima.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import SEED, arguments, show
from scipy import special

import bayesmix as bmx

RANDOM = ["(1 | g)", "(x | g)", "(x || g)", "(x + z | g)", "(1 | g) + (1 | h)", "(1 | g/h)", "(x | g) + (1 | h)"]


def generate(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, str]]:
    sizes = rng.integers(1, rng.choice([8, 20]), rng.integers(4, 16)) + rng.choice([0, 3])
    kind = rng.choice(["plain", "between and within", "large and tiny groups"], p=[0.6, 0.2, 0.2])
    if kind == "large and tiny groups":
        sizes = np.append(rng.integers(20, 60, 3), rng.integers(1, 3, len(sizes)))
    g = np.repeat(np.arange(len(sizes)), sizes)
    sds = rng.choice([0, 0.05, 0.3, 1, 3], 3)
    x = rng.normal(size=len(g))
    z = rng.normal(size=len(g))
    h = rng.integers(3, size=len(g))
    effects = rng.normal(size=(len(sizes), 2)) * sds[:2]
    if kind == "large and tiny groups":
        effects[:, 0] = rng.normal(size=len(sizes)) * np.where(sizes > 10, 0.05, 1.5)
    eta = 0.5 * x + effects[g, 0] + effects[g, 1] * x + sds[2] * rng.normal(size=3)[h]
    if kind == "between and within":
        centres = rng.normal(0, rng.choice([2, 6]), len(sizes))[g]
        x, eta = x + centres, eta - rng.uniform(1, 3) * x + rng.uniform(0.3, 2) * centres
    family = rng.choice(["gaussian", "poisson", "bernoulli"], p=[0.8, 0.1, 0.1])
    y = {
        "gaussian": (eta + rng.normal(size=len(g))) * 10.0 ** rng.integers(-4, 5),
        "poisson": rng.poisson(np.exp(1 + np.clip(eta / 3, -5, 5))),
        "bernoulli": rng.binomial(1, special.expit(eta / 2)),
    }[family]
    x = (x + rng.choice([0, 0, 20, 2000])) * 10.0 ** rng.integers(-2, 3)
    method = "ml" if family != "gaussian" else rng.choice(["ml", "reml"])
    random = RANDOM[0] if kind != "plain" and rng.random() < 0.6 else rng.choice(RANDOM)
    model = {"formula": f"y ~ x + {random}", "family": str(family), "method": str(method)}
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h}), model


def on_a_grid(data: pd.DataFrame, model: dict[str, str]) -> float:
    """The highest log-likelihood of a random intercept over its variance, by algebra of its own."""
    if not model["formula"].endswith("x + (1 | g)"):
        return np.nan
    x = np.column_stack([np.ones(len(data)), data.x - data.x.mean()])
    y = data.y.to_numpy()
    z = np.eye(data.g.max() + 1)[data.g]
    if model["family"] != "gaussian":
        return max(laplace(x / np.abs(x).max(axis=0), y, z * sd, model["family"]) for sd in np.logspace(-2, 1, 13))
    sizes = z.sum(axis=0)
    both = np.column_stack([x, y])
    is_restricted = model["method"] == "reml"
    ratios = np.append(0, np.logspace(-4, 6, 400))[:, None]
    sums = z.T @ both
    freedom = len(y) - 2 * is_restricted
    products = both.T @ both - np.einsum("rg,gi,gj->rij", ratios / (1 + ratios * sizes), sums, sums)
    of_fixed = np.linalg.slogdet(products[:, :2, :2])[1]
    log_squares = np.linalg.slogdet(products)[1] - of_fixed
    logdet = np.log1p(ratios * sizes).sum(axis=1)
    return np.max(-(freedom * (1 + np.log(2 * np.pi / freedom) + log_squares) + logdet + is_restricted * of_fixed) / 2)


def laplace(x: np.ndarray, y: np.ndarray, z: np.ndarray, family: str) -> float:
    """Laplace's log-likelihood at the joint mode of the coefficients, which is a little below its maximum over them."""
    both = np.hstack([x, z])
    ridge = np.append([1e-9, 1e-9], np.ones(z.shape[1]))
    coefficients = np.zeros(len(ridge))
    for _ in range(25):
        eta = both @ coefficients
        mean = np.exp(eta) if family == "poisson" else special.expit(eta)
        weights = mean if family == "poisson" else mean * (1 - mean)
        step = np.linalg.solve(both.T * weights @ both + np.diag(ridge), (y - mean) @ both - ridge * coefficients)
        if np.abs(step).max() < 1e-7:
            break
        coefficients += step / max(1, np.abs(both @ step).max() / 2)
    else:
        return -np.inf
    logp = y * eta - (mean + special.gammaln(y + 1) if family == "poisson" else np.logaddexp(0, eta))
    return logp.sum() - (ridge @ coefficients**2 + np.log1p(weights @ z**2).sum()) / 2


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
    is_broken = not 0 <= bmx.caic(fit).df <= len(data) + 2
    return {"ours": fit.loglik, "flagged": bool(fit.flags), "grid": on_a_grid(data, model), "impossible df": is_broken}


if __name__ == "__main__":
    n_designs = arguments(__doc__, samples=10_000).samples
    if not shutil.which("Rscript"):
        print("Skipped: this study needs R with lme4.")
        sys.exit()
    warnings.simplefilter("ignore", bmx.BayesmixWarning)
    frames, models = zip(*(generate(np.random.default_rng([SEED, number])) for number in range(n_designs)), strict=True)
    with tempfile.TemporaryDirectory() as folder, Path(folder, "lme4.txt").open("w+") as printed:
        pd.concat(frames, keys=range(1, n_designs + 1), names=["design", "row"]).to_csv(Path(folder, "data.csv"))
        pd.DataFrame(models).to_csv(Path(folder, "models.csv"))
        with subprocess.Popen(["Rscript", Path(__file__).with_suffix(".R"), folder], stdout=printed):
            results = pd.DataFrame([model | ours(data, model) for data, model in zip(frames, models, strict=True)])
        printed.seek(0)
        results["theirs"] = pd.to_numeric(pd.Series(printed.read().split()), errors="coerce")
    gap = results["ours"] - results["theirs"]
    to_grid = results["ours"] - results["grid"]
    outcomes = {
        "within 0.001": gap.abs() <= 1e-3,
        "bayesmix higher": gap > 1e-3,
        "lme4 higher, flagged": (gap < -1e-3) & results["flagged"],
        "lme4 higher, not flagged": (gap < -1e-3) & ~results["flagged"],
        "checked on a grid": to_grid.notna(),
        "grid higher, not flagged": (to_grid < -1e-3) & ~results["flagged"],
        "df impossible": results["impossible df"].eq(True),
        "both refuse": results["ours"].isna() & results["theirs"].isna(),
        "only lme4 refuses": results["ours"].notna() & results["theirs"].isna(),
        "only bayesmix refuses": results["ours"].isna() & results["theirs"].notna(),
    }
    show("Log-likelihoods", pd.DataFrame(outcomes).groupby(results["family"]).sum().T.rename_axis("outcome"))
    is_worse = outcomes["lme4 higher, not flagged"] | outcomes["grid higher, not flagged"]
    if (is_worse := is_worse | outcomes["only bayesmix refuses"] | outcomes["df impossible"]).any():
        show("Designs where bayesmix does worse", results[is_worse].round(3))
