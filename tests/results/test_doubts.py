"""Rival optima, and what the data do not determine."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats
from support import simulated

import bayesmix as bmx
from bayesmix.support.messages import silenced


def between_and_within(seed, n_groups=12, size=3):
    rng = np.random.default_rng(seed)
    g = np.repeat(range(n_groups), size)
    centres = rng.normal(0, 3, n_groups)[g]
    x = centres + rng.normal(0, 0.5, len(g))
    y = 3 * centres - x + rng.normal(0, 0.5, n_groups)[g] + rng.normal(0, 0.5, len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y})


def profile(data):
    """The exact log-likelihood of `y ~ x + (1 | g)` for balanced groups, over a grid of variance ratios."""
    columns = data[["x", "y"]] - data[["x", "y"]].mean()
    n_rows = len(data)
    size = len(data) // data.g.nunique()
    means = columns.groupby(data.g).transform("mean")
    found = []
    for ratio in np.append(0, np.logspace(-3, 5, 600)):
        x, y = (columns.to_numpy() - (1 - (1 + size * ratio) ** -0.5) * means.to_numpy()).T
        squares = y @ y - (x @ y) ** 2 / (x @ x)
        found.append(-n_rows / 2 * (np.log(2 * np.pi * squares / n_rows) + 1 + np.log1p(size * ratio) / size))
    return np.array(found)


@pytest.mark.parametrize("n_groups", [12, 8000])
def test_the_higher_of_two_optima_is_found(n_groups):
    n_with_two = 0
    for seed in range(25 if n_groups < 100 else 1):
        data = between_and_within(seed, n_groups)
        with silenced():
            fit = bmx.Model("y ~ x + (1 | g)", data).fit()
            exact = profile(data)
        padded = np.pad(exact, 1, constant_values=-np.inf)
        peaks = np.sort(exact[(exact > padded[:-2]) & (exact > padded[2:])])
        n_with_two += len(peaks) == 2
        assert fit.loglik > peaks[-1] - 1e-6
        assert any("rival optimum" in flag for flag in fit.flags) == (len(peaks) == 2 and np.ptp(peaks) < 2)
    assert n_with_two


def test_map_and_draws_find_it_too():
    model = bmx.Model("y ~ x + (1 | g)", between_and_within(1, 60, 4))
    assert model.fit("map").fixed["x"] == pytest.approx(model.fit().fixed["x"], abs=0.02)
    assert model.fit().fixed["x"] < 0
    assert model.sample(50, method="laplace", random_seed=0)["posterior"]["x"].max() < 0


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_no_fit_is_below_the_model_nested_in_it(family):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        sizes = np.append(rng.integers(50, 100, 3), rng.integers(1, 3, 6))
        g = np.repeat(range(9), sizes)
        eta = (rng.normal(size=9) * np.where(sizes > 10, 0.03, 1.2))[g]
        data = {"g": g, "y": rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta))}
        with silenced():
            mixed, plain = (bmx.Model(formula, data, family).fit().loglik for formula in ("y ~ (1 | g)", "y ~ 1"))
        assert mixed > plain - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1000])
def test_a_familys_parameter_leaves_its_plateau(unit):
    y = unit * stats.exponnorm(2.5, scale=0.3).rvs(150, random_state=3)
    fit = bmx.Model("y ~ 1", {"y": y}, bmx.Family(pm.ExGaussian, parameters={"sigma": "scale", "nu": "scale"})).fit()
    best = optimize.minimize(lambda v: -stats.exponnorm.logpdf(y / unit, *v).sum(), [2.5, 0, 0.3], method="Nelder-Mead")
    assert fit.loglik == pytest.approx(-best.fun - 150 * np.log(unit), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "method", "names"),
    [
        ("y ~ (1 | g) + (1 | twin)", {}, "ml", ["(Intercept | g)", "(Intercept | twin)"]),
        ("count ~ (1 | g) + (1 | twin) + (1 | h)", {"family": "poisson"}, "ml", ["| g)", "| twin)"]),
        ("y ~ C(g) + (1 | g)", {}, "reml", ["(Intercept | g)"]),
        ("y ~ C(g) + (1 | g)", {}, "ml", ["(Intercept | g)"]),
        ("y ~ arm + (arm | g)", {}, "ml", ["(Intercept + arm | g)"]),
        ("success ~ x + (1 | row)", {"family": "bernoulli"}, "ml", ["(Intercept | row)"]),
        ("y ~ (1 | pair)", {"errors": bmx.ExponentialDecay(time="visit")}, "ml", ["(Intercept | pair)"]),
    ],
)
def test_undetermined_terms_are_named(formula, options, method, names):
    data = simulated(1, 12, 6)
    rng = np.random.default_rng(0)
    data = data.assign(twin=data.g + 50, arm=data.g % 2, row=range(72), pair=data.index // 2, visit=data.index % 2)
    data = data.assign(count=rng.poisson(np.exp(data.eta / 2)), success=rng.binomial(1, special.expit(data.x)))
    with pytest.warns(bmx.BayesmixWarning, match="do not determine"):
        (flag,) = bmx.Model(formula, data, **options).fit(method).flags
    assert all(name in flag for name in names)
    assert "| h)" not in flag
    assert bmx.Model(formula, data, **options).fit("map").converged


def test_a_parameter_with_no_curvature_is_named():
    parameters = {"sigma": "scale", "idle": "positive"}
    family = bmx.Family(pm.Normal, parameters=parameters, arguments=lambda mu, sigma, idle: {"mu": mu, "sigma": sigma})
    with pytest.warns(bmx.BayesmixWarning, match="do not determine 'idle':"):
        bmx.Model("y ~ x", simulated(1), family).fit()


@pytest.mark.slow
def test_a_graphs_confounded_scales_are_named():
    data = simulated(1)
    with pm.Model() as graph:
        effects = pm.StudentT("z", 5, shape=8) * pm.HalfNormal("one") * pm.HalfNormal("other")
        pm.Normal("y", pm.Normal("a") + effects[data.g.to_numpy()], pm.HalfNormal("sigma"), observed=data.y)
    with pytest.warns(bmx.BayesmixWarning, match="do not determine 'one', 'other':"):
        bmx.from_pymc(graph).fit()


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.1, 30])
def test_a_graph_finds_the_higher_optimum_from_either_side(start):
    for seed in 0, 28:
        data = between_and_within(seed)
        with pm.Model() as graph:
            effects = pm.ZeroSumNormal("z", shape=12) * pm.HalfNormal("sd", initval=start)
            mean = pm.Normal("a") + pm.Normal("b") * data.x.to_numpy() + effects[data.g.to_numpy()]
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=data.y)
        shared = (data.g.to_numpy()[:, None] == data.g.to_numpy()) - 1 / 12

        def deviance(v, data=data, shared=shared):
            covariance = v[2] ** 2 * shared + v[3] ** 2 * np.eye(36)
            return -stats.multivariate_normal(v[0] + v[1] * data.x, covariance, True).logpdf(data.y)

        best = min(optimize.minimize(deviance, point).fun for point in ([0, 2, 0.5, 1.5], [0, -1, 9, 0.5]))
        assert bmx.from_pymc(graph).fit().loglik == pytest.approx(-best, abs=1e-3)
