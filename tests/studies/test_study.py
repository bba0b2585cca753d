"""A study is held to closed forms, to the same loop by hand, and to what the source texts found."""

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import HERDS, INTERCEPT, SLOPE, simulated

import bayesmix as bmx
from bayesmix.studies.truths import N_FRESH, NEW_GROUPS, SAME_GROUPS, from_function

QUIET = {"random_seed": 1, "progressbar": False}
GROUPS = np.repeat(np.arange(10), 6)
DESIGN = pd.DataFrame({"g": GROUPS, "t": np.arange(60) % 6, "y": np.random.default_rng(0).normal(size=60)})


def intercepts(variance, groups=GROUPS):
    return lambda rng: stats.norm(rng.normal(0, np.sqrt(variance), groups.max() + 1)[groups], 1)


def with_and_without(data=DESIGN):
    return {"none": bmx.Model("y ~ 1", data), "intercept": bmx.Model("y ~ 1 + (1 | g)", data)}


def outliers(response, rng):
    return response + 300 * (rng.random(len(response)) < 0.08)


def assert_within_error(found, error, expected, expected_error=0):
    assert (np.abs(np.asarray(found) - expected) <= 3 * np.hypot(error, expected_error)).all(), (found, expected)


def test_a_regressions_true_error_and_bias_are_hurvich_and_tsais():
    data = simulated(0, groups=4)
    fit = bmx.Model("y ~ x", data).fit()
    found = bmx.study({"line": fit}, ["maic", "caic_small_sample"], n=1000, **QUIET)
    n, p = 20, 2
    log_variance = np.log(2 * fit.sigma**2 / n) + special.digamma((n - p) / 2)
    error = n * (np.log(2 * np.pi) + log_variance) + n * (n + p) / (n - p - 2)
    assert_within_error(found.errors["line"], found.errors_se["line"], error)
    assert_within_error(found.bias["line"], found.bias_se["line"], [2 * (p + 1) * (1 - n / (n - p - 2)), 0])
    assert found.bias_se["line"].max() < 0.3


