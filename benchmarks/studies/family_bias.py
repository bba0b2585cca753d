"""The default cAIC's bias for each further family, in 20 groups of 10 rows.

The true conditional Akaike information comes from fresh responses in the same groups, scored by SciPy's densities.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import arguments, mean_and_error, show, simulate
from scipy import special, stats

import bayesmix as bmx

TRIALS = 8
LIMIT = 4.0
FRESH = 100


class Law(NamedTuple):
    """A response's quantile function and log-density."""

    ppf: Callable[[Any], Any]
    logp: Callable[[Any], Any]


def plain(frozen: Any) -> Law:
    return Law(frozen.ppf, frozen.logpmf if hasattr(frozen.dist, "pmf") else frozen.logpdf)


def listed(probabilities: np.ndarray) -> Law:
    """For the values 0, 1, ..., with a row of probabilities for each response."""
    rows = np.arange(len(probabilities))
    below = probabilities.cumsum(axis=1)[:, :-1]
    return Law(lambda u: (u[..., None] > below).sum(axis=-1), lambda y: np.log(probabilities[rows, y]))


def with_zeros(frozen: Any, psi: float, *, is_hurdle: bool) -> Law:
    base = plain(frozen)
    own = frozen.cdf(0)
    positive = psi if is_hurdle else psi * (1 - own)

    def ppf(u: np.ndarray) -> np.ndarray:
        return np.where(u < positive, base.ppf(1 - (1 - own) * np.minimum(u / positive, 0.999999)), 0)

    return Law(ppf, lambda y: np.where(y == 0, np.log1p(-positive), np.log(positive / (1 - own)) + base.logp(y)))


def censored(frozen: Any) -> Law:
    return Law(
        lambda u: np.minimum(frozen.ppf(u), LIMIT), lambda y: np.where(y < LIMIT, frozen.logpdf(y), frozen.logsf(y))
    )


def weibull(eta: np.ndarray, alpha: float) -> Any:
    return stats.weibull_min(alpha, scale=np.exp(eta) / special.gamma(1 + 1 / alpha))


def negative_binomial(eta: np.ndarray, alpha: Any) -> Any:
    return stats.nbinom(alpha, 1 / (1 + np.exp(eta) / alpha))


def ordinal(eta: np.ndarray, cutpoints: Any = (-0.5, 1, 2.5)) -> Law:
    return listed(np.diff(special.expit(np.array(cutpoints) - eta[:, None]), prepend=0, append=1))


def beta_binomial(eta: np.ndarray, nu: float = 5) -> Law:
    shapes = nu * special.expit(eta)[:, None], nu * special.expit(-eta)[:, None]
    return listed(stats.betabinom(TRIALS, *shapes).pmf(np.arange(TRIALS + 1)))


# Given the predictor and the parameters, whose defaults are the truth.
LAWS: dict[str, Callable[..., Law]] = {
    "beta": lambda e, nu=10: plain(stats.beta(nu * special.expit(e), nu * special.expit(-e))),
    "beta_binomial": beta_binomial,
    "lognormal": lambda e, sigma=0.6: plain(stats.lognorm(sigma, scale=np.exp(e))),
    "weibull": lambda e, alpha=2: plain(weibull(e, alpha)),
    "weibull, censored": lambda e, alpha=2: censored(weibull(e, alpha)),
    "cumulative": ordinal,
    "nbinom1": lambda e, phi=1: plain(negative_binomial(e, np.exp(e) / phi)),
    "zero_inflated_poisson": lambda e, psi=0.7: with_zeros(stats.poisson(np.exp(e)), psi, is_hurdle=False),
    "zero_inflated_negativebinomial": lambda e, alpha=3, psi=0.7: with_zeros(
        negative_binomial(e, alpha), psi, is_hurdle=False
    ),
    "zero_inflated_nbinom1": lambda e, phi=1, psi=0.7: with_zeros(
        negative_binomial(e, np.exp(e) / phi), psi, is_hurdle=False
    ),
    "zero_inflated_binomial": lambda e, psi=0.7: with_zeros(
        stats.binom(TRIALS, special.expit(e)), psi, is_hurdle=False
    ),
    "hurdle_poisson": lambda e, psi=0.7: with_zeros(stats.poisson(np.exp(e)), psi, is_hurdle=True),
    "hurdle_negativebinomial": lambda e, alpha=3, psi=0.7: with_zeros(negative_binomial(e, alpha), psi, is_hurdle=True),
    "hurdle_gamma": lambda e, alpha=3, psi=0.7: with_zeros(
        stats.gamma(alpha, scale=np.exp(e) / alpha), psi, is_hurdle=True
    ),
    "hurdle_lognormal": lambda e, sigma=0.6, psi=0.7: with_zeros(
        stats.lognorm(sigma, scale=np.exp(e)), psi, is_hurdle=True
    ),
}


def sample(rng: np.random.Generator, family: str) -> Iterator[dict[str, Any]]:
    g = np.arange(200) // 10
    x = rng.normal(size=200)
    truth = LAWS[family](1 + 0.4 * x + rng.normal(0, 0.6, 20)[g])
    responses = truth.ppf(rng.uniform(1e-9, 1 - 1e-6, (1 + FRESH, 200)))
    responses = responses.clip(max=1 - 1e-12) if family == "beta" else responses  # rounding can reach 1
    left = f"censored(y, y == {LIMIT})" if "censored" in family else "p(y, n)" if family.endswith("_binomial") else "y"
    data = {"y": responses[0], "x": x, "g": g, "n": TRIALS}
    fit = bmx.Model(f"{left} ~ x + (1 | g)", data, family.split(",")[0]).fit()
    parameters = dict(fit.family_parameters) | ({"sigma": fit.sigma} if fit.sigma else {})
    parameters |= {"cutpoints": fit.fixed.to_numpy()[:3]} if family == "cumulative" else {}

    def optimism(law: Law) -> float:
        deviances = -2 * law.logp(responses).sum(axis=1)
        return deviances[1:].mean() - deviances[0]

    # The truth has no optimism on average, so taking its own off removes only noise.
    true = optimism(LAWS[family](fit.predict(scale="link").to_numpy(), **parameters)) - optimism(truth)
    found = bmx.caic(fit)
    yield {"penalty": 2 * found.df, "bias": 2 * found.df - true, "flagged": bool(found.flags)}


def summary(rows: pd.DataFrame) -> pd.Series:
    cells = f"{rows['penalty'].mean():.1f}", mean_and_error(rows["bias"]), f"{rows['flagged'].mean():.0%}"
    return pd.Series(cells, ["penalty", "bias", "flagged"])


if __name__ == "__main__":
    results = simulate(sample, [{"family": name} for name in LAWS], arguments(__doc__, samples=200))
    show("The default cAIC", results.groupby("family", sort=False).apply(summary, include_groups=False))
