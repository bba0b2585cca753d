"""Hand-written PyMC models against their formulas, and a nonlinear one against finite differences."""

import pickle
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import INTERCEPT, SLOPE

import bayesmix as bmx

SLEEP = bmx.load_data("sleepstudy")
CODES, SUBJECTS = pd.factorize(SLEEP.Subject)
DAYS = SLEEP.Days.to_numpy()
UNCORRELATED = SLOPE.replace("|", "||")


def centred():
    mean = pm.Normal("mean", 250, 50)
    sd = pm.Uniform("sd", 0, 200)
    return pm.Normal("level", mean, sd, dims="subject")[CODES]


def multiplied_in():
    effects = pm.Normal("effects", 0, tau=pm.Gamma("precision", 1, 1), shape=18)
    return pm.Normal("mean", 250, 50) + pt.dot(pm.Data("dummies", np.eye(18)[CODES]), effects)


def non_centred():
    effects = pm.Normal("z", shape=(2, 18)) * pm.HalfNormal("sds", 50, shape=2)[:, None]
    return pm.Normal("mean", 250, 50) + effects[0, CODES] + effects[1, CODES] * DAYS


def lkj(is_centred):
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(50))
    effects = (
        pm.MvNormal("b", np.zeros(2), chol=root, shape=(18, 2))
        if is_centred
        else pm.Normal("z", shape=(18, 2)) @ root.T
    )
    return pm.Normal("mean", 250, 50) + effects[CODES, 0] + effects[CODES, 1] * DAYS


def sleep_model(part):
    with pm.Model(coords={"subject": SUBJECTS}) as model:
        pm.Normal("y", part() + pm.Normal("slope", 0, 20) * DAYS, pm.HalfNormal("sigma", 50), observed=SLEEP.Reaction)
    return model


def assert_matches(fit, expected):
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-3)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(expected).df, abs=0.01)
    assert bmx.maic(fit).df == bmx.maic(expected).df


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "formula"),
    [
        (centred, INTERCEPT),
        (multiplied_in, INTERCEPT),
        (non_centred, UNCORRELATED),
        (lambda: lkj(True), SLOPE),
        (lambda: lkj(False), SLOPE),
    ],
)
def test_sleepstudy(part, formula):
    graph = sleep_model(part)
    names = list(graph.named_vars)
    model = bmx.from_pymc(graph)
    assert "fast solver" in repr(model)
    for method in ("ml", "reml"):
        fit = model.fit(method)
        expected = bmx.Model(formula, SLEEP).fit(method)
        assert_matches(fit, expected)
        assert_allclose(*fit.covariances.values(), expected.covariances["Subject"], rtol=1e-4)
        assert_allclose(fit.fixed[["mean", "slope"]], expected.fixed)
    assert list(graph.named_vars) == names


def test_poisson(epil):
    with pm.Model() as graph:
        x = np.column_stack([np.ones(236), np.log(epil.base), epil.period + 2020])
        effects = pm.Normal("z", shape=59) * pm.Exponential("sd", 1)
        pm.Poisson("y", pt.exp(x @ pm.Normal("beta", shape=3) + effects[epil.subject.to_numpy() - 1]), observed=epil.y)
    expected = bmx.Model("y ~ log(base) + period + (1 | subject)", epil, "poisson").fit()
    assert_matches(bmx.from_pymc(graph).fit(), expected)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="Bambi for Python 3.11 brings an arviz-plots that breaks ArviZ")
@pytest.mark.filterwarnings("ignore")
def test_bambi():
    import bambi

    theirs = bambi.Model(SLOPE, SLEEP)
    theirs.build()
    assert_matches(bmx.from_pymc(theirs).fit(), bmx.Model(UNCORRELATED, SLEEP).fit())


