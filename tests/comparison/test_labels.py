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
