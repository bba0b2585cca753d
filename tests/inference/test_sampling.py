"""Posterior draws, WAIC and LOO. NUTS is slow, so the runs are few and shared."""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import INTERCEPT, SLOPE, simulated

import bayesmix as bmx
from bayesmix.support import arviz_adapter

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(posterior variance|Pareto k):bayesmix.BayesmixWarning"),
    pytest.mark.xdist_group("nuts"),
]


@functools.cache
def sampled(formula):
    model = bmx.Model(formula, bmx.load_data("sleepstudy"))
    return model, model.sample(random_seed=1, n_jobs=1, progressbar=False)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["Reaction ~ Days", INTERCEPT, SLOPE])
def test_sleepstudy_samples_without_divergences(formula):
    model, posterior = sampled(formula)
    assert int(posterior.sample_stats["diverging"].sum()) == 0
    fit = model.fit("reml")
    for name in fit.fixed.index:
        assert float(posterior.posterior[name].mean()) == pytest.approx(fit.fixed[name], abs=0.2 * fit.fixed_se[name])
        assert float(posterior.posterior[name].std()) == pytest.approx(fit.fixed_se[name], rel=0.2)


@pytest.mark.slow
def test_integrating_the_effects_out_gives_the_whole_graphs_posterior():
    model, collapsed = sampled(SLOPE)
    whole = model.sample(nuts_sampler="pymc", random_seed=1, n_jobs=1, progressbar=False)
    assert int(whole.sample_stats["diverging"].sum()) == 0
    assert set(collapsed.posterior.data_vars) == set(whole.posterior.data_vars)
    for name, drawn in whole.posterior.data_vars.items():
        mean, sd = (summary(("chain", "draw")) for summary in (drawn.mean, drawn.std))
        assert (abs(collapsed.posterior[name].mean(("chain", "draw")) - mean) < 0.15 * sd).all(), name
        assert_allclose(collapsed.posterior[name].std(("chain", "draw")), sd, rtol=0.1, err_msg=name)
    assert collapsed.observed_data["Reaction"].equals(whole.observed_data["Reaction"])
    predicted = pm.sample_posterior_predictive(collapsed, model.pymc, random_seed=0, progressbar=False)
    assert float(predicted.posterior_predictive["Reaction"].mean()) == pytest.approx(298.5, abs=1)


@pytest.mark.slow
def test_chains_in_new_processes_give_the_same_draws(sleep):
    model = bmx.Model(INTERCEPT, sleep)
    options = {"tune": 30, "chains": 2, "random_seed": 0, "progressbar": False}
    serial = model.sample(20, n_jobs=1, discard_tuned_samples=False, **options)
    spread = model.sample(20, n_jobs=2, mp_ctx="spawn", **options)
    assert_allclose(spread.posterior["Subject_effects"], serial.posterior["Subject_effects"])
    assert serial.warmup_posterior["Subject_effects"].shape == (2, 30, 18, 1)


@pytest.mark.slow
def test_nutpie_is_used_where_it_is_installed():
    pytest.importorskip("nutpie", "0.16.10")
    model = bmx.Model("p(incidence, size) ~ C(period) + (1 | herd)", bmx.load_data("cbpp"), "binomial")
    posterior = model.sample(random_seed=1, n_jobs=1, progressbar=False)
    assert posterior.posterior.attrs["inference_library"] == "nutpie"
    assert float(posterior.posterior["Intercept"].mean()) == pytest.approx(model.fit().fixed["Intercept"], abs=0.06)