@pytest.mark.skipif(sys.version_info < (3, 12), reason="Bambi for Python 3.11 brings an arviz-plots that breaks ArviZ")
@pytest.mark.filterwarnings("ignore")
def test_bambis_own_draws():
    import bambi

    theirs = bambi.Model(INTERCEPT, SLEEP)
    draws = theirs.fit(200, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    table = bmx.compare({"m": bmx.from_pymc(theirs)}, ["maic", "logo", "waic"], posteriors={"m": draws}).table.iloc[0]
    assert table["logo"] == pytest.approx(table["maic"], abs=12)
    with pytest.raises(ValueError, match="Give from_pymc the Bambi model"):
        bmx.logo(bmx.from_pymc(theirs.backend.model), posterior=draws)
    theirs.compute_log_likelihood(draws)
    assert table["waic"] == pytest.approx(bmx.waic(draws).value)


@pytest.mark.slow
@pytest.mark.parametrize("family", [bmx.Binomial("probit"), "negativebinomial", "gamma", bmx.StudentT(4)])
def test_a_formula_models_own_graph_reads_back(cbpp, family):
    response = "p(incidence, size)" if getattr(family, "is_binary", False) else "size"
    model = bmx.Model(f"{response} ~ period + (1 | herd)", cbpp, family)
    assert_matches(bmx.from_pymc(model.pymc).fit(), model.fit())


@pytest.mark.slow
def test_map_uses_the_graphs_priors():
    model = bmx.Model(SLOPE, SLEEP, weights=DAYS + 1, priors={"Days": pm.Normal.dist(0, 2)})
    fit = bmx.from_pymc(model.pymc).fit("map")
    expected = model.fit("map")
    assert_matches(fit, expected)
    assert fit.fixed["Days"] == pytest.approx(expected.fixed["Days"], abs=1e-4)
    assert_allclose(*fit.covariances.values(), expected.covariances["Subject"], rtol=1e-4)
    assert fit.sigma == pytest.approx(expected.sigma, rel=1e-5)


def test_known_variances():
    y = np.array([28.0, 8, -3, 7, -31, 1, 18, 42])
    sds = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model() as graph:
        pm.Normal("y", pm.Normal("school", pm.Flat("mean"), pm.HalfNormal("tau", 5), shape=8), sds, observed=y)
    best = optimize.minimize(lambda v: -stats.norm.logpdf(y, v[0], np.hypot(v[1], sds)).sum(), [0, 10])
    fit = bmx.from_pymc(graph).fit()
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=1e-3)


def growth():
    rng = np.random.default_rng(0)
    tree = np.repeat(np.arange(5), 5)
    age = np.tile(np.arange(1.0, 10, 2), 5)
    truth = (10 + rng.normal(0, 2, 5))[tree] / (1 + np.exp((4 + rng.normal(0, 1, 5)[tree] - age) / 1.5))
    with pm.Model() as graph:
        top = pm.Normal("top", pm.Normal("mean_top", 10, 5), pm.HalfNormal("sd_top", 2), shape=5)
        middle = pm.Normal("mean_middle", 4, 2) + pm.HalfNormal("sd_middle", 1) * pm.Normal("z", shape=5)
        mean = top[tree] * pm.math.sigmoid((age - middle[tree]) / pm.LogNormal("rate"))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=truth + rng.normal(0, 0.3, 25))
    return bmx.from_pymc(graph)


@pytest.mark.slow
def test_nonlinear_df_is_the_derivative():
    model = growth()
    fit = model.fit()
    assert "graph's own Hessian" in repr(model)
    assert (fit.converged, fit.singular, bmx.maic(fit).df) == (True, False, 6)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=1e-3)
    assert bmx.caic(pickle.loads(pickle.dumps(fit))).value == pytest.approx(bmx.caic(fit).value)


