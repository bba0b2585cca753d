"""The gamma-divergence beyond its paper: several factors, smooths, counts and proportions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import SLOPE, gradient, simulated

import bayesmix as bmx
from bayesmix.structured.robust.gamma_objective import Divergence

Gamma = bmx.GammaDivergence
CROSSED = "x + (1 | g) + (1 | h)"
NESTED = "x + (1 | outer / g)"
CASES = [
    ("gaussian", CROSSED),
    ("gaussian", NESTED),
    ("gaussian", "s(x, knots=4) + (1 | g)"),
    ("poisson", CROSSED),
    ("poisson", "x + (x || g)"),
    ("poisson", "s(x, knots=4)"),
    ("negativebinomial", "x + (1 | g)"),
    ("binomial", "x + (1 | g)"),
    ("bernoulli", "x + (1 | g)"),
]


def model_of(base, terms, family, *, is_spoilt=True, seed=0):
    data = simulated(seed, 12, 8, intercept_sd=0.7)
    rng = np.random.default_rng(seed)
    shifts = np.array([-0.6, 0.6, 0.2, -0.3])
    predictor = data.eta + shifts[data.h] + 1.5 * shifts[data.g // 3] + np.sin(2 * data.x) * ("s(" in terms)
    is_bad = is_spoilt & (data.index % 14 == 0)
    y = {
        "gaussian": rng.normal(predictor + 8 * is_bad, 0.5),
        "poisson": rng.poisson(np.exp(predictor) + 200 * is_bad),
        "binomial": rng.binomial(30, special.expit(predictor)) * ~is_bad,
        "bernoulli": rng.binomial(1, special.expit(2 * predictor - 2)),
        "negativebinomial": rng.negative_binomial(4, 4 / (4 + np.exp(predictor + 1) + 500 * is_bad)),
    }[base]
    response = "p(y, n)" if base == "binomial" else "y"
    return bmx.Model(f"{response} ~ {terms} + offset(o)", data.assign(y=y, n=30, o=0.0, outer=data.g // 3), family)


@pytest.mark.slow
@pytest.mark.parametrize(("base", "terms"), CASES)
@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
def test_a_vanishing_gamma_gives_maximum_likelihood(base, terms):
    plain, fit = (model_of(base, terms, family, is_spoilt=False).fit() for family in (base, Gamma(1e-7, base=base)))
    assert_allclose(fit.fitted, plain.fitted, rtol=1e-4, atol=1e-4)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert_allclose(bmx.caic(fit).pointwise, bmx.caic(plain, "derivative").pointwise, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("base", "terms"), CASES)
def test_df_are_finite_differences_of_refits(base, terms):
    """Raising a row's working response is lowering its offset."""
    model = model_of(base, terms, Gamma(0.2, base=base))
    fit = model.fit()
    step = 2e-3
    score = fit._solution.score
    influence = (bmx.caic(fit).pointwise / 2 + score.pointwise - score.dispersion_df / 96) / score.row_costs
    for row in fit.robustness_weights[fit.robustness_weights > 0.1].index[::20]:
        up, down = (
            model.replace(data=model.data.assign(o=size * (model.data.index == row))).fit().predict(scale="link")[row]
            for size in (step, -step)
        )
        assert influence[row] == pytest.approx(1 - (up - down) / (2 * step), abs=5e-4)


@pytest.mark.slow
def test_the_poisson_estimate_maximises_its_definition():
    model = model_of("poisson", "x + (1 | g)", Gamma(0.3, base="poisson"))
    power = 0.3
    fit = model.fit()
    data = model.data

    def inner(effects, base, variance):
        means = np.exp(base + effects[data.g])
        norms = np.sum(stats.poisson.pmf(np.arange(150)[:, None], means) ** (1 + power), axis=0)
        rows = np.mean(stats.poisson.pmf(data.y, means) ** power / norms ** (power / (1 + power)))
        return (96 * np.log(rows) + 12 * np.log(np.mean(np.exp(-power * effects**2 / variance / 2)))) / power

    def objective(values):
        base = values[0] + values[1] * data.x.to_numpy()
        variance = values[2]
        effects = optimize.root(lambda b: gradient(lambda c: inner(c, base, variance), b), mode, tol=1e-9).x
        logdet = np.log1p(variance * np.bincount(data.g, np.exp(base + effects[data.g]))).sum()
        return inner(effects, base, variance) + 6 * power / (1 + power) * np.log(variance) - logdet / 2

    mode = fit.random["g"].to_numpy()[:, 0]
    estimate = np.array([*fit.fixed, fit.covariances["g"].iloc[0, 0]])
    for shift in 0.003 * np.eye(3):
        assert objective(estimate + shift) == pytest.approx(objective(estimate - shift), abs=2e-5)
    assert objective(estimate) == pytest.approx(fit._solution.position[-1], abs=1e-6)


