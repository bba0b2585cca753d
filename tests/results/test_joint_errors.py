"""Every standard error and interval counts all the estimates that move it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesmix as bmx
from bayesmix.numerics.linalg import propagation
from bayesmix.numerics.running_tails import RunningTails

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"g": np.arange(400) % 20, "h": RNG.integers(7, size=400), "x": RNG.normal(size=400), "z": RNG.random(400)}
)
ETA = 0.6 * DATA.x + 0.6 * RNG.normal(size=20)[DATA.g] + 0.4 * RNG.normal(size=7)[DATA.h]
DATA["y"] = ETA + np.sin(6 * DATA.z) + RNG.normal(size=400)
DATA["o"] = np.digitize(DATA.y, [-1, 0, 1])
DATA["k"] = RNG.poisson(np.exp(0.5 + ETA)) * (RNG.random(400) < special.expit(0.5 + DATA.z))
NEW = pd.DataFrame({"x": [-2.0, 0, 1.5], "z": [0.1, 0.5, 0.9]})
LIMITS = ["lower", "upper"]


def plausible(fit):
    """Draws of each coefficient, as a column."""
    return np.random.default_rng(1).multivariate_normal(fit.fixed, fit.fixed_covariance, 200_000).T[..., None]


def assert_are_limits(table, draws):
    """The delta method is of first order, and misses by up to a quarter of a standard error here."""
    assert_allclose(table.se, draws.std(axis=0), rtol=0.05)
    assert (
        np.abs(table[LIMITS].to_numpy().T - np.quantile(draws, [0.025, 0.975], axis=0)) < draws.std(axis=0) / 4
    ).all()


@pytest.mark.parametrize("name", ["hurdle_poisson", "zero_inflated_poisson"])
def test_a_mean_with_extra_zeros_and_its_psi(name):
    fit = bmx.Model(["k ~ x", "psi ~ z"], DATA, name).fit()
    a, b, c, d = plausible(fit)
    rate = np.exp(a + b * NEW.x.to_numpy())
    psi = special.expit(c + d * NEW.z.to_numpy())
    assert_are_limits(fit.predict(NEW, interval="mean"), psi * rate / (-np.expm1(-rate) if "hurdle" in name else 1))
    assert_are_limits(fit.predict(NEW, parameter="psi", interval="mean"), psi)
    assert_allclose(special.expit(fit.predict(NEW, parameter="psi", scale="link")), fit.predict(NEW, parameter="psi"))


def test_ordinal_probabilities_and_their_mean():
    fit = bmx.Model("o ~ x", DATA, "cumulative").fit()
    *cutpoints, slope = plausible(fit)
    below = special.expit(np.array(cutpoints) - slope * NEW.x.to_numpy()).transpose(1, 2, 0)
    shares = np.diff(below, prepend=0, append=1)
    table = fit.predict(NEW, scale="probabilities", interval="mean")
    assert table.index[5] == (1, "1")
    assert_allclose(table.prediction.unstack(), fit.predict(NEW, scale="probabilities"))
    assert_are_limits(table, shares.reshape(len(shares), -1))
    assert_are_limits(fit.predict(NEW, interval="mean"), shares @ np.arange(4))


@pytest.mark.slow
def test_a_graph_predicts_its_parameters_and_probabilities_as_a_formula_does():
    with pm.Model() as zeros:
        x, z = pm.Data("x", DATA.x), pm.Data("z", DATA.z)
        a, b, c, d = (pm.Normal(name) for name in "abcd")
        pm.ZeroInflatedPoisson("k", pm.math.sigmoid(c + d * z), pm.math.exp(a + b * x), observed=DATA.k, shape=x.shape)
    with pm.Model() as ordinal:
        x = pm.Data("x", DATA.x)
        cuts = pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("o", pm.Normal("b") * x, cuts, observed=DATA.o, shape=x.shape, compute_p=False)
    for graph, formula, options in [
        (zeros, bmx.Model(["k ~ x", "psi ~ z"], DATA, "zero_inflated_poisson"), {"parameter": "psi"}),
        (ordinal, bmx.Model("o ~ x", DATA, "cumulative"), {"scale": "probabilities"}),
    ]:
        ours, theirs = (
            model.fit().predict(NEW, interval="mean", **options) for model in (bmx.from_pymc(graph), formula)
        )
        pd.testing.assert_frame_equal(ours, theirs, atol=theirs.se.max() / 5)


@pytest.mark.slow
def test_a_new_groups_effect_on_psi_widens_the_mean():
    is_kept = np.random.default_rng(2).random(400) < special.expit(np.linspace(-2, 2, 20))[DATA.g]
    data = DATA.assign(k=is_kept * np.random.default_rng(3).poisson(20, 400))
    fit = bmx.Model(["k ~ 1", "psi ~ (1 | g)"], data, "hurdle_poisson").fit()
    with pytest.warns(bmx.BayesmixWarning, match="new levels"):
        psi, mean = (fit.predict({"g": [-1]}, parameter=name, interval="mean").iloc[0] for name in ("psi", None))
    reach = 1.96 * np.hypot(fit.hyperparameters.iloc[0], fit.fixed_se["psi_Intercept"])
    assert_allclose(special.logit(psi[LIMITS]), fit.fixed["psi_Intercept"] + np.array([-reach, reach]), atol=1e-3)
    assert_allclose(mean[LIMITS], 20 * psi[LIMITS], rtol=0.1)


def test_each_rows_sigma():
    fit = bmx.Model("y ~ x", DATA).fit()
    row = fit.predict(NEW, parameter="sigma", interval="mean").iloc[0]
    assert_allclose(row[["prediction", "se"]], [fit.sigma, fit.sigma / np.sqrt(800)], rtol=1e-4)
    strata = bmx.Model("y ~ x", DATA, errors=bmx.VarianceBy("h")).fit()
    assert_allclose(
        strata.predict(parameter="sigma") ** 2, (strata.residuals**2).groupby(DATA.h).transform("mean"), 1e-4
    )
    with pytest.raises(ValueError, match="Unknown parameter of gaussian 'psi'"):
        fit.predict(parameter="psi")


@pytest.mark.parametrize("smoothing", ["gcv", "aic"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [(["y ~ x + s(z) + (1 | g)", "sigma ~ x"], "gaussian"), ("o ~ x + s(z) + (1 | g)", "cumulative")],
)
def test_tuned_smoothing_has_the_likelihoods_errors(formula, family, smoothing):
    model = bmx.Model(formula, DATA, family)
    assert_allclose(model.fit(smoothing=smoothing).fixed_se, model.fit().fixed_se, rtol=0.06)


def test_an_error_that_is_not_known_is_nan():
    robust = bmx.Model("y ~ x + (1 | g)", DATA, bmx.GammaDivergence(0.1)).fit()
    assert robust.predict(interval="mean").notna().all(axis=None)
    with pytest.warns(bmx.BayesmixWarning, match="no standard error"):
        assert robust.predict(parameter="sigma", interval="mean").se.isna().all()
    lasso = bmx.Model(["y ~ s(z, penalty='l1') + (1 | g)", "sigma ~ x"], DATA, errors=bmx.VarianceBy("h")).fit()
    with pytest.warns(bmx.BayesmixWarning, match="no standard error for .*'sigma_x'"):
        assert lasso.coefficients.p_value.isna().tolist() == [False] * 4 + [True] * 2


def zero_sum_graph():
    with pm.Model() as graph:
        effects = pm.ZeroSumNormal("u", pm.HalfNormal("sd"), shape=20)[DATA.g]
        effects += pm.Normal("v", 0, pm.HalfNormal("tau"), shape=7)[DATA.h]
        pm.Poisson("k", pm.math.log1pexp(pm.Normal("a") + effects), observed=DATA.k)
    return bmx.from_pymc(graph)


@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
@pytest.mark.parametrize(
    "make",
    [
        lambda: bmx.Model("y ~ x + s(z, knots=4) + (x | g) + (1 | h)", DATA),
        lambda: bmx.Model("y ~ x + (1 | g)", DATA, effects=bmx.StudentT(4)),
        pytest.param(zero_sum_graph, marks=pytest.mark.slow),
    ],
)
def test_many_rows_get_the_errors_that_few_do(make, monkeypatch):
    fit = make().fit()
    solved = fit.predict(interval="mean"), *fit.random_se.values()
    for name, value in {"_BLOCK": 0, "_MOST_SOLVES": 0, "_DENSE": 1}.items():
        monkeypatch.setattr(propagation, name, value)
    for one, other in zip(solved, (fit.predict(interval="mean"), *fit.random_se.values()), strict=True):
        assert_allclose(one, other, rtol=1e-7)


@pytest.mark.parametrize("shares", [(0.025, 0.975), (0.3, 0.7)])
def test_running_tails_are_those_of_all_draws(shares):
    draws = 1e6 + np.random.default_rng(0).gamma(2, size=(1000, 5))
    tails = RunningTails(1000, np.array(shares))
    for batch in np.array_split(draws, 37):
        tails.add(batch)
    assert_allclose(tails.quantiles(), np.quantile(draws, shares, 0, method="inverted_cdf"), rtol=0)
    assert_allclose(tails.sds(), draws.std(axis=0))


@pytest.mark.slow
def test_simulated_intervals_take_any_number_of_rows():
    y = np.random.default_rng(0).poisson(20, 5000)
    table = bmx.Model("y ~ 1", {"y": y}, "poisson").fit().predict(interval="response")
    assert table[LIMITS].median().tolist() == [12, 29]
