"""A fit on a graph gives its results under the model's own names."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayesmix as bmx

G = np.repeat(np.arange(12), 6)
T = np.tile(np.arange(6.0), 12)
EFFECTS = np.random.default_rng(1).normal(size=12)
NOISE = np.random.default_rng(2).normal(size=72)


def effects():
    return pm.HalfNormal("sd") * pm.Normal("z", shape=12)


@pytest.mark.slow
def test_dense_effects_have_their_own_parameters_profile_and_errors():
    shares = np.random.default_rng(3).dirichlet(np.full(12, 0.2), 72)
    y = 1 + 0.3 * T + 2 * shares @ EFFECTS + NOISE
    with pm.Model() as graph:
        pm.Normal(
            "y", pm.Normal("a") + pm.Normal("b") * T + pt.dot(shares, effects()), pm.HalfNormal("sigma"), observed=y
        )
    fit = bmx.from_pymc(graph).fit()
    table = fit.interval()
    assert sorted(table.index) == ["a", "b", "sd", "sigma"]

    def loglik(a, b, sigma, sd):
        return stats.multivariate_normal.logpdf(y, a + b * T, sd**2 * shares @ shares.T + sigma**2 * np.eye(72))

    best = table["estimate"][["a", "b", "sigma", "sd"]].to_numpy()
    for limit in table.loc["sd", ["lower", "upper"]]:
        lowest = optimize.minimize(lambda rest, sd=limit: -loglik(*rest, sd), best[:3]).fun
        assert 2 * (fit.loglik + lowest) == pytest.approx(3.841, abs=2e-3)


@pytest.mark.slow
def test_standard_errors_come_from_the_whole_hessian():
    """A slope that scales the effects too is known better than its tangent says."""
    y = (2 + 1.5 * EFFECTS[G]) * np.exp(-0.3 * T) + 0.5 * NOISE
    with pm.Model() as graph:
        mean = (pm.Normal("a", 2) + effects()[G]) * pt.exp(-pm.Normal("rate", 0.3) * T)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    fit = bmx.from_pymc(graph).fit()

    def loglik(a, rate, sd, sigma):
        curve = np.exp(-rate * T)
        covariance = sd**2 * np.outer(curve, curve) * (G[:, None] == G) + sigma**2 * np.eye(72)
        return stats.multivariate_normal.logpdf(y, a * curve, covariance)

    best = np.array([*fit.fixed[["a", "rate"]], fit.hyperparameters["sd"], fit.sigma])
    steps = 1e-3 * np.eye(4)
    hessian = [
        [sum(i * j * loglik(*best + i * one + j * other) for i in (-1, 1) for j in (-1, 1)) for one in steps]
        for other in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))
    assert_allclose(fit.fixed_se[["a", "rate"]], errors[:2], rtol=2e-3)


@pytest.mark.slow
def test_a_betas_precision_is_a_dispersion():
    y = special.expit(0.5 * EFFECTS[G] + 0.5 * NOISE)
    with pm.Model() as graph:
        mean = pt.sigmoid(pm.Normal("a") + effects()[G])
        kappa = pm.HalfCauchy("kappa", 1)
        pm.Beta("y", mean * kappa, (1 - mean) * kappa, observed=y)
    fit = bmx.from_pymc(graph).fit()
    assert list(fit.fixed.index) == ["a"]
    assert fit.family_parameters.item() == pytest.approx(
        bmx.Model("y ~ (1 | g)", {"y": y, "g": G}, "beta").fit().family_parameters.item(), rel=1e-4
    )


def test_the_association_of_two_responses_is_a_coefficient():
    with pm.Model() as graph:
        shared = pt.exp(pm.Normal("log_sd")) * pm.Normal("z", shape=12)
        pm.Normal("y", shared[G], pm.HalfNormal("sigma"), observed=EFFECTS[G] + NOISE)
        pm.Poisson("events", pt.exp(pm.Normal("association") * shared), observed=np.round(np.exp(EFFECTS / 2)))
    fit = bmx.from_pymc(graph).fit()
    assert (list(fit.fixed.index), list(fit.hyperparameters.index)) == (["association"], ["log_sd"])


@pytest.mark.slow
def test_a_kink_is_named_and_its_cure_works():
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(200), 10)
    y = -2 * np.maximum(t - rng.normal(5, 1, 20)[g], 0) + rng.normal(size=200)

    def fit(hinge):
        with pm.Model() as graph:
            change = pm.Normal("change", -1)
            since = t - pm.Normal("onset", 5) - (pm.HalfNormal("sd") * pm.Normal("z", shape=20))[g]
            pm.Normal("y", change * hinge(since), pm.HalfNormal("sigma"), observed=y)
        return bmx.from_pymc(graph).fit()

    with pytest.raises(bmx.FitError, match=r"maximum behind 'y' makes a kink that moves with 'z'.*softplus"):
        fit(lambda x: pt.maximum(x, 0))
    assert fit(lambda x: 0.2 * pt.softplus(x / 0.2)).fixed["change"] == pytest.approx(-2, abs=0.3)


@pytest.mark.slow
def test_a_pymc_model_needs_no_from_pymc():
    with pm.Model() as graph:
        pm.Normal("y", pm.Normal("a") + effects()[G], pm.HalfNormal("sigma"), observed=EFFECTS[G] + NOISE)
    quiet = {"random_seed": 1, "n_jobs": 1, "progressbar": False}
    for score in (bmx.loo, bmx.logo, bmx.cv, lambda model, **options: bmx.compare([model], **options).table.iloc[0]):
        given, read = (score(model, **quiet) for model in (graph, bmx.from_pymc(graph)))
        assert np.all(getattr(given, "value", given) == getattr(read, "value", read))
    with pytest.raises(TypeError, match=r"Use from_pymc\(model\).fit\(\)"):
        bmx.caic(graph)
