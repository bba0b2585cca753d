"""Heavy tails, against reference figures, brute-force integrals and refits."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import INTERCEPT, REFERENCE, SLOPE, gradient, simulated

import bayesmix as bmx
from bayesmix.structured.integrals.radial_densities import student_density

T = bmx.StudentT
FORMS = {
    "errors": {"family": T(None)},
    "effects": {"effects": T(None)},
    "both": {"family": T(4), "effects": T(3)},
    "cluster": {"family": T(None, "cluster")},
}


def heavy(seed=0, groups=12, size=5):
    data = simulated(seed, groups, size, intercept_sd=0)
    rng = np.random.default_rng(seed)
    shifts = np.append(rng.normal(size=groups - 1), 7)
    return data.assign(
        y=data.eta + shifts[data.g] + rng.standard_t(3, len(data)) * np.exp(rng.normal(0, 0.5, groups))[data.g]
    )


def test_t_errors_match_brute_force_integration(sleep):
    case = REFERENCE["student_t"]["sleep_errors_nu4"]
    model = bmx.Model(INTERCEPT, sleep, T(4))
    fit = model.fit(quadrature=15)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    found = [*fit.fixed, fit.sigma, np.sqrt(fit.covariances["Subject"].iloc[0, 0])]
    assert_allclose(found, [*case["fixed"], case["sigma"], case["intercept_sd"]], rtol=1e-3)
    assert model.fit().loglik - case["loglik"] == pytest.approx(-0.13, abs=0.005)  # as the manual states


def test_t_clusters_match_scipys_multivariate_t(sleep):
    case = REFERENCE["student_t"]["sleep_cluster_nu4"]
    fit = bmx.Model(SLOPE, sleep, T(4, "cluster")).fit()
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert_allclose([*fit.fixed, fit.sigma], [*case["fixed"], case["sigma"]], rtol=1e-3)
    assert_allclose(fit.covariances["Subject"], case["scale_matrix"], rtol=1e-3)
    assert fit.cluster_weights["Subject"].nsmallest(2).index.tolist() == [332, 308]


def test_radial_density_is_pymcs():
    scale = np.array([[2.0, 0.5], [0.5, 1.0]])
    value = np.array([1.0, -2.0])
    expected = pm.logp(pm.MvStudentT.dist(3.5, mu=np.zeros(2), scale=scale), value).eval(mode="FAST_COMPILE")
    found = student_density()(("",), value @ np.linalg.solve(scale, value), np.log(np.linalg.det(scale)), 2, 3.5)
    assert found[0] == pytest.approx(expected)


def test_t_effects_and_errors_match_brute_force_integration():
    data = heavy()
    fit = bmx.Model("y ~ x + (1 | g)", data, T(4), effects=T(3)).fit(quadrature=61)
    grid = np.linspace(-40, 40, 4001)

    def loglik(values):
        errors = (data.y - values[0] - values[1] * data.x).to_numpy()[:, None] - grid
        by_group = stats.t.logpdf(errors, 4, scale=values[2]).reshape(12, 5, -1).sum(axis=1)
        return np.sum(special.logsumexp(by_group + stats.t.logpdf(grid, 3, scale=values[3]), axis=1) + np.log(0.02))

    estimate = [*fit.fixed, fit.sigma, np.sqrt(fit.covariances["g"].iloc[0, 0])]
    assert fit.loglik == pytest.approx(loglik(estimate), abs=1e-3)
    assert_allclose(gradient(loglik, estimate), 0, atol=1e-2)
    assert fit.cluster_weights["g"].idxmin() == 11


@pytest.mark.slow
@pytest.mark.parametrize("n_nodes", [None, 3])
@pytest.mark.parametrize("form", FORMS)
def test_gradients_are_exact(form, n_nodes):
    problem = bmx.Model("y ~ x + (x | g)", heavy(), **FORMS[form])._source.problem
    objective = problem.lead.integral(problem, None, n_nodes)

    def evaluate(values):
        return objective(values[[[0, 1], [1, 2]]], values[3:])

    point = np.concatenate([[1.5, 0.1, 0.2], objective.start().others])
    found = evaluate(point)
    exact = [*(found.covariance_gradient[np.triu_indices(2)] * [1, 2, 1]), *found.gradient]
    assert_allclose(exact, gradient(lambda values: evaluate(values).value, point), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(posterior variance|Pareto k|edge of its range)")
@pytest.mark.parametrize("form", FORMS)
def test_criteria(form):
    model = bmx.Model("y ~ x + (1 | g)", heavy(), weights="w", **FORMS[form])
    fit = model.fit()
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=2e-3)
    assert bmx.maic(fit).df == 4 + (form != "both")
    assert bmx.waic(model.sample(100, method="laplace", random_seed=0)).value == pytest.approx(
        bmx.caic(fit).value, abs=12
    )
    assert np.isfinite(bmx.bootstrap(fit, 5, random_seed=0).se).all()


@pytest.mark.slow
def test_t_errors_work_with_crossed_factors_and_reml():
    fit = bmx.Model("diameter ~ (1 | plate) + (1 | sample)", bmx.load_data("penicillin").head(48), T(6)).fit("reml")
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=2e-3)


@pytest.mark.slow
def test_t_effects_in_a_poisson_model(epil):
    model = bmx.Model("y ~ log(base) + (1 | subject)", epil, "poisson")
    plain, nearly, tailed = (model.replace(effects=effects).fit() for effects in (None, T(1e6), T(4)))
    assert (nearly.loglik, bmx.caic(nearly).df) == pytest.approx((plain.loglik, bmx.caic(plain).df), abs=1e-3)
    assert bmx.caic(tailed).df == pytest.approx(bmx.caic(tailed, "stein").df, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("family", [T(4), T(4, "cluster")])
def test_a_gross_outlier_leaves_the_fit_alone(sleep, family):
    clean = bmx.Model(SLOPE, sleep.drop(range(30, 40) if family.level == "cluster" else 33), family).fit()
    fit = clean.model.replace(data=sleep.assign(Reaction=sleep.Reaction.mask(sleep.index == 33, 1e7))).fit()
    assert_allclose(fit.fixed, clean.fixed, rtol=0.01)
    assert fit.robustness_weights[33] < 1e-6


@pytest.mark.slow
def test_cluster_criterion_is_nearly_unbiased():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(15), 12)
    gaps = []
    for _ in range(60):
        sds = rng.gamma(2.5, 0.4, 15)[groups] ** -0.5
        mean = rng.normal(size=15)[groups] * sds
        y = rng.normal(mean, sds)
        fit = bmx.Model("y ~ 1 + (1 | g)", {"y": y, "g": groups}, T(5, "cluster")).fit()
        variances = fit.sigma**2 / fit.robustness_weights
        truth = np.sum(np.log(2 * np.pi * variances) + (sds**2 + (mean - fit.fitted) ** 2) / variances)
        gaps.append(bmx.caic(fit).value - truth - np.sum(((y - mean) / sds) ** 2 - 1))
    assert abs(np.mean(gaps)) < 3 * stats.sem(gaps) < 8  # the precisions' df alone are worth 24


@pytest.mark.slow
@pytest.mark.xdist_group("nuts")
@pytest.mark.filterwarnings("ignore:.*(Pareto k|diverged|R-hat)")
@pytest.mark.parametrize("form", ["both", "cluster"])
def test_nuts(form):
    model = bmx.Model("y ~ x + (1 | g)", heavy(), **FORMS[form])
    posterior = model.sample(300, tune=300, chains=2, random_seed=0, n_jobs=1, progressbar=False)
    theirs = pm.compute_log_likelihood(posterior, model=model.pymc, extend_inferencedata=False, progressbar=False)
    assert_allclose(posterior.log_likelihood["y"], theirs["y"])
    fit = model.fit("map")
    assert float(posterior.posterior["x"].mean()) == pytest.approx(fit.fixed["x"], abs=0.5 * fit.fixed_se["x"])
    assert bmx.loo(posterior).value == pytest.approx(bmx.caic(fit).value, abs=15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: T(0), "above 0"),
        (lambda d: T(4, "clusters"), "Did you mean 'cluster'"),
        (lambda d: T(4, nu_bounds=(3, 9)), "nu=None"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, effects="t"), "StudentT"),
        (lambda d: bmx.Model("y ~ x", d, effects=T()), "need a grouping factor"),
        (lambda d: bmx.Model("y ~ (1 | g) + (1 | h)", d, T(4, "cluster")), r"family=StudentT\(\) covers"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, effects=T()).fit("reml"), "method='ml'"),
        (lambda d: bmx.Model("I(y * (h == 0)) ~ x", d, T(1)).fit(), "collapsed"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError, bmx.FitError), match=message):
        build(simulated(0))
