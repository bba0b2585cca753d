"""A graph's predictions for new rows, from a fit and from a posterior, beside closed forms and formulas."""

import pickle
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesmix as bmx

SLEEP = bmx.load_data("sleepstudy")
CODES = pd.factorize(SLEEP.Subject)[0]
DAYS = SLEEP.Days.to_numpy(float)
NEW = pd.DataFrame({"g": [3, 18, 18, 400], "x": [5.0, 5, 9, 5]}, index=list("abcd"))
QUIET = {"method": "integrated", "random_seed": 1, "log_likelihood": False}
needs_bambi = pytest.mark.skipif(sys.version_info < (3, 12), reason="Bambi for Python 3.11 breaks ArviZ")
pytestmark = pytest.mark.filterwarnings("ignore::Warning:bambi")


def sleep_graph(levels, sigma=lambda g: pm.HalfNormal("sigma", 50), slope=lambda g: pm.Normal("b", 0, 20)):
    with pm.Model(coords={"subject": range(18)}) as graph:
        g = pm.Data("g", CODES)
        pm.Normal("y", levels()[g] + slope(g) * pm.Data("x", DAYS), sigma(g), observed=SLEEP.Reaction)
    return bmx.from_pymc(graph)


def centred():
    return pm.Normal("a", pm.Normal("mean", 250, 50), pm.HalfNormal("sd", 50), dims="subject")


def varying(name, centre, spread):
    return pm.Normal(name, centre, spread) + pm.HalfNormal(f"sd_{name}", spread) * pm.Normal(f"z_{name}", shape=18)


def formula_fit(formula, method="ml"):
    return bmx.Model(formula, {"y": SLEEP.Reaction, "x": DAYS, "g": CODES}).fit(method)


def flat(draws, name):
    values = draws[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


@pytest.mark.filterwarnings("ignore:.*new levels")
@pytest.mark.parametrize("options", [{}, {"interval": "mean"}, {"interval": "response", "include_random": False}])
def test_a_linear_graph_predicts_as_its_formula_does(options):
    fit = sleep_graph(centred, slope=lambda g: varying("b", 0, 20)[g]).fit("reml")
    found = fit.predict(NEW, **options)
    assert_allclose(found, formula_fit("y ~ x + (x || g)", "reml").predict(NEW, **options), rtol=1e-4)
    assert list(found.index) == list("abcd")


def test_a_fit_warns_of_new_levels_and_of_a_negative_index():
    fit = pickle.loads(pickle.dumps(sleep_graph(centred).fit()))
    with pytest.warns(bmx.BayesmixWarning, match="new levels"):
        assert fit.predict({"g": [18], "x": [0.0]}).item() == pytest.approx(fit.fixed["mean"])
    with pytest.warns(bmx.BayesmixWarning, match="counts back from the last level"):
        fit.predict({"g": [-1], "x": [0.0]})


@pytest.mark.slow
def test_a_new_group_has_one_fresh_effect_in_each_draw():
    model = sleep_graph(centred)
    posterior = model.sample(**QUIET)
    y = flat(model.predict(posterior, NEW, random_seed=1)["predictions"], "y")
    a, b, mean, sd, sigma = (flat(posterior["posterior"], name) for name in ("a", "b", "mean", "sd", "sigma"))
    errors = y - np.column_stack([a[:, 3], mean, mean, mean]) - np.outer(b, NEW.x)
    shared = np.mean(sd**2) * np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    assert_allclose(errors.mean(axis=0), 0, atol=3)
    assert_allclose(np.cov(errors.T), shared + np.mean(sigma**2) * np.eye(4), atol=200)


def with_a_covariate():
    return centred() + pm.Normal("c") * np.linspace(-1, 1, 18)


def nested():
    outer = pm.Normal("outer", pm.Normal("mean", 250, 50), pm.HalfNormal("sd_outer", 50), shape=6)
    return pm.Normal("a", outer[np.arange(18) // 3], pm.HalfNormal("sd", 50), dims="subject")


def walk():
    return pm.Normal("mean", 250, 50) + pt.cumsum(pm.Normal("z", shape=18)) * pm.HalfNormal("sd", 50)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        (with_a_covariate, "Only a random effect|more than chance"),
        (nested, "more than chance"),
        (walk, "more than chance"),
        (lambda: pm.Normal("a", 250, 50, shape=18), "Only a random effect"),
    ],
)
def test_a_level_that_the_model_cannot_place_is_refused(levels, cause):
    fit = sleep_graph(levels).fit()
    assert fit.predict({"g": CODES[:2], "x": DAYS[:2]}).to_numpy() == pytest.approx(fit.fitted[:2].to_numpy())
    with pytest.raises(ValueError, match=f"index 18 is beyond the 18 levels.*({cause})"):
        fit.predict({"g": [18], "x": [0.0]})


@pytest.mark.filterwarnings("ignore:.*new levels")
def test_a_levels_covariate_that_is_given_by_row_places_a_new_one():
    with pm.Model() as graph:
        effects = pm.HalfNormal("sd", 50) * pm.Normal("z", shape=18)
        mean = pm.Normal("mean", 250, 50) + effects[pm.Data("g", CODES)] + pm.Normal("c") * pm.Data("w", CODES / 18)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=bmx.load_data("sleepstudy").Reaction)
    fit = bmx.from_pymc(graph).fit()
    found = fit.predict({"g": [0, 18], "w": [0.0, 2.0]})
    assert found.tolist() == pytest.approx([fit.fitted[0], fit.fixed["mean"] + 2 * fit.fixed["c"]])
    with pytest.raises(ValueError, match="give its index, and not its label"):
        fit.predict({"g": ["308"], "w": [0.0]})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*new levels")
