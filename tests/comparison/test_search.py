"""Model search, against enumeration by hand."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import SLOPE, data_set, simulated

import bayesmix as bmx


def test_all_subsets_of_the_sleep_model(sleep):
    result = bmx.search(bmx.Model(SLOPE, sleep))
    rights = [
        "Days + (1 + Days || Subject)",
        "Days + (1 + Days | Subject)",
        "Days + (1 | Subject)",
        "1 + (1 | Subject)",
        "Days",
        "1",
    ]
    assert sorted(result.table["formula"]) == sorted(f"Reaction ~ {right}" for right in rights)
    fits = [bmx.Model(formula, sleep).fit() for formula in result.table["formula"]]
    assert_allclose(result.table["value"], [bmx.caic(fit).value for fit in fits])
    assert result.best.model.formula == f"Reaction ~ {rights[0]}"
    assert result.importances["corr(Days | Subject)"] == pytest.approx(result.table["weight"][1])
    new = {"Days": [12], "Subject": [308]}
    assert result.predict(new)[0] == pytest.approx(result.table["weight"] @ [fit.predict(new)[0] for fit in fits])


def test_marginality_smooths_and_shared_rows():
    data = simulated(0, 12).assign(f=lambda frame: np.where(frame.h % 2, "a", "b"), **{"w 2": lambda frame: frame.w})
    data.loc[3, "x"] = np.nan
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 1"):
        model = bmx.Model("y ~ x * f + s(`w 2`, knots=4) + offset(h / 9) + (1 | g)", data, weights=data.w.to_numpy())
    result = bmx.search(model, "maic", keep=["1 | g"])
    formulas = result.table["formula"]
    assert len(formulas) == 5 * 3
    assert all("x + f" in formula for formula in formulas if "x:f" in formula)
    assert formulas.str.endswith("offset(h / 9) + (1 | g)").all()
    assert result.best.n_obs == 59
    smallest = bmx.Model("y ~ offset(h / 9) + (1 | g)", data.dropna(), weights="w").fit()
    assert result.table.set_index("formula").loc["y ~ 1 + offset(h / 9) + (1 | g)", "value"] == pytest.approx(
        bmx.maic(smallest).value
    )


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["forward", "backward", "both"])
def test_steps_reach_the_best_subset(strategy):
    model = bmx.Model("y ~ x + w + C(h) + (x | g) + (1 | h)", simulated(1, 12, 8))
    everything = bmx.search(model, "bic")
    stepped = bmx.search(model, "bic", strategy)
    assert stepped.best.model.formula == everything.best.model.formula
    assert len(stepped.table) < len(everything.table)


def test_rule_of_two(sleep):
    model = bmx.Model(f"{SLOPE} + I(Days**2)", sleep)
    keep = ["corr(Days | Subject)"]
    assert "** 2" in bmx.search(model, keep=keep).best.model.formula
    assert "** 2" not in bmx.search(model, keep=keep, rule="rule_of_two").best.model.formula


def test_failures_are_reported_and_components_are_kept(sleep):
    with pytest.warns(bmx.BayesmixWarning, match="2 of 4 models"):
        result = bmx.search(bmx.Model("Reaction ~ Days + (1 | Subject)", sleep, effects=bmx.StudentT()))
    assert result.failed.str.contains("need a grouping factor").all()
    correlated = bmx.search(bmx.Model("Reaction ~ Days + (1 | Subject)", sleep, errors=bmx.AR(time="Days")))
    assert (len(correlated.table), list(correlated.best.error_parameters.index)) == (4, ["ar1"])
    robust = bmx.search(bmx.Model(SLOPE, sleep, bmx.GammaDivergence(grid=[0, 0.2])))
    assert (len(robust.table), robust.best.family_parameters["gamma"]) == (6, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "criterion", "size"), [("gaussian", "maic", 11), (bmx.MEstimator(), "robust_aic", 7)]
)
def test_all_subsets_of_the_highway_data(family, criterion, size):
    data = data_set("highway")
    result = bmx.search(bmx.Model(f"rate ~ {' + '.join(data.columns[:size])}", data, family), criterion)
    assert len(result.table) == 2**size
    again = bmx.Model(result.table["formula"][0], data, family).fit()
    assert getattr(bmx, criterion)(again).value == pytest.approx(result.table["value"][0])
    if criterion == "maic":  # Tharmaratnam's Table 3.12
        assert set(result.best.fixed.index[1:]) == {"acpt", "sigs", "slim", "len"}


@pytest.mark.slow
def test_workers_and_refusals(sleep):
    model = bmx.Model(SLOPE, sleep)
    assert bmx.search(model, "cv", random_seed=0, n_jobs=2).table.equals(bmx.search(model, "cv", random_seed=0).table)
    wide = np.random.default_rng(0).normal(size=(41, 60))
    huge = bmx.Model(
        f"x0 ~ {' + '.join(f'x{j}' for j in range(1, 41))}", {f"x{j}": column for j, column in enumerate(wide)}
    )
    for call, message in [
        (lambda: bmx.search(huge), "limit of 20,000"),
        (lambda: bmx.search(model, "loo"), "without sampling"),
        (lambda: bmx.search(model, keep=["days"]), "Did you mean 'Days'"),
        (lambda: bmx.search(model, "maic", options={"fit": {"method": "reml"}}), "same fixed effects"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pm.HalfNormal, pm.HalfCauchy])
def test_a_prior_for_each_effect_follows_its_effect(prior):
    data = bmx.load_data("sleepstudy")
    options = {"fit": {"method": "map"}}
    model = bmx.Model("Reaction ~ Days + (Days | Subject)", data, priors={"Subject_sd": prior.dist([9, 2])})
    found = bmx.search(model, options=options)
    smaller = model.replace("Reaction ~ Days + (1 | Subject)", priors={"Subject_sd": prior.dist(9)})
    assert found.failed.empty
    assert found.table.set_index("formula").value[smaller.formula] == pytest.approx(bmx.caic(smaller.fit("map")).value)
