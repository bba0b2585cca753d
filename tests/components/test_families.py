"""Generalized models against SciPy's densities, brute-force integrals and finite differences."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import HERDS, SEIZURES, assert_same_fit, gradient, simulated

import bayesmix as bmx
from bayesmix.criteria.conditional import METHODS
from bayesmix.structured.integrals.laplace import Laplace
from bayesmix.structured.integrals.quadrature import Quadrature

BETA = bmx.Family(pm.Beta, link="logit", parameters={"nu": "positive"})
ZERO_INFLATED = bmx.Family(pm.ZeroInflatedPoisson, link="log", parameters={"psi": "unit"})
WEIBULL = bmx.Family(
    pm.Weibull,
    link="log",
    parameters={"shape": "positive"},
    arguments=lambda mean, shape: {"alpha": shape, "beta": mean / pt.gamma(1 + 1 / shape)},
)


class ZeroInflated:
    def __init__(self, mean, psi):
        self.counts = stats.poisson(mean)
        self.psi = psi

    def rvs(self, random_state):
        counts = self.counts.rvs(random_state=random_state)
        return counts * (random_state.random(len(counts)) < self.psi)

    def logpmf(self, y):
        return np.log(self.psi * self.counts.pmf(y) + (1 - self.psi) * (y == 0))


def cloglog(eta):
    return -np.expm1(-np.exp(eta))


# The family, SciPy's version of it, and true values for its parameters.
FAMILIES = {
    "gaussian log": (bmx.Gaussian("log"), lambda eta, sigma: stats.norm(np.exp(eta), sigma), [0.3]),
    "bernoulli": (bmx.Bernoulli(), lambda eta: stats.bernoulli(special.expit(eta)), []),
    "bernoulli cloglog": (bmx.Bernoulli("cloglog"), lambda eta: stats.bernoulli(cloglog(eta)), []),
    "binomial probit": (bmx.Binomial("probit"), lambda eta: stats.binom(6, special.ndtr(eta)), []),
    "poisson": (bmx.Poisson(), lambda eta: stats.poisson(np.exp(eta)), []),
    "poisson sqrt": (bmx.Poisson("sqrt"), lambda eta: stats.poisson(eta**2), []),
    "poisson identity": (bmx.Poisson("identity"), lambda eta: stats.poisson(eta), []),
    "negativebinomial": (bmx.NegativeBinomial(), lambda eta, a: stats.nbinom(a, a / (a + np.exp(eta))), [2.0]),
    "gamma": (bmx.Gamma(), lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape), [4.0]),
    "gamma inverse": (bmx.Gamma("inverse"), lambda eta, shape: stats.gamma(shape, scale=1 / eta / shape), [20.0]),
    "beta": (BETA, lambda eta, nu: stats.beta(special.expit(eta) * nu, special.expit(-eta) * nu), [12.0]),
    "zero-inflated": (ZERO_INFLATED, lambda eta, psi: ZeroInflated(np.exp(eta), psi), [0.7]),
    "weibull": (WEIBULL, lambda eta, k: stats.weibull_min(k, scale=np.exp(eta) / special.gamma(1 + 1 / k)), [2.0]),
}
SHIFTS = {"poisson sqrt": 3, "poisson identity": 30, "gamma inverse": 4, "negativebinomial": 1, "zero-inflated": 1}


def example(name, random="1", groups=10):
    family, scipy_version, truth = FAMILIES[name]
    data = simulated(1, groups, 8, slope_sd=0)
    eta = (data.eta.to_numpy() - 1) * (5 if name == "poisson identity" else 0.8) + SHIFTS.get(name, 0)
    data["y"] = scipy_version(eta, *truth).rvs(random_state=np.random.default_rng(0))
    return bmx.Model(f"{'p(y, 6)' if name.startswith('binomial') else 'y'} ~ x + ({random} | g)", data, family)


def logp(name, y, eta, parameters):
    frozen = FAMILIES[name][1](eta, *parameters)
    return frozen.logpmf(y) if hasattr(frozen, "logpmf") else frozen.logpdf(y)


def parameters_of(fit):
    return [*fit.family_parameters, *[fit.sigma] * (fit.sigma is not None)]


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_quadrature_fit_maximises_the_brute_force_integral(name):
    model = example(name)
    fit = model.fit(quadrature=31)
    data = model.data
    grid = np.linspace(-7, 7, 701)

    def loglik(values):
        eta = (values[0] + values[1] * data.x.to_numpy())[:, None] + values[2] * grid
        with np.errstate(all="ignore"):
            rows = np.nan_to_num(logp(name, data[["y"]].to_numpy(), eta, values[3:]), nan=-np.inf, neginf=-np.inf)
        by_group = rows.reshape(10, 8, -1).sum(axis=1) + stats.norm.logpdf(grid)
        return np.sum(special.logsumexp(by_group, axis=1) + np.log(grid[1] - grid[0]))

    estimate = [*fit.fixed, np.sqrt(fit.covariances["g"].iloc[0, 0]), *parameters_of(fit)]
    assert fit.converged
    assert not fit.singular
    assert fit.loglik == pytest.approx(loglik(estimate), abs=1e-3)
    assert_allclose(gradient(loglik, estimate), 0, atol=1e-2)
    assert fit.conditional_loglik == pytest.approx(logp(name, data.y, fit.predict(scale="link"), estimate[3:]).sum())
    assert model.fit().loglik == pytest.approx(model.fit(quadrature=1).loglik, abs=1e-6)
    assert model.fit().loglik == pytest.approx(fit.loglik, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bernoulli cloglog", "negativebinomial", "zero-inflated"])
@pytest.mark.parametrize("kind", ["ml", "joint", "restricted", "quadrature"])
def test_gradients_are_exact(name, kind):
    problem = example(name, "x")._source.problem
    options = {} if kind == "ml" else {kind: True}
    objective = Quadrature(problem, None, 3) if kind == "quadrature" else Laplace(problem, **options)

    def evaluate(values):
        return objective(values[[[0, 1], [1, 2]]], values[3:])

    point = np.concatenate([[0.6, 0.1, 0.2], objective.start().others])
    found = evaluate(point)
    exact = [*(found.covariance_gradient[np.triu_indices(2)] * [1, 2, 1]), *found.gradient]
    assert_allclose(exact, gradient(lambda values: evaluate(values).value, point), rtol=1e-5, atol=1e-6)


def test_joint_and_reml_match_a_dense_computation(epil):
    model = bmx.Model("y ~ period + (1 | subject)", epil, "poisson")
    columns = np.column_stack([np.ones(len(epil)), epil.period, np.eye(59)[epil.subject - 1]])

    def at(variance):
        penalty = np.diag([0, 0, *[1 / variance] * 59])
        values = np.linalg.lstsq(columns, np.log(epil.y + 1))[0]
        for _ in range(30):
            mean = np.exp(columns @ values)
            hessian = columns.T * mean @ columns + penalty
            values = values + np.linalg.solve(hessian, columns.T @ (epil.y - mean) - penalty @ values)
        peak = stats.poisson.logpmf(epil.y, mean).sum() + stats.norm.logpdf(values[2:], 0, np.sqrt(variance)).sum()
        blocks = {"joint": hessian[2:, 2:], "reml": hessian}
        return values[:2], {k: peak - np.linalg.slogdet(h / (2 * np.pi))[1] / 2 for k, h in blocks.items()}

    for method in ("joint", "reml"):
        best = optimize.minimize_scalar(lambda v, m=method: -at(v)[1][m], bounds=(0.1, 3), options={"xatol": 1e-7})
        fit = model.fit(method)
        assert (fit.loglik, fit.covariances["subject"].iloc[0, 0]) == pytest.approx((-best.fun, best.x), abs=1e-5)
        assert_allclose(fit.fixed, at(best.x)[0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*refits failed")
@pytest.mark.parametrize("name", [*FAMILIES, "gaussian"])
def test_every_method_gives_a_value_or_names_one_that_does(name):
    model = bmx.Model("y ~ x + (1 | g)", simulated(1)) if name == "gaussian" else example(name, groups=6)
    fit = model.fit()
    for method in METHODS:
        options = {"n": 10, "random_seed": 0} if method in ("covariance", "cluster_bootstrap") else {}
        try:
            result = bmx.caic(fit, method, **options)
        except (ValueError, bmx.FitError) as error:
            result = bmx.caic(fit, str(error).rpartition("method='")[2].partition("'")[0])
        assert np.isfinite(result.value)
    draws = model.sample(50, method="laplace", chains=2, random_seed=0)
    assert np.isfinite(draws.log_likelihood["y"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_simulation_follows_the_family(name):
    fit = example(name).fit()
    eta = fit.predict(scale="link").to_numpy()
    rng = np.random.default_rng(1)
    expected = [FAMILIES[name][1](eta, *parameters_of(fit)).rvs(random_state=rng) for _ in range(50)]
    drawn = fit.simulate(50, new_effects=False, random_seed=0)
    assert stats.ks_2samp(np.ravel(drawn), np.ravel(expected), method="asymp").pvalue > 0.01


def test_binomial_forms_agree(cbpp):
    counts = bmx.Model(HERDS, cbpp, "binomial").fit()
    right = HERDS.partition("~")[2]
    assert_same_fit(counts, bmx.Model(f"cbind(incidence, size - incidence) ~ {right}", cbpp, "binomial").fit())
    assert_same_fit(counts, bmx.Model(f"incidence / size ~ {right}", cbpp, "binomial", weights="size").fit())
    rows = cbpp.loc[cbpp.index.repeat(cbpp["size"])]
    rows["ill"] = np.where(rows.groupby(level=0).cumcount() < rows.incidence, "yes", "no")
    single = bmx.Model(f"ill ~ {right}", rows, "bernoulli").fit()
    assert_allclose(single.fixed, counts.fixed, atol=1e-6)
    assert counts.loglik - single.loglik == pytest.approx(np.log(special.comb(cbpp["size"], cbpp.incidence)).sum())
    assert bmx.caic(single).df == pytest.approx(bmx.caic(counts).df)


@pytest.mark.slow
def test_whole_weights_are_repeated_rows(epil):
    weighted = bmx.Model(SEIZURES, epil.head(40).assign(trt=[0, 1] * 20), "poisson", weights="period")
    repeated = weighted.replace(data=weighted.data.loc[epil.index[:40].repeat(epil.period[:40])], weights=None)
    assert_same_fit(weighted.fit(), repeated.fit())
    assert bmx.caic(weighted.fit(), "stein").df == pytest.approx(bmx.caic(repeated.fit(), "stein").df, abs=1e-4)


def test_gamma_weights_multiply_the_shape():
    model = example("gamma").replace(weights="w")
    fit = model.fit()
    data = model.data
    shapes = fit.family_parameters["shape"] * data.w
    assert fit.conditional_loglik == pytest.approx(stats.gamma.logpdf(data.y, shapes, scale=fit.fitted / shapes).sum())


def test_a_level_per_row_is_fine_for_counts(cbpp):
    fit = bmx.Model(f"{HERDS} + (1 | row)", cbpp.assign(row=cbpp.index), "binomial").fit()
    assert fit.converged
    assert fit.loglik > bmx.Model(HERDS, cbpp, "binomial").fit().loglik + 4


@pytest.mark.parametrize("formula", ["ill ~ x + (1 | g)", "some ~ x + exposed + (1 | g)", "ill ~ x"])
def test_separation_is_named_and_map_cures_it(formula):
    data = simulated(0).assign(ill=lambda frame: frame.x > 0, exposed=lambda frame: frame.h == 0)
    model = bmx.Model(formula, data.assign(some=(data.y > 1) | data.exposed), "bernoulli")
    with pytest.warns(bmx.BayesmixWarning) as caught:
        fit = model.fit()
    assert "separation" in str(caught[0].message)
    assert 'method="map"' in fit.flags[0]
    assert ("'exposed'" if "exposed" in formula else "'x'") in fit.flags[0]
    assert model.fit("map").fixed.abs().max() < 20


def test_negative_binomial_says_when_it_is_poisson():
    data = simulated(0).assign(y=lambda frame: np.round(np.exp(frame.eta / 3 + 1)))
    with pytest.warns(bmx.BayesmixWarning, match="alpha.*edge"):
        fit = bmx.Model("y ~ x + (1 | g)", data, "negativebinomial").fit()
    assert fit.converged
    assert fit.loglik == pytest.approx(bmx.Model("y ~ x + (1 | g)", data, "poisson").fit().loglik, abs=1e-2)


def test_custom_family_with_a_lambda_pickles():
    fit = example("weibull").fit()
    assert bmx.caic(pickle.loads(pickle.dumps(fit))).value == bmx.caic(fit).value


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bmx.Family(stats.beta), "PyMC distribution class"),
        (lambda: bmx.Family(pm.Beta, parameters={"nuu": "positive"}), "Did you mean 'nu'"),
        (lambda: bmx.Family(pm.Beta, parameters={"nu": "postive"}), "Did you mean 'positive'"),
        (lambda: bmx.Family(pm.Beta), "cannot be built"),
        (lambda: bmx.Poisson(link="logit"), "poisson link"),
        (lambda: example("gamma").replace(family=BETA).fit(), "no density to some"),
        (lambda: example("poisson").replace("y ~ (1 | g) + (1 | h)").fit(quadrature=5), "one grouping factor"),
        (lambda: example("poisson").fit("reml", quadrature=5), "method='ml'"),
        (lambda: example("poisson", "x + w + h").fit(quadrature=99), "limits"),
    ],
)
def test_bad_families_and_options(build, message):
    with pytest.raises((TypeError, ValueError, bmx.FitError), match=message):
        build()


def test_separation_in_a_family_of_ones_own():
    rng = np.random.default_rng(0)
    levels = np.array(list("abc") * 40)
    counts = rng.poisson(3, 120) * (rng.uniform(size=120) < 0.7) * (levels != "c")
    zero_inflated = bmx.Family(pm.ZeroInflatedPoisson, link="log", parameters={"psi": "unit"})
    with pytest.warns(bmx.BayesmixWarning, match=r"separation by 'f\[T.c\]'"):
        bmx.Model("y ~ f", {"y": counts, "f": levels}, zero_inflated).fit()