@pytest.mark.slow
def test_waic_matches_a_direct_computation(sleep):
    _, posterior = sampled(SLOPE)
    draws = {name: values.to_numpy().reshape(4000, -1) for name, values in posterior.posterior.data_vars.items()}
    effects = draws["Subject_effects"].reshape(4000, 18, 2)[:, np.repeat(np.arange(18), 10)]
    mean = draws["Intercept"] + effects[..., 0] + (draws["Days"] + effects[..., 1]) * sleep.Days.to_numpy()
    logp = stats.norm.logpdf(sleep.Reaction, mean, draws["sigma"])
    df = logp.var(axis=0, ddof=1).sum()
    result = bmx.waic(posterior)
    assert (result.value, result.df) == pytest.approx((2 * df - 2 * special.logsumexp(logp, 0, 1 / 4000).sum(), df))
    assert result.pointwise.index.equals(sleep.index)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_is_arvizs_and_high_pareto_k_is_flagged():
    _, posterior = sampled(SLOPE)
    theirs = az.loo(posterior, pointwise=True)
    ours = bmx.loo(posterior)
    assert ours.value == pytest.approx(-2 * (theirs.elpd_loo if arviz_adapter.IS_LEGACY else theirs.elpd))
    assert ours.se == pytest.approx(2 * theirs.se, rel=0.01)
    assert f"{(ours.pareto_k > 0.7).sum()} points have a Pareto k" in ours.flags[0]


@pytest.mark.slow
def test_laplace_draws_are_near_nuts():
    model, exact = sampled(SLOPE)
    rough = model.sample(500, method="laplace", random_seed=1)
    assert {n: v.dims for n, v in rough.posterior.data_vars.items()} == {
        n: v.dims for n, v in exact.posterior.data_vars.items()
    }
    for name, drawn in exact.posterior.data_vars.items():
        mean, sd = (summary(("chain", "draw")) for summary in (drawn.mean, drawn.std))
        assert (abs(rough.posterior[name].mean(("chain", "draw")) - mean) < 0.35 * sd).all(), name
        assert_allclose(rough.posterior[name].std(("chain", "draw")), sd, rtol=0.25, err_msg=name)
    assert bmx.waic(rough).value == pytest.approx(bmx.waic(exact).value, abs=6)
    assert "approximation" in bmx.loo(rough).notes[0]


@pytest.mark.slow
def test_custom_family_samples_and_its_log_likelihood_is_pymcs():
    data = simulated(0, 10, 6).assign(y=lambda frame: special.expit(frame.y / 2))
    model = bmx.Model("y ~ x + (1 | g)", data, bmx.Family(pm.Beta, link="logit", parameters={"nu": "positive"}))
    posterior = model.sample(300, tune=500, chains=2, target_accept=0.97, random_seed=0, n_jobs=1, progressbar=False)
    theirs = pm.compute_log_likelihood(posterior, model=model.pymc, extend_inferencedata=False, progressbar=False)
    assert_allclose(posterior.log_likelihood["y"], theirs["y"])
    assert bmx.loo(posterior).value == pytest.approx(bmx.caic(model.fit()).value, abs=6)


@pytest.mark.slow
def test_divergences_and_poor_mixing_are_flagged():
    groups = {name: group.copy(deep=True) for name, group in arviz_adapter.groups_of(sampled(INTERCEPT)[1]).items()}
    groups["sample_stats"]["diverging"][0, :3] = True
    groups["posterior"]["Days"][0] += 5
    with pytest.warns(bmx.BayesmixWarning):
        flags = bmx.loo(arviz_adapter.container(groups)).flags
    assert "3 draws diverged" in flags[0]
    assert "R-hat" in flags[1]


