"""Each family's log-density and slopes beside SciPy's, far into both tails, with and without censoring."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmix as bmx
from bayesmix.components.censoring import Censored
from bayesmix.components.family_names import FAMILIES
from bayesmix.core.kernel import Rows, letter
from bayesmix.formula.design import build_design
from bayesmix.formula.parsing import parse_all
from bayesmix.numerics import log_tails

TRIALS = 12
COUNTS = np.array([0.0, 1, 2, 9, 300])
SUCCESSES = np.array([0.0, 1, 5, TRIALS])
POSITIVE = np.array([1e-4, 0.7, 3, 500])
PREDICTORS = st.one_of(st.sampled_from([-12.0, 12.0]), st.floats(-12, 12))
SHAPES = st.floats(0.3, 30)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def scaled_gamma(e, shape):
    return stats.gamma(shape, scale=np.exp(e) / shape)


# The distribution at a predictor and a shape, and some responses.
PLAIN = {
    "gaussian": (lambda e, sigma: stats.norm(e, sigma), np.array([-40.0, 0, 3, 60])),
    "gamma": (scaled_gamma, POSITIVE),
    "lognormal": (lambda e, sigma: stats.lognorm(sigma, scale=np.exp(e)), POSITIVE),
    "weibull": (lambda e, a: stats.weibull_min(a, scale=np.exp(e - special.gammaln(1 + 1 / a))), POSITIVE),
    "beta": (lambda e, nu: stats.beta(nu * special.expit(e), nu * special.expit(-e)), np.array([1e-9, 0.3, 1 - 1e-6])),
    "bernoulli": (lambda e: stats.bernoulli(special.expit(e)), np.array([0.0, 1])),
    "binomial": (lambda e: stats.binom(TRIALS, special.expit(e)), SUCCESSES),
    "beta_binomial": (lambda e, nu: stats.betabinom(TRIALS, nu * special.expit(e), nu * special.expit(-e)), SUCCESSES),
    "poisson": (lambda e: stats.poisson(np.exp(e)), COUNTS),
    "negativebinomial": (lambda e, alpha: negative_binomial(np.exp(e), alpha), COUNTS),
    "nbinom1": (lambda e, phi: negative_binomial(np.exp(e), np.exp(e) / phi), COUNTS),
}


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution, "logpmf") else distribution.logpdf(y)


def reference(name, y, e, *parameters):
    if name in PLAIN:
        return log_density(PLAIN[name][0](e, *parameters), y)
    *own, psi = parameters
    base = PLAIN[name.rpartition("_")[2]][0](e, *own)
    if name.startswith("hurdle"):
        positive = base.logsf(0) if hasattr(base, "logpmf") else 0
        return np.where(y == 0, np.log1p(-psi), np.log(psi) + log_density(base, np.where(y, y, 1)) - positive)
    return np.logaddexp(np.where(y == 0, np.log1p(-psi), -np.inf), np.log(psi) + base.logpmf(y))


def assert_matches(family, y, point, function, known=(), is_compared=...):
    """``point`` has the predictor and the parameters. Slopes are held to differences of ``function``."""
    point = np.array(point)
    rows = Rows(y, np.full(len(y), float(TRIALS)), np.ones(len(y)), np.ones(len(y)))
    orders = ["e", *map(letter, range(len(point) - 1))]
    value, *slopes, second, third = family.kernel.derivatives(
        np.full(len(y), point[0]), rows, [*point[1:], *known], "", *orders, "ee", "eee"
    )
    assert np.isfinite([value, *slopes, second, third]).all()
    with np.errstate(all="ignore"):
        expected = function(*point)
        assert_allclose(value[is_compared], expected[is_compared], rtol=1e-7, atol=1e-9)
        for slope, step in zip(slopes, np.diag(1e-4 * np.append(1, point[1:])), strict=True):
            far_down, down, up, far_up = (function(*(point + count * step)) for count in (-2, -1, 1, 2))
            difference = (8 * (up - down) - far_up + far_down) / (12 * step.sum())
            slack = 1e-4 * np.abs(difference) + 1e-9 * (1 + np.abs(expected)) / step.sum()
            assert (np.abs(slope - difference) <= slack)[is_compared].all(), (slope, difference)


@pytest.mark.parametrize("name", sorted(set(FAMILIES) - {"cumulative"}))
@settings(max_examples=12)
@given(e=PREDICTORS, shape=st.floats(0.3, 4), psi=st.floats(0.05, 0.95))
def test_densities(name, e, shape, psi):
    family = FAMILIES[name]()
    y = PLAIN[name if name in PLAIN else name.rpartition("_")[2]][1]
    y = y if name in PLAIN else np.union1d(y, [0])
    parameters = [psi if own == "psi" else shape for own in family.parameters]
    assert_matches(family, y, [e, *parameters], lambda *point: reference(name, y, *point))


@pytest.mark.parametrize(
    ("link", "latent"), [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)]
)
@settings(max_examples=12)
@given(e=PREDICTORS, width=st.floats(0.1, 3))
def test_ordinal_densities(link, latent, e, width):
    y = np.array([1.0, 2, 3])
    data = bmx.formula.columns.as_frame({"y": y})
    family = bmx.Cumulative(link).bound(build_design(*parse_all("y ~ 1", data), data, None, (), is_ordinal=True))

    def function(e, width):
        larger, smaller = latent.logsf([-e, width - e]) if e < 0 else latent.logcdf([width - e, -e])
        return np.array([latent.logcdf(-e), larger + np.log(-np.expm1(smaller - larger)), latent.logsf(width - e)])

    assert_matches(family, y, [e, width], function)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    "name", ["gaussian", "t", "gamma", "lognormal", "weibull", "beta", "poisson", "negativebinomial", "nbinom1"]
)
@settings(max_examples=12)
@given(e=PREDICTORS, shape=st.floats(0.3, 4))
def test_censored_densities(name, side, e, shape):
    plain = bmx.StudentT(4) if name == "t" else FAMILIES[name]()
    make, y = (lambda e, sigma: stats.t(4, e, sigma), PLAIN["gaussian"][1]) if name == "t" else PLAIN[name]
    y = y[y != 0] if side == "right" else y

    def function(*point):
        return make(*point).logcdf(y) if side == "left" else make(*point).logsf(y - plain.is_discrete)

    point = [e, *[shape] * len(plain.parameters)]
    with np.errstate(all="ignore"):
        has_digits = function(*point) > (-np.inf if name in ("gaussian", "lognormal", "weibull") else -600)
    limits = (y, np.inf) if side == "left" else (-np.inf, y)
    assert_matches(Censored(plain), y, point, function, limits, has_digits)


@settings(max_examples=25)
@given(count=st.integers(1, 3000), log_mean=st.floats(-6, 9), size=SHAPES)
def test_tails_beyond_scipys_reach_are_sums_of_probabilities(count, log_mean, size):
    mean = np.exp(log_mean)
    values = np.arange(40_000)
    for distribution, below, above, arguments in [
        (stats.poisson(mean), log_tails.log_gamma_above, log_tails.log_gamma_below, (count, mean)),
        (
            negative_binomial(mean / 100, size),
            log_tails.log_beta_below,
            log_tails.log_beta_above,
            (size, count, size / (size + mean / 100)),
        ),
    ]:
        terms = distribution.logpmf(values)
        expected = special.logsumexp(terms[:count]), special.logsumexp(terms[count:])
        assert_allclose([below(*arguments), above(*arguments)], expected, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "negativebinomial", "gamma"])
def test_a_censored_graph_fits_as_its_formula_does(name):
    rng = np.random.default_rng(0)
    g = np.arange(96) // 8
    mean = np.exp(4.8 + 1.2 * rng.normal(size=12)[g])
    y = rng.gamma(40, mean / 40) if name != "poisson" else mean
    y = np.minimum(y if name == "gamma" else rng.poisson(y), 300)
    with pm.Model() as graph:
        mu = pm.math.exp(pm.Normal("a", pm.Normal("m", 0, 5), pm.HalfNormal("sd"), shape=12)[g])
        shape = 1 if name == "poisson" else pm.HalfNormal("shape", 30)
        bases = {"poisson": pm.Poisson.dist(mu), "gamma": pm.Gamma.dist(shape, shape / mu)}
        pm.Censored("y", bases.get(name, pm.NegativeBinomial.dist(mu, shape)), None, 300, observed=y)
    fits = [
        model.fit()
        for model in (bmx.from_pymc(graph), bmx.Model("censored(y, y == 300) ~ 1 + (1 | g)", {"y": y, "g": g}, name))
    ]
    assert fits[0].converged
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-4)
