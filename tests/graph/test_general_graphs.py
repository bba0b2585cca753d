"""The general engine against reference values, closed forms, refits and the fast solver."""

import pickle

import gallery
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.special import expit
from support import simulated

import bayesmix as bmx
from bayesmix.criteria.conditional import WITHOUT_REFITS
from bayesmix.graph.estimator import GraphEstimator

DATA = simulated(3, groups=12, size=8)
G, X, Y = (DATA[name].to_numpy() for name in "gxy")
COUNTS = np.random.default_rng(0).poisson(np.exp(DATA.eta / 2))
RESPONSES = {"gaussian": Y, "poisson": COUNTS, "bernoulli": np.random.default_rng(0).binomial(1, expit(DATA.eta - 1))}


def formula_fit(family="gaussian", formula="y ~ x + (1 | g)", method="ml"):
    return bmx.Model(formula, DATA.assign(y=RESPONSES[family]), family).fit(method)


def line():
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X


def intercepts(**keywords):
    return (pm.Normal("z", shape=12) * pm.HalfNormal("sd", **keywords))[G]


def assert_matches(fit, expected):
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-4)
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(expected).df, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Input has data type")  # pm.CAR's own
@pytest.mark.parametrize("name", gallery.EXPECTED)
def test_gallery(name):
    if name.startswith("bambi"):
        pytest.importorskip("bambi")
    model = bmx.from_pymc(getattr(gallery, name)())
    expected = gallery.EXPECTED[name]
    fit = model.fit()
    assert model.random_effects == expected["random"]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=2e-3)
    assert len(fit.fixed) < bmx.caic(fit).df < fit.n_obs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula", "method"),
    [
        ("gaussian", "y ~ x + (x | g)", "ml"),
        ("gaussian", "y ~ x + (1 | g) + (1 | h)", "ml"),
        ("gaussian", "y ~ x + (x || g)", "reml"),
        ("poisson", "y ~ x + (x || g)", "ml"),
        ("poisson", "y ~ s(x, knots=4) + (1 | g)", "ml"),
        ("bernoulli", "y ~ x + (1 | g)", "ml"),
        ("bernoulli", "y ~ x + (1 | g) + (1 | h)", "ml"),
    ],
)
def test_the_engine_agrees_with_the_fast_solver(family, formula, method):
    fast = formula_fit(family, formula, method)
    engine = bmx.from_pymc(fast.model.pymc)._source._engine
    general = GraphEstimator(engine, method).solve(engine.observations)
    assert general.loglik == pytest.approx(fast.loglik, abs=1e-4)
    assert general.is_singular == fast.singular
    for penalty in "conventional", fast._solution.default_penalty:
        assert WITHOUT_REFITS[penalty](general).df == pytest.approx(bmx.caic(fast, penalty).df, abs=0.01)


def test_the_penalty_follows_the_graphs_own_hyperparameters():
    data = DATA.assign(y=np.random.default_rng(1).poisson(np.exp(1.5 + np.sin(2 * X))))
    expected = bmx.Model("y ~ s(x, knots=8)", data, "poisson").fit()
    basis = expected._solution.problem.structure.matrix.toarray()
    with pm.Model() as graph:
        curve = pt.dot(basis, pm.Normal("z", shape=basis.shape[1]) * pm.HalfNormal("sd"))
        pm.Poisson("y", pt.exp(line() + curve), observed=data.y)
    assert_matches(bmx.from_pymc(graph).fit(), expected)


def test_a_zero_sum_effect_has_a_closed_form():
    with pm.Model() as graph:
        effects = pm.ZeroSumNormal("raw", shape=12) * pm.HalfNormal("sd")
        pm.Normal("y", line() + effects[G], pm.HalfNormal("sigma"), observed=Y)
    model = bmx.from_pymc(graph)
    shared = (G[:, None] == G) - 1 / 12

    def deviance(v):
        return -stats.multivariate_normal(v[0] + v[1] * X, v[2] ** 2 * shared + v[3] ** 2 * np.eye(96)).logpdf(Y)

    assert "it has mean zero, and is scaled by sd" in repr(model)
    assert model.fit().loglik == pytest.approx(-optimize.minimize(deviance, np.ones(4)).fun, abs=1e-5)


