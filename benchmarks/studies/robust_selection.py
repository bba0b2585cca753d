"""Tharmaratnam's section 3.5.2: selecting among six correlated covariates, of which three matter."""

import itertools

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study
from scipy import stats
from scipy.linalg import block_diag

import bayesmix as bmx

NAMES = [f"x{j}" for j in range(1, 7)]
TRUE = "x1 + x2 + x3"
SUBSETS = [" + ".join(subset) for size in range(1, 7) for subset in itertools.combinations(NAMES, size)]
COVARIANCE = block_diag(np.full((3, 3), 0.6) + 0.4 * np.eye(3), np.full((3, 3), 0.3) + 0.7 * np.eye(3))


def uniform(fit: bmx.Fit) -> bmx.Criterion:
    return bmx.robust_aic(fit, "uniform")


def outliers(response: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.append(rng.normal(50, 0.1, 10), response[10:])


ESTIMATORS = {
    "ML": ("gaussian", ["maic"]),
    "M": (bmx.MEstimator(), ["robust_aic"]),
    "S": (bmx.SEstimator(n_starts=100), ["robust_aic", uniform]),
    "MM": (bmx.MMEstimator(n_starts=100), ["robust_aic", uniform]),
}

if __name__ == "__main__":
    run = arguments(__doc__, samples=100)
    rng = np.random.default_rng(SEED)
    x = rng.multivariate_normal(np.arange(1, 7), COVARIANCE, 50)
    truth = stats.norm(1 + x[:, :3].sum(axis=1), 0.7)
    data = pd.DataFrame(x, columns=NAMES).assign(y=truth.rvs(random_state=rng))
    shares = {}
    for name, (family, criteria) in ESTIMATORS.items():
        models = {subset: bmx.Model(f"y ~ {subset}", data, family) for subset in SUBSETS}
        chosen = 100 * study(models, criteria, {"": lambda _: truth}, run, spoil=outliers).chosen.droplevel("truth")
        shares[name] = pd.DataFrame({"exactly": chosen[TRUE], "all kept": chosen.filter(like=TRUE).sum(axis=1)})
    table = pd.concat(shares, names=["estimator"]).round()
    show("Percent of samples in which the true terms are chosen, at 20% outliers", table)
