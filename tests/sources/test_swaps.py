"""`replace` on a user's graph gives the model that they would have written by hand, or the formula's."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from support import INTERCEPT, SLOPE, simulated

import bayesmix as bmx

T = bmx.StudentT(4)
SLEEP = bmx.load_data("sleepstudy")
DATA = simulated(3, 10, 8, intercept_sd=0.5, slope_sd=0)
RNG = np.random.default_rng(3)
COUNTS = RNG.negative_binomial(3, 3 / (3 + np.exp(DATA.eta))) * RNG.binomial(1, 0.8, len(DATA))
SUCCESSES = RNG.binomial(12, RNG.beta(3 * np.exp(DATA.eta - 1), 3)) * RNG.binomial(1, 0.85, len(DATA))
POSITIVE = RNG.gamma(3, np.exp(DATA.eta) / 3)
REAL = DATA.eta.to_numpy() + RNG.standard_t(4, len(DATA)) / 2


def normal_effects():
    return pm.Normal("u", 0, pm.HalfNormal("sd"), dims="group")


def graph_of(observe, effects=normal_effects):
    with pm.Model(coords={"group": list("abcdefghij"), "row": DATA.index}) as graph:
        g = pm.Data("g", DATA.g, dims="row")
        x = pm.Data("x", DATA.x, dims="row")
        observe(pm.Deterministic("eta", pm.Normal("a", 1, 2) + pm.Normal("b") * x + effects()[g], dims="row"))
    return graph


def observing(distribution, values, arguments):
    """``arguments`` makes the distribution's from the predictor."""
    return lambda eta: distribution("y", **arguments(eta), observed=values, dims="row")


def curved(eta):
    return {"mu": eta + pm.math.tanh(eta) / 4, "sigma": pm.math.exp(pm.Normal("c") + pm.Normal("d") * DATA.x.values)}


def plain(eta):
    return {"mu": eta, "sigma": pm.HalfNormal("sigma")}


def censored(distribution, **more):
    return observing(
        pm.Censored, REAL.clip(0.3), lambda eta: {"dist": distribution.dist(**plain(eta), **more), "lower": 0.3}
    )


def vectors(distribution, name, **more):
    def observe(eta):
        covariance = pm.HalfNormal("sigma") ** 2 * np.array([[1, 0.3], [0.3, 1]])
        distribution("y", mu=eta.reshape((-1, 2)), **{name: covariance}, **more, observed=REAL.reshape(-1, 2))

    return observe


def rate(eta):
    return {"mu": pm.math.exp(eta)}


def alpha():
    return {"alpha": pm.HalfCauchy("alpha", 30)}


def psi():
    return {"psi": pm.Uniform("psi")}


def chance(eta):
    return {"n": 12, "p": pm.math.sigmoid(eta - 1)}


def beta_binomial(eta):
    nu = pm.HalfCauchy("nu", 30)
    return {"n": 12, "alpha": nu * pm.math.sigmoid(eta - 1), "beta": nu * pm.math.sigmoid(1 - eta)}


def degrees(name):
    return pm.TruncatedNormal(name, 2, 20, lower=2, upper=100)


NORMAL = observing(pm.Normal, REAL, plain)
CURVED = observing(pm.Normal, REAL, curved)
POISSON = observing(pm.Poisson, COUNTS, rate)
NEGATIVE_BINOMIAL = observing(pm.NegativeBinomial, COUNTS, lambda eta: rate(eta) | alpha())
INFLATED = observing(pm.ZeroInflatedPoisson, COUNTS, lambda eta: rate(eta) | psi())
BINOMIAL = observing(pm.Binomial, SUCCESSES, chance)
GAMMA = observing(pm.Gamma, POSITIVE, lambda eta: rate(eta) | {"sigma": pm.HalfNormal("cv") * pm.math.exp(eta)})
GAPS = np.where(DATA.index % 9 == 4, np.nan, REAL)