@pytest.mark.slow
def test_tied_variances_use_the_general_fit():
    def tied():
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd", 30), shape=(18, 2))
        return pm.Normal("mean", 250, 50) + effects[CODES, 0] + effects[CODES, 1] * DAYS

    fit = bmx.from_pymc(sleep_model(tied)).fit()
    z = np.column_stack([np.ones(10), np.arange(10)])

    def loglik(v):
        covariance = v[0] ** 2 * z @ z.T + v[1] ** 2 * np.eye(10)
        return (
            stats.multivariate_normal(z @ fit.fixed[["mean", "slope"]], covariance)
            .logpdf(SLEEP.Reaction.to_numpy().reshape(18, 10))
            .sum()
        )

    assert fit.loglik == pytest.approx(-optimize.minimize(lambda v: -loglik(v), [7, 25]).fun, abs=1e-6)
    assert bmx.maic(fit).df == 4


def test_the_guess_can_be_overridden():
    with pytest.warns(bmx.BayesmixWarning, match=r"pass random_effects=\['levels'\]"):
        model = bmx.from_pymc(sleep_model(lambda: pm.Normal("levels", 250, 40, shape=18)[CODES]))
    assert len(model.fit().fixed) == 19
    fit = bmx.from_pymc(model.pymc, random_effects=["levels"]).fit()
    assert list(fit.fixed.index) == ["slope"]
    assert next(iter(fit.random.values())).shape == (18, 1)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda: pm.Laplace("z", 0, 1, shape=18)[CODES] * pm.HalfNormal("sd"), "'z' is made of straight lines"),
        (lambda: pm.Poisson("switch", 3), "'switch' is discrete"),
    ],
)
def test_graphs_outside_the_scope(part, message):
    with pytest.raises(ValueError, match=message):
        bmx.from_pymc(sleep_model(part))


@pytest.mark.slow
@pytest.mark.xdist_group("nuts")
@pytest.mark.filterwarnings("ignore:.*(Pareto k|posterior variance|R-hat)")
def test_compare_takes_the_users_own_posterior():
    graph = sleep_model(centred)
    posterior = pm.sample(200, tune=300, chains=2, cores=1, random_seed=0, progressbar=False, model=graph)
    formula = bmx.Model(INTERCEPT, SLEEP)
    models = {
        "mine": bmx.from_pymc(graph),
        "formula": formula,
        "bare": formula.sample(100, method="laplace", random_seed=0),
    }
    options = {"sample": {"method": "laplace", "draws": 100}}
    table = bmx.compare(
        models, ["caic", "loo", "logo"], posteriors={"mine": posterior}, options=options, random_seed=0
    ).table
    assert_allclose(table.loc["mine"], table.loc["formula"], atol=2.5)
    assert table.loc["bare"].notna().tolist() == [False, True, False]
    assert not hasattr(posterior, "log_likelihood")
    with pytest.raises(ValueError, match="other observations"):
        bmx.compare({"a": formula.replace(data=SLEEP[::-1].reset_index()), "b": models["bare"]}, "loo")


def test_a_slope_with_zeros_shares_its_intercepts_factor():
    def separate():
        level, slope = (pm.HalfNormal(f"sd{j}", 50) * pm.Normal(f"z{j}", dims="subject") for j in range(2))
        return pm.Normal("mean", 250, 50) + level[CODES] + slope[CODES] * DAYS

    fit = bmx.from_pymc(sleep_model(separate)).fit()
    assert (list(fit.fixed.index), list(fit.random)) == (["mean", "slope"], ["subject"])
    assert_allclose(fit.random["subject"], bmx.Model(UNCORRELATED, SLEEP).fit().random["Subject"], atol=1e-4)


