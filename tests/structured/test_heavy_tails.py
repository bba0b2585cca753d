"""t errors on short series, t effects on several factors, and t innovations."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from support import gradient, simulated

import bayesmix as bmx
from bayesmix.structured.integrals.scale_mixture import ScaleMixture
from bayesmix.support.messages import silenced

T = bmx.StudentT
AR = bmx.AR(time="t")
CROSSED = "y ~ x + (1 | g) + (1 | h)"


def tailed(groups=10, size=6, seed=0):
    data = simulated(seed, groups, size, slope_sd=0)
    rng = np.random.default_rng(seed)
    errors = signal.lfilter([1], [1, -0.4], rng.standard_t(4, (groups, size))).ravel()
    predictor = data.eta + np.array([-1, 0.3, 1, 2.5])[data.h] + 4 * (data.g == 1) + np.sin(2 * data.x)
    counts = rng.poisson(np.exp(predictor / 2))
    t = np.tile(np.arange(size), groups)
    return data.assign(y=predictor + 0.5 * errors, count=counts, t=t, outer=data.g // 2)


def forms(student):
    return {
        "crossed effects": bmx.Model(CROSSED, tailed(), effects=student),
        "nested effects": bmx.Model("y ~ x + (1 | outer / g)", tailed(), effects=student),
        "effects and a smooth": bmx.Model("y ~ s(x, knots=4) + (1 | g)", tailed(), effects=student),
        "counts": bmx.Model(CROSSED.replace("y", "count"), tailed(), "poisson", effects=student),
        "innovations": bmx.Model("y ~ x + C(h) + (1 | g)", tailed(), student or "gaussian", errors=AR, weights="w"),
        "lone series": bmx.Model(
            "y ~ x + C(h) + C(g)", tailed(), student or "gaussian", errors=bmx.AR(time="t", group="g")
        ),
        "short series": bmx.Model("y ~ x + C(h) + (1 | g)", tailed(30, 3), student or "gaussian"),
        "short innovations": bmx.Model("y ~ x + C(h) + (1 | g)", tailed(30, 3), student or "gaussian", errors=AR),
        "short and crossed": bmx.Model(CROSSED, tailed(30, 3), student or "gaussian"),
    }


FORMS = list(forms(None))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_large_nu_gives_the_normal_fit(form):
    plain = forms(None)[form].fit()
    fit = forms(T(1e6))[form].fit()
    assert_allclose(fit.fitted, plain.fitted, atol=1e-3, rtol=1e-3)
    assert (fit.loglik, bmx.caic(fit).df) == pytest.approx((plain.loglik, bmx.caic(plain).df), abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_gradients_are_exact(form):
    problem = forms(T(None))[form]._source.problem
    objective = problem.lead.integral(problem, None, None)
    n_blocks = len(problem.blocks)

    def evaluate(values):
        variances = np.repeat(values[:n_blocks], [block.repeats for block in problem.blocks])
        return objective(np.diag(variances), values[n_blocks:])

    point = np.concatenate([np.ones(n_blocks), objective.start().others])
    found = evaluate(point)
    exact = [*(block.slope(found.covariance_gradient).item() for block in problem.blocks), *found.gradient]
    assert_allclose(exact, gradient(lambda values: evaluate(values).value, point), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["crossed effects", "innovations", "short series"])
def test_df_are_finite_differences_of_refits(form):
    fit = forms(T(4))[form].fit()
    assert bmx.caic(fit).df == pytest.approx(bmx.caic(fit, "numeric").df, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_slope_on_short_series(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 12, 100)
    g = np.repeat(np.arange(100), sizes)
    t = np.concatenate([np.arange(size) for size in sizes])
    y = rng.normal(0, 1, 100)[g] + rng.normal(0.2, 0.2, 100)[g] * t + 0.22 * rng.standard_t(3, len(g))
    fit = bmx.Model("y ~ t + (t | g)", {"g": g, "t": t, "y": y}, T(4)).fit()
    nodes = np.stack(np.meshgrid(np.linspace(-5, 5, 151), np.linspace(-5, 5, 61))).reshape(2, -1)
    effects = np.linalg.cholesky(fit.covariances["g"]) @ nodes + fit.fixed.to_numpy()[:, None]
    by_row = stats.t.logpdf(y[:, None] - effects[0] - t[:, None] * effects[1], 4, scale=fit.sigma)
    by_series = pd.DataFrame(by_row).groupby(g).sum() + stats.norm.logpdf(nodes).sum(axis=0)
    assert fit.converged
    assert fit.loglik == pytest.approx(np.sum(special.logsumexp(by_series, axis=1) - np.log(90)), abs=0.4)


@pytest.mark.slow
def test_where_laplace_fails_another_integral_takes_over():
    rng = np.random.default_rng(5)
    sizes = rng.integers(1, 6, 28)
    g = np.repeat(np.arange(28), sizes)
    t = np.concatenate([np.arange(size) for size in sizes])
    y = rng.normal(0, 1, 28)[g] + (0.2 + rng.normal(0, 0.2, 28)[g]) * t + 0.22 * rng.standard_t(3, len(g))
    with silenced():
        fit = bmx.Model(
            "y ~ t + (t | g) + (1 | h)", {"g": g, "t": t, "y": y, "h": rng.integers(0, 8, len(g))}, T()
        ).fit()
    assert fit.converged
    assert fit._solution.problem.avoids_modes


def test_the_bound_and_its_shortfall_are_exact_for_one_factor():
    fit = bmx.Model("y ~ x + (1 | g)", tailed(), effects=T(3)).fit(quadrature=61)
    problem = fit._solution.problem
    state = fit._solution.state
    found = ScaleMixture(problem, state).at(state.covariance, state.fixed, state.parameters)
    assert -found.value < fit.loglik - 0.1
    assert found.loglik() == pytest.approx(fit.loglik, abs=1e-3)


def test_crossed_t_effects_match_importance_sampling():
    data = tailed()
    rng = np.random.default_rng(0)
    fit = bmx.Model(CROSSED, data, effects=T(4)).fit()
    z = np.hstack([np.eye(10)[data.g], np.eye(4)[data.h]])
    scales = np.repeat([fit.covariances[name].iloc[0, 0] for name in "gh"], [10, 4])
    residuals = (data.y - fit.predict(include_random=False)).to_numpy() / fit.sigma
    priors = rng.gamma(2, 0.5, (50_000, 14)) / scales  # given these precisions, the likelihood is normal
    precisions = z.T @ z / fit.sigma**2 + priors[:, None] * np.eye(14)
    scores = residuals @ z / fit.sigma
    logliks = (
        np.log(priors).sum(axis=1) - np.linalg.slogdet(precisions)[1] + np.linalg.solve(precisions, scores) @ scores
    )
    exact = (
        special.logsumexp(logliks / 2) - np.log(50_000) + stats.norm.logpdf(residuals).sum() - 60 * np.log(fit.sigma)
    )
    assert fit.loglik == pytest.approx(exact, abs=0.1)
    assert fit.cluster_weights["g"].idxmin() == 1


def innovations_logp(errors, ar1, sigma):
    """For series along the last axis, whose errors have the scale sigma."""
    scale = sigma * np.sqrt(1 - ar1**2)
    later = stats.t.logpdf(errors[..., 1:] - ar1 * errors[..., :-1], 4, scale=scale).sum(axis=-1)
    return stats.t.logpdf(errors[..., 0], 4, scale=sigma) + later


def test_t_innovations_have_their_likelihood_and_their_loo_terms():
    data = tailed().assign(y=lambda frame: frame.y + 25 * (frame.index == 8))
    model = bmx.Model("y ~ x + C(h) + C(g)", data, T(4), errors=bmx.AR(time="t", group="g"))
    fit = model.fit()
    errors = fit.residuals.to_numpy().reshape(10, 6)
    estimate = [fit.error_parameters["ar1"], fit.sigma]
    assert fit.loglik == pytest.approx(innovations_logp(errors, *estimate).sum())
    assert_allclose(gradient(lambda values: innovations_logp(errors, *values).sum(), estimate), 0, atol=1e-4)

    problem = fit._solution.problem
    state = fit._solution.state
    grid = np.linspace(-100, 100, 4001)
    (given_all,), _ = problem.lead.pointwise(problem, state.predictor[None], state.parameters[None])
    for position in range(6):
        moved = innovations_logp(errors[:, None] + grid[:, None] * np.eye(6)[position], *estimate)
        exact = innovations_logp(errors, *estimate) - special.logsumexp(moved, axis=1) - np.log(0.05)
        assert_allclose(given_all[position::6], exact, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Pareto k|posterior variance|R-hat|diverged)")
@pytest.mark.xdist_group("nuts")
@pytest.mark.parametrize("form", ["crossed effects", "innovations"])
def test_nuts_waic_and_loo(form):
    model = forms(T(4))[form]
    if form == "innovations":  # WAIC and the cAIC agree only where each series says much about its effect
        model = model.replace(data=tailed(8, 20))
    draws = model.sample(200, tune=300, chains=2, random_seed=0, n_jobs=1, progressbar=False)
    theirs = pm.compute_log_likelihood(draws, model=model.pymc, extend_inferencedata=False, progressbar=False)["y"]
    ours = getattr(draws, "log_likelihood_sequential" if form == "innovations" else "log_likelihood")["y"]
    assert_allclose(ours.sum(ours.dims[-1]), theirs.sum(theirs.dims[2:]))
    assert bmx.waic(draws).value == pytest.approx(bmx.caic(model.fit()).value, abs=8)
    assert bmx.loo(model, draws, refit=False).value == pytest.approx(bmx.loo(draws).value, abs=4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Pareto k|posterior variance)")
@pytest.mark.parametrize("form", ["effects and a smooth", "counts", "short innovations"])
def test_approximate_draws(form):
    model = forms(T(4))[form]
    draws = model.sample(40, method="laplace", random_seed=0)
    assert bmx.loo(model, draws, refit=False).value == pytest.approx(bmx.caic(model.fit()).value, rel=0.12)
