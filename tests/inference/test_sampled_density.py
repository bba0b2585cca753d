"""Draws from PyMC's own sampler, which has no pointwise terms to check them by."""

import warnings

import numpy as np
import pymc as pm
import pytest
from support import simulated

import bayesmix as bmx
from bayesmix.support import arviz_adapter

QUIET = {"random_seed": 1, "progressbar": False}
DATA = simulated(1, 8, 5)


def graph_of(slope_scale=1.0):
    """Its last prior has a bound that depends on another variable."""
    with pm.Model() as graph:
        sd = pm.HalfNormal("sd", 2)
        effects = sd * pm.ZeroSumNormal("z", shape=8)[DATA.g.factorize()[0]]
        mean = pm.Normal("mean", 0, 5) + pm.Normal("x", 0, 5) * slope_scale * DATA.x.to_numpy() + effects
        pm.Normal("y", mean, pm.Uniform("sigma", 0, sd + 5), observed=DATA.y)
    return graph


def flags_of(model, draws):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmx.BayesmixWarning)
        return " ".join(bmx.compare({"m": model}, "waic", posteriors={"m": draws}, **QUIET).details["flags"])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_draws_of_a_model_with_the_same_variables_are_flagged(sampler):
    pytest.importorskip(sampler)
    graph = graph_of()
    draws = pm.sample(100, tune=100, chains=1, model=graph, nuts_sampler=sampler, **QUIET)
    model = bmx.from_pymc(graph)
    groups = arviz_adapter.groups_of(draws)
    thinned = arviz_adapter.container(groups | {"posterior": groups["posterior"].isel(draw=np.s_[5::3])})
    assert "another model" not in flags_of(model, draws) + flags_of(model, thinned)
    others = [{"family": bmx.StudentT(4)}, {"priors": {"sd": pm.HalfNormal.dist(0.2)}}]
    for other in [*(model.replace(**change) for change in others), graph_of(slope_scale=2.0)]:
        assert "another model" in flags_of(other, draws)
    with pytest.warns(bmx.BayesmixWarning) as caught:
        bmx.loo(model.replace(**others[0]), draws, refit=False, **QUIET)
    assert any("another model" in str(own.message) for own in caught)


def test_draws_in_place_of_groups_name_the_keyword():
    model = bmx.Model("y ~ x + (1 | g)", DATA)
    with pytest.raises(TypeError, match="Pass them as posterior="):
        bmx.logo(model, model.sample(10, method="laplace", **QUIET))