@pytest.mark.parametrize("mean", [0.2, 30, 1e6])
def test_counts_of_any_size_get_an_unbiased_mean(mean):
    y = stats.poisson.ppf((np.arange(1000) + 0.5) / 1000, mean)
    fit = bmx.Model("y ~ 1", {"y": np.append(y, np.full(80, 3 * mean + 50).round())}, Gamma(0.5, base="poisson")).fit()
    assert fit.fitted[0] == pytest.approx(mean, abs=0.005 * np.sqrt(mean))
    assert bmx.caic(fit).df == pytest.approx(1 / 1.5, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("base", "terms"), [("gaussian", CROSSED), ("poisson", "x + (1 | g)")])
def test_gamma_from_the_data_resists_outliers_and_cv_agrees(base, terms):
    model = model_of(base, terms, Gamma(grid=[0, 0.1, 0.2, 0.3], base=base))
    fit = model.fit()
    is_bad = model.data.index % 14 == 0
    clean = model.replace(data=model.data[~is_bad], family=base).fit()
    assert_allclose(fit.fixed, clean.fixed, atol=0.15)
    assert fit.robustness_weights[is_bad].max() < 0.01
    models = {"ML": model.replace(family=base), "gamma": fit}
    table = bmx.compare(models, "cv", options={"cv": {"folds": 4}}, random_seed=0).table
    assert table["cv"]["gamma"] < table["cv"]["ML"] - 20


@pytest.mark.slow
@pytest.mark.parametrize(("base", "terms"), CASES[:5])
def test_bootstrap(base, terms):
    model = model_of(base, terms, Gamma(0.2, base=base))
    fit = model.fit()
    draws = model.sample(8, random_seed=0).posterior
    assert ("Parametric" if terms == CROSSED else "Dirichlet") in draws.attrs["description"]
    assert float(draws["Intercept"].std()) == pytest.approx(fit.fixed_se["Intercept"], rel=0.6)


def test_counts_as_weights_are_repeated_rows():
    model = model_of("poisson", "x + (1 | g)", Gamma(0.3, base="poisson"))
    counts = 1 + model.data.index % 3
    weighted = model.replace(data=model.data.assign(c=counts), weights="c").fit()
    repeated = model.replace(data=model.data.loc[model.data.index.repeat(counts)].reset_index()).fit()
    assert_allclose(weighted.fixed, repeated.fixed, rtol=1e-5)
    assert bmx.caic(weighted).value == pytest.approx(bmx.caic(repeated).value, abs=1e-3)


def test_a_gamma_that_closes_in_on_a_few_levels_is_passed_over_or_flagged(sleep):
    fit = bmx.Model(SLOPE, sleep, Gamma()).fit()
    assert fit.cluster_weights["Subject"].min() > 0.5
    assert fit.tuning.loc[0.5].isna().all()
    with pytest.warns(bmx.BayesmixWarning, match="no weight to 5 of the 18 levels of 'Subject'"):
        bmx.Model(SLOPE, sleep, Gamma(0.5)).fit()


def test_an_unknown_base():
    with pytest.raises(ValueError, match="Did you mean 'poisson'"):
        Gamma(base="poison")


@pytest.mark.slow
def test_a_level_that_is_fitted_to_its_zeros_alone_is_avoided_or_flagged():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 12)
    y = np.append([0] * 9 + [5, 5, 6], rng.poisson(np.exp(rng.normal(1, 0.5, 20))[g[12:]]))
    model = bmx.Model("y ~ 1 + (1 | g)", {"y": y, "g": g}, Gamma(grid=[0, 0.05, 0.5], base="poisson"))
    assert model.fit().fitted[0] > 0.4
    with pytest.warns(bmx.BayesmixWarning, match="fitted to its zeros"):
        model.replace(family=Gamma(0.5, base="poisson")).fit()


@pytest.mark.slow
def test_a_level_of_zeros_with_no_weight_has_a_mode(epil, monkeypatch):
    """Subject 58 has only zeros. From the robust start its effect runs away, which must neither last nor win."""
    steps = []
    terms = Divergence.terms
    monkeypatch.setattr(Divergence, "terms", lambda *arguments: steps.append(1) or terms(*arguments))
    fit = bmx.Model("y ~ log(base) * trt + log(age) + (1 | subject)", epil, Gamma(0.2, base="poisson")).fit()
    assert len(steps) < 400
    assert fit.cluster_weights["subject"][58] > 0.1


def test_many_far_levels_among_few_are_still_discarded():
    data = simulated(0, 12, 8, slope_sd=0)
    with pytest.warns(bmx.BayesmixWarning, match="3 of the 12 levels"):
        fit = bmx.Model("y ~ x + (1 | g)", data.assign(y=data.y + 30 * (data.g < 3)), Gamma()).fit()
    assert fit.fixed["Intercept"] == pytest.approx(1, abs=1)
