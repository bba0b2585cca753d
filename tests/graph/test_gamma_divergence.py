"""The gamma-divergence on a graph that no formula states."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import simulated

import bayesmix as bmx
from bayesmix.divergence.sums import Counts

Gamma = bmx.GammaDivergence
GROUPS = 12
G = np.repeat(np.arange(GROUPS), 7)
X = np.tile([0.0, 1, 2, 4, 8, 16, 32], GROUPS)
IS_GROSS = np.arange(len(G)) % 13 == 5


def responses(base, *, is_spoilt):
    rng = np.random.default_rng(1)
    eta = rng.normal(1, 0.6, GROUPS)[G] + 2 * X / (X + rng.lognormal(1, 0.8, GROUPS)[G])
    gross = is_spoilt * IS_GROSS
    return {
        "gaussian": rng.normal(eta, 0.15) + 1.5 * gross,
        "negativebinomial": rng.negative_binomial(60, 60 / (60 + np.exp(eta + 2 + 1.5 * gross))),
        "binomial": rng.binomial(80, special.expit(eta - 2)) * (1 - gross),
    }[base]


def curves(base, y, offset=0.0, rows=slice(None)):
    """Each group has its own baseline, and its own half-effect dose."""
    with pm.Model() as graph:
        baseline = pm.Normal("baseline", pm.Normal("level", 1, 2), pm.HalfNormal("level_sd"), shape=GROUPS)
        half = pm.math.exp(pm.Normal("half", 1, 1) + pm.HalfNormal("half_sd") * pm.Normal("z", shape=GROUPS))
        eta = (offset + baseline[G] + pm.Normal("top", 2, 2) * X / (X + half[G]))[rows]
        if base == "gaussian":
            pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=y[rows])
        elif base == "binomial":
            pm.Binomial("y", 80, logit_p=eta - 2, observed=y[rows])
        else:
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=pm.Gamma("alpha", 2, 0.2), observed=y[rows])
    return bmx.from_pymc(graph)


@pytest.fixture(scope="module")
def robust():
    return curves("gaussian", responses("gaussian", is_spoilt=True)).replace(family=Gamma(0.3)).fit()


def test_gross_outliers_get_no_weight(robust):
    clean = curves("gaussian", responses("gaussian", is_spoilt=True), rows=~IS_GROSS)
    clean = clean.replace(family=Gamma(0.3)).fit()
    assert robust.robustness_weights[IS_GROSS].max() < 1e-3
    assert_allclose(robust.fixed, clean.fixed, atol=0.02)
    assert robust.sigma == pytest.approx(clean.sigma, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("base", ["gaussian", "negativebinomial", "binomial"])
def test_a_vanishing_gamma_gives_maximum_likelihood(base):
    model = curves(base, responses(base, is_spoilt=False))
    plain, fit = model.fit(), model.replace(family=Gamma(1e-7)).fit()
    assert_allclose(fit.fitted, plain.fitted, rtol=1e-4)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-5)
    # For counts on a nonlinear mean, the plain corrected df are not quite a derivative. Those here are: see below.
    method = "analytic" if base == "gaussian" else "conventional"
    assert bmx.caic(fit, method).value == pytest.approx(bmx.caic(plain, method).value, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("base", ["gaussian", "negativebinomial"])
def test_df_are_finite_differences_of_refits(base):
    """Raising a row's working response is lowering its offset."""
    y = responses(base, is_spoilt=True)
    fit = curves(base, y).replace(family=Gamma(0.2)).fit()
    score = fit._solution.score
    influence = (bmx.caic(fit).pointwise / 2 + score.pointwise - score.dispersion_df / len(y)) / score.row_costs
    row, step = 23, 2e-3
    up, down = (
        curves(base, y, size * (np.arange(len(y)) == row)).replace(family=Gamma(0.2)).fit().predict(scale="link")[row]
        for size in (step, -step)
    )
    assert influence[row] == pytest.approx(1 - (up - down) / (2 * step), abs=5e-4)


@pytest.mark.slow
def test_outliers_that_wreck_maximum_likelihood(robust):
    """There the likelihood's search ends with no curve at all, and does not converge."""
    y = responses("gaussian", is_spoilt=False) + 5 * IS_GROSS
    assert_allclose(curves("gaussian", y).replace(family=Gamma(0.3)).fit().fixed, robust.fixed, atol=0.01)


def exponential_slope(base, groups, size):
    """A formula's model, though no longer a linear graph. Returns its data too."""
    data = simulated(2, groups, size, intercept_sd=0.7, slope_sd=0)
    rng = np.random.default_rng(2)
    is_gross = data.index % 14 == 0
    counts = rng.negative_binomial(6, 6 / (6 + np.exp(data.eta + 1) + 500 * is_gross))
    data["y"] = rng.normal(data.eta + 8 * is_gross, 0.5) if base == "gaussian" else counts
    with pm.Model() as graph:
        eta = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("sd"), shape=groups)[data.g.values]
        eta += pm.math.exp(pm.Normal("log_slope")) * data.x.values
        if base == "gaussian":
            pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=data.y)
        else:
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=pm.Gamma("alpha", 2, 0.2), observed=data.y)
    return bmx.from_pymc(graph), data