def with_sd(sd, is_centred):
    def part():
        effects = pm.Normal("u", 0, sd(), dims="subject") if is_centred else sd() * pm.Normal("u", dims="subject")
        return pm.Normal("mean", 250, 50) + effects[CODES]

    return sleep_model(part)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.parametrize(
    "sd",
    [
        lambda: pm.Uniform("sd", 1, 100),
        lambda: pm.TruncatedNormal("sd", 30, 20, lower=5),
        lambda: 50 * pm.HalfNormal("sd"),
        lambda: 100 * pm.Beta("share", 2, 2),
        lambda: pt.exp(pm.Normal("log_sd", 3, 1)),
    ],
)
def test_effects_are_in_the_responses_units_however_their_sd_is_written(sd, is_centred):
    fit = bmx.from_pymc(with_sd(sd, is_centred)).fit()
    expected = bmx.Model(INTERCEPT, SLEEP).fit()
    assert_allclose(fit.covariances["subject"], expected.covariances["Subject"], rtol=1e-4)
    assert_allclose(fit.random["subject"], expected.random["Subject"], atol=0.01)


def test_a_constant_sd_is_reported():
    fit = bmx.from_pymc(with_sd(lambda: 30, True), random_effects=["u"]).fit()
    assert fit.covariances["subject"].iloc[0, 0] == pytest.approx(900)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "map"])
def test_a_scale_that_is_multiplied_into_a_covariate_keeps_the_slopes_units(method):
    def part():
        level = pm.Normal("level", pm.Normal("mean", 250, 1e4), pm.Uniform("sd", 1, 100), dims="subject")
        return level[CODES] + (pm.Uniform("slope_sd", 2, 50) * DAYS) * pm.Normal("z", dims="subject")[CODES]

    found = bmx.from_pymc(sleep_model(part)).fit(method).covariances["subject"]
    assert_allclose(found, bmx.Model(UNCORRELATED, SLEEP).fit().covariances["Subject"], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_one_variable", [True, False])
def test_correlated_effects_written_out_by_hand(is_one_variable):
    def part():
        z = pm.Normal("z", shape=(2, 18)) if is_one_variable else [pm.Normal(n, shape=18) for n in ("z0", "z1")]
        sds = pm.HalfNormal("sds", 50, shape=2)
        rho = pm.Uniform("rho", -1, 1)
        slopes = sds[1] * (rho * z[0] + pt.sqrt(1 - rho**2) * z[1])
        return pm.Normal("mean", 250, 50) + (sds[0] * z[0])[CODES] + slopes[CODES] * DAYS

    fit = bmx.from_pymc(sleep_model(part)).fit()
    expected = bmx.Model(SLOPE, SLEEP).fit()
    assert_allclose(*fit.covariances.values(), expected.covariances["Subject"], rtol=1e-3)
    assert_allclose(*fit.random.values(), expected.random["Subject"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_a_growth_curve_that_is_flat_near_zero(is_centred):
    rng = np.random.default_rng(0)
    ages = np.linspace(100, 1600, 7)

    def shape(midpoint, scale, exp=np.exp):
        return 1 / (1 + exp((midpoint - ages) / scale))

    sizes = rng.normal(200, 30, (6, 1)) * shape(700, 350) + rng.normal(0, 8, (6, 7))
    with pm.Model() as graph:
        mean = pm.Normal("mean", 200, 50)
        sd = pm.HalfNormal("sd", 50)
        limits = pm.Normal("u", mean, sd, shape=6) if is_centred else mean + sd * pm.Normal("u", shape=6)
        curve = shape(pm.Normal("midpoint", 700, 100), pm.Normal("scale", 350, 50), pt.exp)
        pm.Normal("y", limits[:, None] * curve, pm.HalfNormal("sigma", 10), observed=sizes)

    def deviance(p):
        curve = shape(p[1], p[2])
        covariance = p[3] ** 2 * np.outer(curve, curve) + p[4] ** 2 * np.eye(7)
        return -stats.multivariate_normal(p[0] * curve, covariance).logpdf(sizes).sum()

    fit = bmx.from_pymc(graph).fit()
    exact = optimize.minimize(deviance, [200, 700, 350, 30, 8])
    assert fit.loglik == pytest.approx(-exact.fun, abs=1e-3)
    assert_allclose(fit.fixed[["mean", "midpoint", "scale"]], exact.x[:3], rtol=1e-3)