@pytest.mark.parametrize(("interval", "tolerance"), [("mean", 0.03), ("response", 0.05)])
def test_effects_in_the_scale_predict_as_the_formula_does(interval, tolerance):
    fit = sleep_graph(centred, sigma=lambda g: pt.exp(varying("log_sigma", 3, 1))[g]).fit()
    expected = formula_fit(["y ~ x + (1 | g)", "sigma ~ (1 | g)"]).predict(NEW, interval=interval)
    found = fit.predict(NEW, interval=interval)
    assert_allclose(found["prediction"], expected["prediction"], rtol=1e-4)
    assert_allclose(found["se"], expected["se"], rtol=tolerance * (1 if interval == "mean" else 2))
    assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], rtol=tolerance)


@pytest.mark.slow
def test_a_nonlinear_mean():
    with pm.Model() as graph:
        g = pm.Data("g", CODES, dims="row")
        curve = centred_on(250)[g] * pt.exp(pm.Normal("rate", 0, 0.1) * pm.Data("x", DAYS, dims="row"))
        pm.Normal("y", curve, pm.HalfNormal("sigma", 50), observed=pm.Data("response", SLEEP.Reaction, dims="row"))
    fit = bmx.from_pymc(graph).fit()
    again = fit.predict({"g": CODES, "x": DAYS}, interval="response")
    assert_allclose(again, fit.predict(interval="response"), rtol=0.02)
    with pytest.warns(bmx.BayesmixWarning, match="new levels"):
        new = fit.predict(NEW[1:], interval="mean")
    growth = np.exp(fit.fixed["rate"] * NEW.x[1:])
    assert_allclose(new["prediction"], fit.fixed["mean"] * growth)
    assert_allclose(new["se"], np.hypot(fit.hyperparameters["sd"], fit.fixed_se["mean"]) * growth, rtol=0.04)
    simulated = fit.simulate(2000, new_data=NEW[1:], random_seed=1)
    assert_allclose(simulated.std(axis=1), np.hypot(fit.hyperparameters["sd"] * growth, fit.sigma), rtol=0.05)


def centred_on(centre):
    return pm.Normal("a", pm.Normal("mean", centre, 50), pm.HalfNormal("sd", 50), shape=18)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*new levels")
