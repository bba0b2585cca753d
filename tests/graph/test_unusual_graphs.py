"""Graphs with branches, special functions or infinities in their densities."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import bayesmix as bmx
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.tails import with_exact_tails

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(12), 10)
X = RNG.normal(size=120)
ETA = 0.3 + 0.5 * X + RNG.normal(0, 0.7, 12)[GROUP]
Y = RNG.normal(ETA, 0.6)
COUNTS = RNG.poisson(np.exp(ETA))


def predictor():
    return pm.Normal("a") + pm.Normal("b") * X + (pm.Normal("z", shape=12) * pm.HalfNormal("sd"))[GROUP]


def laplace(fit, logp):
    """The approximation at the fit's estimates, for a log-density of each row's predictor."""
    (sd,) = fit.hyperparameters
    u = fit.random["z"].to_numpy()[:, 0]
    step = 1e-3
    down, here, up = (logp(fit.fixed["a"] + fit.fixed["b"] * X + sd * u[GROUP] + k * step) for k in (-1, 0, 1))
    curvature = np.bincount(GROUP, 2 * here - down - up) / step**2
    return here.sum() - u @ u / 2 - np.log1p(sd**2 * curvature).sum() / 2


@pytest.mark.slow
def test_an_ordered_probit_whose_rows_change_branch():
    cuts = np.array([-np.inf, -0.8, 0.5, 1.7, np.inf])
    answers = np.digitize(Y, [-0.5, 0.3, 1])
    with pm.Model() as model:
        pm.OrderedProbit("y", predictor(), cuts[1:-1], observed=answers, compute_p=False)
    fit = bmx.from_pymc(model).fit()
    expected = laplace(
        fit, lambda eta: np.log(special.ndtr(cuts[answers + 1] - eta) - special.ndtr(cuts[answers] - eta))
    )
    assert fit.converged
    assert fit.loglik == pytest.approx(expected, abs=1e-4)


def test_a_censored_gamma_with_effects_in_its_shape():
    times = np.exp(Y).clip(max=4)
    with pm.Model() as model:
        pm.Censored("y", pm.Gamma.dist(pt.exp(predictor()), 0.8), lower=None, upper=4, observed=times)
    fit = bmx.from_pymc(model).fit()

    def logp(eta):
        gamma = stats.gamma(np.exp(eta), scale=1 / 0.8)
        return np.where(times < 4, gamma.logpdf(times), gamma.logsf(4))

    assert fit.converged
    assert fit.loglik == pytest.approx(laplace(fit, logp), abs=1e-4)


@pytest.mark.parametrize(("function", "n_arguments"), [(pt.gammainc, 2), (pt.gammaincc, 2), (pt.betainc, 3)])
def test_three_derivatives_of_the_incomplete_functions(function, n_arguments):
    t = pt.dscalar()
    (graph,) = with_exact_tails([function(*[2 * t, 3 - t, t / 4][-n_arguments:])])
    for _ in range(3):
        slope = pt.grad(graph, t)
        down, here, up = (Program([t], [graph, slope])(np.array(1.2 + step)) for step in (-1e-3, 0, 1e-3))
        assert here[1] == pytest.approx((up[0] - down[0]) / 2e-3, rel=1e-3)
        graph = slope


@pytest.mark.slow
def test_the_mean_of_a_truncated_count_is_exact():
    with pm.Model() as model:
        pm.Truncated("y", pm.Poisson.dist(pt.exp(pm.Normal("a"))), lower=1, observed=COUNTS + 1)
    assert bmx.from_pymc(model).fit().fitted.to_numpy() == pytest.approx(COUNTS.mean() + 1)


@pytest.mark.slow
def test_the_log_of_a_zero_exposure():
    exposure = 1.0 * (np.arange(120) % 7 > 0)
    criteria = []
    for mean in (lambda eta: pt.exp(eta + pt.log(exposure)), lambda eta: pt.exp(eta) * exposure):
        with pm.Model() as model:
            pm.Poisson("y", mean(predictor()), observed=COUNTS * exposure)
        criteria.append(bmx.caic(bmx.from_pymc(model).fit()))
    assert criteria[0].df == pytest.approx(criteria[1].df, abs=1e-3)


@pytest.mark.slow
def test_reml_given_an_unscored_variable_does_not_depend_on_the_start():
    logliks = []
    for start in (0.0, 1.0):
        with pm.Model() as model:
            eta = predictor()
            model.set_initval(model["a"], start)
            pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=Y)
            pm.Poisson("counts", pt.exp(eta), observed=COUNTS)
        logliks.append(bmx.from_pymc(model, observed=["counts"]).fit(method="reml").loglik)
    assert logliks[0] == pytest.approx(logliks[1], abs=1e-4)


def test_a_variance_that_vanishes_along_a_ridge_is_singular():
    counts = np.tile([4, 5], 6)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("u", pm.Exponential("shape", 1), pm.Exponential("rate", 1), shape=12), observed=counts)
    fit = bmx.from_pymc(model).fit()
    assert fit.singular
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(counts, 4.5).sum(), abs=1e-4)


def test_a_sparse_matrix_times_a_vector():
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.eye(12)[GROUP]))
    with pm.Model() as model:
        effects = pytensor.sparse.dot(matrix, pm.Normal("z", shape=12) * pm.HalfNormal("sd"))
        pm.Logistic("y", pm.Normal("a") + pm.Normal("b") * X + effects, 0.4, observed=Y)
    fit = bmx.from_pymc(model).fit()
    assert fit.loglik == pytest.approx(laplace(fit, lambda eta: stats.logistic.logpdf(Y, eta, 0.4)), abs=1e-4)


@pytest.mark.filterwarnings("ignore:Input has data type int64")
def test_a_vectors_density_counts_once_even_if_it_keeps_an_axis():
    """Twice the response is half as dense in each entry. PyMC gives a CAR's one term as an array of length one."""
    ring = np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)

    def loglik(response):
        with pm.Model() as graph:
            pm.CAR("y", pm.Normal("mean") * np.ones(12), ring, 0.5, pm.HalfNormal("tau"), observed=response)
        return bmx.from_pymc(graph).fit().loglik

    assert loglik(Y[:12]) - loglik(2 * Y[:12]) == pytest.approx(12 * np.log(2), abs=1e-4)
