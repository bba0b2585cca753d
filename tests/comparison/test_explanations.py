"""What follows from a comparison: its differences, its mixture, and its frame for ArviZ."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import INTERCEPT, SLOPE

import bayesmix as bmx

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
QUIET = {"random_seed": 1, "progressbar": False}
FEW = {"sample": {"draws": 200, "chains": 2}}


@pytest.fixture(scope="module")
def result():
    sleep = bmx.load_data("sleepstudy")
    models = {
        "level": bmx.Model(INTERCEPT, sleep),
        "slope": bmx.Model(SLOPE, sleep.sample(frac=1, random_state=0)),
        "logged": bmx.Model(SLOPE.replace("Reaction", "log(Reaction)"), sleep[::-1]),
    }
    options = FEW | {"lfo": {"time": "Days", "group": "Subject", "refit": False}}
    return bmx.compare(models, ["maic", "caic", "loo", "logo", "lfo"], options=options, **QUIET)


@pytest.mark.parametrize("by", [None, "Subject"])
@pytest.mark.parametrize("criterion", ["caic", "loo", "logo", "lfo"])
def test_differences_are_each_rows_terms_and_sum_to_delta(result, sleep, criterion, by):
    found = result.differences(criterion, by=by)
    assert_allclose(found.sum(), result.details.loc[criterion, "delta"], atol=1e-8)
    terms = pd.DataFrame({name: own.pointwise for name, own in result.results[criterion].items()})
    expected = terms.sub(terms[result.best[criterion]], axis=0)
    if by and criterion != "logo":
        expected = expected.groupby(sleep.Subject).sum()
    pd.testing.assert_frame_equal(found, expected, check_names=False, check_index_type=False)


def test_differences_name_their_mistakes(result, sleep):
    assert result.differences("logo", by=sleep.Subject.astype(int) > 340).shape == (2, 3)
    with pytest.raises(ValueError, match="'Days' cuts through the groups"):
        result.differences("logo", by="Days")
    with pytest.raises(ValueError, match="mAIC does not split"):
        result.differences("maic")
    with pytest.raises(ValueError, match="Did you mean 'Subject'"):
        result.differences(by="subject")


def test_a_group_that_decides_is_named_and_a_refit_without_it_agrees():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat([f"site {i}" for i in range(12)], 8), "x": np.tile(np.linspace(-1, 1, 8), 12)})
    data["y"] = rng.normal(size=96) + 4 * data.x * (data.g == "site 7")

    def compared(rows):
        return bmx.compare({"flat": bmx.Model("y ~ 1", rows), "slopes": bmx.Model("y ~ (0 + x | g)", rows)}, "caic")

    result = compared(data)
    assert result.best["caic"] == "slopes"
    assert compared(data[data.g != "site 7"]).best["caic"] == "flat"
    assert result.decisive(by="g").to_dict() == {"site 7": "flat"}
    figure = bmx.plot_differences(result, "caic", by="g")
    assert "Without g 'site 7', 'flat' would win." in " ".join(figure.get_supxlabel().split())
    assert_allclose([bar.get_height() for bar in figure.axes[0].patches], result.differences(by="g")["flat"])


def test_a_clear_winner_says_how_many_groups_it_would_take(sleep):
    result = bmx.compare([bmx.Model(formula, sleep) for formula in (INTERCEPT, SLOPE)])
    assert result.decisive(by="Subject").empty
    parts = result.differences(by="Subject")[INTERCEPT].sort_values()
    needed = 18 - (parts.cumsum() < 0).sum()
    assert f"{needed} of the 18 would have to go: {parts.index[-1]!s}" in result._differences(
        None, "Subject"
    ).sentence().replace("'", "")


@pytest.mark.parametrize("is_new", [False, True])
def test_the_mixture_has_each_models_draws_in_proportion(result, sleep, is_new):
    new = sleep.iloc[[5, 100]].drop(columns="Reaction") if is_new else None
    found = result.predict(new, criterion="logo", **QUIET)["predictions"]
    weights = result.details.loc["logo", "stacking_weight"]
    names = found["stacked_model"].to_numpy().ravel()
    assert_allclose([np.mean(names == name) for name in weights.index], weights, atol=1 / 399)
    expected = 0
    for name, weight in weights.items():
        own = result.fits[name].model.predict(result.posteriors[name], new, random_seed=2)["predictions"]
        means = (np.exp(own["log(Reaction)"]) if name == "logged" else own["Reaction"]).mean(["chain", "draw"])
        expected = expected + weight * means.to_series()
    assert_allclose(found["Reaction"].mean(["chain", "draw"]), expected[found["row"].to_numpy()], atol=9)


def test_the_mixture_of_a_formula_and_a_graph_is_sampled_when_asked():
    y = np.concatenate([np.random.default_rng(0).normal(0, scale, 40) for scale in (0.2, 3)])
    x = np.arange(80.0) % 2
    with pm.Model() as graph:
        pm.Normal("response", pm.Normal("b") * (data := pm.Data("x", x)), 0.2, observed=y, shape=data.shape)
    result = bmx.compare({"wide": bmx.Model("y ~ x", {"y": y, "x": x}), "narrow": graph})
    found = result.predict(pd.DataFrame({"x": [0.0, 0.0, 0.0]}), **QUIET)["predictions"]
    assert list(found.data_vars) == ["y"]
    assert found["y"].where(found["stacked_model"] == "narrow").std() == pytest.approx(0.2, rel=0.1)
    assert found["y"].where(found["stacked_model"] == "wide").std() == pytest.approx(y.std(), rel=0.1)
    with pytest.raises(ValueError, match="mAIC gives no stacking weights"):
        result.predict(criterion="maic")


@pytest.mark.parametrize("criterion", ["maic", "caic", "loo", "logo", "lfo"])
def test_arviz_draws_any_criterion(result, criterion):
    frame = result.to_arviz(criterion)
    assert frame.index[0] == result.best[criterion]
    assert_allclose(frame.iloc[:, 1], -result.table[criterion].sort_values() / 2)
    az.plot_compare(frame)
    assert {text.get_text() for text in plt.gcf().axes[0].get_yticklabels()} >= set(frame.index)
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_the_frame_is_arvizs_own(result):
    posteriors = {name: result.posteriors["level"].isel(chain=[chain]) for chain, name in enumerate("ab")}
    ours = bmx.compare(posteriors, "loo").to_arviz()
    theirs = az.compare(posteriors, **({"round_to": "none"} if "elpd" in ours else {}))
    numbers = [name for name in ours.select_dtypes(float) if name not in ("weight", "p_worse")]
    assert len(numbers) == 5
    assert_allclose(ours[numbers], theirs[numbers].astype(float), rtol=0.01, atol=1e-6)
