"""The comparison table, its refusals, its picture and its way into ArviZ."""

import dataclasses

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import INTERCEPT, SLOPE

import bayesmix as bmx
from bayesmix.__main__ import main
from bayesmix.support.arviz_adapter import IS_LEGACY

QUICK = {"sample": {"method": "laplace", "draws": 100}}


@pytest.fixture
def models(sleep):
    formulas = {"intercept": INTERCEPT, "slope": SLOPE, "uncorrelated": SLOPE.replace("|", "||")}
    yield {name: bmx.Model(formula, sleep) for name, formula in formulas.items()}
    plt.close("all")


@pytest.mark.slow
def test_table_has_the_criteria_and_their_differences(models):
    result = bmx.compare(
        models, ["maic", "bic", "caic", "caic_conventional", "waic", "loo"], options=QUICK, random_seed=1
    )
    assert list(result.table) == ["maic", "bic", "caic", "caic_conventional", "waic", "loo"]
    assert list(result.table.index) == list(models)
    caics = {name: bmx.caic(model.fit()) for name, model in models.items()}
    details = result.details.loc["caic"]
    delta = np.array([caic.value - caics["uncorrelated"].value for caic in caics.values()])
    assert_allclose(details["df"], [caic.df for caic in caics.values()])
    assert_allclose(details["delta"], delta)
    assert_allclose(details["weight"], np.exp(-delta / 2) / np.exp(-delta / 2).sum())
    differences = caics["intercept"].pointwise - caics["uncorrelated"].pointwise
    assert details.loc["intercept", "delta_se"] == pytest.approx(np.sqrt(180 * differences.var(ddof=0)))
    assert result.details.loc["maic", "delta_se"].isna().all()
    assert result.best["caic"] == "uncorrelated"
    assert "Predicting for new groups: mAIC, BIC" in repr(result)
    assert "posterior variance" in result.details.loc[("waic", "slope"), "flags"]
    assert result.table.equals(bmx.compare(models, list(result.table), options=QUICK, random_seed=1).table)


def test_rule_of_two_prefers_the_simpler_model(sleep):
    formulas = {"simple": SLOPE, "curved": f"{SLOPE} + I(Days**2)", "far": INTERCEPT}
    result = bmx.compare({name: bmx.Model(formula, sleep) for name, formula in formulas.items()}, "caic")
    assert 0 < result.details.loc[("caic", "simple"), "delta"] < 2
    assert (result.best["caic"], result.rule_of_two["caic"]) == ("curved", "simple")


def test_a_tie_at_the_boundary_goes_to_the_smaller_model():
    model = bmx.Model("Yield ~ 1 + (1 | Batch)", bmx.load_data("dyestuff2"))
    assert bmx.compare({"mixed": model, "plain": model.replace("Yield ~ 1")}).best["caic"] == "plain"


@pytest.mark.parametrize(("excess", "is_tie"), [(-1e-8, True), (1e-8, True), (1e-3, False)])
def test_rounding_error_does_not_decide_a_tie_at_two(excess, is_tie):
    model = bmx.Model("Yield ~ 1 + (1 | Batch)", bmx.load_data("dyestuff2"))

    def nudged(fit):
        own = bmx.maic(fit)
        return dataclasses.replace(own, value=own.value + excess * fit.singular)

    assert bmx.compare([model, model.replace("Yield ~ 1")], [nudged]).details["tie"].iloc[0] == is_tie


def test_shuffled_rows_are_matched_by_their_index(models, sleep):
    shuffled = models | {"slope": models["slope"].replace(data=sleep.sample(frac=1, random_state=0))}
    assert_allclose(*(bmx.compare(m, "caic").details["delta_se"] for m in (models, shuffled)), rtol=1e-4)


def test_meaningless_comparisons_are_refused(sleep):
    data = sleep.assign(Reaction=sleep.Reaction.round())
    model = bmx.Model(INTERCEPT, data)
    with pytest.warns(bmx.BayesmixWarning):
        incomplete = model.replace(f"{INTERCEPT} + z", data.assign(z=data.Days.pow(2).mask(data.index == 3)))
    restricted = model.fit("reml")
    counts = model.replace(family="poisson")
    for pair, message in [
        ((model, incomplete), r"different rows \(180 and 179.*dropna"),
        ((model, model.replace(f"I(Reaction + Days) {INTERCEPT[8:]}")), "different responses.*link"),
        ((model, model.replace(data=sleep)), "different values"),
        ((model, counts), "probabilities and the other densities"),
        ((counts, counts.replace(weights=data.Days + 1)), "same weights"),
        ((restricted, model), "REML fit"),
        ((restricted, model.replace("Reaction ~ 1 + (1 | Subject)").fit("reml")), "different fixed effects"),
        ((restricted, model.replace("Reaction ~ scale(Days) + (1 | Subject)").fit("reml")), "different fixed effects"),
    ]:
        with pytest.raises(ValueError, match=message):
            bmx.compare(dict(zip("ab", pair, strict=True)))


