"""Fits and penalties against lme4, cAIC4, glmmTMB and dense textbook forms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, data_set

import bayesmix as bmx

CASES = REFERENCE["mixed_models"]
OTHERS = REFERENCE["other_families"]


def fit_case(case):
    return bmx.Model(case["formula"], data_set(case["data"]), case["family"]).fit(case["method"])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_mixed_model(name):
    case = CASES[name]
    fit = fit_case(case)
    is_gaussian = case["family"] == "gaussian"
    assert fit.converged
    assert fit.singular == case["singular"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert fit.conditional_loglik == pytest.approx(case["conditional_loglik"], abs=1e-3)
    assert fit.sigma == (pytest.approx(case["sigma"], rel=1e-3) if is_gaussian else None)
    assert_allclose(fit.fixed, case["fixed"], rtol=1e-3)
    assert_allclose(fit.fixed_se, case["fixed_se"], rtol=1e-3)
    expected = dict(case["covariances"])
    if "Subject.1" in expected:  # lme4 lists the two parts of (Days || Subject) apart
        expected = {"Subject": np.diag(np.ravel(list(expected.values())))}
    assert list(fit.covariances) == list(expected)
    for group, covariance in expected.items():
        assert_allclose(fit.covariances[group], covariance, rtol=1e-3)
    assert bmx.caic(fit, "conventional").df - is_gaussian == pytest.approx(case["trace_hat"], abs=2e-3)
    for method in ("analytic", "yu_yau", "stein"):
        if f"df_{method}" in case:
            assert bmx.caic(fit, method).df == pytest.approx(case[f"df_{method}"], abs=2e-3)


@pytest.mark.parametrize("method", ["conventional", "analytic", "yu_yau", "numeric", "covariance", "cluster_bootstrap"])
@pytest.mark.parametrize("name", ["dyestuff2_ml", "dyestuff2_reml"])
def test_zero_variance_costs_nothing(name, method):
    fit = fit_case(CASES[name])
    assert fit.covariances["Batch"].iloc[0, 0] == 0
    assert bmx.caic(fit, method).df == pytest.approx(2, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "family", "parameter"),
    [
        ("grouseticks_negativebinomial", "negativebinomial", "alpha"),
        ("sleep_gamma_log", bmx.Gamma(link="log"), "shape"),
    ],
)
def test_family_with_a_dispersion(name, family, parameter):
    case = OTHERS[name]
    fit = bmx.Model(case["formula"], data_set(case["data"]), family).fit()
    (covariance,) = fit.covariances.values()
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert_allclose(fit.fixed, case["fixed"], rtol=1e-3)
    assert fit.family_parameters[parameter] == pytest.approx(case[parameter], rel=1e-3)
    assert covariance.iloc[0, 0] == pytest.approx(case["intercept_variance"], rel=1e-3)


def test_quadrature():
    case = OTHERS["cbpp_quadrature_25"]
    fit = bmx.Model(case["formula"], data_set("cbpp"), "binomial").fit(quadrature=25)
    assert_allclose(fit.fixed, case["fixed"], rtol=1e-3)
    assert fit.covariances["herd"].iloc[0, 0] == pytest.approx(case["intercept_variance"], rel=1e-3)


@pytest.mark.slow
def test_insteval_needs_no_dense_matrix():
    case = CASES["insteval_ml"]
    data = data_set("insteval")
    tracemalloc.start()
    try:
        df = bmx.caic(bmx.Model(case["formula"], data).fit()).df
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert case["trace_hat"] + 1 < df < case["trace_hat"] + 5
    assert peak < len(data) * 1128 * 8  # a dense Z for the lecturers alone
