"""The fits, and the fast kernels, against the PyMC model's own graph."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import HERDS, INTERCEPT, SLOPE, gradient, simulated

import bayesmix as bmx
from bayesmix.numerics.correlation import correlation_root, lkj_shapes


def graph_functions(model):
    """The graph's log-density on the variables' own scales: without the priors, and with them."""
    graph = pm.model.transform.conditioning.remove_value_transforms(model.pymc)
    effects = [variable for variable in graph.free_RVs if variable.name.endswith("_z")]
    joint = graph.logp([*effects, *graph.observed_RVs])
    outputs = [joint, pt.grad(joint, graph.rvs_to_values[effects[0]]), graph.logp() - joint]
    function = pytensor.function(graph.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    return lambda point: function(*(point[variable.name] for variable in graph.value_vars))


def point_of(fit, group, design_means):
    covariance = fit.covariances[group].to_numpy()
    sds = np.sqrt(np.diag(covariance))
    point = {"Intercept_centered": fit.fixed @ design_means, f"{group}_sd": sds}
    point[f"{group}_z"] = np.linalg.solve(np.linalg.cholesky(covariance), fit.random[group].T).T
    if len(sds) > 1:
        point[f"{group}_vine"] = np.array([(covariance[0, 1] / sds.prod() + 1) / 2])
    return point


def laplace(function, point, name):
    """Integrate the named effects out of the graph, from their mode at the point."""

    def slope(values):
        return function(point | {name: values.reshape(point[name].shape)})[1].ravel()

    values = point[name].ravel()
    hessian = -gradient(slope, values)
    step = np.linalg.solve(hessian, slope(values))
    return function(point)[0] + step @ hessian @ step / 2 - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "map"])
def test_gaussian_fit_is_the_mode_of_the_graph(method):
    data = simulated(4, 6, 6, slope_sd=1.5)
    model = bmx.Model("y ~ x + offset(h / 9) + (x | g)", data, weights="w", priors={"x": pm.Laplace.dist(2, 0.5)})
    fit = model.fit(method)
    function = graph_functions(model)
    point = point_of(fit, "g", [1, data.x.mean()]) | {"x": fit.fixed["x"], "sigma": fit.sigma}
    assert_allclose(function(point)[1], 0, atol=1e-7)
    assert laplace(function, point, "g_z") == pytest.approx(fit.loglik, abs=1e-6)

    def objective(values):
        moved = point | dict(zip(["Intercept_centered", "x", "sigma"], values, strict=False))
        moved |= {"g_sd": values[3:5], "g_vine": values[5:]}
        return laplace(function, moved, "g_z") + (method == "map") * function(moved)[2]

    estimate = np.hstack([point[name] for name in ("Intercept_centered", "x", "sigma", "g_sd", "g_vine")])
    assert_allclose(gradient(objective, estimate, 1e-4), 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "period"])
def test_binomial_fit_is_the_laplace_integral_of_the_graph(cbpp, weights):
    model = bmx.Model(HERDS, cbpp, bmx.Binomial("cloglog"), weights=weights)
    fit = model.fit()
    function = graph_functions(model)
    means = [1, *(np.mean(cbpp.period == period) for period in (2, 3, 4))]
    point = point_of(fit, "herd", means) | {"C(period)": fit.fixed.to_numpy()[1:]}
    assert_allclose(function(point)[1], 0, atol=1e-7)
    assert laplace(function, point, "herd_z") == pytest.approx(fit.loglik, abs=1e-6)


def test_graph_has_readable_names_and_dims(sleep):
    graph = bmx.Model(SLOPE, sleep).pymc
    assert isinstance(graph, pm.Model)
    assert [variable.name for variable in graph.deterministics] == ["Intercept", "Subject_corr", "Subject_effects"]
    assert tuple(graph.named_vars_to_dims["Subject_effects"]) == ("Subject_level", "Subject_term")
    assert graph.coords["Subject_term"] == ("Intercept", "Days")
    assert graph.coords["Subject_level"][0] == 308
    assert set(graph.coords) == {"row", "Subject_level", "Subject_term", "Subject_pair"}


def test_awkward_names_still_make_a_graph(sleep):
    data = sleep.rename(columns={"Days": "sigma", "Reaction": "ms/trial"}).assign(row=np.arange(180) % 7)
    posterior = bmx.Model("`ms/trial` ~ sigma + row + (1 | Subject)", data).sample(5, method="laplace")
    assert {"sigma", "sigma_", "row_"} <= set(posterior.posterior.data_vars)


def test_partial_correlations_give_the_lkj_distribution():
    rng = np.random.default_rng(0)
    shapes = lkj_shapes(2.0, [slice(0, 3)])
    roots = [correlation_root(2 * rng.beta(shapes, shapes) - 1, [(0, 1), (0, 2), (1, 2)], 3) for _ in range(3000)]
    # Under LKJ(2) in three dimensions every correlation is 2 Beta(2.5, 2.5) - 1.
    assert stats.kstest([(root[1] @ root[2] + 1) / 2 for root in roots], stats.beta(2.5, 2.5).cdf).pvalue > 0.01


def test_every_prior_can_be_replaced(sleep):
    priors = {
        "Intercept": pm.Normal.dist(200, 0.01),
        "Days": pm.Uniform.dist(-5, 5),
        "Subject_sd": pm.Gamma.dist(mu=np.array([30, 3]), sigma=0.01),
        "Subject_corr": 1e6,
        "sigma": pm.LogNormal.dist(np.log(40), 1e-4),
    }
    model = bmx.Model(SLOPE, sleep, priors=priors)
    assert list(model.priors) == list(priors)
    fit = model.fit("map")
    assert fit.fixed.tolist() == [pytest.approx(200, abs=0.01), 5]
    assert_allclose(fit.covariances["Subject"], np.diag([900, 9]), atol=0.1)
    assert fit.sigma == pytest.approx(40, abs=0.01)
    assert fit.fixed_se["Intercept"] == pytest.approx(0.01, rel=1e-3)


def test_default_priors_follow_the_units(sleep):
    one, other = (bmx.Model(SLOPE, data).fit("map") for data in (sleep, sleep.eval("Reaction = 1e6 * Reaction + 1e8")))
    assert other.sigma == pytest.approx(1e6 * one.sigma)
    assert bmx.caic(other).df == pytest.approx(bmx.caic(one).df, abs=1e-4)


def test_map_reaches_a_zero_variance_exactly():
    fit = bmx.Model("Yield ~ (1 | Batch)", bmx.load_data("dyestuff2")).fit("map")
    assert fit.singular
    assert fit.covariances["Batch"].iloc[0, 0] == 0


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigm": pm.HalfNormal.dist()}, "Did you mean 'sigma'"),
        ({"sigma": pm.Normal.dist()}, r"within \(0, inf\)"),
        ({"sigma": 3}, "must be a distribution"),
        ({"sigma": pm.HalfNormal.dist(-1)}, "invalid argument"),
        ({"Days": pm.Poisson.dist(3)}, "continuous"),
        ({"Days": pm.Normal.dist([0, 1])}, "a scalar"),
        ({"Days": pm.Normal.dist(0, pm.HalfNormal.dist())}, "another random variable"),
        ({"Subject_corr": -1}, "LKJ shape"),
    ],
)
def test_bad_priors(sleep, priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bmx.Model(SLOPE, sleep, priors=priors)


def test_unbounded_posterior_has_no_mode():
    model = bmx.Model("Yield ~ (1 | Batch)", bmx.load_data("dyestuff2"), priors={"Batch_sd": pm.Gamma.dist(0.1, 1)})
    with pytest.raises(bmx.FitError, match=r"no mode.*Batch_sd"):
        model.fit("map")


def test_model_prints_its_priors(sleep):
    text = repr(bmx.Model(INTERCEPT, sleep, priors={"sigma": pm.Exponential.dist(scale=10)}))
    assert "HalfNormal(sigma=140)" in text
    assert "Exponential(" in text
