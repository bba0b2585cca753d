"""The integrated sampler against posteriors that a grid gives exactly."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import SLOPE, simulated

import bayesmix as bmx
from bayesmix.inference.chains import Chains
from bayesmix.inference.mixing import mixing_of
from bayesmix.support import arviz_adapter
from bayesmix.support.messages import silenced

FAST = {"method": "integrated", "random_seed": 1, "progressbar": False}


def assert_follows(draws, grid, log_density):
    """The share of draws below each of the exact quantiles, to about four standard errors."""
    masses = special.softmax(log_density)
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    quantiles = np.interp(levels, np.cumsum(masses) - masses / 2, grid)
    found = np.mean(np.ravel(draws) < quantiles[:, None], axis=1)
    assert np.all(np.abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) * 4 / draws.size)), found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "n_groups", "size", "sd"),
    [("gaussian", 3, 6, 2), ("gaussian", 15, 4, 0), ("bernoulli", 40, 2, 2), ("poisson", 4, 3, 1)],
)
def test_the_posterior_is_exact(family, n_groups, size, sd):
    rng = np.random.default_rng(2)
    g = np.repeat(range(n_groups), size)
    distribution = {
        "gaussian": stats.norm,
        "bernoulli": lambda eta: stats.bernoulli(special.expit(eta)),
        "poisson": lambda eta: stats.poisson(np.exp(eta)),
    }[family]
    y = distribution(rng.normal(0, sd, n_groups)[g]).rvs(random_state=rng)
    priors = {"Intercept": pm.StudentT.dist(4, 0, sigma=1), "g_sd": pm.HalfNormal.dist(2)}
    priors |= {"sigma": pm.LogNormal.dist(0, 1e-3)} if family == "gaussian" else {}
    model = bmx.Model("y ~ 1 + (1 | g)", {"y": y, "g": g}, family, priors=priors)
    posterior = arviz_adapter.groups_of(model.sample(4000, **FAST))["posterior"]
    assert posterior.attrs["bayesmix_method"] == "integrated"

    means = np.linspace(-7, 7, 281)
    log_sds = np.linspace(-9, 2.5, 116)
    levels = np.linspace(-25, 25, 2001)
    rows = getattr(distribution(levels), "logpdf" if family == "gaussian" else "logpmf")(y[:, None])
    groups = np.exp(rows.reshape(n_groups, size, -1).sum(axis=1))
    joint = []
    for own in np.exp(log_sds):
        weights = special.softmax(-(((levels - means[:, None]) / own) ** 2) / 2, axis=1)
        joint.append(np.log(weights @ groups.T + 1e-300).sum(axis=1) + np.log(own) - own**2 / 8)
    joint = np.array(joint) + stats.t.logpdf(means, 4)
    assert_follows(np.log(posterior["g_sd"].to_numpy()), log_sds, special.logsumexp(joint, axis=1))
    assert_follows(posterior["Intercept"].to_numpy(), means, special.logsumexp(joint, axis=0))


@pytest.mark.slow
@pytest.mark.xdist_group("nuts")
def test_it_returns_what_nuts_returns(sleep):
    model = bmx.Model(SLOPE, sleep)
    ours = arviz_adapter.groups_of(model.sample(500, chains=2, **FAST))
    theirs = arviz_adapter.groups_of(model.sample(500, chains=2, random_seed=1, n_jobs=1, progressbar=False))
    assert set(ours) == set(theirs)
    for group in "posterior", "log_likelihood", "observed_data":
        assert {name: own.sizes for name, own in ours[group].items()} == {n: v.sizes for n, v in theirs[group].items()}
    for name, expected in theirs["posterior"].items():
        found = ours["posterior"][name]
        dims = ("chain", "draw")
        assert np.abs((found.mean(dims) - expected.mean(dims)) / expected.std(dims)).max() < 0.25, name
        assert_allclose(found.std(dims), expected.std(dims), rtol=0.2)
    assert ours["posterior"].equals(arviz_adapter.groups_of(model.sample(500, chains=2, **FAST))["posterior"])


@pytest.mark.slow
def test_units_change_nothing():
    data = simulated(1)
    found = []
    for unit in 1, 1e6:
        draws = bmx.Model("y ~ x + (1 | g) + (1 | h)", data.assign(y=unit * (data.y + 100))).sample(**FAST)
        found.append(float(draws["posterior"]["g_sd"].median()) / unit)
    assert found[0] == pytest.approx(found[1], rel=0.05)


@pytest.mark.slow
@pytest.mark.xdist_group("nuts")
@pytest.mark.parametrize("n_draws", [20, 100])
def test_a_poor_run_hands_over_to_nuts(monkeypatch, n_draws):
    """The parameters stand still, while every move is accepted."""
    monkeypatch.setattr(Chains, "_move_outer", lambda self, propose: np.ones(self.count))
    draws = bmx.Model("y ~ x + (1 | g)", simulated(1)).sample(n_draws, chains=1, **FAST)
    assert draws["posterior"].attrs["bayesmix_method"] == "nuts"
    with silenced():
        assert "NUTS stood in" in bmx.waic(draws).notes[0]


@pytest.mark.parametrize("rho", [0, 0.5, 0.8])
def test_the_memory_of_an_autoregression(rho):
    rng = np.random.default_rng(0)
    states = rng.normal(size=(200, 100, 1))
    for step in range(1, 100):
        states[:, step] = rho * states[:, step - 1] + np.sqrt(1 - rho**2) * states[:, step]
    found = mixing_of(np.exp(states))
    assert found.memory == pytest.approx((1 + rho) / (1 - rho), rel=0.2)
    assert found.rhat < 1.01
    states[:50] += 2
    assert mixing_of(states).rhat > 1.1