# The user's graph, the swap, and the same by hand.
SWAPS = {
    "t": ([NORMAL], {"family": T}, [observing(pm.StudentT, REAL, lambda eta: plain(eta) | {"nu": 4.0})]),
    "t with its own nu": (
        [NORMAL],
        {"family": bmx.StudentT(None)},
        [observing(pm.StudentT, REAL, lambda eta: plain(eta) | {"nu": degrees("nu")})],
    ),
    "t with any mean and scale": (
        [CURVED],
        {"family": T},
        [observing(pm.StudentT, REAL, lambda eta: curved(eta) | {"nu": 4.0})],
    ),
    "t with gaps": (
        [observing(pm.Normal, GAPS, plain)],
        {"family": {"y": T}},
        [observing(pm.StudentT, GAPS, lambda eta: plain(eta) | {"nu": 4.0})],
    ),
    "censored t": ([censored(pm.Normal)], {"family": T}, [censored(pm.StudentT, nu=4.0)]),
    "t vectors": ([vectors(pm.MvNormal, "cov")], {"family": T}, [vectors(pm.MvStudentT, "scale", nu=4.0)]),
    "negative binomial": ([POISSON], {"family": "negativebinomial"}, [NEGATIVE_BINOMIAL]),
    "back to Poisson": ([NEGATIVE_BINOMIAL], {"family": "poisson"}, [POISSON]),
    "extra zeros": ([POISSON], {"family": "zero_inflated_poisson"}, [INFLATED]),
    "extra zeros kept": (
        [INFLATED],
        {"family": "zero_inflated_negativebinomial"},
        [observing(pm.ZeroInflatedNegativeBinomial, COUNTS, lambda eta: rate(eta) | alpha() | psi())],
    ),
    "hurdle": (
        [POISSON],
        {"family": "hurdle_poisson"},
        [observing(pm.HurdlePoisson, COUNTS, lambda eta: rate(eta) | psi())],
    ),
    "beta-binomial": ([BINOMIAL], {"family": "beta_binomial"}, [observing(pm.BetaBinomial, SUCCESSES, beta_binomial)]),
    "log-normal": (
        [GAMMA],
        {"family": "lognormal", "priors": {"sigma": pm.HalfNormal.dist()}},
        [observing(pm.LogNormal, POSITIVE, plain)],
    ),
    "centred t effects": (
        [CURVED],
        {"effects": T},
        [CURVED, lambda: pm.StudentT("u", 4.0, mu=0, sigma=pm.HalfNormal("sd"), dims="group")],
    ),
    "non-centred t effects": (
        [NORMAL, lambda: pm.Normal("z", dims="group") * pm.HalfNormal("sd")],
        {"effects": T},
        [NORMAL, lambda: pm.StudentT("z", 4.0, dims="group") * pm.HalfNormal("sd")],
    ),
    "prior": (
        [NORMAL],
        {"priors": {"sd": pm.Uniform.dist(0.1, 3)}},
        [NORMAL, lambda: pm.Normal("u", 0, pm.Uniform("sd", 0.1, 3), dims="group")],
    ),
}
QUICK = ("t", "negative binomial")
PARETO = pytest.mark.filterwarnings("ignore:.*Pareto k")
IMPUTES = pytest.mark.filterwarnings("ignore:Data in y contains missing")


def logp_of(graph):
    """At a point that depends only on the variables' names. Nothing is compiled."""
    shapes = {name: np.shape(value) for name, value in graph.initial_point(0).items()}
    point = {name: np.random.default_rng(list(name.encode())).uniform(0, 0.5, shape) for name, shape in shapes.items()}
    return float(graph.compile_logp()(point))


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@IMPUTES
@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in SWAPS])
def test_a_swap_is_the_model_written_by_hand(name, uncompiled):
    before, swap, after = SWAPS[name]
    graph = graph_of(*before)
    logp = logp_of(graph)
    swapped = bmx.from_pymc(graph).replace(**swap)
    by_hand = bmx.from_pymc(graph_of(*after))
    assert logp_of(graph) == logp
    assert logp_of(swapped.pymc) == pytest.approx(logp_of(by_hand.pymc), abs=1e-5)
    assert set(swapped.pymc.named_vars) == set(by_hand.pymc.named_vars)
    assert swapped.pymc.named_vars_to_dims == by_hand.pymc.named_vars_to_dims
    ours, theirs = swapped.fit(), by_hand.fit()
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    assert bmx.caic(ours).value == pytest.approx(bmx.caic(theirs).value, abs=2e-3)


