"""Outlying covariates: finding them, resisting them, and saying who does not."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmix as bmx
from bayesmix.support.messages import silenced


def miscoded(seed, share=0.1, slope_sd=0.0, centre=10):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(30), 6)
    x = rng.normal(size=180)
    is_bad = rng.permutation(180) < 180 * share
    y = 1 + rng.normal(2, slope_sd, 30)[g] * x + rng.normal(0, 3, 30)[g] + rng.normal(size=180)
    return pd.DataFrame({"y": y, "x": np.where(is_bad, rng.normal(centre, 1, 180), x), "g": g, "is_bad": is_bad})


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(("share", "slope_sd", "centre"), [(0.1, 0, 10), (0.2, 0.5, 10), (0.2, 1, -50), (0.1, 0, 4)])
def test_the_mixed_s_estimate_resists(seed, share, slope_sd, centre):
    data = miscoded(seed, share, slope_sd, centre)
    model = bmx.Model("y ~ x + (x | g)" if slope_sd else "y ~ x + (1 | g)", data[~data.is_bad])
    fit = model.replace(data=data, family=bmx.SEstimator()).fit()
    assert fit.fixed["x"] == pytest.approx(model.fit().fixed["x"], abs=0.15)


def test_good_leverage_points_are_kept():
    data = miscoded(0, 0)
    shifts = 10 * (data.index % 10 == 0)
    fit = bmx.Model("y ~ x + (1 | g)", data.assign(x=data.x + shifts, y=data.y + 2 * shifts), bmx.SEstimator()).fit()
    assert fit.robustness_weights.min() == 1


def test_leverage_points_cannot_decide_cv():
    data = miscoded(0, 0.2)
    model = bmx.Model("y ~ x + (1 | g)", data)
    robust, pulled = (bmx.cv(own, 5, random_seed=0) for own in (model.replace(family=bmx.SEstimator()), model))
    clean = bmx.cv(model.replace(data=data[~data.is_bad]), 5, random_seed=0)
    assert robust.value / 180 == pytest.approx(clean.value / 144, abs=0.2)
    assert robust.value < pulled.value - 100
    assert robust.notes == ("36 bad leverage points count as average rows.",)


@pytest.mark.parametrize("family", [bmx.StudentT(), bmx.GammaDivergence(0.2), bmx.DensityPower(0.1)])
@pytest.mark.parametrize("change", ["x = x", "x = 2020 + x / 1000"])
def test_those_that_do_not_resist_say_so(family, change):
    with pytest.warns(bmx.BayesmixWarning, match="covariates have gross outliers.*SEstimator"):
        bmx.Model("y ~ x + (1 | g)", miscoded(0).eval(change), family).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", ["x", "x + I(x**2) + I(x**3)", "poly(x, 4)", "exp(x)", "x * I(g % 2)", "C(g % 7)", "g + I(g**2) + x"]
)
def test_ordinary_covariates_seldom_raise_the_alarm(terms):
    with silenced():
        flags = [bmx.Model(f"y ~ {terms}", miscoded(seed, 0), bmx.StudentT()).fit().flags for seed in range(10)]
    assert sum(map(bool, flags)) <= 2


def test_plot():
    data = miscoded(0)
    fit = bmx.Model("y ~ x + (1 | g)", data, bmx.SEstimator()).fit()
    limit, points = bmx.plot_leverage(fit).axes[0].lines
    plt.close("all")
    assert_allclose(points.get_xdata() > limit.get_xdata()[0], data.is_bad)
    assert_allclose(points.get_xdata()[data.is_bad], data.x[data.is_bad], rtol=0.15)
    assert_allclose(points.get_ydata(), fit.residuals / fit.sigma)
    with pytest.raises(ValueError, match="no continuous covariate"):
        bmx.plot_leverage(bmx.Model("y ~ is_bad", data).fit())
