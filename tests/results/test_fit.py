"""Estimates against closed forms and dense algebra, and what a fit offers."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import INTERCEPT, SLOPE, assert_same_fit, simulated

import bayesmix as bmx
from bayesmix.structured.search import boundary


def balanced(ratio):
    """Six groups of five, whose between mean square is this multiple of a within mean square of one."""
    noise = np.random.default_rng(0).normal(size=(6, 5))
    noise -= noise.mean(axis=1, keepdims=True)
    means = np.arange(6) - 2.5
    y = noise / np.sqrt(np.sum(noise**2) / 24) + (means * np.sqrt(ratio / (means @ means)))[:, None]
    return {"y": y.ravel(), "g": np.repeat(np.arange(6), 5)}


@pytest.mark.parametrize("ratio", [0.3, 0.9999, 1.001, 1.1, 1e3, 1e8])
def test_balanced_design_gives_the_anova_estimate(ratio):
    fit = bmx.Model("y ~ 1 + (1 | g)", balanced(ratio)).fit("reml")
    assert fit.converged
    assert fit.singular == (ratio < 1)
    assert fit.covariances["g"].iloc[0, 0] == pytest.approx(max(ratio - 1, 0) / 5, rel=1e-3, abs=0)


def test_zero_variance_gives_least_squares():
    data = simulated(0, intercept_sd=0, slope_sd=0)
    data["y"] -= data.groupby("g").y.transform("mean")
    fit = bmx.Model("y ~ x + (1 | g)", data).fit()
    assert fit.singular
    assert (fit.random["g"] == 0).all(axis=None)
    assert_allclose(fit.fixed, np.polyfit(data.x, data.y, 1)[::-1])


def test_weighted_fit_matches_dense_algebra():
    data = simulated(4)
    fit = bmx.Model("y ~ x + offset(h) + (x | g)", data, weights="w").fit()
    x = np.column_stack([np.ones(40), data.x])
    z = (pd.get_dummies(data.g).to_numpy(float)[:, :, None] * x[:, None, :]).reshape(40, -1)
    g = np.kron(np.eye(8), fit.covariances["g"])
    v = z @ g @ z.T + np.diag(fit.sigma**2 / data.w)
    residuals = (data.y - data.h - x @ fit.fixed).to_numpy()
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=v).logpdf(residuals))
    assert_allclose(fit.fixed_covariance, np.linalg.inv(x.T @ np.linalg.solve(v, x)))
    assert_allclose(np.ravel(fit.random["g"]), g @ z.T @ np.linalg.solve(v, residuals))
    conditional = g - g @ z.T @ np.linalg.solve(v, z @ g)
    assert_allclose(np.ravel(fit.random_se["g"]), np.sqrt(np.diag(conditional)))
    assert_allclose(fit.random_covariances["g"][1], conditional[2:4, 2:4])
    assert_allclose(fit.residuals, residuals - z @ np.ravel(fit.random["g"]))


def test_double_bar_with_a_factor_is_diagonal():
    data = simulated(1, size=12).assign(f=lambda frame: np.array(list("abca"))[frame.h])
    covariance = bmx.Model("y ~ f + (f || g)", data).fit().covariances["g"]
    assert list(covariance) == ["Intercept", "f[T.b]", "f[T.c]"]
    assert_allclose(covariance, np.diag(np.diag(covariance)))


def test_nesting_is_an_interaction():
    data = bmx.load_data("pastes")
    nested = bmx.Model("strength ~ (1 | batch/cask)", data).fit()
    assert_same_fit(nested, bmx.Model("strength ~ (1 | batch) + (1 | batch:cask)", data).fit())
    assert nested.random["cask:batch"].index[0] == "a:A"


def test_model_without_fixed_effects(sleep):
    fit = bmx.Model("Reaction ~ 0 + (1 | Subject)", sleep).fit("reml")
    means = sleep.groupby("Subject").Reaction.mean()
    assert fit.fixed.empty
    assert fit.covariances["Subject"].iloc[0, 0] == pytest.approx(np.mean(means**2) - fit.sigma**2 / 10)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=1e-3)


def test_prediction_for_seen_and_unseen_groups(sleep):
    fit = bmx.Model(SLOPE, sleep).fit()
    assert_allclose(fit.predict(sleep.iloc[::-1])[sleep.index], fit.fitted)
    new = pd.DataFrame({"Days": [12, 12], "Subject": ["308", "stranger"]}, index=["a", "b"])
    with pytest.warns(bmx.BayesmixWarning, match="stranger.*population"):
        predicted = fit.predict(new)
    population = fit.fixed @ [1, 12]
    assert predicted.to_dict() == pytest.approx(
        {"a": population + fit.random["Subject"].loc[308] @ [1, 12], "b": population}
    )
    assert fit.predict({"Days": [12]}, include_random=False)[0] == pytest.approx(population)
    with pytest.raises(ValueError, match="include_random=False"):
        fit.predict({"Days": [12]})


def test_prediction_keeps_the_training_scale_and_levels(epil):
    fit = bmx.Model("y ~ scale(age) + trt + C(period) + offset(log(base)) + (1 | subject)", epil, "poisson").fit()
    assert_allclose(fit.predict(epil.tail(2)), fit.fitted.tail(2))
    assert_allclose(fit.predict(epil.tail(2), scale="link"), np.log(fit.fitted.tail(2)))
    for change, message in [
        ({"trt": "aspirin"}, "aspirin"),
        ({"period": 7}, "7"),
        ({"age": "old"}, "'age' was numeric"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(epil.tail(2).assign(**change))
    with pytest.warns(bmx.BayesmixWarning, match="1 predictions are NaN.*'trt'"):
        assert fit.predict(epil.tail(2).assign(trt=[None, "placebo"])).isna().tolist() == [True, False]


@pytest.mark.slow
def test_simulation_has_the_fitted_moments():
    data = simulated(2, 4, 3)
    fit = bmx.Model("y ~ x + offset(h) + (1 | g)", data, weights="w").fit()
    errors = np.diag(fit.sigma**2 / data.w)
    same_group = np.equal.outer(data.g.to_numpy(), data.g.to_numpy())
    for new_effects in (True, False):
        drawn = fit.simulate(4000, new_effects=new_effects, random_seed=1)
        covariance = errors + new_effects * same_group * fit.covariances["g"].iloc[0, 0]
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        standard = whiten @ drawn.sub(fit.predict(include_random=not new_effects), axis=0).to_numpy()
        assert_allclose(standard @ standard.T / 4000, np.eye(12), atol=0.08)
    assert fit.simulate(2, random_seed=3).equals(fit.simulate(2, random_seed=3))


@pytest.mark.parametrize("method", ["ml", "map"])
def test_fit_is_frozen_and_picklable(sleep, method):
    fit = bmx.Model("Reaction ~ scale(Days) + C(Days > 4) + (1 | Subject)", sleep).fit(method)
    assert fit.model.pymc is fit.model.pymc
    copy = pickle.loads(pickle.dumps(fit))
    assert bmx.caic(copy).value == bmx.caic(fit).value
    assert copy.predict(sleep).equals(fit.predict(sleep))
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.flags = ()


def test_model_is_immutable(sleep):
    model = bmx.Model(INTERCEPT, sleep)
    loglik = model.fit().loglik
    sleep.loc[0, "Reaction"] = 0
    assert model.replace().fit().loglik == loglik
    assert model.replace(SLOPE).formula == SLOPE
    with pytest.raises(AttributeError, match="replace"):
        model.formula = SLOPE


def test_summary_reads_like_lme4(sleep):
    text = " ".join(repr(bmx.Model(SLOPE, sleep).fit("reml")).split())
    for part in ("fitted by REML", "Intercept 612.09 24.74", "Days 35.072 5.9221 0.07", "Days 10.467 1.5458 6.77"):
        assert part in text


def test_failure_to_converge_is_flagged_everywhere(sleep, monkeypatch):
    monkeypatch.setattr(boundary, "_ROUNDS", 1)
    monkeypatch.setattr(boundary, "_ITERATIONS_PER_ROUND", -5)
    with pytest.warns(bmx.BayesmixWarning, match="did not converge"):
        fit = bmx.Model(SLOPE, sleep).fit()
    assert not fit.converged
    assert fit.optimizer.decrement > 1e-6
    assert "did not converge" in repr(fit)
    assert bmx.compare({"slope": fit}).details["flags"].str.contains("did not converge").all()


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("response", ["I(2 * Days)", "I(Subject + Days)"])
def test_exact_fit_is_an_error(sleep, response, method):
    with pytest.raises(bmx.FitError, match="exactly"):
        bmx.Model(f"{response} ~ Days + (1 | Subject)", sleep).fit(method)


@pytest.mark.slow
def test_nothing_compiles_after_the_first_fit():
    program = """
import numba, bayesmix as bmx
data = bmx.load_data("grouseticks")
bmx.Model("TICKS ~ 1", data).fit()
with numba.core.event.install_recorder("numba:compiler_lock") as recorder:
    for terms in ["(1 | BROOD)", "(1 | LOCATION/BROOD)", "(1 | YEAR) + (1 | LOCATION)", "s(HEIGHT)"]:
        for family in ["gaussian", "poisson"]:
            bmx.caic(bmx.Model(f"TICKS ~ {terms}", data[::-1], family).fit())
    bmx.Model("TICKS ~ (1 | BROOD)", data, errors=bmx.AR()).fit("reml")
    bmx.Model("TICKS ~ C(BROOD) + (1 | YEAR)", data).fit("reml")
print(len(recorder.buffer))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "0\n"