@pytest.mark.slow
@PARETO
@pytest.mark.parametrize("name", ["t with any mean and scale", "censored t", "extra zeros", "centred t effects"])
def test_a_swap_has_the_loo_of_the_model_written_by_hand(name):
    before, swap, after = SWAPS[name]
    models = bmx.from_pymc(graph_of(*before)).replace(**swap), bmx.from_pymc(graph_of(*after))
    draws = models[0].sample(100, method="integrated", random_seed=1)
    ours, theirs = (bmx.loo(model, draws, refit=False, random_seed=1) for model in models)
    assert_allclose(ours.pointwise, theirs.pointwise, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observe", "response", "family"),
    [
        (POISSON, "counts", "nbinom1"),
        (NEGATIVE_BINOMIAL, "counts", "hurdle_negativebinomial"),
        (BINOMIAL, "p(successes, n)", "zero_inflated_binomial"),
        (GAMMA, "positive", "weibull"),
        (NORMAL, "real", bmx.Family(pm.Logistic, parameters={"s": "scale"})),
    ],
)
def test_a_named_family_is_the_formulas(observe, response, family):
    data = DATA.assign(counts=COUNTS, successes=SUCCESSES, n=12, positive=POSITIVE, real=REAL)
    ours = bmx.from_pymc(graph_of(observe)).replace(family=family).fit()
    theirs = bmx.Model(f"{response} ~ x + (1 | g)", data, family).fit()
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-4)
    assert bmx.maic(ours).df == bmx.maic(theirs).df


def sleep_graph(kind="intercept"):
    codes, subjects = pd.factorize(SLEEP.Subject)
    with pm.Model(coords={"subject": subjects, "term": ["level", "slope"], "row": SLEEP.index}) as graph:
        g = pm.Data("g", codes, dims="row")
        days = pm.Data("Days", 1.0 * SLEEP.Days, dims="row")
        mean = pm.Normal("a", 250, 100) + pm.Normal("b", 0, 50) * days
        if kind == "intercept":
            mean += pm.Normal("u", 0, pm.HalfNormal("sd", 100), dims="subject")[g]
        else:
            root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(30))[0]
            effects = {
                "centred": lambda: pm.MvNormal("u", np.zeros(2), chol=root, dims=("subject", "term")),
                "by rows": lambda: pm.Normal("z", dims=("subject", "term")) @ root.T,
                "by columns": lambda: (root @ pm.Normal("z", dims=("term", "subject"))).T,
            }[kind]()
            mean += effects[g, 0] + effects[g, 1] * days
        pm.Normal("y", mean, pm.HalfNormal("sigma", 100), observed=SLEEP.Reaction, dims="row")
    return graph


@pytest.fixture(scope="module")
def own():
    return bmx.from_pymc(sleep_graph())


SERIES = bmx.AR(1, time="Days")


@pytest.mark.parametrize(
    "swap",
    [
        {"family": bmx.GammaDivergence(0.2)},
        {"family": bmx.SEstimator()},
        {"errors": SERIES},
        {"family": bmx.StudentT(4, "cluster")},
        *(
            pytest.param(swap, marks=pytest.mark.slow)
            for swap in [
                {"family": bmx.StudentT(None, nu_bounds=(1, 50))},
                {"family": bmx.GammaDivergence()},
                {"family": T, "errors": SERIES},
                {"errors": bmx.VarianceBy("Days")},
                {"effects": bmx.StudentT(None)},
            ]
        ),
    ],
    ids=str,
)
def test_a_linear_graph_takes_a_formulas_components(own, swap):
    ours, theirs = own.replace(**swap).fit(), bmx.Model(INTERCEPT, SLEEP, **swap).fit()
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    assert bmx.caic(ours).value == pytest.approx(bmx.caic(theirs).value, abs=2e-3)
    assert_allclose(ours.robustness_weights, theirs.robustness_weights, atol=1e-4)
    assert_allclose(*(next(iter(fit.cluster_weights.values())) for fit in (ours, theirs)), atol=1e-3)


@pytest.mark.slow
def test_t_effects_of_many_short_groups_get_the_formulas_quadrature():
    """Laplace's approximation, which the same graph gets if it is written by hand, is too rough for them."""
    data = simulated(1, 40, 2, slope_sd=0)
    with pm.Model() as graph:
        effects = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("sd"), shape=40)
        pm.Normal("y", effects[data.g.values] + pm.Normal("b") * data.x.values, pm.HalfNormal("s"), observed=data.y)
    exact = bmx.Model("y ~ x + (1 | g)", data, effects=T).fit(quadrature=41)
    assert bmx.from_pymc(graph).replace(effects=T).fit().loglik == pytest.approx(exact.loglik, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["centred", "by rows", "by columns"])
def test_the_t_effects_of_a_level_share_a_scale_however_they_are_written(kind):
    swapped = bmx.from_pymc(sleep_graph(kind)).replace(effects=T)
    read_again = bmx.from_pymc(swapped.pymc, swapped.random_effects)
    assert read_again.fit().loglik == pytest.approx(bmx.Model(SLOPE, SLEEP, effects=T).fit().loglik, abs=1e-4)
    for name, dims in sleep_graph(kind).named_vars_to_dims.items():
        assert tuple(swapped.pymc.named_vars_to_dims[name]) == tuple(dims)


