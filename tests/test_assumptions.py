"""What other libraries leave out, get wrong or swallow."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from support import INTERCEPT, simulated

import bayesmix as bmx
from bayesmix.graph.response_density import response_logp
from bayesmix.numerics.derivatives.graph_tools import evaluated
from bayesmix.structured.posterior.approximation import LinearApproximation
from bayesmix.support.pymc_adapter import mean_of

RING = np.roll(np.eye(12, dtype=int), 1, 0) + np.roll(np.eye(12, dtype=int), -1, 0)
RING[0, 5] = RING[5, 0] = 1
Y = np.random.default_rng(0).normal(size=12)
QUIET = {"random_seed": 1, "n_jobs": 1, "progressbar": False}


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: pm.ExGaussian.dist(mu=1.0, sigma=2.0, nu=5.0), 6),
        (lambda: pm.Rice.dist(nu=3.0, sigma=2.0), stats.rice(1.5, scale=2).mean()),
        (lambda: pm.SkewStudentT.dist(a=5.0, b=2.0, mu=1.0, sigma=3.0), stats.jf_skew_t(5, 2, 1, 3).mean()),
        (lambda: pm.Wald.dist(mu=2.0, lam=1.0, alpha=4.0, shape=2), [6, 6]),
    ],
)
def test_means(make, expected):
    assert_allclose(evaluated(mean_of(make()), {}), expected, rtol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_an_observed_car_has_its_constant(form):
    with pm.Model() as graph:
        alpha = pm.Uniform("alpha", -1, 1)
        pm.CAR("y", pm.Normal("mu") * np.ones(12), form(1.0 * RING), alpha, pm.Gamma("tau", 2, 1), observed=Y)
    fit = bmx.from_pymc(graph).fit()
    found = {**fit.fixed, **fit.family_parameters}
    precision = found["tau"] * (np.diag(RING.sum(axis=0)) - found["alpha"] * RING)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(Y - found["mu"]))


def test_so_has_an_icar():
    precision = (np.diag(RING.sum(axis=0)) - RING) / 1.5**2 + 1 / (0.25 * 12) ** 2
    found = evaluated(response_logp(pm.ICAR.dist(RING, 1.5, 0.25), Y), {})
    assert found == pytest.approx(stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(Y))


def test_exp10_is_a_power_of_ten():
    ours, plain = (bmx.Model(f"y ~ {term}", simulated(0)).fit() for term in ("exp10(x)", "I(10**x)"))
    assert ours.loglik == pytest.approx(plain.loglik)


@pytest.mark.filterwarnings("ignore:This cAIC does not split")
@pytest.mark.skipif(bmx.support.arviz_adapter.IS_LEGACY, reason="ArviZ 0.x takes only criteria from draws")
def test_arviz_is_not_handed_another_scale_in_silence(sleep):
    criterion = bmx.caic(bmx.Model(INTERCEPT, sleep, bmx.SEstimator(n_starts=20)).fit())
    with pytest.warns(bmx.BayesmixWarning, match="on the scale of the log"):
        criterion.to_arviz()


@pytest.mark.parametrize("call", [1, 60, 400])
def test_ctrl_c_stops_every_chain(sleep, monkeypatch, call):
    exact = LinearApproximation.exact
    calls = []

    def interrupted(self, point):
        calls.append(point)
        if len(calls) == 10 + call:
            raise KeyboardInterrupt
        return exact(self, point)

    monkeypatch.setattr(LinearApproximation, "exact", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bmx.Model(INTERCEPT, sleep).sample(100, tune=30, **QUIET)
    assert len(calls) < call + 200


@pytest.mark.slow
def test_nutpie_starts_in_a_covariates_own_units():
    pytest.importorskip("nutpie")
    rng = np.random.default_rng(0)
    z = rng.normal(size=120)
    data = {"income": 5e4 + 2e4 * z, "y": rng.poisson(np.exp(1 + 0.3 * z)), "g": np.arange(120) % 10}
    model = bmx.Model("y ~ income + (1 | g)", data, "poisson")
    slopes = model.sample(300, chains=2, **QUIET).posterior["income"].mean("draw")
    assert_allclose(slopes, model.fit().fixed["income"], rtol=0.05)


@pytest.mark.parametrize("mark", ["\0", "\u200e", "\xad", "\x1f"])
def test_an_unseen_character_that_splits_a_group(mark):
    data = simulated(0)
    data["g"] = [f"site{level}{mark * (row == 0)}" for row, level in enumerate(data.g)]
    with pytest.warns(bmx.BayesmixWarning, match="differ only in"):
        bmx.Model("y ~ x + (1 | g)", data)
