"""The integrated sampler on graphs, against posteriors of two parameters that a grid gives exactly."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from test_integrated import FAST, assert_follows

import bayesmix as bmx
from bayesmix.graph.whitening import GraphWhitening
from bayesmix.numerics.derivatives.batched import Batched
from bayesmix.numerics.polynomial import Polynomial

N_GROUPS = 10
SIZE = 4
G = np.repeat(np.arange(N_GROUPS), SIZE)
T = np.tile(np.arange(1.0, SIZE + 1), N_GROUPS)
EFFECTS = np.random.default_rng(1).standard_t(4, N_GROUPS)[G] * 0.6
NOISE = np.random.default_rng(2).normal(size=len(G))
MEANS = np.linspace(-4, 4, 321)
LOG_SDS = np.linspace(-8, 2, 201)
LEVELS = np.linspace(-14, 14, 2801)
LOG_PRIOR = stats.norm.logpdf(MEANS) + (LOG_SDS - np.exp(2 * LOG_SDS) / 2)[:, None]  # a half-normal for the SD
ALMOST_ONE = pm.LogNormal.dist(0, 1e-3)


def by_quadrature(row_logp, effects=stats.norm):
    """The log-likelihood by log SD and mean, from each row's at each value of its level."""
    groups = np.exp(row_logp(LEVELS[:, None]).T.reshape(N_GROUPS, SIZE, -1).sum(axis=1))
    weights = (special.softmax(effects.logpdf((LEVELS - MEANS[:, None]) / sd), axis=1) for sd in np.exp(LOG_SDS))
    return np.array([np.log(own @ groups.T + 1e-300).sum(axis=1) for own in weights])


def as_normal(y, covariance_at):
    errors = y - MEANS[:, None]
    return np.array([stats.multivariate_normal(cov=covariance_at(sd)).logpdf(errors) for sd in np.exp(LOG_SDS)])


def levels():
    return pm.Normal("level", pm.Normal("Intercept"), pm.HalfNormal("g_sd"), shape=N_GROUPS)[G]


def nonlinear_mean():
    y = 3 * np.exp(-np.exp(EFFECTS - 1) * T) + 0.4 * NOISE
    with pm.Model() as graph:
        pm.Normal("y", 3 * pt.exp(-pt.exp(levels()) * T), 0.4, observed=y)
    return bmx.from_pymc(graph), by_quadrature(lambda level: stats.norm.logpdf(y, 3 * np.exp(-np.exp(level) * T), 0.4))


def effects_in_the_scale():
    y = np.exp(EFFECTS) * NOISE
    with pm.Model() as graph:
        pm.Normal("y", 0, pt.exp(levels()), observed=y)
    return bmx.from_pymc(graph), by_quadrature(lambda level: stats.norm.logpdf(y, 0, np.exp(level)))


def formula(y, priors, **parts):
    priors |= {"Intercept": pm.Normal.dist(), "g_sd": pm.HalfNormal.dist(), "sigma": ALMOST_ONE}
    return bmx.Model("y ~ 1 + (1 | g)", {"y": y, "g": G, "t": T}, priors=priors, **parts)


def t_effects():
    y = 2 * EFFECTS + NOISE
    return formula(y, {}, effects=bmx.StudentT(3)), by_quadrature(lambda level: stats.norm.logpdf(y, level), stats.t(3))


def ar_errors():
    y = EFFECTS + NOISE
    is_same = G[:, None] == G
    rhos = np.linspace(-0.9, 0.9, 19)
    found = [as_normal(y, lambda sd, rho=rho: is_same * (sd**2 + rho ** np.abs(T[:, None] - T))) for rho in rhos]
    model = formula(y, {"ar1": pm.Uniform.dist(-0.95, 0.95)}, errors=bmx.AR(1, time="t"))
    return model, special.logsumexp(found, axis=0)


def latent_walk():
    y = np.cumsum(np.random.default_rng(3).normal(0, 0.4, len(G))) + NOISE
    with pm.Model() as graph:
        walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("g_sd"), init_dist=pm.Normal.dist(), shape=len(y))
        pm.Normal("y", pm.Normal("Intercept") + walk, 1, observed=y)
    steps = np.arange(len(y))
    return bmx.from_pymc(graph), as_normal(y, lambda sd: 1 + sd**2 * np.minimum.outer(steps, steps) + np.eye(len(y)))


@pytest.mark.slow
@pytest.mark.parametrize("case", [nonlinear_mean, effects_in_the_scale, t_effects, ar_errors, latent_walk])
def test_the_posterior_is_exact(case):
    model, loglik = case()
    posterior = model.sample(5000, log_likelihood=False, **FAST)["posterior"]
    assert posterior.attrs["bayesmix_method"] == "integrated"
    found = np.log(posterior["g_sd"].to_numpy()), posterior["Intercept"].to_numpy()
    for axis, draws, grid in zip((1, 0), found, (LOG_SDS, MEANS), strict=True):
        log_density = special.logsumexp(loglik + LOG_PRIOR, axis=axis)
        assert_follows(draws, grid, log_density)
        masses = special.softmax(log_density)
        sd = np.sqrt(masses @ (grid - masses @ grid) ** 2)
        assert draws.mean() == pytest.approx(masses @ grid, abs=0.05 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.06)


def labelled_graph():
    with pm.Model(coords={"g": list("abcdefghij"), "row": range(len(G))}) as graph:
        level = pm.Deterministic("level", pm.HalfNormal("sd") * pm.Normal("z", dims="g"), dims="g")
        scale = pm.Gamma("scale", 15, pm.Gamma("rate", 15, 1), dims="g")
        pm.Normal("next", level[0], 0.1)
        pm.Normal("y", level[G], scale[G], observed=EFFECTS + NOISE, dims="row")
    return graph


