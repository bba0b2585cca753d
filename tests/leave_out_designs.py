"""Small models, each with its exact evidence for any set of rows, from dense grids that use nothing of the package.

Every one has a single free SD, or that and a correlation. Its rows have a group g and a time t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import bayesmix as bmx

STEPS = np.linspace(-5, 5, 31)
SDS = np.exp(0.3 + 0.4 * STEPS)
LOG_PRIOR = -(STEPS**2) / 2
LINE = np.linspace(-30, 30, 401)
KNOWN = pm.LogNormal.dist(0, 1e-3)


class Design(NamedTuple):
    model: Any
    data: pd.DataFrame
    evidence: Callable  # of a mask of the rows that are kept
    history: int = 1
    is_one_series: bool = False

    def exact(self, score, ahead=1):
        """Each unit's term, on the deviance scale."""
        g = self.data.g.to_numpy()
        t = self.data.t.to_numpy()
        rows = np.arange(len(g))
        whole = self.evidence(rows >= 0)
        if score == "loo":
            return np.array([2 * (self.evidence(rows != row) - whole) for row in rows])
        if score == "logo":
            return np.array([2 * (self.evidence(g != level) - whole) for level in np.unique(g)])
        terms = []
        for row in rows[t >= self.history + ahead - 1]:
            known = (t <= t[row] - ahead) | ((g != g[row]) & (not self.is_one_series))
            terms.append(2 * (self.evidence(known) - self.evidence(known | (rows == row))))
        return np.array(terms)

    def found(self, score, posterior, **options):
        g = self.data.g.to_numpy()
        options |= {"posterior": posterior, "progressbar": False}
        if score == "lfo":
            return bmx.lfo(self.model, self.data.t, None if self.is_one_series else g, history=self.history, **options)
        return bmx.loo(self.model, **options) if score == "loo" else bmx.logo(self.model, g, **options)


def sd_prior():
    return pm.LogNormal.dist(0.3, 0.4)


def layout(n_groups, size, sd=1.4):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(n_groups), size), "t": np.tile(range(size), n_groups)})
    return rng, data, rng.normal(0, sd, n_groups)[data.g]


def by_group(data, rows, prior):
    """``rows`` has each row's log-likelihood on a grid of its group's effects, and ``prior`` a row for each SD."""
    members = 1.0 * (np.unique(data.g)[:, None] == data.g.to_numpy())
    masses = np.exp(prior)

    def evidence(kept):
        return special.logsumexp(np.log(np.exp(members[:, kept] @ rows[kept]) @ masses.T).sum(axis=0) + LOG_PRIOR)

    return evidence


def intercepts(data, y, logp, family, **priors):
    model = bmx.Model("y ~ 0 + (1 | g)", data.assign(y=y), family, priors={"g_sd": sd_prior(), **priors})
    return Design(model, data, by_group(data, logp(y[:, None], LINE), stats.norm.logpdf(LINE, 0, SDS[:, None])))


def bernoulli_logp(y, eta):
    return special.log_expit((2 * y - 1) * eta)


def gaussian():
    rng, data, u = layout(15, 4)
    return intercepts(data, rng.normal(u), stats.norm.logpdf, "gaussian", sigma=KNOWN)


def binary():
    rng, data, u = layout(15, 4)
    return intercepts(data, rng.binomial(1, special.expit(u)), bernoulli_logp, "bernoulli")


def counts():
    rng, data, u = layout(15, 4, 1)
    return intercepts(data, rng.poisson(np.exp(u)), lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)), "poisson")


def binary_pairs():
    rng, data, u = layout(40, 2, 4)
    return intercepts(data, rng.binomial(1, special.expit(u)), bernoulli_logp, "bernoulli")


def t_pairs():
    rng, data, u = layout(25, 2, 3)
    y = u + rng.standard_t(4, len(u))
    y[:2] = -4, 5  # a pair that disagrees, and so has two modes
    return intercepts(data, y, lambda y, eta: stats.t.logpdf(y, 4, eta), bmx.StudentT(4), sigma=KNOWN)


