"""Unusual data and combinations of components, each of which could give a wrong number without a word."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import simulated

import bayesmix as bmx

MIXED = "y ~ x + (1 | g)"
LOG_NORMAL = bmx.Family(pm.LogNormal, parameters={"sigma": "positive"})


@pytest.fixture
def data():
    return simulated(1, 14, 6, slope_sd=0).assign(
        t=np.tile(range(6), 14), count=lambda frame: np.round(np.exp(frame.y / 2))
    )


def with_outlier(data, value):
    return data.assign(y=data.y.mask(data.index == 5, value))


@pytest.mark.slow
@pytest.mark.parametrize("errors", [bmx.ARMA(0, 1, time="t"), bmx.AR(2, time="t")])
def test_weekly_dates_are_one_step_apart(data, errors):
    model = bmx.Model(MIXED, data, errors=errors)
    weekly = model.replace(data=data.assign(t=pd.to_datetime(7 * data.t + data.g, unit="D"))).fit()
    assert_allclose(weekly.error_parameters, model.fit().error_parameters)
    assert "steps of 7" in repr(weekly)


def test_a_model_without_a_rival_has_not_won(data):
    result = bmx.compare({"a": bmx.Model(MIXED, data, bmx.GammaDivergence(0.3)), "b": bmx.Model("y ~ w", data)}, "caic")
    assert result.best.empty
    assert result.table["caic"].notna().tolist() == [False, True]
    assert "rule of two" not in repr(result)


def test_a_log_normal_fit_is_free_of_units(data):
    fits = [bmx.Model(MIXED, data.assign(y=factor * np.exp(data.y)), LOG_NORMAL).fit() for factor in (1, 1e6)]
    assert_allclose([fit.sigma for fit in fits], bmx.Model(MIXED, data).fit().sigma, rtol=1e-5)


@pytest.mark.parametrize("family", [bmx.GammaDivergence(0.3), bmx.SEstimator(), bmx.StudentT()])
def test_the_size_of_a_gross_outlier_does_not_matter(data, family):
    near, far = (bmx.Model(MIXED, with_outlier(data, value), family).fit() for value in (2e3, 1e8))
    assert bmx.caic(far).df == pytest.approx(bmx.caic(near).df, abs=0.01)


def test_t_effects_converge_beside_an_outlying_row(data):
    assert bmx.Model(MIXED, with_outlier(data, 999), effects=bmx.StudentT()).fit().converged


def test_separation_by_the_groups_is_flagged(data):
    with pytest.warns(bmx.BayesmixWarning, match="separation by 'g'"):
        bmx.Model("I(g % 2) ~ x + (1 | g)", data, "bernoulli").fit()


def test_a_curve_over_dates(data):
    dates = pd.to_datetime(data.index + 18_000, unit="D")
    fit = bmx.Model("y ~ s(day)", data.assign(day=dates)).fit()
    assert_allclose(bmx.smooth_curve(fit, at=dates[:3])["estimate"], fit.fitted[:3])


def test_a_regression_can_be_bootstrapped_by_a_column(sleep):
    fit = bmx.Model("Reaction ~ 1", sleep).fit()
    se = bmx.bootstrap(fit, 300, kind="cluster", group="Subject", random_seed=0).se["Intercept"]
    assert se == pytest.approx(sleep.groupby("Subject").Reaction.mean().std(ddof=0) / np.sqrt(18), rel=0.15)


@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
def test_a_count_far_above_the_rest(data):
    assert (
        bmx.Model("count ~ x + (x | g)", data.assign(count=data["count"].mask(data.index == 5, 5000)), "poisson")
        .fit()
        .converged
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: bmx.Model(MIXED, d, errors=bmx.AR(7, time="t")), "Lower its order"),
        (lambda d: bmx.smooth_curve(bmx.Model("y ~ x * w + s(x)", d).fit()), "'x:w' moves with"),
        (lambda d: bmx.cv(bmx.Model("exp(y) ~ x", d, LOG_NORMAL)), "not its means"),
        (lambda d: bmx.compare([bmx.Model(f"p(count, count + {n}) ~ x", d, "binomial") for n in (5, 9)]), "trials"),
        (lambda d: bmx.Model("I(2 * x + g) ~ x + (1 | g)", d, bmx.StudentT()).fit(), "exactly|collapsed"),
        (lambda d: bmx.Model("I(x > 0) ~ s(x)", d, "bernoulli").fit(smoothing="aic"), "separation"),
        (lambda d: bmx.Model(MIXED, d, bmx.Family(pm.Laplace, parameters={"b": "scale"})).fit(), "no curvature"),
        (
            lambda d: bmx.caic(bmx.Model("count ~ s(x)", d, "poisson").fit(smoothing="aic"), "analytic"),
            "'conventional'",
        ),
    ],
)
def test_refusals(data, call, message):
    with pytest.raises((ValueError, bmx.FitError), match=message):
        call(data)
