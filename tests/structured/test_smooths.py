"""Penalised splines, against mgcv, dense ridge regression and finite differences."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from support import REFERENCE, simulated, trace_by_refits

import bayesmix as bmx


def wavy(seed=0, groups=8, size=10):
    data = simulated(seed, groups, size, slope_sd=0)
    data["u"] = np.random.default_rng(seed + 1).uniform(0, 1, len(data))
    return data.assign(y=data.y + 3 * np.sin(6 * data.u), f=np.where(data.h % 2, "a", "b"))


def test_reference():
    case = REFERENCE["splines"]["mcycle_reml"]
    fit = bmx.Model(case["formula"], bmx.load_data("mcycle")).fit("reml")
    assert fit.sigma**2 == pytest.approx(case["sigma2"], rel=1e-4)
    assert bmx.caic(fit, "conventional").df - 1 == pytest.approx(case["trace_hat"], abs=0.01)
    assert fit.smooths.loc["s(times)", "df"] + 1 == pytest.approx(case["trace_hat"], abs=0.01)
    assert_allclose(fit.predict({"times": case["at"]}), case["predicted"], atol=0.01)
    assert_allclose(bmx.smooth_curve(fit, at=case["at"])["estimate"], case["predicted"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_analytic_df_of_a_smooth_beside_a_random_intercept(method):
    model = bmx.Model("y ~ s(u, knots=5) + (1 | g)", wavy(0, 5, 5))
    assert bmx.caic(model.fit(method)).df == pytest.approx(1 + trace_by_refits(model, method), abs=1e-3)


def ridge(data, log_penalty):
    """A linear spline on five knots, by the textbook formula."""
    knots = np.linspace(data.u.min(), data.u.max(), 7)[1:-1]
    columns = np.column_stack([np.ones(len(data)), data.u, np.maximum(data.u.to_numpy()[:, None] - knots, 0)])
    inverse = np.linalg.inv(columns.T @ columns + np.diag([0, 0, *[np.exp(log_penalty)] * 5]))
    return columns @ inverse @ columns.T


@pytest.mark.parametrize("smoothing", ["aic", "bic", "gcv"])
def test_smoothing_minimises_its_criterion(smoothing):
    data = wavy()

    def criterion(log_penalty):
        hat = ridge(data, log_penalty)
        penalties = {"aic": 2 * hat.trace(), "bic": np.log(80) * hat.trace(), "gcv": -160 * np.log(80 - hat.trace())}
        return 80 * np.log(np.sum((data.y - hat @ data.y) ** 2)) + penalties[smoothing]

    hat = ridge(data, optimize.minimize_scalar(criterion, bounds=(-12, 5)).x)
    fit = bmx.Model("y ~ s(u, knots=5, basis='truncated', degree=1)", data).fit(smoothing=smoothing)
    assert_allclose(fit.fitted, hat @ data.y, atol=1e-4)
    assert (bmx.caic(fit).method, bmx.caic(fit).df) == ("conventional", pytest.approx(hat.trace() + 1, abs=1e-3))
    model, sandwich = (bmx.smooth_curve(fit, at=data.u, band=band)["se"] for band in ("model", "sandwich"))
    assert_allclose(model, fit.sigma * np.sqrt(np.diag(hat)), rtol=1e-3)
    assert_allclose(sandwich, np.sqrt(80 * np.var(hat * fit.residuals.to_numpy(), axis=1, ddof=1)), rtol=1e-3)


@pytest.mark.parametrize("options", ["", "basis='truncated'", "basis='radial'", "spacing='quantile'", "penalty='l1'"])
def test_every_basis_finds_the_curve_and_goes_on_straight(options):
    data = wavy(0, 30)
    model = bmx.Model(f"y ~ x + s(u, knots=12, {options}".rstrip(", ") + ") + (1 | g)", data)
    fit = model.fit()
    grid = np.linspace(0.05, 0.95, 19)
    predicted = fit.predict({"u": grid, "x": np.full(19, data.x.mean())}, include_random=False)
    assert np.std(predicted - 3 * np.sin(6 * grid)) < 0.25
    assert_allclose(bmx.smooth_curve(fit, at=grid)["estimate"], predicted)
    beyond = fit.predict({"u": data.u.max() + np.array([-1e-5, 0, 1, 2]), "x": np.zeros(4)}, include_random=False)
    assert_allclose(np.diff(beyond) / [1e-5, 1, 1], beyond[3] - beyond[2], rtol=1e-2)
    moved = model.replace(data=data.eval("u = 10 * u + 2020").iloc[::-1]).fit()
    assert_allclose(moved.fitted[data.index], fit.fitted, atol=1e-4)
    assert pickle.loads(pickle.dumps(fit)).predict(data).equals(fit.predict(data))


def test_by_gives_each_level_its_own_curve():
    data = wavy(1, 30).assign(y=lambda frame: frame.y - 3 * np.sin(6 * frame.u) * (frame.f == "b"))
    for by in ("f", "code"):
        fit = bmx.Model(f"y ~ x + s(u, by={by}) + (1 | g)", data.assign(code=1 * (data.f == "b"))).fit("reml")
        curved, straight = fit.smooths["df"]
        assert straight < 2 < 4 < curved
        level = fit.model.data.query("f == 'b'")
        predicted = fit.predict(level.assign(x=data.x.mean()), include_random=False)
        assert_allclose(bmx.smooth_curve(fit, fit.smooths.index[1], at=level.u)["estimate"], predicted)
    assert list(fit.random) == list(fit.covariances) == ["g"]


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [None, "aic"])
def test_several_smooths_in_a_poisson_model(smoothing):
    data = wavy(2, 30)
    truth = 1 + np.sin(6 * data.u) + 0.3 * data.x
    data["y"] = np.random.default_rng(0).poisson(np.exp(truth + np.sin(data.g) / 2))
    fit = bmx.Model("y ~ s(u) + s(x) + (1 | g)", data, "poisson").fit(smoothing=smoothing)
    assert np.std(fit.predict(include_random=False, scale="link") - truth) < 0.2 * np.std(truth)
    assert fit.smooths.loc["s(u)", "df"] > 4
    assert bmx.caic(fit).df > fit.smooths["df"].sum()


def test_linear_or_curved_is_one_call():
    options = {"fit": {"method": "reml"}}
    for column, winner in (("u", "curved"), ("x", "linear")):
        data = wavy() if column == "u" else simulated(0, slope_sd=0)
        models = {"linear": f"y ~ {column} + (1 | g)", "curved": f"y ~ s({column}) + (1 | g)"}
        result = bmx.compare({name: bmx.Model(formula, data) for name, formula in models.items()}, options=options)
        assert set(result.rule_of_two) == {winner}


@pytest.mark.slow
def test_lasso_solves_its_optimality_conditions_under_ar1():
    rng = np.random.default_rng(0)
    t = np.tile(np.arange(40), 6)
    y = np.sin(t / 4) + 0.3 * signal.lfilter([1], [1, -0.4], rng.normal(size=(6, 40))).ravel()
    data = pd.DataFrame({"y": y, "t": t, "g": np.repeat(np.arange(6), 40)})
    model = bmx.Model("y ~ s(t, knots=18, penalty='l1')", data, errors=bmx.AR(time="t", group="g"))
    fits = {smoothing: model.fit(smoothing=smoothing) for smoothing in ("aic", "bic_groups", "bic")}
    fit = fits["bic"]
    knots = np.linspace(0, 39, 20)[1:-1]
    precision = np.kron(
        np.eye(6), np.linalg.inv(fit.error_parameters["ar1"] ** np.abs(np.subtract.outer(t[:40], t[:40])))
    )
    scores = np.abs(fit.residuals @ precision @ np.maximum(t[:, None] - knots, 0) ** 3)
    is_kept = np.isclose(knots[:, None], fit.knots["s(t)"]).any(axis=1)
    assert 2 < is_kept.sum() <= len(fits["aic"].knots["s(t)"]) < 18
    assert_allclose(scores[is_kept], scores.max(), rtol=0.02)
    assert [bmx.caic(fit).df, bmx.maic(fit).df] == pytest.approx([4 + is_kept.sum() + 2] * 2)
    assert np.std(fit.fitted - np.sin(t / 4)) < 0.12
    errors = [bmx.smooth_curve(fit, band=band, **options)["se"].mean() for band, options in BANDS.items()]
    assert max(errors) < 1.6 * min(errors)


BANDS = {"model": {}, "sandwich": {}, "bootstrap": {"n": 20, "random_seed": 0}}


@pytest.mark.filterwarnings("ignore:.*posterior variance")
def test_smooth_with_priors_and_in_bootstraps():
    model = bmx.Model("y ~ x + s(u) + (1 | g)", wavy())
    fit = model.fit()
    assert_allclose(model.fit("map").fitted, fit.fitted, atol=0.05)
    assert bmx.waic(model.sample(100, method="laplace", random_seed=0)).value == pytest.approx(
        bmx.caic(fit).value, abs=4
    )
    assert_allclose(fit.simulate(300, random_seed=0).mean(axis=1), fit.predict(include_random=False), atol=0.3)
    assert "sd(s(u))" in bmx.bootstrap(fit, 10, kind="cluster", random_seed=0).draws
    assert model.pymc.coords["s(u)_term"][-1] == "12"


def test_plot_has_the_curve_and_the_partial_residuals():
    data = bmx.load_data("mcycle")
    fit = bmx.Model("accel ~ s(times)", data).fit()
    points, curve = bmx.plot_smooth(fit).axes[0].lines
    assert_allclose(points.get_ydata(), data.accel, atol=0.1)
    assert_allclose(curve.get_ydata(), bmx.smooth_curve(fit)["estimate"])
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(u, knot=3)", {}, "Did you mean 'knots'"),
        ("y ~ s(u, basis=radial)", {}, "need quotes"),
        ("y ~ s(u, x)", {}, "one covariate"),
        ("y ~ s(u, knots=[0.5, 7])", {}, "inside its range"),
        ("y ~ s(u, penalty='l1', basis='bspline')", {}, "basis='truncated'"),
        ("y ~ s(u) + s(u, knots=3)", {}, "twice"),
        ("y ~ s(u):f", {}, "by="),
        ("y ~ s(f)", {}, "must be numeric"),
        ("y ~ s(I(h % 2))", {}, "distinct values"),
        ("y ~ u", {"smoothing": "gcv"}, r"no s\(\)"),
        ("y ~ s(u, penalty='l1')", {"method": "reml"}, "method='ml'"),
        ("y ~ s(u) + (1 | g)", {"quadrature": 3}, "Laplace"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        bmx.Model(formula, wavy()).fit(**options)


@pytest.mark.parametrize("rest", ["z", "z * f", "offset(z)"])
def test_curves_by_level_share_the_other_terms_means(rest):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=200), "f": ["a", "b"] * 100})
    data["z"] = rng.normal(size=200) + 3 * (data.f == "b")
    data["y"] = np.sin(6 * data.x) + data.z + 0.3 * rng.normal(size=200)
    fit = bmx.Model(f"y ~ s(x, by=f) + {rest}", data).fit()
    at = [0.2, 0.5]
    for level in "ab":
        expected = fit.predict({"x": at, "f": [level] * 2, "z": [data.z.mean()] * 2})
        assert_allclose(bmx.smooth_curve(fit, f"s(x):f[{level}]", at=at).estimate, expected, atol=1e-8)


def test_names_that_share_a_word_are_different_columns(sleep):
    data = sleep.assign(off=np.arange(180) % 7)
    spaced = data.rename(columns={"Days": "Days awake", "off": "Days off"})
    one = bmx.smooth_curve(bmx.Model("Reaction ~ s(Days, knots=4) + off", data).fit())
    other = bmx.smooth_curve(bmx.Model("Reaction ~ s(`Days awake`, knots=4) + `Days off`", spaced).fit())
    assert_allclose(one, other)


def test_a_smooth_of_dates_is_drawn_against_dates(sleep):
    data = sleep.assign(date=pd.Timestamp("2020-03-01") + pd.to_timedelta(30 * sleep.Days, "D"))
    figure = bmx.plot_smooth(bmx.Model("Reaction ~ s(date, knots=4)", data).fit())
    figure.canvas.draw()
    assert "Jul" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    plt.close(figure)


def test_separation_by_a_curve_is_flagged():
    x = np.linspace(0, 1, 80)
    with pytest.warns(bmx.BayesmixWarning) as caught:
        bmx.Model("y ~ s(x)", {"x": x, "y": 1 * (abs(x - 0.5) < 0.25)}, "bernoulli").fit()
    assert "separation by the smooths" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize("rest", ["is_first", "C(g)"])
def test_curves_by_level_beside_a_term_that_is_tied_to_the_level(rest):
    rng = np.random.default_rng(0)
    rows = np.arange(180)
    data = pd.DataFrame({"x": rng.uniform(size=180), "f": rows % 3, "g": rows % 6, "is_first": rows % 3 == 0})
    data["y"] = np.sin(6 * data.x) + 3 * data.is_first + 0.3 * rng.normal(size=180)
    fit = bmx.Model(f"y ~ {rest} + s(x, by=f)", data).fit()
    for level, name in enumerate(fit.smooths.index):
        expected = fit.predict(data[data.f == level].assign(x=0.5)).mean()
        assert bmx.smooth_curve(fit, name, at=[0.5]).estimate.item() == pytest.approx(expected)


def test_a_bootstrap_band_takes_counted_rows_as_copies():
    x = np.linspace(0, 1, 40)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).poisson(np.exp(2 + np.sin(6 * x))), "n": 4})
    counted = bmx.Model("y ~ s(x, knots=4)", data, "poisson", weights="n").fit()
    copied = bmx.Model("y ~ s(x, knots=4)", data.loc[data.index.repeat(4)], "poisson").fit()
    errors = [bmx.smooth_curve(fit, band="bootstrap", n=40, random_seed=0).se.mean() for fit in (counted, copied)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)
