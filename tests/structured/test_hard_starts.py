"""Data drawn from the very model, on which a plain search fails."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import gradient

import bayesmix as bmx
from bayesmix.structured.integrals.laplace import Laplace

GRID = np.linspace(-6, 6, 401)
FORMULA = "y ~ x + (1 | g)"


def inflated_triples(seed):
    rng = np.random.default_rng(seed)
    g = np.arange(120) // 3
    x = rng.normal(size=120)
    y = rng.poisson(np.exp(1.5 + 0.5 * x + 1.2 * rng.normal(size=40)[g])) * (rng.random(120) < 0.6)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": np.arange(120) % 7})


def best_on_a_grid(data):
    def loss(point):
        y = data[["y"]].to_numpy()
        mean = np.exp(point[0] + point[1] * data[["x"]].to_numpy() + point[2] * GRID)
        terms = np.log(point[3] * stats.poisson.pmf(y, mean) + (1 - point[3]) * (y == 0) + 1e-300)
        return -special.logsumexp(terms.reshape(40, 3, -1).sum(axis=1) + special.log_softmax(-(GRID**2) / 2), 1).sum()

    found = optimize.minimize(loss, [1.5, 0.5, 1.2, 0.6], bounds=[(0, 3), (0, 1), (0.5, 2), (0.3, 0.9)])
    return -found.fun, found.x[:2]


def test_zero_inflated_triples_get_quadrature():
    data = inflated_triples(3)
    fit = bmx.Model(FORMULA, data, "zero_inflated_poisson").fit()
    loglik, fixed = best_on_a_grid(data)
    assert fit.loglik == pytest.approx(loglik, abs=0.1)
    assert_allclose(fit.fixed, fixed, atol=0.01)
    assert "Quadrature took its" in str(fit)


@pytest.mark.slow
def test_their_other_fits_and_their_posterior():
    data = inflated_triples(3)
    model = bmx.Model(FORMULA, data, "zero_inflated_poisson")
    loglik, fixed = best_on_a_grid(data)
    assert model.fit("map").loglik == pytest.approx(loglik, abs=0.1)
    draws = model.sample(100, method="integrated", random_seed=1, n_jobs=1, progressbar=False).posterior
    assert_allclose([draws["Intercept"].mean(), draws["x"].mean()], fixed, atol=0.15)
    with pm.Model() as graph:
        effects = pm.Normal("u", 0, pm.HalfNormal("sd", 2), shape=40)[data.g]
        mean = pm.math.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * data.x.to_numpy() + effects)
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), mean, observed=data.y)
    with pytest.warns(bmx.BayesmixWarning, match="A rougher one"):
        crossed = model.replace(". ~ . + (1 | h)").fit()
    with pytest.warns(bmx.BayesmixWarning, match="A rougher one"):
        own = bmx.from_pymc(graph).fit()
    assert own.loglik == pytest.approx(crossed.loglik, abs=0.01)
    assert loglik - 3 < own.loglik < loglik

    solution = crossed._solution
    objective = Laplace(solution.problem, solution.state)
    covariance = solution.state.covariance + 0.1 * np.eye(2)
    others = solution.position.unknowns[1] + 0.1
    slopes = gradient(lambda point: objective(covariance, point).value, others)
    assert_allclose(objective(covariance, others).gradient, slopes, atol=1e-4)


def test_an_inverse_link_with_an_offset():
    rng = np.random.default_rng(0)
    offset = rng.uniform(-0.4, 0.4, 100)
    y = rng.gamma(6, 0.5, 100)
    fit = bmx.Model("y ~ offset(o)", {"y": y, "o": offset}, bmx.Gamma("inverse")).fit()
    assert fit.fixed.item() == pytest.approx(optimize.brentq(lambda a: np.sum(1 / (a + offset) - y), 0.4, 5))


def test_default_priors_look_beyond_the_censoring():
    y = np.random.default_rng(0).normal(-2, 1, 3000).clip(0)
    priors = bmx.Model("censored(y, s) ~ 1", {"y": y, "s": np.where(y, "none", "left")})._source.priors
    intercept, sigma = (variable.arguments for variable in priors.variables)
    assert_allclose([intercept["mu"], intercept["sigma"], sigma["sigma"]], [-2, 2.5, 2.5], rtol=0.2)


def test_visits_that_no_series_has_together():
    """The figures are those of nlme's gls, with corSymm and varIdent."""
    y = np.random.default_rng(1).multivariate_normal(np.zeros(4), 0.6 + 0.4 * np.eye(4), 120, method="cholesky")
    data = pd.DataFrame({"id": np.repeat(range(120), 4), "v": np.tile(list("abcd"), 120), "y": y.ravel()})
    model = bmx.Model(
        "y ~ v", data[data.v != np.where(data.id % 2, "d", "c")], errors=bmx.Unstructured(time="v", group="id")
    )
    with pytest.warns(bmx.BayesmixWarning, match=r"do not determine .*\[c, d\]"):
        fit = model.fit("reml")
    assert_allclose([fit.loglik, fit.fixed.iloc[3], fit.fixed_se.iloc[3]], [-412.9140, -0.0183, 0.0925], atol=2e-4)


@pytest.mark.slow
def test_a_map_fit_with_effects_in_sigma_beside_a_smooth():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(84) // 6, "x": rng.normal(size=84), "z": rng.random(84), "e": rng.random(84)})
    data["y"] = 0.4 * data.x + rng.normal(0, 0.5, 14)[data.g] + 0.6 * rng.standard_t(6, 84)
    formulas = ["y ~ x + ti(z, e, k=4) + (1 | g)", "sigma ~ (1 | g)"]
    fit = bmx.Model(formulas, data, weights=rng.integers(1, 4, 84)).fit("map")
    assert fit.converged
    assert abs(fit.fixed["x"] - 0.4) < 2 * fit.fixed_se["x"]


@pytest.mark.slow
def test_trials_with_a_formula_for_psi_have_a_graph():
    data = inflated_triples(0).assign(y=lambda frame: frame.y.clip(upper=10), n=10)
    graph = bmx.Model(["p(y, n) ~ x", "psi ~ x"], data, "zero_inflated_binomial").pymc
    assert np.isfinite(graph.compile_logp(mode="FAST_COMPILE")(graph.initial_point()))
