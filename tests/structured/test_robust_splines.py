"""Robust additive splines, against the likelihood fit that is told the outliers, and finite differences."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import trace_by_refits

import bayesmix as bmx

ADDITIVE = "y ~ s(x1, knots=12) + s(x2, knots=12) + x3"
S = bmx.SEstimator(n_starts=50)
RAW = bmx.SEstimator(n_starts=50, reweight=False)
MM = bmx.MMEstimator(n_starts=50)


def additive(seed, n_outliers, n_rows=100, shift=100, bend=1):
    """The errors' SD is 1, and the first rows are the outliers."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 3, (n_rows, 6))
    curves = 3 * np.cos(np.pi * x[:, 0] / 2) + 2 * np.sin(1.5 * x[:, 1])
    y = 1 + bend * curves + x[:, 2] + rng.normal(size=n_rows)
    y[:n_outliers] += shift
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 7)])
    return data.assign(y=y, f=rng.choice(["a", "b"], n_rows), w=rng.uniform(0.5, 2, n_rows))


@pytest.mark.parametrize(
    ("formula", "n_outliers", "weights"),
    [
        (ADDITIVE, 0, None),
        (ADDITIVE, 30, None),
        pytest.param(ADDITIVE, 20, "w", marks=pytest.mark.slow),
        pytest.param("y ~ s(x1, by=f) + s(x2) + x3", 20, None, marks=pytest.mark.slow),
        pytest.param("y ~ s(x1) + s(x2, basis='radial') + s(x3) + s(x4)", 10, None, marks=pytest.mark.slow),
    ],
)
def test_the_fit_is_that_of_the_clean_rows(formula, n_outliers, weights):
    data = additive(7, n_outliers)
    fit = bmx.Model(formula, data, S, weights=weights).fit()
    oracle = bmx.Model(formula, data[n_outliers:], weights=weights).fit()
    assert (fit.robustness_weights == (data.index >= n_outliers)).all()
    # The knots are placed on all rows, and the oracle's on the clean ones.
    assert fit.sigma == pytest.approx(oracle.sigma, rel=0.02)
    assert_allclose(fit.fitted[n_outliers:], oracle.fitted, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("family", [S, MM])
@pytest.mark.parametrize("seed", [3, 6, 7])
def test_the_scale_holds_and_a_column_of_noise_hardly_moves_the_criterion(family, seed):
    data = additive(seed, 0)
    small, large = (bmx.Model(ADDITIVE + more, data, family).fit() for more in ("", " + x5"))
    assert small.sigma == pytest.approx(bmx.Model(ADDITIVE, data).fit().sigma, rel=0.1)
    assert abs(bmx.caic(large).value - bmx.caic(small).value) < 12


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ s(x1, knots=5) + x3", "y ~ x1 + x3"])
def test_the_corrected_df_are_the_derivative(formula):
    data = additive(1, 3, n_rows=30).assign(x1=lambda frame: frame.x1.where(frame.index > 2, frame.x1.median()))
    found = bmx.caic(bmx.Model(formula, data, S).fit())
    assert found.method == "analytic"
    assert found.df == pytest.approx(1 + trace_by_refits(bmx.Model(formula, data[3:])), abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scale may have collapsed")
def test_the_raw_estimate_has_its_own_derivative():
    fit = bmx.Model("y ~ s(x1, knots=5) + x3", additive(1, 4, n_rows=40), RAW).fit()
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=0.02)


@pytest.mark.parametrize("family", [S, *(pytest.param(family, marks=pytest.mark.slow) for family in (RAW, MM))])
def test_a_straight_smooth_ties_with_the_regression(family):
    data = additive(0, 20, bend=0)
    fits = {formula: bmx.Model(formula, data, family).fit() for formula in ("y ~ x3", "y ~ s(x3)")}
    table = bmx.compare(fits, ["maic", "caic_conventional"]).table
    assert_allclose(table.loc["y ~ s(x3)"] - table.loc["y ~ x3"], [2, 0], atol=0.05)


def test_a_regression_is_scored_without_its_outliers_and_says_so():
    data = additive(0, 20, bend=0)
    fit = bmx.Model("y ~ x3", data, S).fit()
    sigma = bmx.Model("y ~ x3", data[20:]).fit().sigma
    at_cut = 10.828  # chi-squared's 0.1% point
    found = bmx.caic(fit)
    assert found.value == pytest.approx(100 * np.log(2 * np.pi * sigma**2) + 80 + 20 * at_cut + 2 * 3, abs=0.02)
    assert "refitted" in found.notes[0]
    assert bmx.robust_aic(fit).loglik == pytest.approx(-50 * np.log(2 * np.pi * np.e * fit.sigma**2))


@pytest.mark.slow
def test_search_ranks_models_with_and_without_smooths():
    result = bmx.search(bmx.Model("y ~ s(x1) + x3", additive(0, 20), S), "caic", progressbar=False)
    assert {"s(x1)", "x3"} <= set(result.best.model.formula.split())
    assert not len(result.failed)


@pytest.mark.slow
def test_what_follows_from_a_fit():
    data = additive(0, 20)
    fit = pickle.loads(pickle.dumps(bmx.Model("y ~ s(x1) + x3", data, S).fit()))
    for band in ("model", "sandwich"):
        assert bmx.plot_smooth(fit, band=band).axes
    plt.close("all")
    assert np.isfinite([bmx.cv(fit, 3, random_seed=0).value, *bmx.bootstrap(fit, 4, random_seed=0).se[:2]]).all()
    line = fit.model.replace("y ~ x1 + x3").fit()
    difference = bmx.bootstrap_difference(fit, line, 4, random_seed=0).estimate["difference"]
    assert difference == pytest.approx(bmx.caic(fit).value - bmx.caic(line).value)


@pytest.mark.slow
def test_an_outlier_in_a_level_with_two_rows_leaves_the_other():
    data = additive(0, 10).assign(f=lambda frame: frame.f.mask(frame.index.isin([0, 40]), "c"))
    assert bmx.Model(f"{ADDITIVE} + f", data, S).fit().robustness_weights[[0, 40]].sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize(("family", "options", "seed"), [(S, {"smoothing": "gcv"}, 7), (RAW, {}, 6)])
def test_a_collapsed_scale_is_flagged(family, options, seed):
    with pytest.warns(bmx.BayesmixWarning, match="scale may have collapsed"):
        assert bmx.Model(ADDITIVE, additive(seed, 0), family).fit(**options).sigma < 0.7


def test_robust_gcv_is_not_ranked_with_the_default():
    model = bmx.Model("y ~ s(x1) + x3", additive(0, 20), S)
    fits = {"gcv": model.fit(smoothing="gcv"), "default": model.fit()}
    assert "robust GCV" in str(fits["gcv"].summary())
    assert "erratic" in bmx.caic(fits["gcv"]).flags[0]
    assert bmx.compare(fits, "caic").table.isna().sum().item() == 1


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x1)", {"smoothing": "bic"}),
        ("y ~ s(x1) + (1 | f)", {"smoothing": "gcv"}),
        ("y ~ s(x1)", {"smoothing": "gcv", "method": "reml"}),
    ],
)
def test_other_smoothing_is_refused(formula, options):
    with pytest.raises(ValueError, match=r"[Ll]eave \w+ out"):
        bmx.Model(formula, additive(0, 0), S).fit(**options)


@pytest.mark.slow
def test_outliers_too_near_to_reject_are_flagged():
    with pytest.warns(bmx.BayesmixWarning, match="too near to reject"):
        assert bmx.Model(ADDITIVE, additive(2, 20, shift=5), S).fit().sigma > 2


@pytest.mark.parametrize("formula", ["y ~ x3", pytest.param("y ~ s(x3)", marks=pytest.mark.slow)])
def test_an_m_fit_is_flagged_once_it_breaks_down(formula):
    assert not bmx.Model(formula, additive(0, 15, bend=0), bmx.MEstimator()).fit().flags
    with pytest.warns(bmx.BayesmixWarning, match="broken down"):
        fit = bmx.Model(formula, additive(0, 35, bend=0), bmx.MEstimator()).fit()
    assert np.median(fit.residuals[35:]) < -10
