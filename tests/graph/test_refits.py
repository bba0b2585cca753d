"""Folds and resampled clusters of a general graph, against the same model built anew on those rows."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesmix as bmx

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
QUIET = {"random_seed": 1, "progressbar": False}
N_GROUPS = 8


def simulated():
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(N_GROUPS * 6), 6)
    mean = rng.normal(10, 2, N_GROUPS)[g] * np.exp(-rng.normal(0.3, 0.08, N_GROUPS)[g] * t)
    noise = rng.normal(0, 0.3 * np.exp(rng.normal(0, 0.5, N_GROUPS))[g])
    count = rng.poisson(6 * rng.gamma(2, 1 / 2, N_GROUPS)[g])
    return pd.DataFrame({"y": mean + noise, "count": count, "g": g, "t": t})


def decay(data):
    """A nonlinear mean, with one centred effect and one that is not."""
    g = data.g.to_numpy()
    level = pm.Normal("level", pm.Normal("mean", 10, 5), pm.HalfNormal("sd", 3), dims="g")
    rate = pm.Normal("rate", 0.3, 1) + pm.HalfNormal("rate_sd", 0.2) * pm.Normal("z", dims="g")
    sigma = pm.HalfNormal("sigma", 1)
    pm.Normal("y", level[g] * pt.exp(-rate[g] * data.t.to_numpy()), sigma, observed=data.y)


def location_scale(data):
    g = data.g.to_numpy()
    level = pm.Normal("level", pm.Normal("mean", 10, 5), pm.HalfNormal("sd", 3), dims="g")
    noise = pm.Normal("noise", pm.Normal("mean_noise"), pm.HalfNormal("sd_noise"), dims="g")
    pm.Normal("y", level[g] * np.exp(-0.3 * data.t.to_numpy()), pt.exp(noise[g]), observed=data.y)


def gamma_frailty(data):
    shape = pm.HalfNormal("shape", 5)
    frailty = pm.Gamma("frailty", shape, shape, dims="g")
    pm.Poisson("y", pt.exp(pm.Normal("log_rate", 0, 3)) * frailty[data.g.to_numpy()], observed=data["count"])


def model_of(write, data):
    with pm.Model(coords={"g": range(N_GROUPS)}) as graph:
        write(data)
    return bmx.from_pymc(graph)


def resampled(data, seed):
    """The clusters that a bootstrap's task draws, each under a label of its own."""
    chosen = np.random.default_rng(seed).integers(N_GROUPS, size=N_GROUPS)
    return pd.concat([data[data.g == old].assign(g=new) for new, old in enumerate(chosen)], ignore_index=True)


@pytest.mark.parametrize(
    ("write", "method"),
    [
        (decay, "ml"),
        pytest.param(decay, "reml", marks=pytest.mark.slow),
        pytest.param(decay, "map", marks=pytest.mark.slow),
        pytest.param(location_scale, "ml", marks=pytest.mark.slow),
        pytest.param(gamma_frailty, "ml", marks=pytest.mark.slow),
    ],
)
def test_a_cluster_that_is_drawn_twice_is_two_clusters(write, method):
    data = simulated()
    fit = pickle.loads(pickle.dumps(model_of(write, data).fit(method)))

    def statistic(fit):
        return {**fit.fixed, **fit.hyperparameters, "loglik": fit.loglik if write is not gamma_frailty else 0}

    found = bmx.bootstrap(fit, 2, kind="cluster", statistic=statistic, **QUIET).draws
    seed = np.random.default_rng(1).integers(2**63, size=2)[0]
    expected = statistic(model_of(write, resampled(data, seed)).fit(method))
    assert_allclose(found.iloc[0], list(expected.values()), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("group", [None, pytest.param("g", marks=pytest.mark.slow)])
def test_cv_of_a_nonlinear_mean(group):
    data = simulated()
    found = bmx.cv(model_of(decay, data).fit(), 2, group=group, **QUIET)

    units = data.g if group else data.index
    folds = (np.random.default_rng(1).permutation(units.max() + 1) % 2)[units]
    errors = np.empty(len(data))
    for fold in 0, 1:
        fit = model_of(decay, data[folds != fold]).fit()
        level, rate = fit.random["g"].reindex(data.g, fill_value=0).to_numpy().T
        predicted = (fit.fixed["mean"] + level) * np.exp(-(fit.fixed["rate"] + rate) * data.t)
        errors[folds == fold] = (data.y - predicted)[folds == fold]
    squares = np.minimum(errors**2, (3 * np.median(np.abs(errors)) / 0.67449) ** 2)
    assert_allclose(found.pointwise, np.log(2 * np.pi * squares.mean()) + squares / squares.mean(), atol=2e-3)


def test_a_nonlinear_mean_has_the_interval_of_its_own_slopes():
    """With no effects, the mean is mean * exp(-rate * t), and its error follows from those two."""
    data = simulated()
    fit = model_of(decay, data).fit()
    found = fit.predict(include_random=False, interval="mean")
    curve = np.exp(-fit.fixed["rate"] * data.t)
    assert_allclose(found["prediction"], fit.fixed["mean"] * curve)
    slopes = np.column_stack([curve, -data.t * fit.fixed["mean"] * curve])
    covariance = fit.fixed_covariance.loc[["mean", "rate"], ["mean", "rate"]].to_numpy()
    assert_allclose(found["se"], np.sqrt(np.vecdot(slopes @ covariance, slopes)), rtol=0.03)


def test_effects_that_tie_the_clusters_together_are_not_resampled():
    def zero_sum(data):
        effects = pm.ZeroSumNormal("effects", dims="g") * pm.HalfNormal("sd")
        pm.Normal("y", pm.Normal("mean") + effects[data.g.to_numpy()], pm.HalfNormal("sigma"), observed=data.y)

    def walk(data):
        path = pm.GaussianRandomWalk("path", 0, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(0, 10), dims="g")
        pm.Poisson("y", pt.exp(path[data.g.to_numpy()]), observed=data["count"])

    for write, message in (zero_sum, "no clusters are independent"), (walk, "'path' ties the levels of 'g' together"):
        with pytest.raises(ValueError, match=message):
            bmx.bootstrap(model_of(write, simulated()).fit(), 2, kind="cluster", **QUIET)


def test_a_vector_response_is_not_parted():
    def vectors(data):
        pm.MvNormal(
            "y", pm.Normal("means", shape=2), np.eye(2) * pm.HalfNormal("v"), observed=data[["y", "t"]].to_numpy()
        )

    with pytest.raises(ValueError, match="drawn together cannot be parted"):
        bmx.cv(model_of(vectors, simulated()), 2, **QUIET)


@pytest.mark.slow
def test_a_formula_with_effects_in_its_scale_is_refitted_too():
    data = simulated()
    model = bmx.Model(["y ~ t + (1 | g)", "sigma ~ (1 | g)"], data.assign(y=data.y * np.exp(0.3 * data.t)))
    found = bmx.bootstrap(model.fit(), 2, kind="cluster", **QUIET).draws
    seed = np.random.default_rng(1).integers(2**63, size=2)[0]
    expected = model.replace(data=resampled(model.data, seed)).fit()
    assert_allclose(found.loc[0, expected.fixed.index], expected.fixed, atol=1e-3)
