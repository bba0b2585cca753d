"""Groups and times in any form give the same score, and mistakes in them are named."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import INTERCEPT

import bayesmix as bmx

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k:bayesmix.BayesmixWarning")
QUICK = {"sample": {"method": "laplace", "draws": 50}, "random_seed": 1, "progressbar": False, "refit": False}


@pytest.fixture
def model(sleep):
    data = sleep.assign(
        Reaction=sleep.Reaction.mask(sleep.index == 3), date=pd.Timestamp("2020") + pd.to_timedelta(sleep.Days, "W")
    )
    names = [f"day {day}" for day in range(-1, 9)][::-1]
    data["visit"] = pd.Categorical.from_codes(data.Days, names, ordered=True)
    with pytest.warns(bmx.BayesmixWarning, match="missing"):
        return bmx.Model(INTERCEPT, data.assign(text=data.visit.astype(str)))


def test_any_form_of_the_labels(model):
    data = model.data
    expected = bmx.lfo(model, "Days", "Subject", **QUICK)
    assert (expected.predicts, expected.n_obs) == ("later times", 161)
    kept = data.dropna()
    forms = [
        ("date", data.Subject.astype(str).tolist()),
        ("visit", data.Subject[::-1]),
        (kept.Days.to_numpy(), "Subject"),
        (data.date.dt.to_period("W"), "Subject"),
    ]
    for time, group in forms:
        assert_allclose(bmx.lfo(model, time, group, **QUICK).pointwise, expected.pointwise)
    sums = expected.pointwise.groupby(data.Subject).sum()
    assert expected.se == pytest.approx(np.sqrt(18) * sums.std(ddof=0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "text"}, "must be numeric"),
        ({"time": "Dys"}, "Did you mean 'Days'"),
        ({"time": [1, 2, 3]}, "3 labels, and needs one for each of the 179 rows"),
        ({"time": np.r_[np.nan, 1:180]}, "missing values"),
        ({"time": 3}, "must be a name, or an array"),
        ({"time": "Days", "group": "Subject", "history": 9, "ahead": 2}, "11 distinct times, and the longest has 10"),
        ({"time": "Days", "ahead": 0}, "ahead must be"),
    ],
)
def test_mistakes(model, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        bmx.lfo(model, **options)


@pytest.mark.slow
def test_a_graphs_dimensions_and_data_label_its_rows(sleep):
    codes, subjects = pd.factorize(sleep.Subject.astype(str))
    days = [f"day {day}" for day in range(5, 15)]

    def built(is_matrix):
        with pm.Model(coords={"subject": subjects, "day": days}) as graph:
            own = pm.Normal("own", 5.5, pm.HalfNormal("sd"), dims="subject")
            slope = pm.Normal("slope")
            sigma = pm.HalfNormal("sigma", 50)
            if is_matrix:
                mean = pm.math.exp(own[:, None] + slope * np.arange(10))
                pm.Normal("y", mean, sigma, observed=sleep.Reaction.to_numpy().reshape(18, 10), dims=("subject", "day"))
            else:
                mean = pm.math.exp(own[codes] + slope * pm.Data("day_number", sleep.Days))
                pm.Normal("y", mean, sigma, observed=sleep.Reaction)
        return bmx.from_pymc(graph)

    matrix, long = built(True), built(False)
    given = {"posterior": long.sample(50, method="integrated", log_likelihood=False, random_seed=1), "refit": False}
    expected = bmx.lfo(long, "day_number", "subject", **given)
    by_subject = bmx.logo(long, **given).pointwise
    assert by_subject.index[0] == "308"
    del given["posterior"]["observed_data"]
    assert_allclose(bmx.lfo(matrix, "day", subjects, **given).pointwise, expected.pointwise)
    assert_allclose(bmx.logo(matrix, "subject", **given).pointwise, by_subject)
    with pytest.raises(ValueError, match="do not each belong to one entry"):
        bmx.logo(long, "day", **given)


def test_models_share_the_labels_whatever_their_order_or_scale(sleep):
    plain = bmx.Model(INTERCEPT, sleep)
    shuffled = sleep.sample(frac=1, random_state=0).rename(columns={"Days": "nights"})
    models = {"plain": plain, "shuffled": bmx.Model("Reaction ~ nights + (1 | Subject)", shuffled)}
    models["log"] = plain.replace("log(Reaction) ~ .")
    options = {"lfo": {"time": "Days", "group": sleep.Subject.to_numpy(), "history": 5, "refit": False}}
    result = bmx.compare(models, ["lfo", "logo"], options=options | {"sample": QUICK["sample"]}, random_seed=1)
    assert "Predicting for later times: LFO" in str(result)
    for criterion in "lfo", "logo":
        table = result.details.loc[criterion]
        assert_allclose(
            table.loc["shuffled", ["value", "delta_se"]].astype(float),
            table.loc["plain", ["value", "delta_se"]].astype(float),
            atol=1e-3,
        )
    own = bmx.lfo(models["log"], "Days", "Subject", history=5, posterior=result.posteriors["log"], refit=False)
    assert result.table.lfo["log"] == pytest.approx(own.value + 2 * np.log(sleep.Reaction[sleep.Days >= 5]).sum())
    assert own.to_arviz().pareto_k["row"][0] == 5
    with pytest.raises(ValueError, match="'lfo' needs the rows' times"):
        bmx.compare(models, "lfo")


def slopes_from_day_zero(mean_of, sleep):
    """On day 0 no effect moves a row, so only the index says whose it is."""
    codes, subjects = pd.factorize(sleep.Subject)
    with pm.Model(coords={"subject": subjects}) as graph:
        slopes = pm.Normal("slopes", pm.Normal("slope", 0, 20), pm.HalfNormal("sd", 20), dims="subject")
        mean = mean_of(pm.Normal("start", 250, 50), slopes[codes] * sleep.Days.to_numpy())
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=sleep.Reaction)
    return bmx.from_pymc(graph)


@pytest.mark.parametrize(
    "mean_of",
    [
        pytest.param(lambda start, change: start + change, id="linear"),
        pytest.param(lambda start, change: start + 400 * pm.math.tanh(change / 400), id="bent", marks=pytest.mark.slow),
    ],
)
def test_a_row_that_no_effect_moves_stays_in_its_group(mean_of, sleep):
    model = slopes_from_day_zero(mean_of, sleep)
    posterior = model.sample(50, method="integrated", random_seed=1)
    expected = bmx.logo(model, sleep.Subject, posterior=posterior).pointwise
    for group in None, "subject":
        found = bmx.logo(model, group, posterior=posterior)
        assert found.pointwise.to_dict() == pytest.approx(expected.to_dict())
        assert not found.notes


def test_such_a_row_is_resampled_with_its_group(sleep):
    models = slopes_from_day_zero(np.add, sleep), bmx.Model("Reaction ~ Days + (0 + Days | Subject)", sleep)
    ours, theirs = (
        bmx.bootstrap(model.fit(), 5, kind="cluster", statistic=lambda fit: fit.sigma, random_seed=1).interval()
        for model in models
    )
    assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.slow
def test_a_control_arm_goes_with_its_study():
    rng = np.random.default_rng(0)
    with pm.Model() as graph:
        base = pm.Normal("base", 0, 2, shape=12)
        contrast = pm.Normal("contrast", pm.Normal("mean"), pm.HalfNormal("sd"), shape=12)
        logits = pm.math.stack([base, base + contrast], axis=1)
        pm.Binomial("y", 100, logit_p=logits, observed=rng.binomial(100, rng.uniform(0.3, 0.7, (12, 2))))
    model = bmx.from_pymc(graph, ["contrast"])
    posterior = model.sample(50, method="integrated", random_seed=1)
    found, expected = (bmx.logo(model, group, posterior=posterior) for group in (None, range(12)))
    assert_allclose(found.pointwise, expected.pointwise)
    assert "as in LOO" in bmx.logo(model, range(24), posterior=posterior).notes[-1]


def test_a_group_of_one_level_is_one_series(sleep):
    model = bmx.Model("Reaction ~ Days", sleep[sleep.Subject == 308])
    assert bmx.lfo(model, "Days", "Subject", **QUICK).value == bmx.lfo(model, "Days", **QUICK).value


def test_a_misspelt_option_of_a_comparison(sleep):
    options = {"lfo": {"time": "Days", "grup": "Subject"}, "sample": QUICK["sample"]}
    with pytest.raises(TypeError, match="Unknown keyword 'grup'"):
        bmx.compare([bmx.Model(INTERCEPT, sleep)], "lfo", options=options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(missing values|have not mixed)")
@pytest.mark.parametrize("distribution", [pm.Poisson, pm.Exponential])
def test_labels_may_cover_a_graphs_missed_visits(distribution):
    y = 1.0 + np.random.default_rng(0).poisson(3, (8, 4))
    y[[0, 3, 3], [1, 0, 2]] = np.nan
    frame = pd.DataFrame({"who": np.repeat(range(8), 4), "when": np.tile(range(4), 8)})
    with pm.Model(coords={"patient": range(8), "visit": range(4)}) as graph:
        own = pm.Normal("own", pm.Normal("mean"), pm.HalfNormal("sd"), dims="patient")
        weeks = pm.Data("weeks", frame.when.to_numpy().reshape(8, 4))
        distribution("y", pm.math.exp(own[:, None] + pm.Normal("trend") * weeks), observed=y, dims=("patient", "visit"))
    model = bmx.from_pymc(graph, data=frame)
    given = {"posterior": model.sample(20, method="integrated", random_seed=1), "refit": False}
    seen = frame[np.isfinite(y).ravel()]
    expected = bmx.lfo(model, seen.when.to_numpy(), seen.who.to_numpy(), **given)
    assert expected.n_obs == 21
    for time, group in ("visit", "patient"), ("weeks", "who"), ("when", frame.who):
        assert_allclose(bmx.lfo(model, time, group, **given).pointwise, expected.pointwise)
