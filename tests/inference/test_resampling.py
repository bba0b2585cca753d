"""Penalties by refits, bootstrap intervals, and the parallel map under them."""

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import HERDS, INTERCEPT, SLOPE, simulated

import bayesmix as bmx
from bayesmix.support.parallel import Run, map_refits


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_numeric_equals_analytic(sleep, method, weights):
    fit = bmx.Model(SLOPE, sleep.assign(w=1 + sleep.Days), weights=weights).fit(method)
    numeric = bmx.caic(fit, "numeric")
    analytic = bmx.caic(fit, "analytic")
    assert numeric.df == pytest.approx(analytic.df, abs=1e-3)
    assert_allclose(numeric.pointwise, analytic.pointwise, atol=1e-4)


def test_numeric_with_estimated_sigma_has_a_closed_form_in_regression():
    fit = bmx.Model("y ~ x", simulated(0), weights="w").fit()
    assert bmx.caic(fit, "numeric", dispersion="estimated").df == pytest.approx(2 + 1 + (2 + 4) / 40, abs=1e-3)


def test_bernoulli_stein_matches_cold_refits():
    data = simulated(1, 6, 6, intercept_sd=2).assign(y=lambda frame: 1 * (frame.y > 1))
    model = bmx.Model("y ~ 1 + (1 | g)", data, "bernoulli")
    fit = model.fit()
    expected = 0
    for row in data.index:
        one, zero = (model.replace(data=data.assign(y=data.y.mask(data.index == row, v))).fit() for v in (1, 0))
        mean = fit.fitted[row]
        expected += mean * (1 - mean) * (special.logit(one.fitted[row]) - special.logit(zero.fitted[row]))
    assert bmx.caic(fit, "stein").df == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("variance_term", "expected"), [(False, 2 * 16 / 12), (True, 3 * 16 / 12)])
def test_covariance_with_estimated_sigma_is_aicc_in_regression(variance_term, expected):
    fit = bmx.Model("I(y + 1e4) ~ x", simulated(0, 4, 4), weights="w").fit()
    result = bmx.caic(fit, "covariance", n=3000, dispersion="estimated", variance_term=variance_term, random_seed=1)
    assert result.mc_se < 0.3
    assert result.df == pytest.approx(expected, abs=1.5 * result.mc_se)


@pytest.mark.slow
@pytest.mark.parametrize("draws", ["conditional", "joint", "nested"])
def test_covariance_is_the_mean_derivative(draws):
    # Stein's lemma: the covariance is the expectation of the analytic df over the same draws.
    model = bmx.Model("y ~ x + offset(h) + (1 | g)", simulated(1, slope_sd=0), weights="w")
    fit = model.fit()
    responses = fit.simulate(60, new_effects=draws != "conditional", random_seed=0)
    dfs = pd.Series([bmx.caic(model.replace(data=model.data.assign(y=responses[i])).fit()).df for i in responses])
    result = bmx.caic(fit, "covariance", n=1000, draws=draws, random_seed=0)
    assert result.df == pytest.approx(dfs.mean(), abs=3 * np.hypot(dfs.sem(), result.mc_se / 2))
    assert result.pointwise.sum() == pytest.approx(result.value)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [("covariance", {}), ("covariance", {"draws": "nested", "n_inner": 4})])
def test_monte_carlo_error_is_the_spread_over_seeds(method, options):
    fit = bmx.Model("y ~ x + (1 | g)", simulated(1)).fit()
    results = [bmx.caic(fit, method, n=40, random_seed=seed, **options) for seed in range(30)]
    assert np.std([r.value for r in results], ddof=1) == pytest.approx(np.mean([r.mc_se for r in results]), rel=0.35)


