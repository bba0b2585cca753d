"""LOO, LOGO and LFO are one calculation. Here each is held to brute force."""

import functools

import numpy as np
import pymc as pm
import pytest
from leave_out_designs import DESIGNS, binary, counts, gaussian, nonlinear, walk_of_counts
from numpy.testing import assert_allclose
from scipy import special, stats
from support import simulated

import bayesmix as bmx
from bayesmix.graph import posterior as graph_posterior
from bayesmix.inference.psis import leave_out

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k:bayesmix.BayesmixWarning")
QUIET = {"random_seed": 1, "progressbar": False}


@functools.cache
def sampled(build):
    design = build()
    return design, design.model.sample(500, method="integrated", **QUIET)


def case(build):
    marks = [] if build in (gaussian, binary) else [pytest.mark.slow]
    return pytest.param(build, id=build.__name__, marks=[*marks, pytest.mark.xdist_group(build.__name__)])


def assert_exact(found, exact):
    assert found.value == pytest.approx(exact.sum(), abs=max(0.3, 3 * found.mc_se))
    assert_allclose(found.pointwise, exact, atol=0.3)


@pytest.mark.parametrize("score", ["loo", "logo", "lfo"])
@pytest.mark.parametrize("build", [*map(case, DESIGNS)])
def test_against_brute_force(build, score):
    design, posterior = sampled(build)
    found = design.found(score, posterior, random_seed=1, sample={"draws": 500})
    assert not found._is_plain
    assert_exact(found, design.exact(score))


@pytest.mark.parametrize("build", [case(build) for build in DESIGNS if "pairs" not in build.__name__])
def test_two_steps_ahead(build):
    design, posterior = sampled(build)
    found = design.found("lfo", posterior, ahead=2, random_seed=1, sample={"draws": 500})
    assert_exact(found, design.exact("lfo", ahead=2))


@pytest.mark.parametrize("build", [*map(case, [gaussian, binary, nonlinear])])
def test_one_step_forecasts_sum_to_logo(build):
    design, posterior = sampled(build)
    forecasts = design._replace(history=0).found("lfo", posterior, refit=False).pointwise
    assert_allclose(forecasts.groupby(design.data.g).sum(), design.found("logo", posterior).pointwise, rtol=1e-6)


@pytest.mark.parametrize("build", [*map(case, [gaussian, counts])])
def test_labels_that_cut_across_the_groups_give_k_fold(build):
    design, posterior = sampled(build)
    folds = np.random.default_rng(0).permutation(60) % 10
    found = bmx.logo(design.model, folds, posterior=posterior)
    assert_exact(found, design._replace(data=design.data.assign(g=folds)).exact("logo"))
    assert "no effects of their own" in found.notes[0]


@pytest.mark.parametrize("build", [*map(case, [gaussian, counts])])
def test_rows_that_share_a_time_are_forecast_without_each_other(build):
    design, posterior = sampled(build)
    panel = design._replace(is_one_series=True, history=2)
    assert_exact(panel.found("lfo", posterior, random_seed=1), panel.exact("lfo"))


@pytest.mark.parametrize("score", ["loo", "logo", "lfo"])
@pytest.mark.parametrize("build", [*map(case, [gaussian, counts])])
def test_refits_are_exact_and_keep_a_real_k(build, score):
    design, posterior = sampled(build)
    before = design.found(score, posterior, refit=False)
    found = design.found(score, posterior, refit=before.pareto_k.nlargest(3).mean(), random_seed=1)
    assert 1 <= (found.pointwise != before.pointwise).sum() <= 2
    assert "sampled again" in found.notes[0]
    assert (found.pareto_k != 0).all()
    assert_exact(found, design.exact(score))


@pytest.mark.slow
def test_a_row_within_a_series_is_refitted():
    design, posterior = sampled(next(build for build in DESIGNS if build.__name__ == "ar_errors"))
    shapes = design.found("loo", posterior).pareto_k
    found = design.found("loo", posterior, refit=shapes.nlargest(4).min() - 1e-9, random_seed=1, sample={"draws": 500})
    assert design.data.t[shapes.nlargest(4).index].min() < 4
    assert_exact(found, design.exact("loo"))


@pytest.mark.slow
@pytest.mark.parametrize("score", ["loo", "lfo"])
def test_a_field_too_wide_for_one_block(score, monkeypatch):
    """LOO then takes a node at a time, and LFO leans on its refits."""
    monkeypatch.setattr(graph_posterior, "MAX_EFFECTS_IN_SERIES", 0)
    design, posterior = sampled(walk_of_counts)
    found = design.found(score, posterior, refit=True, random_seed=1)
    assert found._is_plain == (score == "lfo")
    assert found.value == pytest.approx(design.exact(score).sum(), abs=max(0.3, 3 * found.mc_se))