@pytest.mark.slow
def test_the_numeric_penalty_agrees_in_every_row():
    fit = exponential_slope("gaussian", 6, 5)[0].replace(family=Gamma(0.2)).fit()
    assert_allclose(bmx.caic(fit, "numeric").pointwise, bmx.caic(fit).pointwise, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "gamma"),
    [("gaussian", Gamma(grid=[0, 0.1, 0.3])), ("negativebinomial", Gamma(0.2, base="negativebinomial"))],
)
def test_the_graph_agrees_with_the_fast_solver(base, gamma):
    model, data = exponential_slope(base, 12, 8)
    ours, theirs = model.replace(family=gamma).fit(), bmx.Model("y ~ x + (1 | g)", data, gamma).fit()
    assert "General" in str(ours)
    assert_allclose(ours.robustness_weights, theirs.robustness_weights, atol=1e-4)
    assert_allclose(ours.cluster_weights["u"], theirs.cluster_weights["g"], atol=1e-4)
    assert bmx.caic(ours).value == pytest.approx(bmx.caic(theirs).value, abs=2e-3)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-3)
    if ours.tuning is not None:
        assert_allclose(ours.tuning, theirs.tuning, rtol=1e-2)
    refits = (bmx.bootstrap(fit, 3, random_seed=1).draws.iloc[:, 0] for fit in (ours, theirs))
    assert_allclose(*refits, atol=1e-3)


@pytest.mark.slow
def test_what_follows_from_a_fit():
    normal, data = exponential_slope("gaussian", 12, 8)
    model = normal.replace(family=Gamma(0.2))
    robust = model.fit()
    assert bmx.caic(pickle.loads(pickle.dumps(robust))).value == pytest.approx(bmx.caic(robust).value)
    fits = {"normal": normal, "gamma": robust, "formula": bmx.Model("y ~ x + (1 | g)", data, Gamma(0.2))}
    table = bmx.compare(fits, ["cv", "maic"], options={"cv": {"folds": data.g.to_numpy() % 2}}).table
    assert table["cv"]["gamma"] == pytest.approx(table["cv"]["formula"], abs=0.01)
    assert np.isnan(table["maic"]["gamma"])
    draws = model.sample(10, random_seed=1).posterior
    assert float(draws["a"].std()) == pytest.approx(robust.fixed_se["a"], rel=0.3)
    assert len(bmx.plot_weights(robust).axes) == 2
    with pytest.raises(ValueError, match="estimator of its own"):
        model.fit("reml")


@pytest.mark.slow
def test_an_outlying_group_gets_no_weight_and_the_units_do_not_matter():
    y = responses("gaussian", is_spoilt=False) + 30 * (G == 4)
    fit, scaled = (curves("gaussian", scale * y).replace(family=Gamma(0.15)).fit() for scale in (1, 50))
    (weights,) = fit.cluster_weights.values()
    assert weights[4] < 1e-6 < weights.drop(4).min()
    assert_allclose(scaled.fitted, 50 * fit.fitted, rtol=1e-4)


@pytest.mark.slow
def test_other_effects_keep_their_distribution_and_the_summary_says_so():
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(60) / 6)
    is_gross = np.arange(60) % 12 == 3
    with pm.Model() as graph:
        walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("step"), init_dist=pm.Normal.dist(), steps=59)
        pm.Normal("y", walk, pm.HalfNormal("sigma"), observed=rng.normal(truth + 6 * is_gross, 0.2))
    fit = bmx.from_pymc(graph).replace(family=Gamma(0.3)).fit()
    assert "keep their own distribution: 'walk'" in str(fit)
    assert np.abs(fit.fitted - truth).max() < 0.45
    assert bmx.bootstrap(fit, 2, random_seed=1).kind == "parametric"


@pytest.mark.slow
def test_effects_in_the_scale_count_in_the_df():
    data = simulated(0, 15, 12, slope_sd=0)
    rng = np.random.default_rng(0)
    with pm.Model() as graph:
        log_sd = pm.Normal("log_sd", pm.Normal("typical"), pm.HalfNormal("spread"), shape=15)
        y = rng.normal(data.x, rng.lognormal(0, 0.8, 15)[data.g])
        pm.Normal("y", pm.Normal("b") * data.x.values, pm.math.exp(log_sd)[data.g.values], observed=y)
    model = bmx.from_pymc(graph)
    plain = bmx.caic(model.fit(), "derivative")
    assert plain.df > 10
    assert bmx.caic(model.replace(family=Gamma(1e-7)).fit()).df == pytest.approx(plain.df, abs=0.5)


@pytest.mark.parametrize("alpha", [0.1, 1, 8, 1e4])
def test_a_bounded_sum_equals_the_whole_one(alpha):
    means = np.array([0.01, 3, 40, 900])
    counts = Counts(means, means + means**2 / alpha, np.full(4, np.inf))
    y, mean = counts.values, means[counts.rows]
    ways = special.gammaln(y + alpha) - special.gammaln(alpha) - special.gammaln(y + 1)
    logp = ways + y * np.log(mean / (alpha + mean)) + alpha * np.log(alpha / (alpha + mean))
    whole = stats.nbinom.pmf(np.arange(200_000)[:, None], alpha, alpha / (alpha + means)) ** 1.3
    assert_allclose(counts.normalized(1.3 * logp)[0], np.log(whole.sum(axis=0)), atol=2e-6)


@pytest.mark.slow
def test_negative_binomial_counts_get_unbiased_estimates():
    y = stats.nbinom.ppf((np.arange(2000) + 0.5) / 2000, 2, 2 / 42)
    spoilt = pd.DataFrame({"y": np.append(y, np.full(160, 2000))})
    fit = bmx.Model("y ~ 1", spoilt, Gamma(0.5, base="negativebinomial")).fit()
    assert fit.fitted[0] == pytest.approx(40, rel=1e-3)
    assert fit.family_parameters["alpha"] == pytest.approx(2, rel=3e-3)
