"""Intervals for parameters and predictions, beside closed forms and simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import INTERCEPT, SLOPE, simulated

import bayesmix as bmx
from bayesmix.support.messages import silenced

RUN = {"random_seed": 0, "progressbar": False, "n_jobs": 1}
LIMITS = ["lower", "upper"]
DATA = simulated(0, 12, 8).assign(f=lambda frame: np.array(list("abcd"))[frame.h])


def test_a_regression_has_the_textbook_intervals():
    fit = bmx.Model("y ~ x", DATA).fit("reml")
    n = len(DATA)
    line = stats.linregress(DATA.x, DATA.y)
    new = np.array([-3.0, 0.5])
    assert_allclose(fit.coefficients.loc["x", ["se", "df", "p_value"]], [line.stderr, n - 2, line.pvalue], rtol=1e-4)
    leverages = 1 / n + (new - DATA.x.mean()) ** 2 / (n * DATA.x.var(ddof=0))
    for interval, extra in {"mean": 0, "response": 1}.items():
        table = fit.predict({"x": new}, interval=interval, level=0.9)
        reach = stats.t.ppf(0.95, n - 2) * fit.sigma * np.sqrt(extra + leverages)
        assert_allclose(table["upper"] - table["prediction"], reach, rtol=1e-5)
    ratio = np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / n) * (n - 2))
    assert_allclose(fit.interval().loc["x", LIMITS], line.slope + np.array([-1, 1]) * ratio * line.stderr, rtol=1e-5)


def test_a_profile_limit_is_where_the_test_rejects():
    """For a coefficient of an ordinal model, which the search does not hold as a coordinate of its own."""
    data = DATA.assign(o=np.digitize(DATA.y, np.quantile(DATA.y, [0.3, 0.7])))
    fit = bmx.Model("o ~ x + (1 | g)", data, "cumulative").fit()
    for limit in fit.interval(0.9).loc["x", LIMITS]:
        held = bmx.Model(f"o ~ offset({limit} * x) + (1 | g)", data, "cumulative").fit()
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)


def test_edges_and_infinite_limits():
    noise = DATA.assign(y=np.tile([1, -1, -1, 1, 2, -2, -2, 2], 12), w=np.tile(np.arange(8), 12))
    for method in ("profile", "wald"):
        with pytest.warns(bmx.BayesmixWarning, match="A correlation has no value"):
            table = bmx.Model("y ~ 1 + (w | g)", noise).fit().interval(method=method)
        assert table.loc["sd(Intercept | g)", "lower"] == 0 < table.loc["sd(Intercept | g)", "upper"]
        assert table.loc["corr(Intercept, w | g)", LIMITS].tolist() == [-1, 1]
    with pytest.warns(bmx.BayesmixWarning, match="separation"):
        fit = bmx.Model("y ~ x", {"y": [0, 1, 0, 1, 1, 1, 1], "x": [0, 0, 0, 0, 1, 1, 1]}, "bernoulli").fit()
    lower, upper = fit.interval().loc["x", LIMITS]

    def drop(slope):
        def deviance(a):
            return -2 * (2 * a - 4 * np.logaddexp(0, a) - 3 * np.logaddexp(0, -a - slope))

        return optimize.minimize_scalar(deviance).fun - 8 * np.log(2)

    assert (drop(lower), upper) == (pytest.approx(3.841, abs=2e-3), np.inf)


def test_a_dispersion_at_its_edge():
    counts = np.tile([1, 2, 2, 3, 4, 1, 3, 0], 6)
    with pytest.warns(bmx.BayesmixWarning, match="edge"):
        fit = bmx.Model("y ~ 1", {"y": counts}, "negativebinomial").fit()
    lower, upper = fit.interval().loc["alpha", LIMITS]
    drop = stats.poisson(2).logpmf(counts).sum() - stats.nbinom(lower, lower / (lower + 2)).logpmf(counts).sum()
    assert (2 * drop, upper) == (pytest.approx(3.841, abs=2e-3), np.inf)


def test_a_graph_has_its_formulas_profile():
    with pm.Model() as graph:
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=12)
        mean = pm.Normal("a") + pm.math.exp(pm.Normal("log_b")) * DATA.x.to_numpy() + effects[DATA.g.to_numpy()]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=DATA.y)
    ours = bmx.from_pymc(graph).fit().interval()
    theirs = bmx.Model("y ~ x + (1 | g)", DATA).fit().interval()
    assert_allclose(np.exp(ours.loc["log_b"]), theirs.loc["x"], rtol=1e-3)
    assert_allclose(ours.iloc[2:], theirs.iloc[2:], rtol=1e-3)


def test_a_robust_fit_uses_its_own_covariance(sleep):
    fit = bmx.Model(INTERCEPT, sleep, bmx.GammaDivergence(0.2)).fit()
    assert_allclose(fit.coefficients["se"], fit.fixed_se)
    table = fit.predict({"Days": [0]}, include_random=False, interval="mean")
    assert_allclose(table[LIMITS], fit.coefficients[LIMITS][:1])
    with pytest.raises(ValueError, match="method='wald'"):
        fit.interval()
    with pytest.warns(bmx.BayesmixWarning, match="'sigma'. Use bootstrap"):
        assert_allclose(fit.interval(method="wald")[LIMITS][:2], fit.coefficients[LIMITS])


def test_new_groups_and_chosen_factors():
    fit = bmx.Model("y ~ x + (1 | g) + (1 | f)", DATA.assign(y=DATA.y + DATA.h)).fit()
    new = {"x": [0.0], "g": [3], "f": ["b"]}
    variances = {name: own.iloc[0, 0] for name, own in fit.covariances.items()}
    assert fit.predict(new, include_random=["f"])[0] == pytest.approx(
        fit.fixed["Intercept"] + fit.random["f"].iloc[1, 0]
    )
    population = fit.predict({"x": [0.0]}, include_random=False, interval="mean")["se"][0] ** 2
    with pytest.warns(bmx.BayesmixWarning, match="new levels"):
        unseen = fit.predict(new | {"g": [99], "f": ["z"]}, interval="mean")["se"][0] ** 2
    response = fit.predict({"x": [0.0]}, include_random=False, interval="response")["se"][0] ** 2
    assert_allclose([unseen, response], population + sum(variances.values()) + np.array([0, fit.sigma**2]))


def test_new_responses_have_their_own_variances_and_trials():
    fit = bmx.Model(["y ~ x", "sigma ~ x"], DATA, errors=bmx.VarianceBy("f")).fit()
    sd = np.exp(fit.fixed["sigma_Intercept"] + 2 * fit.fixed["sigma_x"]) * fit.error_parameters["sd_ratio[c]"]
    assert fit.simulate(4000, new_data={"x": [2.0], "f": ["c"]}, random_seed=0).std(axis=1)[0] == pytest.approx(
        sd, rel=0.04
    )
    herds = bmx.Model("p(incidence, size) ~ 1 + (1 | herd)", bmx.load_data("cbpp"), "binomial").fit()
    new = pd.DataFrame({"size": [1000, 1000, 1000, 5], "herd": ["new", "new", "other", None]})
    with pytest.warns(bmx.BayesmixWarning, match="1 predictions are NaN"):
        drawn = herds.simulate(2000, new_data=new, random_seed=0).T
    assert_allclose(drawn.corr().iloc[0, 1:3], [1, 0], atol=0.06)
    assert drawn[3].isna().all()
    table = herds.predict(new[:1], interval="response")
    assert_allclose(table[LIMITS].iloc[0], drawn[0].quantile([0.025, 0.975]) / 1000, rtol=0.2)


def test_a_familys_own_mean(sleep):
    own = bmx.Model(INTERCEPT, sleep, bmx.Family(pm.LogNormal, parameters={"sigma": "positive"})).fit()
    assert_allclose(own.predict(sleep, scale="mean"), bmx.Model(INTERCEPT, sleep, "lognormal").fit().fitted, rtol=1e-5)


def test_bootstrap_of_a_statistic(sleep):
    fit = bmx.Model(INTERCEPT, sleep).fit()
    plain, shares = (bmx.bootstrap(fit, 20, statistic=statistic, **RUN) for statistic in (None, bmx.icc))
    variances = plain.draws.iloc[:, 2:] ** 2
    assert_allclose(shares.draws["statistic"], variances.iloc[:, 0] / variances.sum(axis=1))
    assert "fit.interval()" in str(plain)


def test_posterior_predictions(sleep):
    model = bmx.Model(SLOPE, sleep)
    draws = model.sample(500, method="integrated", **RUN)
    new = pd.DataFrame({"Days": [9, 9, 9, 9], "Subject": [308, "new", "new", "other"]}, index=list("abcd"))
    first, again = (model.predict(draws, new, random_seed=1)["predictions"] for _ in range(2))
    assert_allclose(first["Reaction"], again["Reaction"])
    means = first["Reaction_mean"].to_numpy().reshape(-1, 4)
    assert_allclose(means[:, 1], means[:, 2])
    assert abs(np.corrcoef(means.T)[1, 3]) < 0.15
    expected = model.fit("reml").predict(new, interval="response")
    assert_allclose(first["Reaction"].mean(["chain", "draw"]), expected["prediction"], atol=8)
    assert_allclose(first["Reaction"].std(["chain", "draw"]), expected["se"], rtol=0.15)
    with pytest.raises(ValueError, match=r"no draws|entries"):
        model.replace(". ~ . + I(Days^2)").predict(draws, new)

    graph = bmx.Model(SLOPE, sleep).pymc
    inputs = {"Days_data": [9.0], "Subject_index": [0], "Subject_data": [[1.0, 9.0]]}
    by_graph = bmx.from_pymc(graph).predict(draws, inputs, random_seed=0)["predictions"]["Reaction"]
    assert float(by_graph.mean()) == pytest.approx(means[:, 0].mean(), abs=3)
    with pytest.raises(ValueError, match="need 'Subject_"):
        bmx.from_pymc(graph).predict(draws, {"Days_data": [9.0]})


def test_means_of_an_empty_cell():
    with silenced():
        fit = bmx.Model("y ~ f * C(g % 2)", DATA[(DATA.f != "a") | (DATA.g % 2 == 0)].assign(g=DATA.g % 2)).fit()
    with pytest.warns(bmx.BayesmixWarning, match="do not determine 'a'"):
        table = bmx.means(fit, "f")
    assert table["estimate"].isna().tolist() == [True, False, False, False]
    assert table["estimate"]["b"] == pytest.approx(DATA[DATA.f == "b"].groupby(DATA.g % 2).y.mean().mean())