def noisy_walk(n_steps=30, step=3, blur=0):
    rng = np.random.default_rng(2)
    y = rng.normal(rng.normal(0, step, n_steps).cumsum(), 3) * rng.normal(1, blur, n_steps)
    with pm.Model() as graph:
        walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("sd"), init_dist=pm.Normal.dist(0, 3), shape=n_steps)
        pm.Normal("y", walk, pm.HalfNormal("sigma"), observed=y)
    return bmx.from_pymc(graph)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "step"), [("ml", 20), ("map", 20), ("ml", 5)])
def test_a_walks_df_is_the_derivative(method, step):
    fit = noisy_walk(step=step).fit(method)
    assert fit.singular == (step == 5)
    found = bmx.caic(fit)
    assert found.df == pytest.approx(bmx.caic(fit, "numeric", n_jobs=1).df, abs=2e-3)
    assert bmx.caic(pickle.loads(pickle.dumps(fit))).value == pytest.approx(found.value)


@pytest.mark.slow
@pytest.mark.parametrize("digits", range(2, 14))
def test_rounding_error_is_not_taken_for_an_optimum(digits):
    """The optimum is at an SD of zero, where a centred walk loses its precision. The last digits decide the path."""
    fit = noisy_walk(step=5, blur=10.0**-digits).fit()
    y = fit.model.pymc.rvs_to_values[fit.model.pymc["y"]].data
    without_steps = optimize.minimize_scalar(
        lambda sigma: -stats.multivariate_normal(cov=9 + sigma**2 * np.eye(len(y))).logpdf(y), bounds=(1, 20)
    )
    assert fit.singular
    assert fit.loglik == pytest.approx(-without_steps.fun, abs=1e-5)


@pytest.mark.slow
def test_thousands_of_effects():
    assert noisy_walk(5000).fit().hyperparameters["sd"] == pytest.approx(3, abs=0.2)


@pytest.mark.slow
def test_a_zero_variance_is_exact():
    response = Y - DATA.groupby("g").y.transform("mean").to_numpy()
    with pm.Model() as graph:
        effects = pm.StudentT("z", 5, shape=12) * pm.HalfNormal("sd")
        pm.Normal("y", line() + effects[G], pm.HalfNormal("sigma"), observed=response)
    fit = bmx.from_pymc(graph).fit()
    plain = bmx.Model("y ~ x", DATA.assign(y=response)).fit()
    assert (fit.singular, fit.hyperparameters["sd"]) == (True, 0)
    assert bmx.caic(fit).df == pytest.approx(3, abs=1e-3)
    assert fit.conditional_loglik == pytest.approx(plain.loglik, abs=1e-5)


def two_responses():
    with pm.Model() as graph:
        mean = line() + intercepts()
        sigma = pm.HalfNormal("sigma")
        pm.Normal("first", mean[:50], sigma, observed=Y[:50])
        pm.Normal("second", mean[50:], sigma, observed=Y[50:])
    return graph


def test_several_observed_variables():
    assert_matches(bmx.from_pymc(two_responses()).fit(), formula_fit())
    whole = formula_fit()
    part = bmx.from_pymc(two_responses(), observed=["second"]).fit()
    assert part.conditional_loglik == pytest.approx(whole._solution.pointwise_loglik[50:].sum(), abs=1e-3)


@pytest.mark.slow
def test_a_potential_on_a_hyperparameter_is_a_prior():
    fits = []
    for is_potential in True, False:
        with pm.Model() as graph:
            sd = pm.HalfFlat("sd") if is_potential else pm.Exponential("sd", 8)
            if is_potential:
                pm.Potential("pull", -8 * sd)
            pm.Poisson("y", pt.exp(line() + (sd * pm.Normal("z", shape=12))[G]), observed=COUNTS)
        fits.append(bmx.from_pymc(graph).fit("map"))
        assert_matches(bmx.from_pymc(graph).fit(), formula_fit("poisson"))
    assert_matches(*fits)
    assert fits[0].loglik < formula_fit("poisson").loglik - 0.05


def with_initval():
    pm.Poisson("y", pt.exp(line() + intercepts(initval=0.3)), observed=COUNTS)


