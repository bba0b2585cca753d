"""The default cAIC's bias for each further family, in 20 groups of 10 rows. Each truth is a fit to one sample."""

import numpy as np
import pandas as pd
from common import SEED, arguments, show, study, with_errors
from scipy import special

import bayesmix as bmx

TRIALS = 8
LIMIT = 4.0
NONZERO = 0.7


def responses(eta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    mean = np.exp(eta)
    chance = special.expit(eta)
    weibull = mean / special.gamma(1.5) * rng.weibull(2, len(eta))
    plain = {
        "beta": rng.beta(10 * chance, 10 * (1 - chance)).clip(max=1 - 1e-12),
        "beta_binomial": rng.binomial(TRIALS, rng.beta(5 * chance, 5 * (1 - chance))),
        "lognormal": rng.lognormal(eta, 0.6),
        "weibull": weibull,
        "weibull, censored": weibull.clip(max=LIMIT),
        "cumulative": np.digitize(rng.logistic(eta), [-0.5, 1, 2.5]),
        "nbinom1": rng.poisson(rng.gamma(mean)),
    }
    counts = {"poisson": rng.poisson(mean), "negativebinomial": rng.poisson(rng.gamma(3, mean / 3))}
    inflated = counts | {"nbinom1": plain["nbinom1"], "binomial": rng.binomial(TRIALS, chance)}
    hurdles = counts | {"gamma": rng.gamma(3, mean / 3), "lognormal": plain["lognormal"]}
    is_kept = rng.random(len(eta)) < NONZERO
    plain |= {f"zero_inflated_{name}": is_kept * own for name, own in inflated.items()}
    return plain | {f"hurdle_{name}": is_kept * own for name, own in hurdles.items()}


if __name__ == "__main__":
    run = arguments(__doc__, samples=200)
    rng = np.random.default_rng(SEED)
    g = np.arange(200) // 10
    x = rng.normal(size=200)
    rows = {}
    for family, y in responses(1 + 0.4 * x + rng.normal(0, 0.6, 20)[g], rng).items():
        left = f"censored(y, y == {LIMIT})" if "censored" in family else "p(y, n)" if "_binomial" in family else "y"
        model = bmx.Model(f"{left} ~ x + (1 | g)", {"y": y, "x": x, "g": g, "n": TRIALS}, family.split(",")[0])
        found = study({family: model}, "caic", None, run)
        bias = with_errors(found.bias, found.bias_se).iloc[0, 0]
        rows[family] = f"{2 * found.samples['df'].mean():.1f}", bias, f"{found.samples['flagged'].mean():.0%}"
    show("The default cAIC", pd.DataFrame(rows.values(), pd.Index(rows, name="family"), ["penalty", "bias", "flagged"]))
