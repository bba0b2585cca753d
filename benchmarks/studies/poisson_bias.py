"""Overholser's Table 1.1: each criterion's bias against the true conditional Akaike information (cAI)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study, with_errors
from scipy import stats

import bayesmix as bmx

GROUPS = 10
MODELS = {
    "(2,1)": "y ~ 0 + x1 + x2 + (0 + x1 | g)",
    "(3,1)": "y ~ 0 + x1 + x2 + x3 + (0 + x1 | g)",
    "(3,2)": "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 || g)",
    "(3,3)": "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 + x3 || g)",
}
REFITS = {"caic_covariance": {"n": 50}, "caic_cluster_bootstrap": {"n": 50}}
CRITERIA = ["caic_conventional", "caic_yu_yau", "caic_stein", *REFITS]


def truth(x: np.ndarray, groups: np.ndarray, rng: np.random.Generator) -> Any:
    return stats.poisson(np.exp(x.sum(axis=1) + np.sum(x[:, :2] * rng.normal(0, 0.5, (GROUPS, 2))[groups], axis=1)))


if __name__ == "__main__":
    run = arguments(__doc__, samples=100)
    rng = np.random.default_rng(SEED)
    for size in (5, 10):
        groups = np.repeat(np.arange(GROUPS), size)
        x = rng.binomial(1, 0.5, (len(groups), 3))
        data = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(
            g=groups, y=truth(x, groups, rng).rvs(random_state=rng)
        )
        models = {name: bmx.Model(formula, data, "poisson") for name, formula in MODELS.items()}
        found = study(models, CRITERIA, {f"groups of {size}": partial(truth, x, groups)}, run, options=REFITS)
        show("True cAI", with_errors(found.errors, found.errors_se).loc["caic_yu_yau"])
        show("Bias", with_errors(found.bias, found.bias_se))
        show("Percent chosen", (100 * found.chosen).round())
        show("Refused for failed refits", found.failed)