def test_a_new_level_of_a_bounded_effect_is_at_its_mean():
    rng = np.random.default_rng(1)
    hits = rng.binomial(40, rng.beta(6, 18, 25))
    with pm.Model() as graph:
        rate = pm.Beta("rate", mu=pm.Beta("mean", 1, 1), nu=pm.Gamma("nu", 2, 0.1), shape=25)
        pm.Binomial("hits", pm.Data("n", np.full(25, 40)), rate[pm.Data("g", np.arange(25))], observed=hits)
    fit = bmx.from_pymc(graph).fit()
    mean = fit.hyperparameters["mean"]
    assert fit.predict({"g": [25], "n": [10]}).item() == pytest.approx(mean)
    assert_allclose(fit.predict(include_random=False), mean)
    simulated = fit.simulate(2000, new_data={"g": [25], "n": [100]}, random_seed=1)
    assert simulated.to_numpy().mean() == pytest.approx(100 * mean, abs=1)


def test_new_data_of_the_wrong_kind():
    fit = sleep_graph(centred).fit()
    with pytest.raises(ValueError, match="need 'g' too"):
        fit.predict({"x": [1.0]})
    with pytest.raises(ValueError, match="'g' holds numbers in the model"):
        fit.predict({"g": ["a"], "x": [1.0]})
    with pytest.raises(TypeError, match="dict or a frame"):
        fit.predict([1, 2])


def test_a_frame_gives_a_graph_its_groups():
    graph = sleep_graph(centred).pymc
    found = bmx.cv(bmx.from_pymc(graph, data=SLEEP), 3, group="Days", random_seed=1, n_jobs=1, progressbar=False)
    model = bmx.Model("Reaction ~ Days + (1 | Subject)", SLEEP)
    assert found.value == pytest.approx(bmx.cv(model, 3, group="Days", random_seed=1, progressbar=False).value)
    with pytest.raises(ValueError, match="179 rows, and needs one for each of the 180"):
        bmx.from_pymc(graph, data=SLEEP[1:])
    with pytest.raises(ValueError, match="in another order"):
        bmx.from_pymc(graph, data={"y": SLEEP.Reaction[::-1]})
    assert bmx.cv(graph, 3, group=SLEEP.Days, random_seed=1, n_jobs=1).value == pytest.approx(found.value)


def visits():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": [f"g{i}" for i in np.arange(150) % 10], "x": rng.normal(3, 1, 150)})
    data = data.assign(f=rng.choice(list("abc"), 150), n=rng.integers(5, 15, 150), t=rng.uniform(1, 2, 150))
    eta = 0.5 * (data.x - 3) + 0.4 * (data.f == "b") + rng.normal(0, 0.6, 10)[np.arange(150) % 10]
    return data.assign(
        y=rng.normal(eta, np.exp(0.3 * data.x - 1.5)),
        hits=rng.binomial(data.n, special.expit(eta)),
        count=rng.poisson(data.t * np.exp(1 + eta)) * rng.binomial(1, 0.8, 150),
        choice=pd.Categorical(np.array(list("uvw"))[np.digitize(eta + rng.logistic(size=150), [-0.7, 0.7])]),
    )


BAMBI = {
    "sigma": (["y ~ x + f + (1 | g)", "sigma ~ x"], "gaussian"),
    "trials": (["p(hits, n) ~ scale(x) + f + (x | g)"], "binomial"),
    "zeros": (["count ~ x + offset(log(t)) + (1 | g)"], "zero_inflated_poisson"),
    "categories": (["choice ~ x + f + (1 | g)"], "categorical"),
}


@pytest.mark.slow
@needs_bambi
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", BAMBI)
def test_bambis_own_draws_predict_a_frame_as_bambi_does(name):
    import bambi

    data = visits()
    formulas, family = BAMBI[name]
    theirs = bambi.Model(bambi.Formula(*formulas), data, family=family)
    model = bmx.from_pymc(theirs)
    assert theirs.backend is None
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    draws = theirs.fit(1000, tune=300, inference_method="nutpie", **options)
    new = data[:6].assign(x=lambda d: d.x + 1, n=20)
    (found,) = pickle.loads(pickle.dumps(model)).predict(draws, new, random_seed=1)["predictions"].data_vars.values()
    predicted = theirs.predict(draws, data=new, kind="response", inplace=False, random_seed=2)
    expected = predicted["predictions" if "predictions" in predicted else "posterior_predictive"][found.name]
    spread = expected.std(("chain", "draw")).to_numpy()
    for moment in ("mean", "std"):
        ours, own = (getattr(one, moment)(("chain", "draw")).to_numpy() for one in (found, expected))
        assert_allclose(ours / spread, own / spread, atol=0.13)
    ours = bmx.compare([theirs], "waic", posteriors={"; ".join(formulas): draws}, progressbar=False).table.iloc[0, 0]
    theirs.compute_log_likelihood(draws)
    assert ours == pytest.approx(bmx.waic(draws).value)


