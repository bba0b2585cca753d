"""Error structures, against nlme and dense covariance matrices."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from support import REFERENCE, SLOPE, assert_same_fit, data_set, gradient, simulated, trace_by_refits

import bayesmix as bmx
from bayesmix.support import arviz_adapter
from bayesmix.support.messages import silenced

CASES = REFERENCE["correlated_errors"]
VISITS = {"time": "hour", "group": "patient"}
FEV1 = {
    "fev1_independent": None,
    "fev1_ar1": bmx.AR(1, **VISITS),
    "fev1_ar2": bmx.AR(2, **VISITS),
    "fev1_arma11": bmx.ARMA(1, 1, **VISITS),
    "fev1_ar1_without_hours_3_4_7": bmx.AR(1, **VISITS),
}


def fit_fev1(name):
    data = data_set("fev1")
    data = data[~data.hour.isin([3, 4, 7])] if "without" in name else data
    return bmx.Model(CASES[name]["formula"], data, errors=FEV1[name]).fit("reml")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    fit = fit_fev1(name)
    conventional = bmx.caic(fit, "conventional")
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert_allclose([fit.sigma, *fit.error_parameters], [case["sigma"], *case["error_parameters"]], rtol=1e-3)
    assert conventional.df - 1 - len(fit.error_parameters) == pytest.approx(case["trace_hat"], abs=0.01)
    assert conventional.value == pytest.approx(case["caic_conventional"], abs=0.05)
    assert bmx.caic(fit, "small_sample").value == pytest.approx(case["caic_small_sample"], abs=0.05)
    assert fit.singular == (fit.covariances["patient"].iloc[0, 0] == 0) == (name == "fev1_arma11")


@pytest.mark.slow
def test_ar1_wins_on_fev1():
    fits = {name: fit_fev1(name) for name in list(FEV1)[:4]}
    assert set(bmx.compare(fits, ["caic", "caic_conventional"]).best) == {"fev1_ar1"}


def series(seed=0, groups=6, size=12):
    """Shuffled rows with missed visits."""
    data = simulated(seed, groups, size, slope_sd=0)
    rng = np.random.default_rng(seed)
    errors = signal.lfilter([1, 0.3], [1, -0.5], rng.normal(size=(groups, size)))
    data = data.assign(y=data.eta + errors.ravel() * 0.6, t=np.tile(np.arange(size), groups))
    return data.assign(when=data.t + rng.uniform(0, 0.8, len(data))).sample(frac=0.8, random_state=seed)


def arma(data, ar=(), ma=()):
    impulse = signal.lfilter([1, *ma], [1, *-np.array(ar)], np.eye(1, 400)[0])
    covariances = np.correlate(impulse, impulse, "full")[399:]
    return covariances[np.abs(np.subtract.outer(*[data.t.to_numpy()] * 2))] / covariances[0]


STRUCTURES = {
    "ar1": (bmx.AR(time="t"), lambda d, v: arma(d, v)),
    "ar3": (bmx.AR(3, time="t"), lambda d, v: arma(d, v)),
    "ma2": (bmx.ARMA(0, 2, time="t"), lambda d, v: arma(d, (), v)),
    "arma21": (bmx.ARMA(2, 1, time="t"), lambda d, v: arma(d, v[:2], v[2:])),
    "decay": (
        bmx.ExponentialDecay(time="when"),
        lambda d, v: np.exp(-np.abs(np.subtract.outer(*[d.when.to_numpy()] * 2)) / v),
    ),
    "symmetry": (bmx.CompoundSymmetry(), lambda d, v: v + (1 - v) * np.eye(len(d))),
    "strata": (bmx.VarianceBy("h"), lambda d, v: np.diag(np.append(1, v)[d.h] ** 2)),
}


def dense_errors(name, data, sigma, values):
    same_group = np.equal.outer(*[data.g.to_numpy()] * 2)
    return sigma**2 * same_group * STRUCTURES[name][1](data, values) / np.sqrt(np.outer(data.w, data.w))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_fit_maximises_the_dense_likelihood(name, method):
    data = series(2, 24 if name == "arma21" else 10).assign(w=lambda frame: frame.w**0.3)
    z = (data.x + 2).to_numpy()
    with silenced():  # a short MA(2) series has a rival optimum where it is not invertible
        fit = bmx.Model("y ~ x + (0 + I(x + 2) | g)", data, errors=STRUCTURES[name][0], weights="w").fit(method)
    x = np.column_stack([np.ones(len(data)), data.x])
    between = np.equal.outer(*[data.g.to_numpy()] * 2) * np.outer(z, z)

    def loglik(values):
        values = np.asarray(values)
        v = values[0] ** 2 * between + dense_errors(name, data, values[1], values[2:])
        information = x.T @ np.linalg.solve(v, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(v, data.y))
        restriction = np.linalg.slogdet(information / (2 * np.pi))[1] / 2 * (method == "reml")
        return stats.multivariate_normal(x @ beta, v).logpdf(data.y) - restriction

    estimate = [np.sqrt(fit.covariances["g"].iloc[0, 0]), fit.sigma, *fit.error_parameters]
    assert fit.loglik == pytest.approx(loglik(estimate), abs=1e-7)
    assert_allclose(gradient(loglik, estimate), 0, atol=1e-4)
    errors = dense_errors(name, data, fit.sigma, fit.error_parameters.to_numpy())
    assert fit.conditional_loglik == pytest.approx(stats.multivariate_normal(cov=errors).logpdf(fit.residuals))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_analytic_df_is_the_derivative_for_ar1(method):
    model = bmx.Model("y ~ x + (1 | g)", series(1, 5, 6), errors=bmx.AR(time="t"))
    assert not model.fit(method).singular
    assert bmx.caic(model.fit(method)).df == pytest.approx(2 + trace_by_refits(model, method), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ar3", "decay", "strata"])
def test_numeric_equals_analytic(name):
    fit = bmx.Model("y ~ x + (1 | g)", series(1, 6, 8), errors=STRUCTURES[name][0]).fit()
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=1e-3)


def test_compound_symmetry_is_a_random_intercept(sleep):
    marginal = bmx.Model("Reaction ~ Days", sleep, errors=bmx.CompoundSymmetry(group="Subject")).fit()
    assert marginal.loglik == pytest.approx(REFERENCE["mixed_models"]["sleep_intercept_ml"]["loglik"])


@pytest.mark.slow
def test_times_in_other_forms(sleep):
    model = bmx.Model(SLOPE, sleep.assign(t=sleep.Days), errors=bmx.AR(time="t"))
    fit = model.fit()
    for times in (sleep.Days + 2020.5, 7 * sleep.Days, np.datetime64("2020-02-25") + sleep.Days.to_numpy()):
        assert_same_fit(fit, model.replace(data=sleep.assign(t=times)).fit(), 1e-5)
    assert_same_fit(fit, model.replace(errors=bmx.ExponentialDecay(time="t")).fit(), 1e-5)
    assert bmx.caic(pickle.loads(pickle.dumps(fit))).value == bmx.caic(fit).value
    with pytest.warns(bmx.BayesmixWarning, match="1 of 180.*'t'"):
        model.replace(data=sleep.assign(t=sleep.Days.mask(sleep.index == 4)))


def test_a_long_series_needs_a_few_entries_a_row():
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.6, 0.2], rng.normal(size=30_000))
    kept = np.flatnonzero(rng.random(len(y)) < 0.9)
    model = bmx.Model("y ~ 1", {"y": y[kept], "t": kept}, errors=bmx.AR(2, time="t"))
    assert_allclose(model.fit().error_parameters, [0.6, -0.2], atol=0.02)
    assert len(model._source.problem.errors.rows) < 4 * len(kept)


def test_simulation_and_bootstraps_keep_the_correlation():
    data = series(0, 12)
    fit = bmx.Model("y ~ x", data, errors=bmx.AR(time="t", group="g"), weights="w").fit()
    whiten = np.linalg.inv(np.linalg.cholesky(dense_errors("ar1", data, fit.sigma, fit.error_parameters.to_numpy())))
    standard = whiten @ fit.simulate(400, random_seed=0).sub(fit.fitted, axis=0).to_numpy()
    assert np.mean(standard**2) == pytest.approx(1, abs=0.02)
    for kind in ("parametric", "cluster"):
        draws = bmx.bootstrap(fit, 40, kind=kind, random_seed=0).draws
        assert draws["ar1"].mean() == pytest.approx(fit.error_parameters["ar1"], abs=0.06)
    assert np.isfinite(bmx.cv(fit, 3, random_seed=0).value)


@pytest.mark.slow
@pytest.mark.xdist_group("nuts")
@pytest.mark.filterwarnings("ignore:.*(posterior variance|Pareto k|diverged)")
def test_loo_under_ar1_agrees_with_brute_force_conditioning():
    data = series(0, 3, 10).assign(w=1.0)
    priors = {"Intercept": pm.Normal.dist(0, 10), "sigma": pm.HalfNormal.dist(3)}
    model = bmx.Model("y ~ 1", data, errors=bmx.AR(time="t", group="g"), priors=priors)
    posterior = model.sample(1000, tune=300, chains=2, random_seed=0, n_jobs=1, progressbar=False)

    def marginal(rows):
        """The exact evidence: the intercept integrated in closed form, and the rest on a grid."""
        terms = []
        for rho in np.linspace(-0.975, 0.975, 40):
            values, axes = np.linalg.eigh(dense_errors("ar1", rows, 1, [rho]))
            y = axes.T @ rows.y
            one = axes.sum(axis=0)
            sigmas = np.linspace(0.3, 6, 115)[:, None]
            precisions = 1 / (sigmas**2 * values)
            shrink = 1 + 100 * precisions @ one**2
            quadratic = precisions @ y**2 - 100 * (precisions @ (y * one)) ** 2 / shrink
            logp = (np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(shrink) - quadratic) / 2
            terms.append(logp + stats.halfnorm.logpdf(sigmas[:, 0], scale=3))
        return special.logsumexp(terms)

    exact = -2 * np.array([marginal(data) - marginal(data.drop(row)) for row in data.index])
    result = bmx.loo(posterior)
    assert_allclose(result.pointwise, exact, atol=0.15)
    assert result.value == pytest.approx(exact.sum(), abs=3 * result.mc_se)
    joint = pm.compute_log_likelihood(posterior, model=model.pymc, extend_inferencedata=False, progressbar=False)
    assert_allclose(posterior["log_likelihood_sequential"]["y"].sum("row"), joint["y"])
    assert "earlier rows" in bmx.waic(posterior).notes[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*posterior variance")
@pytest.mark.parametrize("name", ["arma21", "strata"])
def test_map_and_approximate_draws(name):
    model = bmx.Model("y ~ x + (1 | g)", series(2, 20), errors=STRUCTURES[name][0])
    fit = model.fit("map")
    assert fit.loglik == pytest.approx(model.fit().loglik, abs=0.3)
    assert bmx.waic(model.sample(50, method="laplace", random_seed=0)).value == pytest.approx(
        bmx.caic(fit).value, rel=0.05
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"errors": bmx.AR(time="t")}, "repeats a time"),
        ("y ~ (1 | g)", {"errors": bmx.AR(time="when")}, "whole steps.*ExponentialDecay"),
        ("y ~ (1 | g)", {"errors": bmx.AR(time="tt")}, "Did you mean 't'"),
        ("y ~ (1 | g) + (1 | h)", {"errors": bmx.AR(time="t")}, "group="),
        ("y ~ (1 | h)", {"errors": bmx.AR(time="t", group="g")}, "'h' changes within a series"),
        ("y ~ (1 | g)", {"errors": bmx.CompoundSymmetry()}, "cannot be told from the random intercept"),
        ("y ~ (1 | g)", {"errors": bmx.AR(time="t"), "effects": bmx.StudentT()}, "family='gaussian'"),
        ("y ~ x", {"errors": bmx.CompoundSymmetry(group="g"), "family": bmx.StudentT()}, "have no order"),
        ("y ~ x", {"errors": bmx.VarianceBy("when")}, "two rows in each"),
        ("y ~ x", {"errors": "ar1"}, r"bayesmix\.AR"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bmx.Model(formula, series(), **options)


def alternating(times):
    y = signal.lfilter([1], [1, 0.7], np.random.default_rng(0).normal(size=(20, 10))).ravel()
    visits = np.tile(np.arange(10), 20)
    return pd.DataFrame({"y": y, "g": np.arange(200) // 10, "visit": visits, "time": pd.Index(times)[visits]})


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2020-01-01", periods=10, freq="MS"), "1 month"),
        (pd.date_range("2020-01-31", periods=10, freq="ME"), "1 month"),
        ([pd.Timestamp("2021-01-30") + pd.DateOffset(months=n) for n in range(10)], "1 month"),
        (pd.date_range("2015-06-15", periods=10, freq=pd.DateOffset(years=1)).date, "12 months"),
        (pd.date_range("2021-02-01", periods=10, freq="28D"), "28 days"),
        (pd.date_range("2021-03-24 09:00", periods=10, freq="D", tz="Europe/Paris"), "1 day"),
        (pd.date_range("2021-03-27 22:00", periods=10, freq="h", tz="Europe/Paris"), "3600 seconds"),
        (pd.date_range("2021-01-01", periods=10, freq="1500ms"), "1500000 microseconds"),
        (pd.to_timedelta(np.arange(10), "min"), "60 seconds"),
    ],
)
def test_regular_dates_are_one_step_apart(times, step):
    model = bmx.Model("y ~ 1", alternating(times), errors=bmx.AR(1, time="time", group="g"))
    assert f"in steps of {step}" in repr(model)
    assert_same_fit(model.fit(), model.replace(errors=bmx.AR(1, time="visit", group="g")).fit())


def test_irregular_gaps_are_not_passed_over():
    data = alternating(np.cumsum([29, 30, 31] * 3 + [29]))
    with pytest.warns(bmx.BayesmixWarning, match="no two rows are nearer than 29 steps"):
        bmx.Model("y ~ 1", data, errors=bmx.AR(1, time="time", group="g"))
    with pytest.warns(bmx.BayesmixWarning, match="irregular"), pytest.raises(ValueError, match="too few to determine"):
        bmx.Model("y ~ 1", data, errors=bmx.ARMA(0, 1, time="time", group="g"))


def test_a_bootstrap_does_not_cut_series():
    fit = bmx.Model("y ~ 1", alternating(range(10)), errors=bmx.AR(1, time="time", group="g")).fit()
    with pytest.raises(ValueError, match="would cut the series"):
        bmx.bootstrap(fit, 20, kind="cluster", group="visit")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_a_log_likelihood_that_pymc_summed_is_computed_again_by_row():
    model = bmx.Model("y ~ 1", alternating(range(10)), errors=bmx.AR(1, time="time", group="g"))
    posterior = model.sample(400, method="laplace", chains=2, random_seed=0)
    groups = arviz_adapter.groups_of(posterior)
    summed = {"log_likelihood": groups.pop("log_likelihood_sequential").sum("row")}
    theirs = arviz_adapter.container(groups | summed)
    expected = bmx.loo(model, posterior).value
    assert bmx.compare({"m": model}, "loo", posteriors={"m": theirs}).table.iloc[0, 0] == expected
    with pytest.raises(ValueError, match="for each row"):
        bmx.loo(theirs)


@pytest.mark.slow
def test_without_a_time_the_rows_are_in_order():
    data = series().assign(step=lambda frame: frame.groupby("g").cumcount())
    assert_same_fit(*(bmx.Model("y ~ x + (1 | g)", data, errors=bmx.AR(2, time=t)).fit() for t in (None, "step")))


def test_unstructured_errors_of_complete_series_are_the_sample_covariance():
    data = simulated(0, 20, 3).assign(visit=["a", "b", "c"] * 20)
    model = bmx.Model(
        "y ~ visit", data.sample(frac=1, random_state=0), errors=bmx.Unstructured(time="visit", group="g")
    )
    fit = model.fit("reml")
    wide = data.y.to_numpy().reshape(20, 3)
    sds = wide.std(axis=0, ddof=1)
    assert_allclose(
        [fit.sigma, *fit.error_parameters],
        [sds[0], *sds[1:] / sds[0], *np.corrcoef(wide.T)[np.triu_indices(3, 1)]],
        rtol=1e-5,
    )
    assert fit.error_parameters.index[-1] == "corr[b, c]"


@pytest.mark.slow
def test_unstructured_errors_with_missed_visits():
    data = series(0, 60, 3)
    model = bmx.Model("y ~ x", data, errors=bmx.Unstructured(time="t", group="g"))
    fit = model.fit()
    same_group = np.equal.outer(*[data.g.to_numpy()] * 2)

    def loglik(values):
        correlations = np.append(1, values[3:])[[[0, 1, 2], [1, 0, 3], [2, 3, 0]]]
        sds = values[0] * np.append(1, values[1:3])
        covariance = (correlations * np.outer(sds, sds))[np.ix_(data.t, data.t)] * same_group
        return stats.multivariate_normal(cov=covariance).logpdf(fit.residuals)

    estimate = np.array([fit.sigma, *fit.error_parameters])
    assert fit.loglik == pytest.approx(loglik(estimate))
    assert_allclose(gradient(loglik, estimate), 0, atol=1e-4)
    with silenced():
        draws = model.sample(100, method="laplace", random_seed=0)
        assert bmx.waic(draws).value == pytest.approx(bmx.maic(fit).value, abs=3)
    with pytest.raises(ValueError, match="2 to 20 visits"):
        model.replace(errors=bmx.Unstructured(time="when", group="g"))
