"""The gamma-divergence and the density power divergence."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import REFERENCE, SLOPE, data_set, gradient, simulated

import bayesmix as bmx

CASES = REFERENCE["gamma_divergence"]
Gamma = bmx.GammaDivergence
FINE_GRID = np.arange(21) / 100


def contaminated(seed=0):
    data = simulated(seed, 20, 8)
    return data.assign(y=data.y + 12 * (data.index % 13 == 0) + 10 * (data.g >= 18))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    model = bmx.Model(case["formula"], data_set(case["data"]), Gamma(case["gamma"]))
    fit = model.fit()
    assert_allclose([*fit.fixed, fit.sigma**2], [*case["fixed"], case["sigma2"]], rtol=1e-3)
    assert_allclose(*fit.covariances.values(), case["covariance"], rtol=1e-3)
    if "h_scores" in case:
        scores = model.replace(family=Gamma(grid=[case["gamma"]], standardize=False)).fit().tuning
        assert_allclose(scores.loc[case["gamma"]], case["h_scores"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("standardize", "expected"), [(False, 0.06), (True, 0.09)])
def test_aids_data_choose_gamma(standardize, expected):
    family = Gamma(grid=FINE_GRID, standardize=standardize)
    assert (
        bmx.Model(CASES["aids_0.06"]["formula"], data_set("aids"), family).fit().family_parameters["gamma"] == expected
    )


@pytest.mark.slow
@pytest.mark.parametrize("change", ["y = y * 1e6", "y = y * 1e-6", "y = y + 1e8", "x = 12 * x + 2020"])
def test_choice_is_free_of_units(change):
    model = bmx.Model("y ~ x + (x | g)", contaminated(), Gamma())
    fit = model.fit()
    moved = model.replace(data=model.data.eval(change)).fit()
    assert moved.family_parameters["gamma"] == fit.family_parameters["gamma"] > 0
    assert_allclose(moved.tuning, fit.tuning, rtol=1e-3)
    assert bmx.caic(moved).df == pytest.approx(bmx.caic(fit).df, abs=1e-2)


@pytest.mark.parametrize(("gamma", "tolerance"), [(0, 1e-5), (1e-6, 1e-2)])
def test_gamma_zero_is_maximum_likelihood(sleep, gamma, tolerance):
    model = bmx.Model(SLOPE, sleep, weights=sleep.Days + 1)
    plain = model.fit()
    fit = model.replace(family=Gamma(gamma)).fit()
    assert_allclose(fit.covariances["Subject"], plain.covariances["Subject"], rtol=tolerance)
    assert fit.loglik == pytest.approx(plain.loglik, abs=tolerance)
    assert fit._solution.position[-1] == pytest.approx(plain.loglik, abs=tolerance)
    assert_allclose(bmx.caic(fit).pointwise, bmx.caic(plain).pointwise, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.1, 0.5, (0.4, 0), (0, 0.4)])
@pytest.mark.parametrize("seed", [0, 1])
def test_objective_never_decreases(gamma, seed):
    path = bmx.Model("y ~ x + (x | g)", contaminated(seed), Gamma(gamma)).fit()._solution.position
    assert len(path) > 3
    assert np.diff(path).min() > -1e-10


@pytest.mark.slow
def test_pytensor_gradient_vanishes_at_the_estimate():
    data = contaminated()
    powers = (0.4, 0.2)
    fit = bmx.Model("y ~ x + (x | g)", data, Gamma(powers)).fit()
    x = np.column_stack([np.ones(160), data.x])
    beta, b, log_sigma, root = unknowns = pt.dvector(), pt.dmatrix(), pt.dscalar(), pt.dmatrix()
    errors = data.y.to_numpy() - pt.sum(x * (beta + b[data.g.to_numpy()]), axis=1)
    r = root @ root.T
    relative = sum(pt.log(pt.linalg.det(np.eye(2) + z.T @ z @ r / pt.exp(2 * log_sigma))) for z in np.split(x, 20))

    def score(logp, n, logdet, power):
        return n / power * pt.log(pt.mean(pt.exp(power * logp))) + n * power / (1 + power) * logdet / 2

    logdet = pt.log(pt.linalg.det(r))
    rows = score(-((errors / pt.exp(log_sigma)) ** 2) / 2 - log_sigma, 160, 2 * log_sigma, powers[0])
    levels = score(-(pt.sum(b @ pt.linalg.inv(r) * b, axis=1) + logdet) / 2, 20, logdet, powers[1])
    objective = rows + levels + (20 * logdet - relative) / 2 + 80 * np.log(1.4 / (2 * np.pi)) / 1.4
    evaluate = pytensor.function(unknowns, [objective, *pt.grad(objective, unknowns)], mode="FAST_COMPILE")
    estimate = (
        fit.fixed.to_numpy(),
        fit.random["g"].to_numpy(),
        np.log(fit.sigma),
        np.linalg.cholesky(fit.covariances["g"]),
    )
    value, *gradients = evaluate(*estimate)
    assert value == pytest.approx(fit._solution.position[-1])
    assert max(np.abs(part).max() for part in gradients) < 1e-6
    assert np.abs(evaluate(estimate[0] + 0.1, *estimate[1:])[1]).max() > 1


def test_weights_find_the_outliers():
    fit = bmx.Model("y ~ x + (x || g)", contaminated(), Gamma(0.5)).fit()
    assert fit.robustness_weights.index[fit.robustness_weights < 1e-3].tolist() == list(range(0, 160, 13))
    assert fit.cluster_weights["g"].index[fit.cluster_weights["g"] < 1e-3].tolist() == [18, 19]
    assert fit.covariances["g"].iloc[0, 1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "gamma"),
    [("y ~ x + (x | g)", 0.3), ("y ~ x + (1 | g)", (0.5, 0)), ("y ~ x", 0.5), ("y ~ x + (1 | h)", (0.3, 0))],
)
def test_penalty_is_the_derivative(formula, gamma):
    fit = bmx.Model(formula, contaminated().iloc[::3], Gamma(gamma), weights="w").fit()
    assert_allclose(bmx.caic(fit).pointwise, bmx.caic(fit, "numeric").pointwise, atol=2e-3)


@pytest.mark.slow
def test_gamma_criterion_is_nearly_unbiased_on_normal_data():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(20), 15)
    power = 0.3
    gaps = []

    def score(mean_power, sigma):
        return 300 / power * np.log(mean_power) + 150 / (1 + power) * np.log(
            (2 * np.pi * sigma**2) ** power * (1 + power)
        )

    def expected_score(gap, sigma):
        return score(
            np.mean(stats.norm.pdf(gap, 0, np.sqrt(1 + sigma**2 / power)))
            * (2 * np.pi * sigma**2) ** ((1 - power) / 2)
            / np.sqrt(power),
            sigma,
        )

    for _ in range(60):
        mean = rng.normal(size=20)[groups]
        y = rng.normal(mean)
        fit = bmx.Model("y ~ 1 + (1 | g)", {"y": y, "g": groups}, Gamma(power)).fit()
        luck = score(np.mean(stats.norm.pdf(y - mean) ** power), 1) - expected_score(0, 1)
        gaps.append(bmx.caic(fit).value + 2 * expected_score(mean - fit.fitted, fit.sigma) + 2 * luck)
    assert abs(np.mean(gaps)) < 3 * stats.sem(gaps) < 4


def test_dirichlet_bootstrap_and_its_arviz_form():
    model = bmx.Model("y ~ x + (x | g)", contaminated(), Gamma(0.3))
    fit = model.fit()
    result = bmx.bootstrap(fit, 120, random_seed=0)
    assert result.kind == "dirichlet"
    assert_allclose(result.se[:2], fit.fixed_se, rtol=0.3)
    effects = result.random_interval()["g"]
    assert (
        effects.loc[(19, "Intercept"), "lower"]
        < fit.random["g"].loc[19, "Intercept"]
        < effects.loc[(19, "Intercept"), "upper"]
    )
    draws = model.sample(30, random_seed=0)
    assert_allclose(np.ravel(draws.posterior["x"]), result.draws["x"])
    assert "not posterior draws" in draws.posterior.attrs["description"]
    with pytest.raises(ValueError, match="bootstrap estimates"):
        bmx.loo(draws)
    assert bmx.bootstrap(fit, 40, kind="cluster", random_seed=0).draws["sd(Intercept | g)"].median() < 1.5


@pytest.mark.slow
def test_density_power_minimises_its_divergence(sleep):
    fit = bmx.Model(SLOPE, sleep, bmx.DensityPower(0.2)).fit()
    x = np.column_stack([np.ones(10), np.arange(10)])

    def divergence(values):
        v = x @ values[[[3, 4], [4, 5]]] @ x.T + values[2] ** 2 * np.eye(10)
        logp = stats.multivariate_normal(x @ values[:2], v).logpdf(sleep.Reaction.to_numpy().reshape(18, 10)) + 48
        return np.linalg.det(2 * np.pi * v) ** -0.1 * 1.2**-5 * np.exp(0.2 * 48) - 6 * np.mean(np.exp(0.2 * logp))

    estimate = np.array([*fit.fixed, fit.sigma, *fit.covariances["Subject"].to_numpy()[np.triu_indices(2)]])
    assert_allclose(gradient(lambda factors: divergence(factors * estimate), np.ones(6)), 0, atol=1e-5)
    assert fit.cluster_weights["Subject"].idxmin() == 332
    assert fit.fixed_se["Days"] == pytest.approx(bmx.bootstrap(fit, 60, random_seed=0).se["Days"], rel=0.35)
    assert_allclose(
        fit.model.replace(family=bmx.DensityPower(1e-7)).fit().sigma, bmx.Model(SLOPE, sleep).fit().sigma, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: Gamma(-1), "at least 0"),
        (lambda d: Gamma("automatic"), "'auto'"),
        (lambda d: Gamma(0.3, grid=[0.1]), "gamma='auto'"),
        (lambda d: bmx.Model("y ~ (1 | g) + (1 | h)", d, bmx.DensityPower()), "one grouping factor at most.*StudentT"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, Gamma(), effects=bmx.StudentT()), "leave effects out"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, Gamma(), priors={"g_corr": 1}), "no priors"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, Gamma()).fit("reml"), "no options"),
        (lambda d: bmx.Model("I(y * (h == 0)) ~ x + (1 | g)", d, Gamma(0.5)).fit(), "collapsed.*smaller gamma"),
        (lambda d: bmx.maic(bmx.Model("y ~ (1 | g)", d, Gamma(0.1)).fit()), "no mAIC.*'cv'"),
        (lambda d: bmx.caic(bmx.Model("y ~ (1 | g)", d, Gamma(0.1)).fit(), "covariance"), "method='analytic'"),
        (lambda d: bmx.caic(bmx.Model("y ~ (1 | g)", d, bmx.DensityPower(0.1)).fit()), "'cv'"),
        (lambda d: bmx.Model("y ~ (1 | g)", d, bmx.DensityPower()).sample(), "no posterior"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError, bmx.FitError), match=message):
        build(simulated(0))


@pytest.mark.slow
def test_compare_never_ranks_across_scales():
    model = bmx.Model("y ~ x + (x | g)", contaminated())
    families = {"normal": "gaussian", "t": bmx.StudentT(4), "gamma": Gamma(0.3), "power": bmx.DensityPower(0.2)}
    models = {name: model.replace(family=family) for name, family in families.items()}
    options = {"sample": {"method": "laplace", "draws": 20}, "cv": {"folds": 4}}
    result = bmx.compare(models, ["maic", "caic", "waic", "cv"], options=options, random_seed=0)
    expected = pd.DataFrame(dict.fromkeys(result.table, (False, False, True, True)), list(models)).assign(cv=False)
    assert (result.table.isna() == expected).all(axis=None)
    assert "gamma = 0.3" in result.details.loc[("caic", "gamma"), "flags"]
    assert result.table["cv"].idxmax() == "normal"
    assert "not the column's" in repr(result)
    assert len(bmx.plot_compare(result).axes) == 4
    both = bmx.compare([models["gamma"], models["gamma"].replace("y ~ x + (1 | g)")])
    assert both.table.isna().all().tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("code", [99999, 1e9])
def test_a_missing_value_code_does_not_blind_the_choice_of_gamma(code):
    rng = np.random.default_rng(0)
    groups = np.arange(200) // 5
    y = rng.normal(size=40)[groups] + rng.normal(size=200) + 8 * (rng.uniform(size=200) < 0.15)
    y[0] = code
    assert bmx.Model("y ~ 1 + (1 | g)", {"y": y, "g": groups}, bmx.GammaDivergence()).fit().sigma == pytest.approx(
        1, abs=0.2
    )


def test_a_gamma_for_effects_needs_effects(sleep):
    with pytest.raises(ValueError, match="second value"):
        bmx.Model("Reaction ~ Days", sleep, bmx.GammaDivergence((0.2, 0.9)))