@pytest.mark.slow
@needs_bambi
@pytest.mark.filterwarnings("ignore:.*new levels")
def test_a_bambi_model_with_a_formula_for_sigma_has_means_and_effects():
    import bambi
    import matplotlib.pyplot as plt

    data = visits()
    formulas = BAMBI["sigma"][0]
    theirs = bambi.Model(bambi.Formula(*formulas), data)
    fit = bmx.from_pymc(theirs).fit()
    twin = bmx.Model(formulas, data).fit()
    new = data[:3].assign(g=["g1", "other", "g2"])
    for find in (
        lambda own: bmx.means(own, "f")[["estimate", "se"]],
        lambda own: own.predict(new, interval="mean")[["prediction", "se"]],
        lambda own: bmx.plot_effects(own, "x").axes[0].lines[0].get_ydata(),
    ):
        assert_allclose(find(fit), find(twin), rtol=0.03)
    line = bmx.plot_effects(theirs, "x", posterior=fit.model.sample(**QUIET)).axes[0].lines[0].get_ydata()
    assert_allclose(line, find(twin), atol=0.05)
    plt.close("all")
    with pytest.raises(ValueError, match="lack the group 'g'"):
        fit.predict(new.drop(columns="g"))


def test_a_variable_whose_shape_changes_is_drawn_afresh_with_a_warning():
    with pm.Model() as graph:
        level = pm.Normal("mean", 250, 50) + pm.Normal("c") * pm.Data("u", np.linspace(-1, 1, 18))
        a = pm.Normal("a", level, pm.HalfNormal("sd", 50))
        pm.Normal("y", a[pm.Data("g", CODES)], pm.HalfNormal("sigma", 50), observed=SLEEP.Reaction)
    model = bmx.from_pymc(graph)
    posterior = model.sample(250, **QUIET)
    with pytest.warns(bmx.BayesmixWarning, match="'a' has another shape"):
        y = flat(model.predict(posterior, {"u": [0.0], "g": [0, 0, 0]}, random_seed=1)["predictions"], "y")
    assert y.mean() == pytest.approx(flat(posterior["posterior"], "mean").mean(), abs=5)


@pytest.mark.slow
@needs_bambi
def test_a_weighted_bambi_model_refuses_a_new_frame():
    import bambi

    data = visits()
    model = bmx.from_pymc(bambi.Model("weighted(y, t) ~ x + (1 | g)", data))
    with pytest.raises(ValueError, match=r"cannot rebuild the distribution of .* for other rows"):
        model.predict(model.sample(50, **QUIET), data[:2])


@pytest.mark.parametrize(
    ("family", "parameter", "observe"),
    [
        ("lognormal", "sigma", lambda eta, own, y: pm.LogNormal("y", eta, own, observed=y)),
        ("weibull", "alpha", lambda eta, own, y: pm.Weibull("y", own, pt.exp(eta), observed=y)),
        (
            "beta_binomial",
            "nu",
            lambda eta, own, y: pm.BetaBinomial("y", own * pt.sigmoid(eta), own * pt.sigmoid(-eta), 40, observed=y),
        ),
    ],
)
def test_the_dispersion_of_a_family_that_is_fitted_as_written(family, parameter, observe):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.binomial(40, rng.beta(6, 4, 60)), "n": 40})
    with pm.Model() as graph:
        observe(pm.Normal("eta"), pm.HalfNormal("own", 5), data.y)
    response = "p(y, n)" if family == "beta_binomial" else "y"
    expected = bmx.Model(f"{response} ~ 1", data, family).fit().predict(parameter=parameter)
    assert_allclose(bmx.from_pymc(graph).fit().predict(parameter=parameter), expected, rtol=1e-4)
