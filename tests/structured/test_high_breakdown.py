"""M, S and MM estimators, against MASS and robustbase, least squares and finite differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, SLOPE, data_set, gradient, simulated, trace_by_refits

import bayesmix as bmx
from bayesmix.structured.robust.losses import for_breakdown, for_efficiency
from bayesmix.structured.robust.s_stage import losses_of

M = bmx.MEstimator
S = bmx.SEstimator
MM = bmx.MMEstimator
MIXED = {
    "S1": {},
    "S2": {"robust_effects": True},
    "S1 clusters": {"level": "cluster"},
    "S2 clusters": {"level": "cluster", "robust_effects": True},
}


def spoilt(seed=0, groups=16, size=6, every=5, **settings):
    data = simulated(seed, groups, size, **settings)
    return data.assign(clean=data.y, y=data.y + 30 * (data.index % every == 0))


def test_constants_are_the_published_ones():
    found = [for_breakdown("bisquare", b).c for b in (0.5, 0.3)] + [
        for_efficiency(n, 0.95).c for n in ("bisquare", "huber")
    ]
    assert_allclose(found, [1.5476, 2.5608, 4.6851, 1.345], atol=1e-4)


def test_translated_biweight_has_rockes_weight_and_its_breakdown_point():
    loss = for_breakdown("translated_biweight", 0.5, 10)
    r = np.linspace(0.1, 7, 50)
    assert loss.m > 0
    assert_allclose(loss.weights(r), (1 - np.clip((r - loss.m) / loss.c, 0, 1) ** 2) ** 2, atol=1e-12)
    lengths = np.sqrt(np.random.default_rng(0).chisquare(10, 100_000))
    assert loss(lengths, "")[0].mean() / loss(np.array(99.0), "")[0] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(("name", "family"), [("m", M()), ("s", S()), ("mm", MM())])
def test_reference(name, family):
    case = REFERENCE["robust_regression"]["highway"]
    fit = bmx.Model(case["formula"], data_set("highway"), family).fit()
    assert_allclose(fit.fixed, case[f"{name}_fixed"], rtol=1e-3)
    assert fit.sigma == pytest.approx(case["m_scale" if name == "m" else "s_scale"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [M(), MM()])
def test_generalised_df_of_a_regression_is_the_derivative(family):
    model = bmx.Model("y ~ x + offset(h / 3)", spoilt(1, 5, 5, every=8), family, weights="w")
    assert bmx.caic(model.fit()).df == pytest.approx(1 + trace_by_refits(model, step=1e-5), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["S1", "S2"])
def test_generalised_df_of_a_mixed_model_is_the_derivative(form):
    data = spoilt(1, 8, 4, every=11, slope_sd=0)
    model = bmx.Model("y ~ x + (1 | g)", data.assign(y=data.y + 15 * (data.g == 3)), S(**MIXED[form], n_starts=30))
    fit = model.fit()
    assert (fit.cluster_weights["g"].min(), fit.robustness_weights.min()) == (form == "S1", 0)
    assert bmx.caic(fit).df == pytest.approx(1 + trace_by_refits(model), abs=1e-3)
    assert bmx.caic(fit, "numeric").df == pytest.approx(bmx.caic(fit).df, abs=1e-3)


@pytest.mark.parametrize("estimator", [M, S, MM])
def test_quadratic_regression_is_least_squares_with_takeuchis_criterion(estimator):
    model = bmx.Model("y ~ x + h", spoilt(), weights="w")
    plain = model.fit()
    fit = model.replace(family=estimator(loss="quadratic")).fit()
    assert_allclose([*fit.fixed, fit.sigma], [*plain.fixed, plain.sigma])
    for criterion in (
        bmx.maic,
        bmx.caic,
        lambda fit: bmx.robust_aic(fit, "count") if fit is not plain else bmx.maic(fit),
    ):
        assert criterion(fit).value == pytest.approx(criterion(plain).value)
    data = model.data
    x = np.column_stack([np.ones(96), data.x, data.h]) * np.sqrt(data[["w"]].to_numpy())
    r = plain.residuals * np.sqrt(data.w) / plain.sigma
    takeuchi = np.diag(x @ np.linalg.solve(x.T @ x, x.T)) @ r**2
    expected = {"scale": takeuchi + 1, "gic": takeuchi + 1, "full": takeuchi + (np.mean(r**4) - 1) / 2}
    for kind, df in (expected | ({} if estimator is M else {"uniform": takeuchi + 1})).items():
        assert bmx.robust_aic(fit, kind).value == pytest.approx(2 * (df - plain.loglik)), kind
    assert bmx.robust_aic(fit, "loss", sigma=2 * fit.sigma).value == pytest.approx((96 + 2 * takeuchi) / 4)


@pytest.mark.parametrize("form", MIXED)
def test_quadratic_mixed_model_is_maximum_likelihood(sleep, form):
    plain, fit = (bmx.Model(SLOPE, sleep, family).fit() for family in ("gaussian", S(loss="quadratic", **MIXED[form])))
    assert_allclose(fit.covariances["Subject"], plain.covariances["Subject"])
    table = bmx.compare({"plain": plain, "S": fit}, ["maic", "caic_conventional", "caic"]).table
    assert_allclose(table.loc["S"], table.loc["plain"])


def test_quadratic_spline_is_the_gcv_spline():
    model = bmx.Model("accel ~ s(times)", bmx.load_data("mcycle"))
    plain = model.fit(smoothing="gcv")
    assert_allclose(model.replace(family=S(loss="quadratic")).fit(smoothing="gcv").fitted, plain.fitted, atol=1e-3)
    assert_allclose(model.replace(family=S(loss="quadratic")).fit().fitted, model.fit().fitted)
    assert_allclose(model.replace(family=M(loss="quadratic")).fit().fitted, plain.fitted, atol=2)  # CV, not GCV


def test_uniform_penalty_uses_the_estimates_true_influence():
    model = bmx.Model("y ~ x", simulated(0, 6, 5).eval("y = y + 2.5 * (h == 0)"), MM())
    fit = model.fit()
    solution = fit._solution
    x = np.column_stack([np.ones(30), model.data.x])
    first, last = losses_of(solution.family)
    y = model.data.y.to_numpy()
    r = solution.standardized_residuals
    r0 = solution.first_residuals

    def equations(values):
        return np.append(
            last((y - x @ values[:2]) / values[2], "r")[0] @ x, first(r0 * fit.sigma / values[2], "")[0].sum()
        )

    jacobian = gradient(equations, [*fit.fixed, fit.sigma]).T
    losses = first(r0, "")[0]
    influence = np.linalg.solve(jacobian, np.column_stack([last(r, "r")[0][:, None] * x, losses - losses.mean()]).T)[:2]
    trace = np.trace(x.T * last(r, "rr")[0] @ x @ influence @ influence.T) / fit.sigma**2
    assert bmx.robust_aic(fit, "uniform_loss").df == pytest.approx(trace, rel=1e-5)


def test_s_resists_bad_leverage_points_for_any_order_and_units():
    data = simulated(0, 20, 5, intercept_sd=0, slope_sd=0)
    data["y"] += 4 * data.x
    data.loc[:34, "x"] += 50
    model = bmx.Model("y ~ x", data, MM())
    fit = model.fit()
    assert_allclose(fit.fixed, np.polyfit(data.x[35:], data.y[35:], 1)[::-1], atol=0.1)
    moved = model.replace(data=data.eval("y = 1e6 * y + 1e8").eval("x = x + 2020").iloc[::-1]).fit()
    assert moved.sigma == pytest.approx(1e6 * fit.sigma)
    assert bmx.robust_aic(moved).df == pytest.approx(bmx.robust_aic(fit).df)
    assert fit.fixed_se["x"] == pytest.approx(bmx.bootstrap(fit, 40, random_seed=0).se["x"], rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("form", MIXED)
def test_mixed_fit_is_that_of_the_clean_rows(form):
    data = spoilt(3, 20, every=5 if "cluster" not in form else 31).sample(frac=0.85, random_state=0)
    is_bad = data.y != data.clean
    is_bad = is_bad.groupby(data.g).transform("any") if "cluster" in form else is_bad
    fit = bmx.Model("y ~ x + (x | g)", data, S(**MIXED[form])).fit()
    assert ((fit.robustness_weights == 0) == is_bad).all()
    oracle = bmx.Model("y ~ x + (x | g)", data[~is_bad]).fit()
    assert_allclose([*fit.fixed, fit.sigma], [*oracle.fixed, oracle.sigma], rtol=1e-5)
    assert bmx.caic(pickle.loads(pickle.dumps(fit))).df == pytest.approx(bmx.caic(oracle).df, abs=1e-4)
    assert np.isfinite([bmx.cv(fit, 3, random_seed=0).value, *bmx.bootstrap(fit, 4, random_seed=0).se[:2]]).all()


def test_smooth_beside_crossed_factors():
    data = spoilt(0, 20, 8, slope_sd=0).assign(u=lambda frame: frame.w * 2)
    data["y"] += 3 * np.sin(data.u)
    fit = bmx.Model("y ~ x + s(u) + (1 | g) + (1 | h)", data, S()).fit()
    assert (fit.robustness_weights == 0).tolist() == (data.index % 5 == 0).tolist()
    assert_allclose(fit.fitted, bmx.Model(fit.model.formula, data[data.index % 5 > 0]).fit().predict(data), atol=0.05)


@pytest.mark.parametrize(("family", "every"), [(M(), 20), (S(), 4), (MM(), 4)])
def test_spline_ignores_outliers(family, every):
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, 200)
    y = np.where(np.arange(200) % every, np.sin(np.pi * x) + rng.normal(0, 0.3, 200), 20)
    fit = bmx.Model("y ~ s(x, knots=15)", {"x": x, "y": y}, family).fit()
    curve = bmx.smooth_curve(fit, at=x)
    assert np.mean((fit.fitted - np.sin(np.pi * x)) ** 2) < 0.02
    assert np.mean((curve["lower"] < np.sin(np.pi * x)) & (np.sin(np.pi * x) < curve["upper"])) > 0.8


@pytest.mark.slow
def test_balloon_spline_follows_the_upper_ridge():
    data = data_set("balloon")
    fit = bmx.Model("radiation ~ s(x, knots=35)", data, S()).fit()
    assert np.mean(fit.residuals < -3 * fit.sigma) > 5 * np.mean(fit.residuals > 3 * fit.sigma)
    assert fit.sigma < 0.25 * bmx.Model("radiation ~ s(x, knots=35)", data).fit().sigma


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: S(0.7), "at most 0.5"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, MM()), r"use SEstimator\(\)"),
        (lambda d: bmx.Model("y ~ x", d, S(robust_effects=True)), "exactly one grouping factor"),
        (lambda d: bmx.Model("y ~ x", d, S()).sample(), "no posterior, WAIC or LOO.*bootstrap"),
        (lambda d: bmx.Model("I(y * (h == 0)) ~ x", d, S()).fit(), "fitted exactly"),
        (lambda d: bmx.robust_aic(bmx.Model("y ~ x", d).fit()), "M, S or MM"),
        (lambda d: bmx.robust_aic(bmx.Model("y ~ x", d, S()).fit(), "loss"), "kind='scale'"),
        (lambda d: bmx.robust_aic(bmx.Model("y ~ x", d, M()).fit(), "uniform"), "S or MM"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, bmx.FitError), match=message):
        build(simulated(0))


def test_a_row_within_chance_is_kept_unless_there_are_true_outliers():
    data = simulated(0, 40, 10)
    data["y"] -= bmx.Model("y ~ x + (x | g)", data).fit().residuals * (data.index == 0)
    data.loc[0, "y"] += 3.9 * bmx.Model("y ~ x + (x | g)", data).fit().sigma
    model = bmx.Model("y ~ x + (x | g)", data, bmx.SEstimator())
    assert_allclose(model.fit().fixed, model.replace(family="gaussian").fit().fixed)
    data.loc[50, "y"] += 100
    assert list(model.replace(data=data).fit().robustness_weights.loc[[0, 50]]) == [0, 0]


@pytest.mark.slow
def test_ties_in_a_rounded_response_do_not_collapse_the_scale():
    normal = bmx.Model("diameter ~ 1 + (1 | plate) + (1 | sample)", bmx.load_data("penicillin"))
    assert normal.replace(family=bmx.SEstimator()).fit().sigma == pytest.approx(normal.fit().sigma)
    t_value, normal_value = (
        bmx.cv(model, random_seed=1).value for model in (normal.replace(family=bmx.StudentT(4)), normal)
    )
    assert t_value == pytest.approx(normal_value, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scale may have collapsed")
@pytest.mark.parametrize("smoothing", [None, "gcv"])
def test_the_bands_of_an_s_spline_cover(smoothing):
    at = np.linspace(0.05, 0.95, 10)
    covered = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=200)
        y = np.sin(6 * x) + 0.4 * rng.normal(size=200) + 8 * (rng.uniform(size=200) < 0.1)
        fit = bmx.Model("y ~ s(x)", pd.DataFrame({"x": x, "y": y}), bmx.SEstimator()).fit(smoothing=smoothing)
        curves = [bmx.smooth_curve(fit, at=at, band=band) for band in ("model", "sandwich")]
        covered.append([(abs(c.estimate - np.sin(6 * at)) / c.se).to_numpy() for c in curves])
    errors = np.array(covered)
    assert (np.mean(errors < 1.96, axis=(0, 2)) > 0.9).all()
    assert (np.sqrt(np.mean(errors**2, axis=(0, 2))) > 0.6).all()


def test_a_fit_with_few_residual_df_left_is_flagged():
    rng = np.random.default_rng(0)
    groups = np.arange(80) // 4
    x = rng.normal(size=80)
    effects = 3 * rng.normal(size=(2, 20))[:, groups]
    y = effects[0] + effects[1] * x + rng.normal(size=80) + 1000 * (np.arange(80) % 3 == 0)
    with pytest.warns(bmx.BayesmixWarning, match="27 rows are rejected"):
        bmx.Model("y ~ x + (x || g)", {"y": y, "x": x, "g": groups}, bmx.SEstimator()).fit()


@pytest.mark.parametrize("form", [pytest.param(form, marks=pytest.mark.slow if form != "S1" else ()) for form in MIXED])
def test_the_s_estimate_itself_has_smooth_weights_and_its_own_derivative(form):
    data = spoilt(2, 10, 5, every=26, intercept_sd=2, slope_sd=0)
    fit = bmx.Model("y ~ x + (1 | g)", data, S(**MIXED[form], n_starts=30, reweight=False)).fit()
    weights = fit.robustness_weights
    assert (weights[::26] == 0).all()
    assert weights.between(0.05, 0.95).any()
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=0.02)


def test_the_s_estimate_itself_is_consistent():
    data = spoilt(0, 40, 40, every=10_000, slope_sd=0.5)
    model = bmx.Model("y ~ x + (x | g)", data[1:])
    plain = model.fit()
    fit = model.replace(family=S(reweight=False, n_starts=30)).fit()
    assert_allclose([*fit.fixed, fit.sigma], [*plain.fixed, plain.sigma], atol=0.1)
    assert_allclose(np.diag(fit.covariances["g"]), np.diag(plain.covariances["g"]), rtol=0.35)
