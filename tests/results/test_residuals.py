"""Pearson and quantile residuals, and the flag for overdispersion."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmix as bmx
from bayesmix.components.family_names import FAMILIES

RNG = np.random.default_rng(0)
X = RNG.normal(size=1500)
PILOTS = {
    "beta": RNG.beta(2, 3, 1500),
    "bernoulli": RNG.integers(2, size=1500),
    "cumulative": RNG.integers(4, size=1500),
}


@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
@pytest.mark.parametrize("name", FAMILIES)
def test_residuals_of_a_true_model_are_standard(name):
    pilot = RNG.binomial(9, RNG.beta(3, 1, 1500)) * (RNG.random(1500) < 0.7)
    pilot = RNG.negative_binomial(2, 0.2, 1500) * (pilot > 0) if "nbinom" in name or "negative" in name else pilot
    pilot = PILOTS.get(name, pilot + (name in ("gamma", "lognormal", "weibull")))
    has_trials = name.endswith("binomial") and "negative" not in name
    data = pd.DataFrame({"y": pilot, "n": 9, "x": X})
    model = bmx.Model(f"{'p(y, n)' if has_trials else 'y'} ~ x", data, name)
    fit = model.replace(data=data.assign(y=model.fit().simulate(random_seed=1)[0])).fit()
    assert stats.kstest(fit.quantile_residuals(0), "norm").pvalue > 0.01
    assert_allclose([fit.pearson_residuals.mean(), fit.pearson_residuals.std()], [0, 1], atol=0.12)


@pytest.mark.slow
def test_residuals_by_formula_and_by_simulation_agree():
    data = {"y": np.random.default_rng(1).lognormal(X[:200], 0.5), "x": X[:200]}
    named = bmx.Model("y ~ x", data, "lognormal").fit()
    assert_allclose(
        named.quantile_residuals(), (np.log(data["y"]) - named.predict(scale="link")) / named.sigma, atol=1e-6
    )
    own = bmx.Model("y ~ x", data, bmx.Family(pm.LogNormal, parameters={"sigma": "positive"})).fit()
    assert np.std(own.pearson_residuals - named.pearson_residuals) < 0.06
    limited = bmx.Model("censored(y, y == 1) ~ x", data | {"y": data["y"].clip(max=1)}, "lognormal").fit()
    assert stats.kstest(limited.quantile_residuals(0), "norm").pvalue > 0.01


def test_overdispersion_is_flagged_with_a_cure_that_works():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": rng.negative_binomial(2, 0.18, 200), "g": np.arange(200) % 10})
    with pytest.warns(bmx.BayesmixWarning, match=r"dispersion is [456]\.\d.*'negativebinomial'"):
        assert bmx.Model("y ~ 1 + (1 | g)", data, "poisson").fit().flags
    assert not bmx.Model("y ~ 1 + (1 | g)", data, "negativebinomial").fit().flags
    assert not bmx.Model("y ~ 1 + (1 | g)", data.assign(y=rng.poisson(0.03, 200)), "poisson").fit().flags