def test_custom_family_gets_the_named_familys_covariance_penalty(epil):
    model = bmx.Model("y ~ period + (1 | subject)", epil.head(40), "poisson")
    fits = model.fit(), model.replace(family=bmx.Family(pm.Poisson, link="log")).fit()
    named, custom = (bmx.caic(fit, "covariance", n=150, random_seed=0) for fit in fits)
    assert custom.value == pytest.approx(named.value, abs=named.mc_se)
    assert named.df == pytest.approx(bmx.caic(fits[0], "stein").df, abs=1.5 * named.mc_se + 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("resample_clusters", [True, False])
def test_cluster_bootstrap_matches_resampling_the_data_frame(resample_clusters):
    data = simulated(2, 5, 8, intercept_sd=2, slope_sd=0)
    rng = np.random.default_rng(0)
    terms = []
    model = bmx.Model("y ~ x + (1 | g)", data)
    for _ in range(150):
        chosen = rng.integers(5, size=5) if resample_clusters else range(5)
        original = pd.concat([data[data.g == g].assign(g=new) for new, g in enumerate(chosen)], ignore_index=True)
        refit = model.replace(data=original.groupby("g").sample(frac=1, replace=True, random_state=rng)).fit()
        squares = np.sum((original.y - refit.predict(original)) ** 2) - np.sum(refit.residuals**2)
        terms.append(squares / (2 * refit.sigma**2))
    result = bmx.caic(model.fit(), "cluster_bootstrap", n=600, resample_clusters=resample_clusters, random_seed=0)
    assert result.df == pytest.approx(np.mean(terms), abs=3 * np.hypot(pd.Series(terms).sem(), result.mc_se / 2))


@pytest.mark.slow
def test_parametric_bootstrap_keeps_offsets_weights_and_trials(cbpp):
    gaussian = bmx.Model("y ~ x + offset(10 * x) + (1 | g)", simulated(1, 20), weights=np.tile([0.01, 100], 50))
    binomial = bmx.Model("p(incidence, size) ~ period + offset(period) + (1 | herd)", cbpp, "binomial")
    for fit in (gaussian.fit(), binomial.fit()):
        result = bmx.bootstrap(fit, 200, random_seed=0)
        slope = fit.fixed.index[1]
        assert result.draws[slope].mean() == pytest.approx(fit.fixed[slope], abs=0.3 * fit.fixed_se[slope])
        assert result.se[slope] == pytest.approx(fit.fixed_se[slope], rel=0.2)


def test_cluster_bootstrap_interval_of_a_balanced_mean(sleep):
    fit = bmx.Model(SLOPE, sleep).fit()
    result = bmx.bootstrap(fit, 400, kind="cluster", random_seed=0)
    slopes = [np.polyfit(rows.Days, rows.Reaction, 1)[0] for _, rows in sleep.groupby("Subject")]
    assert result.se["Days"] == pytest.approx(np.std(slopes) / np.sqrt(18), rel=0.12)
    interval = result.interval(0.9)
    assert list(interval.index[2:]) == [
        "sd(Intercept | Subject)",
        "sd(Days | Subject)",
        "corr(Intercept, Days | Subject)",
        "sigma",
    ]
    assert_allclose(interval.loc["sigma"], [fit.sigma, *result.draws["sigma"].quantile([0.05, 0.95])])


def test_nested_levels_are_renewed_with_their_cluster():
    fit = bmx.Model("strength ~ (1 | batch/cask)", bmx.load_data("pastes")).fit()
    result = bmx.bootstrap(fit, 100, kind="cluster", random_seed=0)
    assert_allclose(result.draws.median()[["sd(Intercept | cask:batch)", "sigma"]], [2.9, 0.82], rtol=0.1)


def test_bootstrap_of_a_difference(sleep):
    slope = bmx.Model(SLOPE, sleep).fit()
    intercept = bmx.Model(INTERCEPT, sleep.iloc[::-1]).fit()
    interval = bmx.bootstrap_difference(slope, intercept, 60, random_seed=0).interval().loc["difference"]
    assert interval["estimate"] == pytest.approx(bmx.caic(slope).value - bmx.caic(intercept).value)
    assert interval["lower"] < interval["estimate"] < interval["upper"] < 5
    null = bmx.bootstrap_difference(intercept, slope, 40, kind="parametric", random_seed=0)
    assert null.interval().loc["difference", "upper"] < 25 < null.estimate["difference"]
    same = bmx.bootstrap_difference(intercept, bmx.Model(INTERCEPT, sleep).fit(), 10, random_seed=0)
    assert_allclose(same.draws, 0, atol=1e-4)


def test_a_difference_integrates_out_an_effect_for_each_row_as_caic_does(cbpp):
    plain = bmx.Model(HERDS, cbpp, "binomial").fit()
    noisy = bmx.Model(f"{HERDS} + (1 | row)", cbpp.assign(row=cbpp.index), "binomial").fit()
    estimate = bmx.bootstrap_difference(noisy, plain, 2, random_seed=0).estimate["difference"]
    assert estimate == pytest.approx(bmx.caic(noisy).value - bmx.caic(plain).value)


@pytest.mark.slow
def test_workers_do_not_change_the_result(cbpp):
    fit = bmx.Model(HERDS, cbpp, "binomial").fit()
    serial, parallel = (bmx.bootstrap(fit, 20, random_seed=5, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert serial.draws.equals(parallel.draws)
    assert not serial.draws.equals(bmx.bootstrap(fit, 20, random_seed=6).draws)
    serial, parallel = (bmx.caic(fit, "covariance", n=20, random_seed=5, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert serial.value == parallel.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask's own notices, about ports and shutdown
def test_dask_cluster_gives_the_serial_result(sleep):
    from distributed import Client, LocalCluster

    fit = bmx.Model(SLOPE, sleep).fit()
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        remote = bmx.bootstrap(fit, 40, random_seed=1)
        n_tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert n_tasks > 1
    assert remote.draws.equals(bmx.bootstrap(fit, 40, random_seed=1).draws)


def test_failed_refits_are_counted_and_too_many_are_an_error(sleep):
    def with_rare_level(n_subjects):
        data = sleep.assign(rare=sleep.Subject.isin(sleep.Subject.unique()[:n_subjects]))
        return bmx.Model(f"{INTERCEPT} + rare", data).fit()

    with pytest.warns(bmx.BayesmixWarning, match="of 200 refits failed"):
        result = bmx.bootstrap(with_rare_level(3), 200, kind="cluster", random_seed=0)
    assert len(result.draws) == 200 - result.n_failed < 200
    with pytest.raises(bmx.FitError, match=r"too many.*fixed effect"):
        bmx.bootstrap(with_rare_level(1), 50, kind="cluster", random_seed=0)


def test_progress_bar_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    for progressbar in (True, False):
        assert map_refits(abs, [-1, -2], Run(progressbar=progressbar), "Counting").results == [1, 2]
        assert ("Counting" in capsys.readouterr().err) == progressbar


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: bmx.caic(fit, "covariance", drawz="joint"), "Did you mean 'draws'"),
        (lambda fit: bmx.caic(fit, "analytic", n=10), "Unknown keyword 'n'"),
        (lambda fit: bmx.caic(fit, "covariance", variance_term=True), "dispersion='estimated'"),
        (lambda fit: bmx.caic(fit, "covariance", n_inner=5), "draws='nested'"),
        (lambda fit: bmx.caic(fit, "cluster_bootstrap"), "crossed.*group="),
        (lambda fit: bmx.bootstrap(fit, 1), "at least 2"),
        (lambda fit: bmx.bootstrap(fit, group="plate"), "kind='cluster'"),
        (lambda fit: bmx.bootstrap(fit, 2).interval(95), "between 0 and 1"),
        (lambda fit: bmx.bootstrap(fit.model), r"fit\(\) first"),
    ],
)
def test_bad_options(call, message):
    fit = bmx.Model("diameter ~ (1 | plate) + (1 | sample)", bmx.load_data("penicillin")).fit()
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit)