def test_monte_carlo_error_is_the_spread_over_seeds():
    model = bmx.Model("y ~ x", simulated(0))
    posteriors = [model.sample(200, method="laplace", chains=2, random_seed=seed) for seed in range(25)]
    for criterion in (bmx.waic, bmx.loo):
        results = [criterion(posterior) for posterior in posteriors]
        assert np.std([r.value for r in results], ddof=1) == pytest.approx(np.mean([r.mc_se for r in results]), rel=0.4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.sample(method="laplce"), "Did you mean 'laplace'"),
        (lambda model: model.sample(tuen=10), "Did you mean 'tune'"),
        (lambda model: model.sample(method="laplace", tune=10), "option of NUTS"),
        (lambda model: model.sample(10**7), "limit is 4 GB"),
        (lambda model: bmx.waic(model.fit()), "takes a posterior"),
        (lambda model: bmx.loo(model.sample(5, method="laplace", log_likelihood=False)), "log_likelihood group"),
    ],
)
def test_bad_calls(sleep, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(bmx.Model(INTERCEPT, sleep))


def conflicting(spread):
    """Groups far apart, under a prior that says they are not. Either their SD or sigma must be large."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(18), 10)
    data = {"g": groups, "y": spread * rng.normal(size=18)[groups] + 10 * rng.normal(size=180)}
    return bmx.Model("y ~ 1 + (1 | g)", data, priors={"g_sd": pm.HalfNormal.dist(1)})


@pytest.mark.slow
def test_a_prior_in_conflict_with_the_data_gets_the_higher_mode():
    # On a grid, the likelihood's own mode has a posterior probability of 1e-22, and sigma's mean is 211.4.
    model = conflicting(250)
    posterior = model.sample(300, chains=2, random_seed=1, n_jobs=1, progressbar=False).posterior
    assert float(posterior["sigma"].mean()) == pytest.approx(211.4, abs=3)
    assert model.fit("map").sigma == pytest.approx(210, abs=3)


def test_two_modes_of_like_height_are_flagged():
    with pytest.warns(bmx.BayesmixWarning, match="second mode"):
        posterior = conflicting(105).sample(100, method="laplace", random_seed=1)
    with pytest.warns(bmx.BayesmixWarning, match="second mode"):
        assert "second mode" in bmx.loo(posterior).flags[0]


def test_truncated_and_mixture_priors():
    data = bmx.load_data("sleepstudy")

    def mode(prior):
        return bmx.Model(INTERCEPT, data, priors={"Subject_sd": prior}).fit("map").covariances["Subject"]

    truncated = pm.Truncated.dist(pm.StudentT.dist(3, mu=0, sigma=5), lower=0)
    assert_allclose(mode(truncated), mode(pm.HalfStudentT.dist(3, sigma=5)), rtol=1e-5)
    mixture = pm.Mixture.dist([0.3, 0.7], [pm.HalfNormal.dist(20), pm.HalfNormal.dist(20)])
    assert_allclose(mode(mixture), mode(pm.HalfNormal.dist(20)), rtol=1e-5)
    with pytest.raises(ValueError, match="ties its entries together"):
        bmx.Model("Reaction ~ 0 + C(Days)", data, priors={"C(Days)": pm.ZeroSumNormal.dist(10, shape=10)})


@pytest.mark.slow
def test_another_models_draws_are_refused():
    (model, posterior) = sampled(INTERCEPT)
    (_, with_slopes) = sampled(SLOPE)
    doubled = model.replace(data=model.data.assign(Reaction=2 * model.data.Reaction))
    for other, draws, reason in [
        (doubled, posterior, "other observations"),
        (model, with_slopes, "has 2 entries"),
        (model.replace(family=bmx.StudentT(4)), posterior, "log-likelihood is not this model's"),
    ]:
        with pytest.raises(ValueError, match=reason):
            bmx.logo(other, posterior=draws)
        with pytest.raises(ValueError, match=reason):
            bmx.compare({"model": other}, "loo", posteriors={"model": draws})


@pytest.mark.slow
def test_a_saved_posterior_gives_the_same_criteria(tmp_path):
    model, posterior = sampled(SLOPE)
    posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    opened = az.from_netcdf(tmp_path / "posterior.nc")
    assert bmx.loo(opened).value == bmx.loo(posterior).value
    assert (
        bmx.compare({"m": model}, "loo", posteriors={"m": opened}).table.iloc[0, 0] == bmx.loo(model, posterior).value
    )