def test_the_groups_effects_need_not_be_among_the_draws():
    design, posterior = sampled(binary)
    bare = posterior.copy()
    bare["posterior"] = (
        bare["posterior"].to_dataset()[["g_sd"]] if hasattr(bare, "children") else bare.posterior[["g_sd"]]
    )
    assert_exact(design.found("logo", bare), design.exact("logo"))


@pytest.mark.slow
def test_a_vector_response_is_left_out_whole():
    rng = np.random.default_rng(0)
    g = np.repeat(range(8), 3)
    noise = np.array([[1, 0.6], [0.6, 1]])
    y = rng.normal(0, 1.5, (8, 2))[g] + rng.multivariate_normal([0, 0], noise, 24)
    with pm.Model(coords={"visit": [*"abcdefghijklmnopqrstuvwx"], "trait": [1, 2]}) as graph:
        effects = pm.Normal("u", 0, pm.LogNormal("sd", np.log(1.5), 1e-3), shape=(8, 2))
        pm.MvNormal("y", effects[g], noise, observed=y, dims=("visit", "trait"))
    model = bmx.from_pymc(graph)
    posterior = model.sample(100, method="integrated", **QUIET)

    def evidence(rows):
        count = len(rows)
        covariance = np.kron(np.full((count, count), 2.25), np.eye(2)) + np.kron(np.eye(count), noise)
        return -2 * stats.multivariate_normal(cov=covariance).logpdf(y[rows].ravel())

    groups = np.arange(24).reshape(8, 3)
    found = bmx.loo(model, posterior)
    assert found.pointwise.index[0] == "a"
    expected = [evidence(own) - evidence(own[own != row]) for own in groups for row in own]
    assert_allclose(found.pointwise, expected, atol=0.02)
    assert_allclose(bmx.logo(model, g, posterior=posterior).pointwise, [*map(evidence, groups)], atol=0.02)
    with pytest.raises(ValueError, match="cannot be parted"):
        bmx.logo(model, "trait", posterior=posterior)


@pytest.mark.slow
def test_a_long_vector_of_parameters_is_integrated_out_too():
    rng = np.random.default_rng(0)
    g = np.repeat(range(12), 2)
    y = rng.binomial(1, 0.5, 24)
    with pm.Model() as graph:
        pm.Bernoulli("y", logit_p=pm.Normal("baseline", 0, 3, shape=12)[g], observed=y)
    grid = np.linspace(-20, 20, 801)
    rows = special.expit((2 * y[:, None] - 1) * grid)
    others = stats.norm.pdf(grid, 0, 3) * rows[np.arange(24) ^ 1]
    found = bmx.loo(bmx.from_pymc(graph, []), **QUIET)
    assert_allclose(found.pointwise, -2 * np.log((others * rows).sum(axis=1) / others.sum(axis=1)), atol=0.02)


@pytest.mark.slow
def test_t_innovations_lose_only_the_ends_of_their_series():
    data = simulated(4).assign(t=np.tile(range(5), 8))
    models = [
        bmx.Model("y ~ 1 + (1 | g)", data, family, errors=bmx.AR(time="t"))
        for family in ("gaussian", bmx.StudentT(1e4))
    ]
    draws = models[0].sample(100, method="laplace", log_likelihood=False, **QUIET)
    normal, nearly = (bmx.lfo(model, "t", "g", posterior=draws, refit=False) for model in models)
    assert_allclose(nearly.pointwise, normal.pointwise, atol=0.02)
    assert "plain PSIS" in bmx.loo(models[1], draws).notes[-1]
    with pytest.raises(ValueError, match="only a series' last rows"):
        bmx.lfo(models[1], -data.t, "g", posterior=draws)


def test_a_draw_of_no_weight_changes_nothing():
    terms = np.random.default_rng(0).normal(size=(1, 500))
    slight, none = (leave_out(np.append(terms, [[far]], axis=1))[0] for far in (50, 1e9))
    assert none == pytest.approx(slight)


@pytest.mark.slow
@pytest.mark.parametrize("n_groups", [5, 12])
def test_a_normal_groups_own_parameter_is_integrated_out(n_groups):
    y = np.random.default_rng(0).normal(size=(n_groups, 6))
    with pm.Model() as graph:
        pm.Normal("y", pm.Normal("own", 0, 10, shape=(n_groups, 1)), pm.LogNormal("sigma", 0, 1e-3), observed=y)
    found = bmx.logo(bmx.from_pymc(graph, []), range(n_groups), sample={"draws": 100}, **QUIET)
    assert_allclose(found.pointwise, -2 * stats.multivariate_normal(cov=100 + np.eye(6)).logpdf(y), atol=0.02)
