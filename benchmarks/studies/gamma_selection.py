"""How often the gamma criterion and the ordinary cAIC find the true model under contamination, and what each loses."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study, with_errors
from contamination import BETA, FORMULA, SCENARIOS, SHIFT, SIGMA, R, generate
from scipy import special, stats

import bayesmix as bmx

MODELS = {
    "true": FORMULA,
    "x1 left out": "y ~ x2 + x3 + (x2 | g)",
    "slope left out": "y ~ x1 + x2 + x3 + (1 | g)",
    "extra covariate": f"{FORMULA} + I(x1**2)",
    "extra slope": "y ~ x1 + x2 + x3 + (x2 + x1 | g)",
}
DATA = generate(np.random.default_rng(SEED), "S1")


def truth(in_effects: float, rng: np.random.Generator) -> Any:
    """An outlying group is still that in its fresh responses."""
    effects = rng.multivariate_normal([0, 0], R, 50)
    effects = np.where(rng.random((50, 1)) < in_effects, rng.normal(SHIFT, 1, (50, 2)), effects)[DATA.g]
    return stats.norm(BETA[0] + DATA[["x1", "x2", "x3"]] @ BETA[1:] + effects[:, 0] + effects[:, 1] * DATA.x2, SIGMA)


def outliers(in_errors: float, response: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With its own error, an outlier's has an SD of 1.5."""
    return response + SHIFT * (rng.random(len(response)) < 2 * in_errors * special.expit(DATA.x1 - 3))


if __name__ == "__main__":
    run = arguments(__doc__, samples=100)
    studies = {}
    for scenario in ("S1", "S7", "S9"):
        in_errors, in_effects = SCENARIOS[scenario]
        for name, family in {"ML": "gaussian", "gamma 0.3": bmx.GammaDivergence(0.3)}.items():
            models = {key: bmx.Model(formula, DATA, family) for key, formula in MODELS.items()}
            truths = {scenario: partial(truth, in_effects)}
            studies[scenario, name] = study(models, "caic", truths, run, spoil=partial(outliers, in_errors))
    for rule in ("best", "rule_of_two"):
        shares = {key: found.samples[rule].groupby("model", sort=False).mean() for key, found in studies.items()}
        show(f"Percent chosen, as the {rule}", (100 * pd.DataFrame(shares).T).round())
    errors = {key: with_errors(found.errors, found.errors_se).iloc[0] for key, found in studies.items()}
    show("True error on clean data", pd.DataFrame(errors).T)