@pytest.mark.slow
def test_it_returns_the_users_variables_and_compiles_nothing(monkeypatch):
    graph = labelled_graph()
    model = bmx.from_pymc(graph)
    with monkeypatch.context() as patched:
        patched.setattr(pytensor, "function", None)
        patched.setattr(pm, "sample", None)
        drawn = model.sample(250, **FAST)
    posterior = drawn["posterior"]
    assert set(posterior.data_vars) == {"level", "sd", "z", "scale", "rate", "next"}
    assert posterior["level"].dims == ("chain", "draw", "g")
    assert list(posterior["g"].to_numpy()) == list("abcdefghij")
    assert_allclose(posterior["level"], posterior["sd"] * posterior["z"])
    assert float((posterior["next"] - posterior["level"][..., 0]).std()) == pytest.approx(0.1, rel=0.1)
    expected = stats.norm.logpdf(EFFECTS + NOISE, *(posterior[name].to_numpy()[..., G] for name in ("level", "scale")))
    assert_allclose(drawn["log_likelihood"]["y"], expected)


@pytest.mark.slow
def test_the_slopes_are_those_of_the_weights():
    rng = np.random.default_rng(0)
    whitening = bmx.from_pymc(labelled_graph())._source.posterior.whitening(rng)
    assert isinstance(whitening, GraphWhitening)
    assert len(set(whitening.clusters)) == N_GROUPS
    outer = whitening.centre + rng.normal(0, 0.1, (3, 2))
    noise = rng.normal(size=(3, whitening.n_noises))
    along = rng.normal(size=outer.shape), rng.normal(size=noise.shape)
    down, up = (
        whitening.place(whitening.given(outer + step * along[0]), noise + step * along[1]).log_weights.sum(axis=1)
        for step in (-1e-6, 1e-6)
    )
    given = whitening.given(outer)
    slopes = whitening.outer_slope(given, noise), whitening.slope(given, noise)
    assert_allclose(sum(map(np.vecdot, slopes, along)), (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_many_binary_pairs_are_accepted_one_by_one():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(5000), 2), "x": rng.normal(size=10_000)})
    data["y"] = rng.binomial(1, special.expit(0.5 * data.x + rng.normal(0, 1.5, 5000)[data.g]))
    model = bmx.Model("y ~ x + (1 | g)", data, "binomial")
    drawn = model.sample(100, log_likelihood=False, **FAST)
    assert drawn["posterior"].attrs["bayesmix_method"] == "integrated"
    assert drawn["sample_stats"]["acceptance_rate"].mean() > 0.7
    # Laplace's estimate is many of the posterior's SDs lower.
    exact = model.fit(quadrature=25).hyperparameters.item()
    assert float(drawn["posterior"]["g_sd"].mean()) == pytest.approx(exact, abs=0.02)


def test_a_polynomials_gradient():
    rng = np.random.default_rng(0)
    polynomial = Polynomial(rng.normal(size=3), np.array([1, 2, 0.5]), np.array([True, False, True]))
    points, along = rng.normal(size=(2, 5, 3))
    weights = rng.normal(size=(5, polynomial.n_terms))
    change = np.vecdot(polynomial(points + 1e-6 * along) - polynomial(points - 1e-6 * along), weights) / 2e-6
    assert_allclose(np.vecdot(polynomial.gradient(points, weights), along), change, rtol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: pt.special.softmax(x[[2, 0, 0]] @ x.T, axis=1).cumsum(axis=0).max(axis=1),
        lambda x: pt.zeros(4)[[1, 1, 3]].inc(x[:, 0]) + pt.concatenate([x.diagonal(), x[0, :1]]) ** 2,
        lambda x: pt.linalg.solve_triangular(pt.linalg.cholesky(x @ x.T + pt.eye(3)), x, lower=True),
        lambda x: pt.sort(x.ravel()) * pt.sigmoid(x.sum()),
    ],
)
def test_a_batch_gives_what_each_point_does(build):
    rng = np.random.default_rng(0)
    x = pt.TensorType("float64", (3, 3))()
    output = build(x)
    batched = Batched({x: rng.normal(size=(3, 3))}, [output, pt.grad(pt.sum(output**2), x)])
    assert batched.is_vectorized
    points = rng.normal(size=(4, 9))
    for together, alone in zip(batched(points), zip(*map(batched, points), strict=True), strict=True):
        assert_allclose(together, alone, atol=1e-12)


@pytest.mark.slow
def test_t_effects_have_the_variables_of_the_models_own_graph():
    model = formula(2 * EFFECTS + NOISE, {}, effects=bmx.StudentT(3))
    posterior = model.sample(500, **FAST)["posterior"]
    assert set(posterior.data_vars) == {own.name for own in (*model.pymc.free_RVs, *model.pymc.deterministics)}
    expected = posterior["g_sd"] * posterior["g_z"] / np.sqrt(posterior["g_precision"])
    assert_allclose(posterior["g_effects"], expected.transpose(*posterior["g_effects"].dims))


@pytest.mark.slow
def test_a_deterministic_that_does_not_fit_its_dims():
    with labelled_graph() as graph:
        pm.Deterministic("short", graph["z"][:2], dims="g")
    assert bmx.from_pymc(graph).sample(10, **FAST)["posterior"]["short"].shape == (4, 10, 2)
