"""One column answers one question, or says that it does not."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats
from support import INTERCEPT, SLOPE

import bayesmix as bmx
from bayesmix.inference import term_store
from bayesmix.support import arviz_adapter

QUICK = {"options": {"sample": {"method": "laplace", "draws": 100}}, "random_seed": 1}


@pytest.mark.slow
def test_a_table_of_frequencies_is_its_rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(0, 12, 300), "t": rng.integers(0, 3, 300)})
    rows["y"] = rng.binomial(1, special.expit(0.4 * rows.t + rng.normal(size=12)[rows.g]))
    table = rows.groupby(["g", "t", "y"]).size().rename("w").reset_index()
    rows = table.loc[table.index.repeat(table.w)].reset_index(drop=True)
    criteria = ["bic", "caic", "cv", "waic", "loo", "logo", "lfo"]
    options = {"lfo": {"time": "t", "group": "g", "refit": False}, "cv": {"folds": 3}, **QUICK["options"]}

    def compared(data, weights, posteriors):
        models = [
            bmx.Model(formula, data, "bernoulli", weights=weights)
            for formula in ("y ~ (1 | g)", "y ~ 0 + C(t) + (1 | g)")
        ]
        return bmx.compare(models, criteria, options=options, posteriors=posteriors, random_seed=1)

    counted = compared(table, "w", None)
    draws = {name: arviz_adapter.groups_of(own)["posterior"] for name, own in counted.posteriors.items()}
    observed = xr.Dataset({"y": ("row", rows.y)})
    listed = compared(
        rows,
        None,
        {name: arviz_adapter.container({"posterior": own, "observed_data": observed}) for name, own in draws.items()},
    )
    for column, error in {"value": 0.05, "delta_se": 0.02, "stacking_weight": 0.01}.items():
        ours, theirs = (result.details[column].drop("cv" if column != "value" else []) for result in (counted, listed))
        assert_allclose(ours, theirs, atol=error)
    for name, draws in counted.posteriors.items():  # they record their weights
        assert bmx.waic(draws).value == pytest.approx(counted.table.waic[name])
        assert bmx.loo(draws).value == pytest.approx(counted.table.loo[name], abs=1.5)


def test_error_structures_flag_the_criteria_that_take_them_as_right(sleep):
    plain = bmx.Model(INTERCEPT, sleep)
    serial = plain.replace(errors=bmx.AR(time="Days"))

    def flagged(*models):
        options = QUICK["options"] | {"cv": {"folds": 2}}
        flags = bmx.compare(dict(enumerate(models)), ["maic", "caic", "waic", "cv", "loo"], options=options).details[
            "flags"
        ]
        return {criterion for (criterion, _), text in flags.items() if "Use 'loo', 'lfo'" in text}

    assert flagged(plain, serial) == {"caic", "waic", "cv"}
    assert flagged(serial, serial.replace("Reaction ~ (1 | Subject)")) == set()


def test_a_graph_that_draws_each_group_as_a_vector_has_other_errors(sleep):
    with pm.Model() as graph:
        covariance = pm.HalfNormal("sd", 50) ** 2 + pm.HalfNormal("sigma", 50) ** 2 * np.eye(10)
        mean = pm.Normal("start", 250, 50) + pm.Normal("slope", 0, 20) * np.arange(10)
        pm.MvNormal("y", mean, covariance, observed=sleep.Reaction.to_numpy().reshape(18, 10))
    table = bmx.compare({"vectors": graph, "intercepts": bmx.Model(INTERCEPT, sleep)}).details
    assert table.delta["maic"].max() < 0.01 < 30 < table.delta["caic"].max()
    assert table["flags"]["caic"].str.contains("errors are correlated").all()


def test_plain_psis_does_not_win_by_its_optimism():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(60), 3), "x": np.tile([-1, 0, 1], 60)})
    data["y"] = rng.normal(0, 2, 60)[data.g] + rng.normal(0, 2, 60)[data.g] * data.x + rng.normal(size=180)
    model = bmx.Model("y ~ x + (x || g)", data)
    draws = model.sample(100, method="integrated", random_seed=1)
    result = bmx.compare({"model": model, "bare": draws}, "loo", posteriors={"model": draws})
    table = result.details.loc["loo"]
    assert table.value["bare"] < table.value["model"] - 20
    assert result.best["loo"] == "model"
    assert np.isnan(table.delta["bare"])
    assert "not ranked" in table["flags"]["bare"]
    poor = model.replace("y ~ x", priors={"sigma": pm.LogNormal.dist(4, 0.01)})
    assert bmx.compare({"poor": poor, "bare": draws}, "loo", **QUICK).best["loo"] == "bare"


def test_plain_psis_wins_by_more_than_its_doubtful_rows_could_explain(sleep):
    draws = bmx.Model(SLOPE, sleep).sample(500, method="integrated", random_seed=1)
    result = bmx.compare({"level": bmx.Model(INTERCEPT, sleep), "bare": draws}, "loo", **QUICK)
    assert "Pareto k" in result.details["flags"]["loo", "bare"]
    assert result.best["loo"] == "bare"


def test_a_coefficient_for_each_group_does_not_win_for_new_groups(sleep):
    mixed = bmx.Model(INTERCEPT, sleep)
    result = bmx.compare({"fixed": mixed.replace("Reaction ~ Days + C(Subject)"), "mixed": mixed}, "logo", **QUICK)
    assert result.table.logo["fixed"] < result.table.logo["mixed"] - 20
    assert result.best["logo"] == "mixed"
    assert "not ranked" in result.details["flags"]["logo", "fixed"]


def test_a_response_that_is_one_vector_leaves_its_cells_empty():
    y = np.random.default_rng(0).normal(size=20)
    with pm.Model() as graph:
        pm.AR("y", pm.Normal("rho", 0, 0.3, shape=1), pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(), observed=y)
    with pytest.raises(ValueError, match="one vector"):
        bmx.loo(graph)
    options = {"sample": {"draws": 20}}
    result = bmx.compare({"series": graph, "plain": bmx.Model("y ~ 1", {"y": y})}, ["waic", "loo"], options=options)
    assert result.table.isna().all(axis=1).to_dict() == {"series": True, "plain": False}
    assert "one vector" in result.details["flags"]["waic", "series"]


def test_point_predictions_of_new_groups_say_what_they_cannot_show(sleep):
    mixed = bmx.Model(INTERCEPT, sleep)
    result = bmx.compare(
        {"mixed": mixed, "plain": mixed.replace("Reaction ~ Days")}, "cv", options={"cv": {"group": "Subject"}}
    )
    assert result.details.delta.max() < 0.01
    assert [len(own.notes) for own in result.results["cv"].values()] == [1, 0]
    assert "mixed: CV scores a new group's point prediction" in str(result)


def test_priors_that_the_aics_ignore_get_a_note(sleep):
    model = bmx.Model(INTERCEPT, sleep)
    pinned = model.replace(priors={"Days": pm.Normal.dist(0, 0.001)})
    assert "ignore priors, so 'pinned', 'default' have one fit" in str(
        bmx.compare({"pinned": pinned, "default": model, "slope": model.replace(SLOPE)})
    )
    assert "priors" not in str(bmx.compare({"one": model, "other": model}))
    assert "priors" not in str(bmx.compare({"pinned": pinned.fit("map"), "default": model.fit("map")}))


def test_zero_sum_effects_get_a_note_on_their_maic(sleep):
    with pm.Model() as graph:
        own = pm.ZeroSumNormal("own", pm.HalfNormal("sd", 50), shape=18)[pd.factorize(sleep.Subject)[0]]
        pm.Normal("y", pm.Normal("mean", 250, 50) + own, pm.HalfNormal("sigma", 50), observed=sleep.Reaction)
    assert "'own' sums to zero" in bmx.maic(bmx.from_pymc(graph).fit()).notes[0]


def test_p_worse_and_ties(sleep):
    formulas = {
        "none": "Reaction ~ Days",
        "level": INTERCEPT,
        "apart": "Reaction ~ Days + (Days || Subject)",
        "slope": SLOPE,
    }
    result = bmx.compare({name: bmx.Model(f, sleep) for name, f in formulas.items()}, ["maic", "caic", "logo"], **QUICK)
    table = result.details
    rivals = table[~table.best].drop("maic")
    assert_allclose(rivals.p_worse, stats.norm.cdf(rivals.delta / rivals.delta_se))
    assert table.p_worse[table.best].isna().all()
    assert table.loc["maic"].p_worse.isna().all()
    assert table.loc["maic"].tie.tolist() == [False, False, False, True]
    assert rivals.tie.equals((rivals.delta <= 2 * rivals.delta_se) | (rivals.delta <= 2))
    assert 0 < rivals.tie.sum() < len(rivals)
    assert set(rivals.loc["caic"].diag_diff) == {"", "|elpd_diff| < 4"}
    assert rivals.loc["logo"].diag_diff.str.startswith("N < 100").all()
    assert "A tie is" in str(result)


def test_flags_name_what_is_behind_them(sleep):
    spoilt = sleep.assign(Reaction=sleep.Reaction.mask(sleep.index == 40, 2000)).rename(index="row {}".format)
    model = bmx.Model(INTERCEPT, spoilt)
    draws = model.sample(100, method="laplace", random_seed=1)
    groups = arviz_adapter.groups_of(draws)
    apart = groups["posterior"].assign(stray=groups["posterior"].sigma + 50 * groups["posterior"].chain)
    posteriors = {"m": arviz_adapter.container(groups | {"posterior": apart})}
    flags = bmx.compare({"m": model}, ["waic", "loo", "logo"], posteriors=posteriors).details["flags"].droplevel(1)
    assert flags.str.contains("R-hat reaches .*, for 'stray'").all()
    assert flags[["waic", "loo"]].str.contains(r": \w+ 'row 40'").all()
    assert re.search(r": groups? 331.*Try refit=True", flags["logo"])


@pytest.mark.slow
def test_memory_does_not_grow_as_rows_times_draws(monkeypatch):
    monkeypatch.setattr(term_store, "_IN_MEMORY", 1000)
    rng = np.random.default_rng(0)
    model = bmx.Model("y ~ (1 | g)", {"g": np.arange(12_000) % 20, "y": rng.normal(size=12_000)})
    draws = model.sample(500, method="laplace", log_likelihood=False, random_seed=1)
    tracemalloc.start()
    found = bmx.compare({"m": model}, ["waic", "loo"], posteriors={"m": draws}).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 12_000 * 2000 / 4
    assert found.waic["m"] == pytest.approx(bmx.waic(model.sample(500, method="laplace", random_seed=1)).value)