def test_each_samples_true_errors_are_gaussian_closed_forms():
    """A criterion of the user's own sees each refit, so dense algebra can score it."""
    means, fits = [], []

    def truth(rng):
        means.append(rng.normal(0, 0.7, 10)[GROUPS])
        return stats.norm(means[-1], 1)

    def recorded(fit):
        fits.append(fit)
        return bmx.maic(fit)

    models = {"m": with_and_without()["intercept"]}
    found = bmx.study(models, [recorded, "caic"], {"known": truth}, n=300, **QUIET)
    same = np.equal.outer(GROUPS, GROUPS)
    expected = []
    for mean, fit in zip(means[:: 1 + N_FRESH], fits[1:], strict=True):
        assumed = fit.sigma**2 * np.eye(60) + fit.covariances["g"].iloc[0, 0] * same
        scatter = np.eye(60) + 0.49 * same + fit.fixed.item() ** 2
        marginal = np.linalg.slogdet(2 * np.pi * assumed)[1] + np.trace(np.linalg.solve(assumed, scatter))
        squares = 60 + np.sum((fit.fitted - mean) ** 2)
        expected.append([marginal, 60 * np.log(2 * np.pi * fit.sigma**2) + squares / fit.sigma**2])
    gaps = pd.DataFrame(found.samples["error"].to_numpy().reshape(-1, 2) - expected)
    assert_within_error(gaps.mean(), gaps.sem(), 0)
    assert gaps.sem().max() < 0.3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"errors": bmx.AR(1, time="Days", group="Subject")},
        {"family": bmx.StudentT(4, "cluster")},
        pytest.param({"family": "gamma"}, marks=pytest.mark.slow),
        pytest.param({"family": bmx.GammaDivergence(0.2)}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_fits_own_response_scores_as_the_fit_does(sleep, options):
    fit = bmx.Model(INTERCEPT, sleep, **options).fit()
    solution = fit._solution
    twice = np.tile(sleep.Reaction.to_numpy(), (2, 1))
    assert_allclose(solution.logliks_of(twice, None), fit.loglik, atol=1e-5)
    assert_allclose(solution.logp_at(solution.given_effects().with_response(twice)).sum(1), fit.conditional_loglik)


def test_the_tables_follow_from_the_samples():
    found = bmx.study(with_and_without(simulated(1, intercept_sd=0.4, slope_sd=0)), n=40, **QUIET)
    assert found.chosen.index.tolist() == [(c, t) for c in ("maic", "caic") for t in ("none", "intercept")]
    assert_allclose(found.chosen.sum(axis=1), 1)
    own = found.samples.xs(("intercept", "caic"), level=["truth", "criterion"]).unstack()
    wins = own["value"]["intercept"] < own["value"]["none"] - 1e-6
    regrets = own["error"]["intercept"].where(wins, own["error"]["none"]) - own["error"].min(axis=1)
    assert found.chosen.loc[("caic", "intercept"), "intercept"] == wins.mean()
    assert found.regret["caic", "intercept"] == pytest.approx(regrets.mean())
    assert found.regret_se["caic", "intercept"] == pytest.approx(regrets.sem())
    text = " ".join(str(found).split())
    assert "If 'intercept' is true, this design cannot tell it from 'none'" in text
    assert "If 'none' is true" not in text
    assert "estimates taken as known" in text
    assert "regret" in bmx.export(found, format="csv")


@pytest.mark.slow
def test_stated_errors_are_the_spread_over_seeds():
    runs = [bmx.study(with_and_without(), "caic", {"weak": intercepts(0.2)}, 40, random_seed=s) for s in range(40)]
    for name in ("chosen", "bias", "errors", "regret"):
        values, errors = (np.array([getattr(run, own) for run in runs]) for own in (name, f"{name}_se"))
        assert_allclose(values.std(axis=0, ddof=1) / errors.mean(axis=0), 1, atol=0.3)


@pytest.mark.slow
def test_warm_refits_choose_as_cold_ones_do(sleep):
    models = {"level": bmx.Model(INTERCEPT, sleep), "slope": bmx.Model(SLOPE, sleep)}
    responses = []
    cold = bmx.study(models, truth="level", n=100, spoil=lambda y, _: responses.append(y) or y, **QUIET)
    warm = bmx.study(models, truth="level", n=100, **QUIET)
    assert (warm.samples["best"] != cold.samples["best"]).mean() <= 0.01
    by_hand = bmx.compare({name: own.replace(data=sleep.assign(Reaction=responses[0])) for name, own in models.items()})
    assert_allclose(cold.samples["value"].iloc[:4], by_hand.details["value"])


@pytest.mark.slow
def test_a_needless_intercept_is_chosen_as_cederbaum_found():
    """The figures are those of 1,000 samples of the loop by hand."""
    shares = []
    for size in (3, 6, 9, 12):
        groups = np.repeat(np.arange(10), size)
        models = with_and_without({"g": groups, "y": np.random.default_rng(0).normal(size=len(groups))})
        truths = {variance: intercepts(variance, groups) for variance in (0, 0.2, 0.8)}
        found = bmx.study(models, ["maic", "caic", "caic_conventional"], truths, n=150, random_seed=size)
        shares.append(found.chosen["intercept"])
    expected = np.array([4, 53, 90, 11, 67, 95, 37, 87, 99]) / 100
    variances = expected * (1 - expected)
    assert_within_error(np.mean(shares, axis=0), np.sqrt(variances / 600), expected, np.sqrt(variances / 1000))


@pytest.mark.slow
def test_the_maics_share_is_that_of_an_f_test():
    def gain(ratio):
        """In the deviance, less the penalty, for this ratio of the squares between and within the groups."""
        return 60 * np.log((1 + ratio) / 60) + 50 * np.log(50) - 10 * np.log(ratio / 10) - 2

    threshold = optimize.brentq(gain, 0.2, 100) * 50 / 9
    found = bmx.study(with_and_without(), "maic", {0.1: intercepts(0.1)}, n=2000, **QUIET)
    assert_within_error(found.chosen["intercept"], found.chosen_se["intercept"], stats.f.sf(threshold / 1.6, 9, 50))


@pytest.mark.slow
def test_the_caic_fails_across_error_structures():
    """Independent errors with a random slope soak up the correlation, and their cAIC is far too hopeful."""
    g, t = np.divmod(np.arange(250), 25)
    errors = 0.05 * np.kron(np.eye(10), 0.9 ** np.abs(np.subtract.outer(t[:25], t[:25])))

    def truth(rng):
        return stats.multivariate_normal(rng.normal(0, 0.5, 10)[g], errors)

    data = {"g": g, "t": t, "y": truth(np.random.default_rng(0)).rvs(random_state=0)}
    models = {
        "independent": bmx.Model("y ~ t + (t | g)", data),
        "ar": bmx.Model("y ~ t + (1 | g)", data, errors=bmx.AR(1, time="t")),
    }
    found = bmx.study(models, ["caic_conventional", "maic"], {"ar": truth}, n=40, **QUIET)
    assert found.bias.loc[("caic_conventional", "ar"), "independent"] < -300
    assert abs(found.bias.loc[("maic", "ar"), "ar"]) < 5


@pytest.mark.slow
def test_the_gamma_divergence_pays_under_outliers_and_costs_little_without(sleep):
    plain = bmx.Model(INTERCEPT, sleep)
    models = {"plain": plain, "robust": plain.replace(family=bmx.GammaDivergence(0.3))}
    clean, spoilt = (bmx.study(models, "caic", "plain", 20, spoil, **QUIET) for spoil in (None, outliers))
    assert abs(clean.errors["robust"] - clean.errors["plain"]).item() < 6
    assert abs(spoilt.errors["robust"] - clean.errors["plain"]).item() < 12
    assert (spoilt.errors["plain"] - clean.errors["plain"]).item() > 150
    assert spoilt.chosen.isna().all(axis=None)
    assert "'robust' predicts better" in " ".join(str(spoilt).split())


@pytest.mark.slow
def test_a_constant_from_the_data_is_chosen_again(sleep):
    gammas = []

    def gamma(fit):
        gammas.append(fit.family_parameters["gamma"])
        return bmx.caic(fit)

    data = sleep.assign(Reaction=bmx.Model(INTERCEPT, sleep).fit().simulate(random_seed=0)[0])
    bmx.study([bmx.Model(INTERCEPT, data, bmx.GammaDivergence())], [gamma], n=2, spoil=outliers, **QUIET)
    assert gammas[0] < min(gammas[1:])


def graph_of(data, *, is_linear):
    with pm.Model() as graph:
        mean = pm.Normal("a", 0, 5) + pm.Normal("u", 0, pm.HalfNormal("sd", 2), shape=8)[data.g]
        slope = pm.Normal("b", 0, 2)
        pm.Normal(
            "y",
            mean + (slope if is_linear else pm.math.sinh(slope)) * data.x,
            pm.HalfNormal("sigma", 2),
            observed=data.y,
        )
    return graph


@pytest.mark.parametrize("is_linear", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_graph_fares_as_its_formula_does(is_linear):
    data = simulated(0)
    models = {"graph": graph_of(data, is_linear=is_linear), "formula": bmx.Model("y ~ x + (1 | g)", data)}
    samples = bmx.study(models, n=4, **QUIET).samples[["value", "error"]]
    assert_allclose(samples.xs("graph", level="model"), samples.xs("formula", level="model"), atol=0.02)


@pytest.mark.slow
def test_criteria_of_draws_are_set_against_their_own_errors():
    data = simulated(0, slope_sd=0).assign(t=np.arange(40) % 5)
    models = {"formula": bmx.Model("y ~ x + (1 | g)", data)}
    options = {"sample": {"draws": 150, "chains": 2}, "lfo": {"time": "t", "group": "g"}}
    found = bmx.study(models, ["caic", "waic", "loo", "maic", "logo", "lfo"], n=60, options=options, **QUIET)
    errors = found.errors["formula"].droplevel("truth")
    assert errors["loo"] == errors["waic"] == pytest.approx(errors["caic"], abs=3)
    assert errors["logo"] == pytest.approx(errors["maic"], abs=3)
    assert errors["logo"] > errors["loo"] + 5
    bias, se = (
        table["formula"].droplevel("truth")[["waic", "loo", "logo", "lfo"]] for table in (found.bias, found.bias_se)
    )
    assert (bias.abs() < 1.5 + 3 * se).all()


@pytest.mark.slow
def test_a_general_graph_is_sampled_for_each_response():
    data = simulated(0)
    models = {name: graph_of(data, is_linear=name == "linear") for name in ("linear", "general")}
    options = {"sample": {"draws": 300, "chains": 2}}
    samples = bmx.study(models, ["loo", "logo"], "linear", 2, options=options, **QUIET).samples[["value", "error"]]
    assert_allclose(samples.xs("general", level="model"), samples.xs("linear", level="model"), atol=1.5)
    assert np.ptp(samples["value"].xs(("loo", "general"), level=["criterion", "model"])) > 2


def test_a_logged_response_in_another_order_is_on_the_shared_scale(sleep):
    models = {
        "lognormal": bmx.Model(INTERCEPT, sleep, "lognormal"),
        "logged": bmx.Model("log(Reaction) ~ Days + (1 | Subject)", sleep.sample(frac=1, random_state=0)),
    }
    samples = bmx.study(models, ["maic", "caic_conventional"], n=3, **QUIET).samples[["value", "error", "bias"]]
    assert_allclose(samples.xs("logged", level="model"), samples.xs("lognormal", level="model"), atol=0.05)


@pytest.mark.slow
def test_an_effect_for_each_row_is_drawn_afresh(cbpp):
    model = bmx.Model(HERDS.replace("herd", "row"), cbpp.assign(row=range(len(cbpp))), "binomial")
    errors = bmx.study([model], n=30, **QUIET).errors.iloc[:, 0]
    assert errors.iloc[0] == pytest.approx(errors.iloc[1], abs=4)


def test_failed_refits_are_counted_and_the_others_compete():
    data = DESIGN.assign(y=np.abs(DESIGN.y + 2.1))
    models = {"normal": bmx.Model("y ~ 1", data), "gamma": bmx.Model("y ~ 1", data, "gamma")}
    has_negative = []
    with pytest.warns(bmx.BayesmixWarning, match="'gamma' failed in .* of 30 samples"):
        found = bmx.study(models, "maic", "normal", 30, lambda y, _: has_negative.append(y.min() < 0) or y, **QUIET)
    assert found.failed.iloc[0].tolist() == [0, sum(has_negative)]
    assert found.chosen.sum(axis=1).item() == 1
    assert np.isfinite(found.regret).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask's own notices, about ports and shutdown
def test_workers_give_the_serial_result(sleep):
    from distributed import Client, LocalCluster

    data = simulated(0)
    models = {"graph": graph_of(data, is_linear=False), "formula": bmx.Model("y ~ x + (x | g)", data)}

    def run(**options):
        return bmx.study(models, ["maic", "caic"], n=3, spoil=lambda y, rng: y + rng.normal(size=40), **QUIET | options)

    serial = run().samples
    pd.testing.assert_frame_equal(run(n_jobs=2).samples, serial)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        remote = run()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 1
    pd.testing.assert_frame_equal(remote.samples, serial)


def test_fresh_responses_share_the_samples_effects_or_have_their_own():

    responses = from_function(intercepts(100), 60, np.random.default_rng(0)).responses
    assert np.abs(responses[SAME_GROUPS] - responses[0]).max() < 8 < np.abs(responses[NEW_GROUPS] - responses[0]).max()


def reads_the_data(fit):
    return bmx.maic(fit.model.replace(". ~ . + t").fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": "intercep"}, "Did you mean 'intercept'"),
        ({"truth": []}, "at least one model"),
        ({"truth": {"own": 3}}, "holds functions"),
        ({"truth": {"own": lambda rng: rng.normal(size=60)}}, "must return the response's distribution"),
        ({"truth": {"own": lambda rng: stats.norm()}}, "each of the 60 rows"),
        ({"n": 1}, "at least 2"),
        ({"spoil": 0.1}, "must be a function"),
        ({"spoil": lambda y, rng: y[1:]}, "60 finite numbers"),
        ({"spoil": lambda y, rng: None}, "60 finite numbers"),
        ({"criteria": "aicc"}, "Unknown criterion"),
        ({"criteria": [reads_the_data]}, "simulated, and is not in its data"),
        ({"options": {"sample": {"draws": 10}}}, "Unknown step"),
        ({"seed": 1}, "random_seed"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bmx.study(with_and_without(), **{"n": 2, "progressbar": False} | options)


def test_frequency_weights_are_refused():
    model = bmx.Model("y ~ 1", {"y": [0, 1, 2, 3], "w": [5, 9, 4, 1]}, "poisson", weights="w")
    with pytest.raises(ValueError, match="Repeat the rows"):
        bmx.study([model])
