"""The penalties that need no refits, against finite differences, dense algebra and closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import INTERCEPT, SLOPE, simulated, trace_by_refits

import bayesmix as bmx


def first_sample(formula, method, wanted, **settings):
    models = (bmx.Model(formula, simulated(seed, 6, 4, **settings)) for seed in range(100))
    return next(model for model in models if wanted(model.fit(method)))


def correlation(fit):
    covariance = fit.covariances["g"].to_numpy()
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1] + 1e-300)


def variances(fit):
    return np.concatenate([np.diag(covariance) for covariance in fit.covariances.values()])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        pytest.param("y ~ x + (x | g)", lambda fit: not fit.singular, id="interior"),
        pytest.param("y ~ x + (1 | g) + (1 | h)", lambda fit: not fit.singular, id="crossed"),
        pytest.param(
            "y ~ x + (x || g)", lambda fit: list(variances(fit) > 0) == [True, False], id="zero beside positive"
        ),
        pytest.param("y ~ x + (x | g)", lambda fit: abs(correlation(fit)) > 1 - 1e-12, id="correlation of one"),
    ],
)
def test_analytic_df_is_the_derivative(formula, wanted, method):
    model = first_sample(formula, method, wanted)
    assert bmx.caic(model.fit(method), "analytic").df == pytest.approx(1 + trace_by_refits(model, method), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_analytic_df_with_weights_and_an_offset(method):
    model = bmx.Model("y ~ x + offset(w) + (x | g)", simulated(3, 6, 4), weights="w")
    assert bmx.caic(model.fit(method)).df == pytest.approx(1 + trace_by_refits(model, method), abs=1e-3)


@pytest.mark.slow
def test_analytic_df_follows_the_priors_of_a_map_fit():
    priors = {"x": pm.Normal.dist(0, 0.2), "g_sd": pm.Gamma.dist(3, 3), "sigma": pm.HalfNormal.dist(1)}
    model = bmx.Model("y ~ x + (x | g)", simulated(1, 4, 3), priors=priors | {"Intercept": pm.Normal.dist(0, 1)})
    assert bmx.caic(model.fit("map")).df == pytest.approx(1 + trace_by_refits(model, "map"), abs=1e-3)


def test_df_by_term_and_by_row_match_the_dense_hat_matrix():
    data = simulated(5, slope_sd=1.5)
    fit = bmx.Model("y ~ x + (1 | g) + (0 + x | g)", data, weights="w").fit()
    dummies = pd.get_dummies(data.g).to_numpy(float)
    (one, other) = np.diag(fit.covariances["g"])
    columns = np.column_stack([np.ones(40), data.x, dummies, dummies * data[["x"]].to_numpy()])
    weighted = columns.T * data.w.to_numpy() / fit.sigma**2
    inverse = np.linalg.inv(weighted @ columns + np.diag([0, 0, *[1 / one] * 8, *[1 / other] * 8]))
    parts = np.split(np.diag(inverse @ weighted @ columns), [2, 10])
    result = bmx.caic(fit, "conventional")
    assert list(result.df_by_term.index) == ["fixed effects", "(Intercept | g)", "(x | g)", "sigma"]
    assert_allclose(result.df_by_term, [*map(np.sum, parts), 1])
    logp = stats.norm.logpdf(data.y, fit.fitted, fit.sigma / np.sqrt(data.w))
    assert_allclose(result.pointwise, 2 * (np.diag(columns @ inverse @ weighted) + 1 / 40 - logp))


@pytest.mark.parametrize("method", ["conventional", "small_sample", "analytic", "yu_yau"])
def test_parts_add_up(sleep, method):
    fit = bmx.Model(SLOPE, sleep).fit()
    result = bmx.caic(fit, method)
    assert result.value == pytest.approx(-2 * fit.conditional_loglik + 2 * result.df)
    assert result.pointwise.sum() == pytest.approx(result.value)
    assert result.df_by_term.sum() == pytest.approx(result.df)


def test_small_sample_is_aicc_without_random_effects(sleep):
    fit = bmx.Model("Reaction ~ Days", sleep.head(12)).fit()
    assert bmx.caic(fit, "small_sample").value == pytest.approx(bmx.maic(fit).value + 2 * 3 * 4 / (12 - 3 - 1))
    with pytest.raises(ValueError, match="more rows"):
        bmx.caic(bmx.Model("Reaction ~ Days", sleep.head(4)).fit(), "small_sample")


def test_marginal_criteria_are_lme4s(sleep):
    fit = bmx.Model(SLOPE, sleep).fit()
    assert (bmx.maic(fit).df, bmx.maic(fit).value, bmx.bic(fit).value) == pytest.approx((6, 1763.9393, 1783.0971))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", "gaussian"),
        ("exp(y) ~ x", "gamma"),
        ("count ~ x", "poisson"),
        ("count ~ x", "negativebinomial"),
        ("I(y > 1) ~ x", "bernoulli"),
        ("p(count, count + h + 1) ~ x", bmx.Binomial("probit")),
    ],
)
@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
def test_without_random_effects_caic_is_aic(formula, family):
    data = simulated(2).assign(count=lambda frame: np.round(np.exp(frame.y / 1.5)))
    fit = bmx.Model(f"{formula} + offset(w / 5)", data, family, weights="w").fit()
    assert bmx.caic(fit).df == pytest.approx(2 + (family in ("gaussian", "gamma", "negativebinomial")))
    assert bmx.caic(fit).value == pytest.approx(bmx.maic(fit).value)


def test_yu_yau_says_when_it_is_outside_its_derivation(sleep):
    model = bmx.Model(INTERCEPT, sleep)
    assert "REML" in bmx.caic(model.fit("reml"), "yu_yau").notes[0]
    assert not bmx.caic(model.fit(), "yu_yau").notes


def test_unidentified_split_of_a_variance_changes_nothing(sleep):
    with pytest.warns(bmx.BayesmixWarning, match="do not determine"):
        twice = bmx.Model(f"{INTERCEPT} + (1 | Again)", sleep.assign(Again=sleep.Subject)).fit()
    assert bmx.caic(twice).df == pytest.approx(bmx.caic(bmx.Model(INTERCEPT, sleep).fit()).df, abs=1e-4)
