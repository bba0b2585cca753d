"""Further formulas and censored responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import gradient, published

import bayesmix as bmx

RUN = {"random_seed": 0, "progressbar": False, "n_jobs": 1}
MAIN = "y ~ x + (1 | g)"


def simulated():
    rng = np.random.default_rng(0)
    g = np.arange(240) // 12
    x, z = rng.normal(size=(2, 240))
    eta = 1 + 0.5 * x + rng.normal(0, 0.5, 20)[g]
    y = eta + rng.normal(size=240) * np.exp(0.4 * z + rng.normal(0, 0.4, 20)[g])
    count = rng.poisson(np.exp(eta)) * (rng.random(240) < special.expit(1 + z + rng.normal(size=20)[g]))
    columns = {"y": y, "count": count, "time": np.exp(eta) * rng.weibull(2, 240), "x": x, "z": z, "g": g}
    return pd.DataFrame(
        columns | {"f": rng.choice(list("abc"), 240), "t": np.arange(240) % 12}, index=np.arange(240) + 7
    )


DATA = simulated()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_sigma_by_a_factor_is_variance_by(method):
    fit = bmx.Model([MAIN, "sigma ~ f"], DATA).fit(method)
    expected = bmx.Model(MAIN, DATA, errors=bmx.VarianceBy("f")).fit(method)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert_allclose(np.exp(fit.fixed[2:]), [expected.sigma, *expected.error_parameters], rtol=1e-4)
    assert bmx.caic(fit).value == pytest.approx(bmx.caic(expected).value, abs=1e-2)


@pytest.mark.slow
def test_sigma_beside_serial_errors_is_the_dense_normal():
    fit = bmx.Model([MAIN, "sigma ~ z + offset(x / 5)"], DATA, errors=bmx.AR(1)).fit()
    (t, x, z) = DATA[["t", "x", "z"]].to_numpy().T
    same = np.equal.outer(*[DATA.g.to_numpy()] * 2)

    def loglik(values):
        intercept, slope, level, power, sd, rho = values
        sds = np.exp(level + power * z + x / 5)
        covariance = same * (sd**2 + np.outer(sds, sds) * rho ** np.abs(t[:, None] - t))
        return stats.multivariate_normal(intercept + slope * x, covariance).logpdf(DATA.y)

    estimate = np.array([*fit.fixed, *fit.hyperparameters, *fit.error_parameters])
    assert fit.loglik == pytest.approx(loglik(estimate))
    assert_allclose(gradient(loglik, estimate), 0, atol=1e-3)
    steps = 1e-3 * np.eye(6)
    hessian = [(gradient(loglik, estimate + s) - gradient(loglik, estimate - s)) / 2e-3 for s in steps]
    assert_allclose(fit.fixed_se, np.sqrt(np.linalg.inv(-np.array(hessian)).diagonal()[:4]), rtol=0.01)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "conventional").df, abs=2)


@pytest.mark.slow
def test_a_covariates_origin_and_missing_values():
    model = bmx.Model(["count ~ x + (1 | g)", "psi ~ z * f"], DATA[3:], "zero_inflated_poisson")
    moved = DATA.assign(z=2000 + 5 * DATA.z.where(DATA.index > 8), x=DATA.x.where(DATA.index != 9))
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 3 of 240 rows.*'x'.*'z'") as caught:
        fit = model.replace(data=moved).fit()
    assert len(caught) == 1
    assert_allclose(fit.predict(moved[3:]), model.fit().fitted, rtol=1e-4)


def test_a_hurdle_with_effects_in_both_parts_is_two_models():
    """The general engine fits the whole, and the fast solver each part."""
    fit = bmx.Model(["count ~ x + (1 | g)", "psi ~ z + (1 | g)"], DATA, "hurdle_poisson").fit()
    fit = pickle.loads(pickle.dumps(fit))
    zeros = bmx.Model("I(count > 0) ~ z + (1 | g)", DATA, "bernoulli").fit()
    rest = bmx.Model("count ~ x + (1 | g)", DATA, "hurdle_poisson").fit()
    share = rest.family_parameters["psi"]
    assert fit.loglik == pytest.approx(
        zeros.loglik + rest.loglik - stats.bernoulli(share).logpmf(DATA["count"] > 0).sum()
    )
    assert list(fit.fixed.index) == ["Intercept", "x", "psi_Intercept", "psi_z"]
    assert_allclose(fit.fixed, [*rest.fixed, *zeros.fixed], atol=1e-4)
    assert_allclose(fit.fixed_se, [*rest.fixed_se, *zeros.fixed_se], rtol=1e-3)
    assert_allclose(fit.hyperparameters, [*rest.hyperparameters, *zeros.hyperparameters], rtol=1e-3)
    assert_allclose(fit.random["psi_g"], zeros.random["g"], atol=1e-3)
    assert_allclose(fit.random_se["psi_g"], zeros.random_se["g"], atol=1e-3)
    for random in (True, False):
        ours, first, second = (one.predict(DATA[:30], include_random=random) for one in (fit, zeros, rest))
        assert_allclose(ours, first * second / share, rtol=1e-3)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(zeros).df + bmx.caic(rest).df - 1, abs=0.05)
    assert "psi_g" in str(fit)


@pytest.mark.slow
def test_effects_in_psi_match_glmmtmb():
    _, data = published("salamanders_zip")
    fit = bmx.Model(["count ~ mined + (1 | site)", "psi ~ mined + (1 | site)"], data, "zero_inflated_poisson").fit()
    assert fit.loglik == pytest.approx(-941.5915, abs=1e-3)
    assert_allclose(fit.fixed_se, [0.1794, 0.1934, 0.2942, 0.3725], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Pareto k|posterior variance|R-hat|diverged)")
@pytest.mark.xdist_group("nuts")
def test_effects_in_sigma_are_sampled():
    model = bmx.Model([MAIN, "sigma ~ z + (1 | g)"], DATA)
    result = bmx.compare({"by group": model, "plain": bmx.Model(MAIN, DATA)}, ["caic", "loo"], **RUN, options={
        "sample": {"draws": 200, "chains": 2, "tune": 300}
    })  # fmt: skip
    assert float(result.posteriors["by group"].posterior["sigma_z"].mean()) == pytest.approx(0.4, abs=0.12)
    assert_allclose(result.details.loc["loo", "value"], result.details.loc["caic", "value"], atol=12)


def test_replace_and_search_keep_further_formulas():
    model = bmx.Model([MAIN, "sigma ~ z"], DATA)
    assert model.replace(". ~ . - x").formula == "y ~ (1 | g); sigma ~ z"
    assert model.replace("sigma ~ . + f").formula == f"{MAIN}; sigma ~ z + f"
    assert model.replace(MAIN).formula == MAIN
    assert bmx.search(model, "maic", **RUN).best.model.formula == model.formula
    assert_allclose(model.fit().predict(DATA[["x", "g"]]), model.fit().fitted)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ([MAIN, "psi ~ z"], {}, "parameter of gaussian 'psi'.*sigma"),
        (["count ~ x", "alpha ~ z"], {"family": "poisson"}, "no parameter 'alpha'"),
        ([MAIN, "sigma ~ z", "sigma ~ x"], {}, "two formulas"),
        ([MAIN, "log(sigma) ~ z"], {}, "for a parameter"),
        ([MAIN, "sigma ~ (1 | g)"], {"errors": bmx.AR(1)}, "an intercept and fixed terms"),
        ([MAIN, "sigma ~ z"], {"family": bmx.SEstimator()}, "one formula"),
        ("censored(y, t) ~ x", {}, "status 't' has 2"),
        ("censored(y, f) ~ x", {}, "status 'f' has.*'left', 'none'"),
        ("censored(y, y < 99) ~ x", {}, "every row is censored"),
        ("censored(y, z, t) ~ x", {}, "interval"),
        ("censored(y, y > 2) ~ x", {"errors": bmx.AR(1)}, "no row be censored"),
        ("censored(count, count > 2) ~ x", {"family": "hurdle_poisson"}, "cannot be censored"),
    ],
)
def test_refusals(formulas, options, message):
    with pytest.raises(ValueError, match=message):
        bmx.Model(formulas, DATA, **options)


CENSORED = {
    "lognormal": lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)),
    "weibull": lambda eta, alpha: stats.weibull_min(alpha, scale=np.exp(eta) / special.gamma(1 + 1 / alpha)),
    "gamma": lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CENSORED)
def test_censoring_on_both_sides(name):
    limits = np.where(DATA.t % 2, 3.0, 5.0)
    data = DATA.assign(y=DATA.time.clip(0.7, limits), status=np.select([DATA.time < 0.7, DATA.time > limits], [-1, 1]))

    def deviance(values):
        own = CENSORED[name](values[0] + values[1] * data.x, np.exp(values[2]))
        return -np.choose(data.status + 1, [own.logcdf(data.y), own.logpdf(data.y), own.logsf(data.y)]).sum()

    best = optimize.minimize(deviance, [1, 0, 0])
    words = data.assign(status=np.array(["left", "none", "right"])[data.status + 1])
    for frame in (data, words):
        fit = bmx.Model("censored(y, status) ~ x", frame, name).fit()
        assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
        assert_allclose(fit.fixed, best.x[:2], atol=1e-4)
    assert f"{np.sum(data.status == 1)} right-censored" in str(fit)
    assert fit.simulate(5, random_seed=0).stack().agg(["min", "max"]).tolist() == [0.7, 5.0]


@pytest.mark.slow
def test_a_tobit_model_far_into_the_tail():
    data = DATA.assign(y=(DATA.y + 12 * DATA.x).clip(0))
    fit = bmx.Model("censored(y, -1 * (y == 0)) ~ x + (1 | g)", data).fit()
    assert fit.fixed["x"] == pytest.approx(12.5, abs=3 * fit.fixed_se["x"])
    assert fit.fitted.min() < -20 * fit.sigma
    assert np.isfinite(bmx.caic(fit).value)


def test_a_status_of_ones_and_zeros_could_mean_either():
    data = DATA.assign(status=1 * (DATA.time < 4), lost=DATA.time > 4)
    with pytest.warns(bmx.BayesmixWarning, match="status == 0"):
        bmx.Model("censored(time, status) ~ x", data, "weibull")
    fits = [bmx.Model(f"censored(time, {text}) ~ x", data, "weibull").fit() for text in ("status == 0", "lost")]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)
    with pytest.raises(ValueError, match="Censor the same rows"):
        bmx.compare([fits[0], bmx.Model("time ~ x", data, "weibull")])


@pytest.mark.slow
def test_a_new_level_draws_its_effect_on_sigma(sleep):
    """The variance of a response is that of its mean, plus the mean of a lognormal sigma squared."""
    fit = bmx.Model(["Reaction ~ Days", "sigma ~ (1 | Subject)"], sleep).fit()
    new = pd.DataFrame({"Days": [4], "Subject": ["new"]})
    log_variance = 2 * fit.fixed["sigma_Intercept"] + 2 * fit.covariances["sigma_Subject"].iloc[0, 0]
    expected = np.exp(log_variance) + fit.predict(new, interval="mean")["se"] ** 2
    assert_allclose(fit.predict(new, interval="response", random_seed=1)["se"] ** 2, expected, rtol=0.05)
    with pytest.raises(ValueError, match="several predictors"):
        bmx.icc(fit)
