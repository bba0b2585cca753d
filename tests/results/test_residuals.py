"""Pearson and quantile residuals, and the flag for overdispersion."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmix as bmx
from bayesmix.components.family_names import FAMILIES

RNG = np.random.default_rng(0)
X = RNG.normal(size=1500)
PILOTS = {
    "beta": RNG.beta(2, 3, 1500),
    "bernoulli": RNG.integers(2, size=1500),
    "cumulative": RNG.integers(4, size=1500),
}


@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
@pytest.mark.parametrize("name", FAMILIES)
def test_residuals_of_a_true_model_are_standard(name):
    pilot = RNG.binomial(9, RNG.beta(3, 1, 1500)) * (RNG.random(1500) < 0.7)
    pilot = RNG.negative_binomial(2, 0.2, 1500) * (pilot > 0) if "nbinom" in name or "negative" in name else pilot
    pilot = PILOTS.get(name, pilot + (name in ("gamma", "lognormal", "weibull")))
    has_trials = name.endswith("binomial") and "negative" not in name
    data = pd.DataFrame({"y": pilot, "n": 9, "x": X})
    model = bmx.Model(f"{'p(y, n)' if has_trials else 'y'} ~ x", data, name)
    fit = model.replace(data=data.assign(y=model.fit().simulate(random_seed=1)[0])).fit()
    assert stats.kstest(fit.quantile_residuals(0), "norm").pvalue > 0.01
    assert_allclose([fit.pearson_residuals.mean(), fit.pearson_residuals.std()], [0, 1], atol=0.12)


@pytest.mark.slow
def test_residuals_by_formula_and_by_simulation_agree():
    data = {"y": np.random.default_rng(1).lognormal(X[:200], 0.5), "x": X[:200]}
    named = bmx.Model("y ~ x", data, "lognormal").fit()
    logged = bmx.Model("log(y) ~ x", data).fit()
    assert_allclose(named.quantile_residuals(), logged.quantile_residuals(), atol=1e-6)
    own = bmx.Model("y ~ x", data, bmx.Family(pm.LogNormal, parameters={"sigma": "positive"})).fit()
    assert np.std(own.pearson_residuals - named.pearson_residuals) < 0.06
    limited = bmx.Model("censored(y, y == 1) ~ x", data | {"y": data["y"].clip(max=1)}, "lognormal").fit()
    assert stats.kstest(limited.quantile_residuals(0), "norm").pvalue > 0.01


def test_overdispersion_is_flagged_with_a_cure_that_works():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": rng.negative_binomial(2, 0.18, 200), "g": np.arange(200) % 10})
    with pytest.warns(bmx.BayesmixWarning, match=r"dispersion is [456]\.\d.*'negativebinomial'"):
        assert bmx.Model("y ~ 1 + (1 | g)", data, "poisson").fit().flags
    assert not bmx.Model("y ~ 1 + (1 | g)", data, "negativebinomial").fit().flags
    assert not bmx.Model("y ~ 1 + (1 | g)", data.assign(y=rng.poisson(0.03, 200)), "poisson").fit().flags


def pairs(name, n_pairs=1500):
    rng = np.random.default_rng(0)
    g = np.arange(2 * n_pairs) // 2
    x = rng.normal(size=len(g))
    eta = 0.3 * x + 1.2 * rng.normal(size=n_pairs)[g]
    responses = {
        "gaussian": eta + rng.normal(size=len(g)),
        "t": eta + rng.standard_t(4, len(g)),
        "poisson": rng.poisson(np.exp(1 + eta)),
        "bernoulli": 1 * (eta + rng.logistic(size=len(g)) > 0),
        "gamma": rng.gamma(2, np.exp(eta) / 2),
        "cumulative": np.digitize(eta + rng.logistic(size=len(g)), [-1, 0, 1.5]),
    }
    return pd.DataFrame({"y": responses[name], "x": x, "g": g})


def test_residuals_of_pairs_are_given_the_other_row():
    """The cavities are normal, and the true distributions are not quite."""
    grid = np.linspace(-6, 6, 401)
    for name, make in {
        "t": lambda eta, fit: stats.t(4, eta, fit.sigma),
        "gamma": lambda eta, fit: stats.gamma(shape := fit.family_parameters["shape"], scale=np.exp(eta) / shape),
        "poisson": lambda eta, fit: stats.poisson(np.exp(eta)),
        "bernoulli": lambda eta, fit: stats.bernoulli(special.expit(eta)),
    }.items():
        data = pairs(name, 300)
        fit = bmx.Model("y ~ x + (1 | g)", data, bmx.StudentT(4) if name == "t" else name).fit()
        fixed = fit.predict(include_random=False, scale="link").to_numpy()[:, None]
        given = make(fixed + fit.hyperparameters.iloc[0] * grid, fit)
        y = data[["y"]].to_numpy()
        logp = given.logpmf(y) if hasattr(given, "logpmf") else given.logpdf(y)
        step = np.exp(logp) * hasattr(given, "logpmf") * np.random.default_rng(1).uniform(size=(600, 1))
        weights = special.softmax(logp[np.arange(600) ^ 1] - grid**2 / 2, axis=1)
        exact = special.ndtri(np.sum(weights * (given.cdf(y) - step), axis=1))
        assert np.sqrt(np.mean((fit.quantile_residuals(1) - exact) ** 2)) < 0.08, name


def assert_no_pattern(fit):
    """Given their own rows too, the residuals have an SD under 0.8, and a correlation of 0.4 with the fit."""
    residuals, predictions = fit._given_others(1)
    assert abs(residuals.mean()) < 0.08
    assert abs(residuals.std() - 1) < 0.05
    assert abs(stats.spearmanr(residuals, predictions).statistic) < 0.1


@pytest.mark.parametrize("name", ["gaussian", "t", "poisson", "bernoulli", "gamma", "cumulative"])
def test_residuals_of_pairs_show_no_pattern(name):
    assert_no_pattern(bmx.Model("y ~ x + (1 | g)", pairs(name), bmx.StudentT(4) if name == "t" else name).fit())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "poisson", "with a scale of its own"])
def test_nor_do_those_of_a_graph(name):
    data = pairs(name if name == "poisson" else "gaussian", 600)
    with pm.Model() as graph:
        effects = pm.StudentT("u", 200, sigma=pm.HalfNormal("sd"), shape=600)
        mean = pm.Normal("a") + pt.sinh(pm.Normal("b")) * data.x.to_numpy() + effects[data.g]
        if name == "poisson":
            pm.Poisson("y", pt.exp(mean), observed=data.y)
        else:
            sigma = pt.exp(pm.Normal("c") + (0 if name == "gaussian" else pm.Normal("d") * data.x.to_numpy()))
            pm.Normal("y", mean, sigma, observed=data.y)
    fit = bmx.from_pymc(graph).fit()
    assert_no_pattern(fit)
    formula = bmx.Model("y ~ x + (1 | g)", data, "poisson" if name == "poisson" else "gaussian").fit()
    assert np.std(fit.quantile_residuals(1) - formula.quantile_residuals(1)) < 0.08


def test_a_normal_residual_is_exactly_given_the_other_rows():
    data = pairs("gaussian", 40)
    fit = bmx.Model("y ~ x + (1 | g)", data).fit("reml")
    same = data.g.to_numpy() == data.g.to_numpy()[:, None]
    precision = np.linalg.inv(fit.covariances["g"].iloc[0, 0] * same + fit.sigma**2 * np.eye(80))
    weighted = precision @ np.column_stack([np.ones(80), data.x])
    precision -= weighted @ fit.fixed_covariance.to_numpy() @ weighted.T
    assert_allclose(fit.quantile_residuals(), precision @ data.y / np.sqrt(precision.diagonal()), atol=1e-8)