def test_reml_fits_compare_where_that_is_valid(models):
    result = bmx.compare(models, options={"fit": {"method": "reml"}})
    assert result.table.loc["slope", "maic"] == pytest.approx(1755.6283)
    fits = [models["slope"].fit("reml"), models["slope"].replace("Reaction ~ (Days | Subject)").fit("reml")]
    assert bmx.compare(fits, "caic").table.notna().all(axis=None)


def test_bad_calls(models):
    for arguments, keywords, message in [
        ((models, ["caic_yuyau"]), {}, "Did you mean 'caic_yu_yau'"),
        ((models,), {"criterion": "caic"}, "Did you mean 'criteria'"),
        ((models,), {"options": {"sample": {}}}, "Unknown step"),
        (([models["slope"]] * 2,), {}, "Name them in a dict"),
        (({"a": SLOPE},), {}, "models and fits"),
        ((models, "caic_stein"), {}, "concerns the model 'intercept'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            bmx.compare(*arguments, **keywords)


def test_plot_shows_each_value_beside_its_model(models):
    result = bmx.compare(models, ["maic", "caic"])
    figure = bmx.plot_compare(result)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == list(models)
    for axes, criterion in zip(figure.axes, result.table, strict=True):
        drawn = [line.get_xydata() for line in axes.lines] + [dots.get_offsets() for dots in axes.collections]
        expected = np.column_stack([result.table[criterion], axes.get_yticks()])
        assert any(
            np.shape(points) == expected.shape and np.allclose(np.array(points, float), expected) for points in drawn
        )
    assert len(bmx.plot_compare(bmx.compare([models["slope"]])).axes) == 2


def test_users_text_stays_text(sleep):
    name = r"<b>$\bad{ or $5"
    data = sleep.assign(kind=np.where(sleep.Days % 2, name, "!"))
    fit = bmx.Model(f"{INTERCEPT} + kind", data).fit()
    result = bmx.compare({name: fit, "other": bmx.Model(SLOPE, data)})
    for shown in (fit, result, bmx.bootstrap(fit, 2)):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    bmx.plot_compare(result).canvas.draw()  # mathtext would raise


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
def test_criteria_feed_arviz(models):
    result = bmx.compare(models, ["maic", "caic", "waic", "loo"], options=QUICK, random_seed=1)
    for criterion in ("waic", "loo") if IS_LEGACY else ("caic", "waic", "loo"):
        converted = {name: found.to_arviz() for name, found in result.results[criterion].items()}
        table = az.compare(converted, **{} if IS_LEGACY else {"round_to": "none"})
        assert table.index[0] == result.best[criterion]
        elpd = table[f"elpd_{criterion}" if IS_LEGACY else "elpd"]
        assert_allclose(-2 * elpd[list(models)].astype(float), result.table[criterion])
        assert az.plot_compare(table) is not None
    if IS_LEGACY:
        with pytest.raises(NotImplementedError, match=r"bayesmix\.compare"):
            result.results["caic"]["slope"].to_arviz()
    else:
        with pytest.warns(bmx.BayesmixWarning, match="does not split by row"):
            converted = {name: found.to_arviz() for name, found in result.results["maic"].items()}
        assert az.compare(converted).index[0] == result.best["maic"]


def test_demo_prints_one_table_and_saves_one_figure(tmp_path, capsys):
    main(["--sampler", "laplace", "--output", str(tmp_path / "figure.png")])
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines if " no groups " in line[4:]] == ["mAIC", "cAIC", "WAIC", "LOO"]
    assert plt.imread(tmp_path / "figure.png").std() > 0


def test_nesting_is_seen_through_the_order_of_an_interaction():
    model = bmx.Model("strength ~ (1 | batch/cask)", bmx.load_data("pastes"))
    result = bmx.compare({"both": model, "casks": model.replace("strength ~ (1 | batch:cask)")}, "caic_conventional")
    assert result.rule_of_two.tolist() == ["casks"]


def test_reml_fits_with_different_links_are_refused(sleep):
    fits = {
        family: bmx.Model("Reaction ~ Days + (1 | Subject)", sleep, family).fit("reml")
        for family in ("gaussian", "gamma")
    }
    with pytest.raises(ValueError, match="different links"):
        bmx.compare(fits, "maic")


def test_a_method_that_one_family_lacks_leaves_its_cell_empty(sleep):
    models = {family: bmx.Model("Reaction ~ Days + (1 | Subject)", sleep, family) for family in ("gaussian", "gamma")}
    result = bmx.compare(models, "caic_analytic")
    assert result.table["caic_analytic"].isna().tolist() == [False, True]
    assert "yu_yau" in result.details.loc[("caic_analytic", "gamma"), "flags"]


def test_quadrature_passes_over_a_model_with_no_effects(cbpp):
    plain = bmx.Model("p(incidence, size) ~ period", cbpp, "binomial")
    models = [plain, plain.replace("p(incidence, size) ~ period + (1 | herd)")]
    assert (
        bmx.compare(models, "maic", options={"fit": {"quadrature": 9}}).table.iloc[0, 0] == bmx.maic(plain.fit()).value
    )
