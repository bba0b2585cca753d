"""Tests, intervals, means, shares and predictions on unbalanced data, beside R's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import HERDS, REFERENCE, SLOPE

import bayesmix as bmx

R = {name: np.array(values) for name, values in REFERENCE["after_the_choice"].items()}
COUNTS = "y ~ log(base) + trt + (1 | subject)"
pytestmark = pytest.mark.filterwarnings("ignore:The responses are overdispersed")


def fitted(formula, name, family="gaussian", method="ml"):
    data = bmx.load_data(name)
    return bmx.Model(formula, data[(data.index**2 + 3 * data.index) % 11 > 2], family).fit(method)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_lmertest(method):
    table = fitted(SLOPE, "sleepstudy", method=method).coefficients
    assert list(table) == ["estimate", "se", "df", "statistic", "p_value", "lower", "upper"]
    assert_allclose(table[["estimate", "se", "df", "p_value"]], R[f"lmerTest_{method}"], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("sleep", (SLOPE, "sleepstudy", "gaussian", "reml")),
        ("dyestuff2", ("Yield ~ 1 + (1 | Batch)", "dyestuff2")),
        ("cbpp", (HERDS, "cbpp", "binomial")),
    ],
)
def test_lme4_profiles(name, model):
    assert_allclose(fitted(*model).interval()[["lower", "upper"]], R[f"profile_{name}"], rtol=2e-3, atol=1e-3)


def test_glmmtmb_wald_intervals():
    table = fitted(COUNTS, "epil", "negativebinomial").interval(method="wald")
    assert_allclose(table[["lower", "upper"]][:4], R["wald_counts"], rtol=1e-3)


def test_emmeans():
    fit = fitted("distance ~ Sex * C(age) + (1 | Subject)", "orthodont", method="reml")
    columns = ["estimate", "se", "df", "lower", "upper"]
    assert_allclose(bmx.means(fit, "age")[columns], R["means"], rtol=1e-3)
    pairs = bmx.contrasts(fit, "age")
    assert list(pairs.index[:2]) == ["8 - 10", "8 - 12"]
    assert_allclose(pairs[[*columns, "p_value"]], R["pairs"], rtol=2e-3, atol=1e-4)
    assert_allclose(bmx.contrasts(fit, "Sex", by="age")[[*columns, "p_value"]], R["pairs_by"], rtol=2e-3, atol=1e-4)
    counts = fitted(COUNTS, "epil", "negativebinomial")
    rates = bmx.means(counts, "trt", scale="response")
    assert_allclose(rates[["estimate", "se"]], R["rates"], rtol=1e-3)
    ratio = bmx.contrasts(counts, "trt", scale="response").loc["placebo / progabide", "estimate"]
    assert ratio == pytest.approx(np.divide(*rates["estimate"]))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("sleep", (SLOPE, "sleepstudy", "gaussian", "reml")),
        ("cbpp", (HERDS, "cbpp", "binomial")),
        ("poisson", (COUNTS, "epil", "poisson")),
        ("negativebinomial", (COUNTS, "epil", "negativebinomial")),
    ],
)
def test_performance(name, model):
    fit = fitted(*model)
    assert_allclose([bmx.icc(fit), *bmx.r2(fit)], R[f"shares_{name}"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        ("sleep", (SLOPE, "sleepstudy"), {}),
        ("counts", (COUNTS, "epil", "negativebinomial"), {}),
        ("population", (COUNTS, "epil", "negativebinomial"), {"include_random": False, "scale": "link"}),
        ("inflated", ([COUNTS, "psi ~ log(base)"], "epil", "zero_inflated_poisson"), {}),
    ],
)
def test_glmmtmb_predictions(name, model, options):
    fit = fitted(*model)
    table = fit.predict(fit.model.data.iloc[[0, 8, 29]], interval="mean", **options)
    assert_allclose(table[["prediction", "se"]], R[f"predict_{name}"], rtol=2e-3)