def with_sparse_z():
    z = pytensor.sparse.as_sparse(sparse.csr_matrix(np.eye(12)[G]))
    effects = pm.Normal("z", 0, pm.HalfNormal("sd"), shape=12)
    pm.Poisson("y", pt.exp(line() + pytensor.sparse.structured_dot(z, effects[:, None])[:, 0]), observed=COUNTS)


def with_zero_exposure():
    mean = pt.exp(line() + intercepts())
    pm.Poisson("y", pt.concatenate([mean, mean[:3]]) * (np.arange(99) < 96), observed=np.r_[COUNTS, 0, 0, 0])


def with_custom_density():
    def logp(value, eta):
        return value * eta - pt.exp(eta) - pt.gammaln(value + 1)

    pm.CustomDist("y", line() + intercepts(), logp=logp, observed=COUNTS)


def with_a_prediction_node():
    pm.Poisson("y", pt.exp(line() + intercepts()), observed=COUNTS)
    pm.Poisson("future", pt.exp(pm.Normal("new_group", 0, pm.modelcontext(None)["sd"], shape=3)))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "build", [with_initval, with_sparse_z, with_zero_exposure, with_custom_density, with_a_prediction_node]
)
def test_other_ways_to_write_one_model(build, precision):
    with pytensor.config.change_flags(floatX=precision), pm.Model() as graph:
        build()
        model = bmx.from_pymc(graph)
        assert model.random_effects == ["z"]
        assert_matches(model.fit(), formula_fit("poisson"))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"group": range(12), "row": range(96)}) as graph:
        effects = pmd.Normal("z", dims="group") * pmd.HalfNormal("sd")
        mean = pmd.Normal("a") + pmd.Normal("b") * pmd.Data("x", X, dims="row")
        mean = mean + effects.isel(group=pmd.Data("g", G, dims="row"))
        pmd.Normal("y", mean, pmd.HalfNormal("sigma"), observed=pmd.as_xtensor(Y, dims=("row",)))
    assert_matches(bmx.from_pymc(graph).fit(), formula_fit())


def test_a_residual_of_exactly_zero():
    data = DATA.assign(y=np.r_[0, Y[1:]], x=np.r_[0, X[1:]])
    with pm.Model() as graph:
        pm.StudentT("y", 4, mu=pm.Normal("b") * data.x.to_numpy(), sigma=pm.HalfNormal("sigma"), observed=data.y)
    best = optimize.minimize(lambda v: -stats.t.logpdf(data.y, 4, v[0] * data.x, v[1]).sum(), [0, 1])
    fit = bmx.from_pymc(graph).fit("map")
    assert fit.loglik == pytest.approx(-best.fun, abs=0.05)
    assert np.isfinite(bmx.caic(fit).df)


@pytest.mark.slow
def test_later_data_change_nothing():
    with pm.Model() as graph:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", X) + intercepts()
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=pm.Data("response", Y))
    model = bmx.from_pymc(graph)
    untouched = bmx.from_pymc(graph).fit("map")
    for own in graph, model.pymc:
        pm.set_data({"x": -X, "response": 2 * Y}, model=own)
    assert_matches(model.fit(), formula_fit())
    assert_allclose(model.fit("map").fixed, untouched.fixed)


def test_a_marginal_gaussian_process_gets_its_maic():
    with pm.Model() as graph:
        covariance = pm.HalfNormal("sd") ** 2 * (G[:, None] == G) + pm.HalfNormal("sigma") ** 2 * np.eye(96)
        pm.MvNormal("y", line(), covariance, observed=Y)
    fit = bmx.from_pymc(graph).fit()
    assert bmx.maic(fit).value == pytest.approx(bmx.maic(formula_fit()).value, abs=1e-4)
    with pytest.warns(bmx.BayesmixWarning, match="Use maic"):
        bmx.caic(fit)


def test_an_improper_prior_is_refused_by_name():
    pairs = np.kron(np.eye(6, dtype=int), [[0, 1], [1, 0]])
    with pm.Model() as graph:
        pm.Poisson("y", pt.exp(line() + (pm.ICAR("islands", W=pairs) * pm.HalfNormal("sd"))[G]), observed=COUNTS)
    with pytest.raises(ValueError, match="'islands' is improper"):
        bmx.from_pymc(graph)