def effects_of(name, data, share=1.0):
    model = pm.modelcontext(None)
    sd = model["sd"] if "sd" in model.named_vars else pm.LogNormal("sd", 0.3, 0.4)
    return pm.Normal(name, 0, share * sd, shape=data.g.nunique())[data.g.to_numpy()]


def ordinal():
    rng, data, u = layout(15, 4)
    cuts = np.array([-1.0, 1.0])
    y = np.digitize(u + rng.logistic(size=len(u)), cuts)
    with pm.Model() as graph:
        pm.OrderedLogistic("y", effects_of("u", data), cuts, observed=y, compute_p=False)
    rows = np.log(np.diff(special.expit(np.r_[-np.inf, cuts, np.inf][:, None] - LINE), axis=0)[y])
    return Design(bmx.from_pymc(graph), data, by_group(data, rows, stats.norm.logpdf(LINE, 0, SDS[:, None])))


def two_effects(distribution, size):
    """``distribution`` gives the mean and the SD, from both effects, the time and an exponential."""
    rng, data, u = layout(15, size)
    t = data.t.to_numpy()
    y = rng.normal(*distribution(u, rng.normal(0, 0.4, 15)[data.g], t, np.exp))
    with pm.Model() as graph:
        pm.Normal("y", *distribution(effects_of("a", data), effects_of("b", data, 0.3), t, pm.math.exp), observed=y)
    a, b = (axis.ravel() for axis in np.meshgrid(np.linspace(-9, 9, 241), np.linspace(-3, 3, 121)))
    rows = stats.norm.logpdf(y[:, None], *distribution(a, b, t[:, None], np.exp))
    prior = stats.norm.logpdf(a, 0, SDS[:, None]) + stats.norm.logpdf(b, 0, 0.3 * SDS[:, None])
    return Design(bmx.from_pymc(graph), data, by_group(data, rows, prior))


def nonlinear():
    return two_effects(lambda a, b, t, exp: ((8 + a) * exp(-exp(b) * t / 2), 0.4), 3)


def effects_in_the_scale():
    return two_effects(lambda a, b, t, exp: (a, exp(b)), 4)


def nested():
    """Binary pairs, two in each group. The pairs' SD is known."""
    rng, data, u = layout(15, 4)
    data["pair"] = data.index // 2
    y = rng.binomial(1, special.expit(u + rng.normal(0, 2, 30)[data.pair]))
    priors = {"g_sd": sd_prior(), "pair_sd": pm.LogNormal.dist(np.log(2), 1e-3)}
    model = bmx.Model("y ~ 0 + (1 | g) + (1 | pair)", data.assign(y=y), "bernoulli", priors=priors)
    inner = np.linspace(-12, 12, 49)
    rows = bernoulli_logp(y[:, None, None], LINE[:, None] + inner)

    def evidence(kept):
        pairs = np.exp((kept[:, None, None] * rows).reshape(30, 2, *rows.shape[1:]).sum(axis=1))
        groups = (pairs @ stats.norm.pdf(inner, 0, 2)).reshape(15, 2, -1).prod(axis=1)
        return special.logsumexp(np.log(groups @ stats.norm.pdf(LINE[:, None], 0, SDS)).sum(axis=0) + LOG_PRIOR)

    return Design(model, data, evidence)


def crossed():
    """Counts of two raters, whose SD is known."""
    rng, data, u = layout(12, 4, 1)
    data["rater"] = (data.t + data.g) % 2
    y = rng.poisson(np.exp(u + 0.6 * data.rater))
    priors = {"g_sd": sd_prior(), "rater_sd": pm.LogNormal.dist(np.log(0.5), 1e-3)}
    model = bmx.Model("y ~ 0 + (1 | g) + (1 | rater)", data.assign(y=y), "poisson", priors=priors)
    raters = np.linspace(-2, 2, 41)
    own = np.linspace(-9, 6, 121)
    rows = stats.poisson.logpmf(y[:, None, None], np.exp(raters[:, None] + own))
    of_raters = stats.norm.logpdf(raters, 0, 0.5)

    def evidence(kept):
        first, second = (
            np.exp(((kept & (data.rater == rater)).to_numpy()[:, None, None] * rows).reshape(12, 4, 41, -1).sum(axis=1))
            for rater in (0, 1)
        )
        groups = (first[:, None] * stats.norm.pdf(own, 0, SDS[:, None, None])) @ second[:, None].mT
        return special.logsumexp(np.log(groups).sum(axis=0) + LOG_PRIOR[:, None, None] + of_raters[:, None] + of_raters)

    return Design(model, data, evidence)