@pytest.mark.slow
@PARETO
@pytest.mark.parametrize("swap", [{"errors": SERIES}, {"family": bmx.StudentT(4, "cluster")}], ids=str)
def test_components_that_join_rows_have_the_formulas_posterior(own, swap):
    """The priors differ, but are all wide."""
    models = own.replace(**swap), bmx.Model(INTERCEPT, SLEEP, **swap)
    ours, theirs = (bmx.loo(model, sample={"draws": 800}, random_seed=1) for model in models)
    assert ours.value == pytest.approx(theirs.value, abs=1.5)


def clusters_by_hand():
    precision = pm.Gamma("group_precision", 2, 2, dims="group")
    return pm.Normal("u", 0, pm.HalfNormal("sd") / pm.math.sqrt(precision), dims="group")


def cluster_errors(eta):
    precisions = pm.modelcontext(None)["group_precision"][DATA.g.values]
    return {"mu": eta, "sigma": pm.HalfNormal("sigma") / pm.math.sqrt(precisions)}


def series_by_hand(eta):
    lags = np.abs(np.subtract.outer(DATA.index.values, DATA.index.values))
    correlation = pm.Uniform("ar1", -1, 1) ** lags * np.equal.outer(DATA.g.values, DATA.g.values)
    pm.MvNormal("y", eta, pm.HalfNormal("sigma") ** 2 * correlation, observed=REAL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swap", "by_hand"),
    [
        ({"family": bmx.StudentT(4, "cluster")}, [observing(pm.Normal, REAL, cluster_errors), clusters_by_hand]),
        ({"errors": bmx.AR(1)}, [series_by_hand]),
    ],
    ids=["t clusters", "AR"],
)
def test_components_that_join_rows_have_the_density_written_by_hand(swap, by_hand, uncompiled):
    swapped = bmx.from_pymc(graph_of(NORMAL)).replace(**swap)
    assert logp_of(swapped.pymc) == pytest.approx(logp_of(graph_of(*by_hand)))


@pytest.mark.slow
def test_a_graph_with_an_error_structure_forecasts(own):
    model = own.replace(errors=SERIES, priors={"ar1": pm.Uniform.dist(0, 1)})
    ahead = {"g": [0, 0], "Days": [10.0, 11.0]}
    formula = bmx.Model(INTERCEPT, SLEEP, errors=SERIES).fit()
    expected = formula.predict({"Subject": [308, 308], "Days": [10, 11]}, include_errors=True)
    assert_allclose(model.fit().predict(ahead, include_errors=True), expected, rtol=1e-6)
    draws = model.sample(200, method="integrated", random_seed=1)
    drawn = model.predict(draws, ahead, include_errors=True, random_seed=1)["predictions"]["y"]
    assert_allclose(drawn.mean(["chain", "draw"]), expected, atol=8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning")
def test_pymc_samples_the_result_and_sets_its_data(uncompiled):
    graph = bmx.from_pymc(graph_of(POISSON)).replace(family="negativebinomial", effects=bmx.StudentT(None)).pymc
    draws = pm.sample(3, tune=3, chains=1, model=graph, step=pm.Metropolis(model=graph), progressbar=False)
    assert {"alpha", "nu_effects", "eta"} <= set(draws.posterior.data_vars)
    pm.set_data({"g": [0, 1], "x": [0.0, 1.0]}, graph, coords={"row": [0, 1]})
    assert pm.draw(graph["y"]).shape == (2,)


def test_swaps_add_up_and_undo_each_other(own):
    both = own.replace(family=T).replace(effects=T)
    assert (both.priors["u"], both.family.nu) == ("t", 4)
    assert pickle.loads(pickle.dumps(both)).replace(family="gaussian", effects=None).fit().loglik == pytest.approx(
        own.fit().loglik
    )


@pytest.mark.slow
def test_a_model_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        single = graph_of(NORMAL)
    swap = {"family": bmx.StudentT(None), "effects": T, "priors": {"sd": pm.Exponential.dist(1)}}
    ours, theirs = (bmx.from_pymc(graph).replace(**swap).fit() for graph in (single, graph_of(NORMAL)))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-3)


def test_a_new_parameter_takes_no_name_that_is_in_use():
    graph = graph_of(POISSON, lambda: pm.Normal("alpha", 0, pm.HalfNormal("y_alpha"), dims="group"))
    swapped = bmx.from_pymc(graph).replace(family="negativebinomial")
    assert set(swapped.priors) == {"a", "b", "alpha", "y_alpha", "y_y_alpha"}


