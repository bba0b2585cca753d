"""The log prior has the parameters' priors, and not the distribution of the effects."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import INTERCEPT, SLOPE, simulated

import bayesmix as bmx
from bayesmix.support import arviz_adapter

DRAWS = {"method": "integrated", "log_prior": True, "random_seed": 1, "progressbar": False}


def sensitivity(draws, name):
    if arviz_adapter.IS_LEGACY:
        return float(az.psens(draws, var_names=name).max())
    return float(az.psense_summary(draws, var_names=name)["prior"].max())


def test_a_formula_has_a_term_for_each_prior(sleep):
    priors = {"Days": pm.Normal.dist(5, 4), "sigma": pm.Exponential.dist(0.1)}
    draws = bmx.Model(SLOPE, sleep, priors=priors).sample(50, **DRAWS)
    terms = draws["log_prior"]
    assert set(terms.data_vars) == {"Intercept_centered", "Days", "Subject_sd", "Subject_vine", "sigma"}
    assert terms["Subject_sd"].dims == draws["posterior"]["Subject_sd"].dims
    assert_allclose(terms["Days"], stats.norm(5, 4).logpdf(draws["posterior"]["Days"]))
    assert_allclose(terms["sigma"], stats.expon(scale=10).logpdf(draws["posterior"]["sigma"]))


@pytest.mark.slow
def test_a_graph_has_its_hyperpriors_and_potentials():
    data = simulated(0)
    with pm.Model() as graph:
        slope = pm.Normal("slope", 0, pm.HalfNormal("tightness"))
        pm.Potential("near one", -((slope - 1) ** 2))
        effects = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("sd"), shape=8)
        pm.Normal("y", pm.math.sinh(slope) * data.x + effects[data.g], pm.HalfNormal("sigma"), observed=data.y)
    draws = bmx.from_pymc(graph, "u").sample(50, **DRAWS)
    terms, values = draws["log_prior"], draws["posterior"]
    assert set(terms.data_vars) == {"tightness", "slope", "near one", "mean", "sd", "sigma"}
    assert_allclose(terms["slope"], stats.norm(0, values["tightness"]).logpdf(values["slope"]))
    assert_allclose(terms["near one"], -((values["slope"] - 1) ** 2))


@pytest.mark.slow
def test_arviz_raises_an_alarm_only_for_a_prior_that_matters(sleep):
    draws = bmx.Model(INTERCEPT, sleep).sample(**DRAWS)
    assert sensitivity(draws, "Subject_sd") < 0.05
    groups = arviz_adapter.groups_of(draws)
    by_hand = groups["log_prior"].assign(effects=-(groups["posterior"]["Subject_z"] ** 2) / 2)
    assert sensitivity(arviz_adapter.container(groups | {"log_prior": by_hand}), "Subject_sd") > 0.2
    tight = bmx.Model(INTERCEPT, sleep, priors={"Days": pm.Normal.dist(5, 1)}).sample(**DRAWS)
    assert sensitivity(tight, "Days") > 0.2


def test_an_estimator_with_no_priors_says_so(sleep):
    with pytest.raises(ValueError, match="has no priors"):
        bmx.Model(INTERCEPT, sleep, bmx.GammaDivergence(0.2)).sample(log_prior=True)


@pytest.mark.slow
def test_the_group_is_stored(sleep, tmp_path):
    draws = bmx.Model(INTERCEPT, sleep, effects=bmx.StudentT(4)).sample(20, **DRAWS)
    draws.to_netcdf(tmp_path / "draws.nc")
    stored = az.from_netcdf(tmp_path / "draws.nc")["log_prior"]
    assert set(stored.data_vars) == {"Intercept_centered", "Days", "Subject_sd", "sigma"}
    assert np.array_equal(stored["sigma"], draws["log_prior"]["sigma"])