def normal_evidence(y, covariances, log_prior):
    def evidence(kept):
        roots = np.linalg.cholesky(covariances[:, kept][:, :, kept])
        white = np.linalg.solve(roots, y[kept])
        logs = stats.norm.logpdf(white).sum(axis=1) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)
        return special.logsumexp(logs + log_prior)

    return evidence


def ar_errors():
    rng, data, u = layout(8, 5)
    t = data.t.to_numpy()
    is_same = np.equal.outer(*[data.g.to_numpy()] * 2)
    lags = np.abs(t[:, None] - t)
    y = u + np.linalg.cholesky(is_same * 0.6**lags) @ rng.normal(size=len(t))
    priors = {"g_sd": sd_prior(), "sigma": KNOWN, "ar1": pm.Beta.dist(4, 4)}
    model = bmx.Model("y ~ 0 + (1 | g)", data.assign(y=y), errors=bmx.AR(time="t"), priors=priors)
    rhos = np.linspace(0.025, 0.975, 20)[:, None]
    covariances = is_same * (SDS[::2, None, None] ** 2 + rhos[..., None, None] ** lags)
    log_prior = np.ravel(stats.beta.logpdf(rhos, 4, 4) + LOG_PRIOR[::2])
    return Design(model, data, normal_evidence(y, covariances.reshape(-1, len(t), len(t)), log_prior))


def walk_layout(length):
    """Its groups are stretches of two times."""
    rng = np.random.default_rng(0)
    return rng, pd.DataFrame({"g": np.arange(length) // 2, "t": np.arange(length)})


def latent_walk():
    rng, data = walk_layout(40)
    y = rng.normal(np.cumsum(rng.normal(0, 1.4, 40)))
    with pm.Model() as graph:
        sd = pm.LogNormal("sd", 0.3, 0.4)
        pm.Normal("y", pm.GaussianRandomWalk("level", 0, sd, init_dist=pm.Normal.dist(0, 2), shape=40), 1, observed=y)
    covariances = 4 + SDS[:, None, None] ** 2 * np.minimum.outer(range(40), range(40)) + np.eye(40)
    return Design(bmx.from_pymc(graph), data, normal_evidence(y, covariances, LOG_PRIOR), 10, is_one_series=True)


def walk_of_counts():
    """Its steps are written as a cumulative sum, so each reaches all later rows."""
    rng, data = walk_layout(24)
    y = rng.poisson(np.exp(1.5 + np.cumsum(rng.normal(0, 0.28, 24))))
    with pm.Model() as graph:
        steps = 0.2 * pm.LogNormal("sd", 0.3, 0.4) * pm.Normal("z", shape=24)
        pm.Poisson("y", pm.math.exp(1.5 + steps.cumsum()), observed=y)
    levels = np.linspace(-5, 5, 201)
    moves = special.softmax(-(((levels[:, None] - levels) / (0.2 * SDS[:, None, None])) ** 2) / 2, axis=2)
    rows = stats.poisson.pmf(y[:, None], np.exp(1.5 + levels))

    def evidence(kept):
        masses = np.tile(1.0 * (np.abs(levels) < 1e-9), (len(SDS), 1, 1))
        for row, is_kept in zip(rows, kept, strict=True):
            masses = masses @ moves * (row if is_kept else 1)
        return special.logsumexp(np.log(masses.sum(axis=(1, 2))) + LOG_PRIOR)

    return Design(bmx.from_pymc(graph), data, evidence, 18, is_one_series=True)


DESIGNS = [gaussian, binary, counts, ordinal, binary_pairs, t_pairs, nested, crossed, nonlinear]
DESIGNS += [effects_in_the_scale, ar_errors, latent_walk, walk_of_counts]
