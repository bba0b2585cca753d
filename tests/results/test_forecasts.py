"""Predictions that carry a series on from its errors, against conditioning a dense normal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmix as bmx

VISITS = 7
STRUCTURES = {
    "ar": (bmx.AR(time="t", group="g"), lambda own, lags: own["ar1"] ** lags),
    "in order": (bmx.AR(group="g"), lambda own, lags: own["ar1"] ** lags),
    "dates": (bmx.AR(time="date", group="g"), lambda own, lags: own["ar1"] ** lags),
    "decay": (bmx.ExponentialDecay(time="t", group="g"), lambda own, lags: np.exp(-lags / own["range"])),
    "symmetry": (bmx.CompoundSymmetry(group="g"), lambda own, lags: np.where(lags, own["rho"], 1)),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    t = np.arange(VISITS)
    errors = rng.multivariate_normal(0 * t, 0.8 ** np.abs(t[:, None] - t), 150)
    frame = pd.DataFrame({"g": np.repeat(range(150), VISITS), "t": np.tile(t, 150)})
    return frame.assign(y=0.3 * frame.t + errors.ravel(), date=pd.Timestamp("2021") + pd.to_timedelta(frame.t, "W"))


def conditioned(covariance, errors, is_new):
    gain = covariance[is_new][:, ~is_new] @ np.linalg.inv(covariance[~is_new][:, ~is_new])
    return errors @ gain.T, covariance[is_new][:, is_new] - gain @ covariance[~is_new][:, is_new]


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_next_two_visits(data, name):
    errors, correlation = STRUCTURES[name]
    fit = bmx.Model("y ~ t", data[data.t < 5], errors=errors).fit()
    new = data[data.t >= 5]
    t = np.arange(VISITS)
    covariance = fit.sigma**2 * correlation(fit.error_parameters, np.abs(t[:, None] - t))
    means, left = conditioned(covariance, (fit.model.data.y - fit.predict()).to_numpy().reshape(150, 5), t >= 5)
    with pytest.warns(bmx.BayesmixWarning, match="include_errors=True"):
        plain = fit.predict(new)
    found = fit.predict(new, include_errors=True, interval="response")
    assert_allclose(found.prediction - plain, means.ravel(), atol=1e-8)
    assert_allclose(found.se, np.tile(np.sqrt(left.diagonal()), 150), rtol=0.02)


def test_a_missed_visit_with_a_variance_of_its_own(data):
    data = data.assign(y=data.y * (1 + data.t))[data.t < 3]
    is_new = (data.t == 1) & (data.g < 3)
    fit = bmx.Model("y ~ t", data[~is_new], errors=bmx.Unstructured(time="t", group="g")).fit()
    own = fit.error_parameters
    sds = np.array([1, own["sd_ratio[1]"], own["sd_ratio[2]"]])
    correlations = np.array([[own.get(f"corr[{min(i, j)}, {max(i, j)}]", 1) for i in range(3)] for j in range(3)])
    errors = (fit.model.data.y - fit.predict())[:6].to_numpy().reshape(3, 2)
    means, left = conditioned(fit.sigma**2 * correlations * np.outer(sds, sds), errors, np.arange(3) == 1)
    found = fit.predict(data[is_new], include_errors=True, interval="response")
    assert_allclose(found.prediction - fit.fixed.sum(), means.ravel())
    assert_allclose(found.se, np.sqrt(left[0, 0]), rtol=0.02)


@pytest.mark.filterwarnings("ignore:.*rival optimum")
@pytest.mark.parametrize("family", ["gaussian", pytest.param(bmx.StudentT(8), marks=pytest.mark.slow)], ids=str)
def test_forecast_intervals_cover_with_effects_too(data, family):
    data = data.assign(y=data.y + np.random.default_rng(1).normal(0, 2, 150)[data.g])
    fit = bmx.Model("y ~ t + (1 | g)", data[data.t < 6], family, errors=bmx.AR(time="t")).fit()
    new = data[data.t == 6]
    found = fit.predict(new, include_errors=True, interval="response", level=0.8)
    assert stats.binomtest(int(new.y.between(found.lower, found.upper).sum()), 150, 0.8).pvalue > 0.05
    assert found.se.mean() == pytest.approx(np.sqrt(1 - 0.8**2), rel=0.1)
    with pytest.raises(ValueError, match="needs include_random"):
        fit.predict(new, include_errors=True, include_random=False)


def test_draws_are_joint(data):
    model = bmx.Model("y ~ t", data[data.t < 5], errors=bmx.AR(time="t", group="g"))
    fit = model.fit()
    rho = fit.error_parameters["ar1"]
    posterior = model.sample(500, method="laplace", log_likelihood=False, random_seed=1)
    new = pd.DataFrame({"g": [0, 0, 0, 0, 999, 999], "t": [6, 5, 5, 4, 0, 1]})

    def drawn(new):
        found = model.predict(posterior, new, include_errors=True, random_seed=1)["predictions"]["y"]
        return found.to_numpy().reshape(2000, -1)

    y = drawn(new)
    assert_allclose(y.mean(axis=0), fit.predict(new, include_errors=True), atol=0.06)
    assert_allclose(y[:, 1], y[:, 2])
    assert_allclose(y[:, 3], data.y[4])
    correlations = np.corrcoef(y[:, [0, 1, 4, 5]].T)
    assert_allclose(correlations[[0, 2, 0], [1, 3, 2]], [rho / np.hypot(1, rho), rho, 0], atol=0.06)
    assert np.corrcoef(drawn(None)[:, :2].T)[0, 1] == pytest.approx(rho, abs=0.05)
    with pytest.raises(ValueError, match="whole number of steps"):
        model.replace(data=data.assign(t=2 * data.t)).fit().predict(new, include_errors=True)