def two_responses(eta):
    NORMAL(eta)
    pm.Poisson("counts", pm.math.exp(eta), observed=COUNTS)


def walk():
    return pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), steps=9)


@pytest.mark.parametrize(
    ("parts", "swap", "message"),
    [
        ([POISSON], {"family": T}, "'y' holds counts, and student_t is for real numbers. It takes 'poisson'"),
        ([NORMAL], {"family": bmx.GammaDivergence(base="poisson")}, "'y' holds real numbers.*StudentT"),
        ([BINOMIAL], {"family": "bernoulli"}, "needs family='binomial'"),
        ([POISSON], {"family": bmx.Poisson("sqrt")}, "'y' keeps the mean"),
        ([two_responses], {"family": T}, "several responses, 'y', 'counts'"),
        ([two_responses], {"family": {"count": "poisson"}}, "Did you mean 'counts'"),
        ([censored(pm.Normal)], {"family": bmx.GammaDivergence()}, "'y' is censored. Use family=StudentT"),
        ([CURVED], {"family": bmx.SEstimator()}, "that of 'y' is not one"),
        ([CURVED], {"errors": bmx.AR(1)}, "that of 'y' is not one"),
        ([NORMAL], {"errors": bmx.AR(1, time="when")}, "Unknown column 'when'"),
        ([NORMAL, walk], {"effects": T}, "which 'walk' are not"),
        ([NORMAL], {"family": bmx.GammaDivergence(), "effects": T}, "already makes the effects robust"),
        ([NORMAL], {"priors": {"sigm": pm.HalfNormal.dist()}}, "Did you mean 'sigma'"),
        ([NORMAL], {"priors": {"sd": pm.Normal.dist()}}, "'sd' must keep it in its range"),
        ([NORMAL], {"priors": {"a": pm.Normal.dist(shape=3)}}, r"suit its shape \(\)"),
        ([NORMAL], {"priors": {"a": pm.Normal.dist(0, -1)}}, "invalid argument"),
        ([NORMAL], {"data": DATA}, "no formula, data or weights"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_swap_that_makes_no_sense(parts, swap, message):
    with pytest.raises(ValueError, match=message):
        bmx.from_pymc(graph_of(*parts)).replace(**swap)


@pytest.mark.slow
def test_a_divergence_for_one_of_several_responses_scores_that_one():
    graph = graph_of(two_responses)
    with pytest.warns(bmx.BayesmixWarning, match="score only 'y'"):
        swapped = bmx.from_pymc(graph).replace(family={"y": bmx.GammaDivergence(1e-7)})
    ours, theirs = swapped.fit(), bmx.from_pymc(graph, observed="y").fit()
    assert len(swapped.data) == len(DATA)
    assert bmx.caic(ours).value == pytest.approx(bmx.caic(theirs).value, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:bambi", "ignore::Warning:formulae")
def test_a_bambi_model():
    bambi = pytest.importorskip("bambi")
    data = SLEEP.assign(Subject=SLEEP.Subject.astype(str))
    own = bmx.from_pymc(bambi.Model(INTERCEPT, data))
    for swap in {"family": T}, {"effects": T}, {"family": bmx.GammaDivergence(0.2)}, {"errors": SERIES}:
        ours, theirs = own.replace(**swap).fit(), bmx.Model(INTERCEPT, data, **swap).fit()
        assert bmx.caic(ours).value == pytest.approx(bmx.caic(theirs).value, abs=2e-3)
        assert_allclose(ours.predict(data[:12]), theirs.predict(data[:12]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions(uncompiled):
    import pymc.dims as pmd

    with pm.Model(coords={"group": range(10), "row": DATA.index}) as graph:
        u = pmd.Normal("u", 0, pmd.HalfNormal("sd", 1), dims="group")
        eta = pmd.Normal("a", 1, 2) + pmd.Normal("b", 0, 1) * pmd.Data("x", DATA.x.values, dims="row")
        eta += u.isel(group=pmd.Data("g", DATA.g.values, dims="row"))
        pmd.Normal("y", eta, pmd.HalfNormal("sigma", 1), observed=pmd.Data("seen", REAL, dims="row"), dims="row")
    swap = {"family": T, "effects": T, "priors": {"sd": pm.Exponential.dist(2)}}
    ours, theirs = (bmx.from_pymc(own).replace(**swap) for own in (graph, graph_of(NORMAL)))
    assert logp_of(ours.pymc) == pytest.approx(logp_of(theirs.pymc))
    assert ours.fit().loglik == pytest.approx(theirs.fit().loglik)
