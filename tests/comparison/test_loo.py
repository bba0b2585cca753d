"""Integrated LOO against exact leave-one-out, which quadrature gives for small models."""

import itertools
import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import INTERCEPT, SLOPE, simulated

import bayesmix as bmx
from bayesmix.inference import integrated_sampler as integrated
from bayesmix.inference import term_store
from bayesmix.inference.psis import smoothed
from bayesmix.structured.posterior.approximation import LinearApproximation
from bayesmix.support import arviz_adapter
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.messages import silenced

QUIET = {"random_seed": 1, "progressbar": False}
G = np.repeat(range(12), 2)
EFFECTS = np.random.default_rng(0).normal(0, 1.5, 12)[G]
SD_PRIOR = {"g_sd": pm.LogNormal.dist(0.3, 0.4)}
CASES = {
    "bernoulli": ("bernoulli", {}, lambda y, eta: stats.bernoulli.logpmf(y, special.expit(eta))),
    "poisson": ("poisson", {}, lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "t": (bmx.StudentT(), {"sigma": pm.LogNormal.dist(0, 1e-3)}, lambda y, eta: stats.t.logpdf(y, 4, eta)),
}


def response(case):
    rng = np.random.default_rng(1)
    drawn = {"bernoulli": rng.binomial(1, special.expit(EFFECTS)), "poisson": rng.poisson(np.exp(EFFECTS + 1))}
    y = drawn.get(case, EFFECTS + rng.standard_t(4, 24))
    y[:2] = {"bernoulli": (0, 1), "poisson": (0, 14), "t": (-1, 5)}[case]  # a pair that disagrees
    return y


def exact_terms(y, logp):
    """-2 log p(y_i | the rest) for `y ~ 0 + (1 | g)`, on a grid over the SD and each effect."""
    sds = np.exp(0.3 + 0.4 * np.linspace(-6, 6, 61))
    effects = np.linspace(-25, 25, 2001)
    rows = logp(y[:, None], effects)
    prior = stats.norm.logpdf(effects, 0, sds[:, None])

    def evidence(kept):
        groups = [special.logsumexp(prior + rows[kept & (group == G)].sum(axis=0), axis=1) for group in range(12)]
        return special.logsumexp(np.sum(groups, axis=0) - np.linspace(-6, 6, 61) ** 2 / 2)

    return -2 * np.array([evidence(G >= 0) - evidence(np.arange(24) != row) for row in range(24)])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_pairs_against_quadrature(case):
    (family, priors, logp) = CASES[case]
    y = response(case)
    found = bmx.loo(bmx.Model("y ~ 0 + (1 | g)", {"y": y, "g": G}, family, priors=SD_PRIOR | priors), **QUIET)
    assert found.method == "integrated"
    assert_allclose(found.pointwise, exact_terms(y, logp), rtol=0.015, atol=0.05)  # about three Monte Carlo errors
    assert found.value == pytest.approx(exact_terms(y, logp).sum(), abs=0.25)


def by_refits(model, rows):
    """Each row's mean density over draws without it. It does not use the integrated terms."""
    terms = []
    for row in rows:
        draws = bmx.Model._of(model._source.with_counts(1.0 * (np.arange(len(model.data)) != row))).sample(
            2500, method="integrated", **QUIET
        )
        logp = model._source.posterior.log_likelihood(arviz_adapter.groups_of(draws)["posterior"])["log_likelihood"][
            "y"
        ]
        terms.append(-2 * np.log(np.exp(logp[..., row]).mean()))
    return np.array(terms)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", bmx.StudentT()], ids=str)
def test_against_refits(family):
    formula = "y ~ s(x, knots=3) + (x | g)" if family == "poisson" else "y ~ x + (1 | g) + (1 | h)"
    data = simulated(2, 8, 4)
    rng = np.random.default_rng(0)
    drawn = {"poisson": rng.poisson(np.exp(data.eta / 2)), "bernoulli": rng.binomial(1, special.expit(data.eta - 1))}
    model = bmx.Model(formula, data.assign(y=drawn.get(family, data.y)), family)
    found = bmx.loo(model, refit=True, **QUIET).pointwise
    rows = [0, 13, 26]
    assert_allclose(found[rows], by_refits(model, rows), rtol=0.04, atol=0.05)


def test_the_published_figures(sleep, epil):
    found = bmx.loo(bmx.Model(SLOPE, sleep), **QUIET)
    assert (found.value, found.flags) == (pytest.approx(1724.1, abs=2), ())
    by_row = bmx.Model("y ~ log(base) + trt + (1 | subject) + (1 | row)", epil.assign(row=range(236)), "poisson")
    found = bmx.loo(by_row, **QUIET)
    assert (found.value, found.flags) == (pytest.approx(1228, abs=2), ())


def one_point(model):
    """A draw repeated, so that LOO is each row's term at its parameters."""
    posterior = arviz_adapter.groups_of(model.sample(1, chains=1, method="laplace", **QUIET))["posterior"]
    repeated = posterior.isel(draw=[0] * 50).assign_coords(draw=range(50))
    return {name: value.to_numpy()[0, 0] for name, value in posterior.items()}, {"posterior": repeated}


@pytest.mark.parametrize("part", ["ar", "effects", "clusters"])
def test_gaussian_terms_against_the_dense_covariance(part):
    data = simulated(4).assign(t=np.tile(range(5), 8))
    parts = {
        "ar": {"errors": bmx.AR(time="t")},
        "effects": {"effects": bmx.StudentT()},
        "clusters": {"family": bmx.StudentT(4, "cluster")},
    }
    model = bmx.Model("y ~ x + (1 | g)", data, weights="w", **parts[part])
    point, groups = one_point(model)
    g = data.g.to_numpy()
    t = data.t.to_numpy()
    scales = point["sigma"] / np.sqrt(data.w.to_numpy())
    stretch = point.get("g_precision", np.ones(8))[g] ** -0.5
    scales = scales * stretch if part == "clusters" else scales
    correlation = next((point[name] for name in model._source.problem.parameters if name != "sigma"), 0.0)
    covariance = np.outer(scales, scales) * correlation ** np.abs(t[:, None] - t)
    precision = np.linalg.inv((g[:, None] == g) * (covariance + point["g_sd"] ** 2 * np.outer(stretch, stretch)))
    pulls = precision @ (data.y - point["Intercept"] - point["x"] * data.x)
    diagonal = precision.diagonal()
    found = bmx.loo(model, arviz_adapter.container(groups))
    assert_allclose(found.pointwise, -2 * stats.norm.logpdf(pulls / diagonal, 0, diagonal**-0.5), rtol=1e-6)


def draws_of(**variables):
    dims = {name: ("chain", "draw", *(f"{name}_{j}" for j in range(np.ndim(v) - 1))) for name, v in variables.items()}
    posterior = xr.Dataset({name: (dims[name], np.array([values])) for name, values in variables.items()})
    return arviz_adapter.container({"posterior": posterior})


@pytest.mark.slow
def test_a_graph_with_gamma_effects_is_negative_binomial():
    rng = np.random.default_rng(5)
    y = rng.negative_binomial(1.5, 1.5 / 6.5, 20)
    with pm.Model() as graph:
        shape = pm.HalfNormal("shape", 3)
        pm.Poisson("y", 5 * pm.Gamma("frailty", shape, shape, shape=20), observed=y)
    given = draws_of(shape=np.full(100, 1.5), frailty=rng.gamma(1.5 + y, 1 / 6.5, (100, 20)))
    found = bmx.loo(bmx.from_pymc(graph), given)
    assert_allclose(found.pointwise, -2 * stats.nbinom.logpmf(y, 1.5, 1.5 / 6.5), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_graph_gets_its_formulas_terms(family):
    data = simulated(6).assign(y=lambda frame: np.round(np.exp(frame.y / 2)))
    model = bmx.Model("y ~ x + (1 | g) + (1 | h)", data, family)
    draws = model.sample(50, method="integrated", **QUIET)
    with silenced():
        ours, theirs = (bmx.loo(own, draws, refit=False) for own in (model, bmx.from_pymc(model.pymc)))
    assert theirs.method == "integrated"
    assert_allclose(theirs.pointwise, ours.pointwise, atol=0.01)


@pytest.mark.slow
def test_refit_settles_an_outlier():
    data = simulated(3).assign(y=lambda frame: frame.y + 14 * (frame.index == 7))
    model = bmx.Model("y ~ 0 + (1 | g)", data, priors=SD_PRIOR | {"sigma": pm.LogNormal.dist(0, 1)})
    with pytest.warns(bmx.BayesmixWarning, match="1 row has a Pareto k"):
        bmx.loo(model, **QUIET)
    found = bmx.loo(model, refit=True, **QUIET)
    g = data.g.to_numpy()

    def evidence(kept):
        normal = stats.multivariate_normal
        logs = []
        for u, v in itertools.product(np.linspace(-5, 5, 21), np.linspace(-0.6, 1.6, 45)):
            covariance = np.exp(0.6 + 0.8 * u) * (g[kept, None] == g[kept]) + np.exp(2 * v) * np.eye(kept.sum())
            logs.append(normal(cov=covariance).logpdf(data.y[kept]) - (u**2 + v**2) / 2)
        return special.logsumexp(logs)

    assert found.flags == ()
    assert found.pointwise[7] == pytest.approx(-2 * (evidence(g >= 0) - evidence(data.index != 7)), rel=0.1)


@pytest.mark.slow
def test_blocks_on_disk_change_nothing(sleep, monkeypatch):
    model = bmx.Model(INTERCEPT, sleep)
    draws = model.sample(method="integrated", **QUIET)
    whole = bmx.loo(model, draws)
    monkeypatch.setattr(term_store, "_IN_MEMORY", 1000)
    monkeypatch.setattr(term_store, "_BLOCK", 30_000)
    assert_allclose(bmx.loo(model, draws).pointwise, whole.pointwise)
    assert bmx.loo(posterior=draws).value == bmx.loo(draws).value


def test_smoothing_is_arvizs():
    logs = np.random.default_rng(0).standard_t([[3], [10], [50]], (3, 900))
    weights, shapes = smoothed(-logs)
    array = xr.DataArray(logs.T[None], dims=("chain", "draw", "row"))
    draws = arviz_adapter.container({"log_likelihood": array.to_dataset(name="y")})
    with ignoring_warnings():  # of the high k that the heavy tails are there to give
        expected = az.loo(draws, pointwise=True, reff=1.0)
    assert_allclose(shapes, expected.pareto_k, atol=0.01)
    assert_allclose(
        np.log(np.sum(weights * np.exp(logs), axis=1)),
        expected.loo_i if arviz_adapter.IS_LEGACY else expected.elpd_i,
        atol=0.01,
    )


def test_stacking_weights_are_the_best_mixture(sleep):
    result = bmx.compare([bmx.Model(formula, sleep) for formula in ("Reaction ~ Days", SLOPE)], ["maic", "caic"])
    first, second = (np.exp(-found.pointwise / 2) for found in result.results["caic"].values())
    best = optimize.minimize_scalar(lambda w: -np.log(w * first + (1 - w) * second).sum(), bounds=(0, 1)).x
    assert_allclose(result.details.loc["caic", "stacking_weight"], [best, 1 - best], atol=1e-4)
    assert result.details.loc["maic", "stacking_weight"].isna().all()


def test_one_bar_names_the_model_and_the_step(sleep, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    bmx.compare({"[b]": bmx.Model(INTERCEPT, sleep)}, ["caic", "loo"], random_seed=1)
    shown = capsys.readouterr().err
    assert all(f"[b]: {step}" in shown for step in ("fitting", "sampling", "LOO"))


@pytest.mark.parametrize("options", [{}, {"tune": 20, "draws": 50, "n_jobs": 1}])
def test_an_interrupt_stops_compare(sleep, monkeypatch, options):
    calls = itertools.count()
    exact = LinearApproximation.exact

    def interrupting(self, *arguments):
        if next(calls) == (300 if options else 0):
            signal.raise_signal(signal.SIGINT)
        return exact(self, *arguments)

    monkeypatch.setattr(*((LinearApproximation, "exact") if options else (integrated.Chains, "tune")), interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            bmx.compare([bmx.Model(INTERCEPT, sleep)], "loo", options={"sample": options}, **QUIET)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert next(calls) <= 301


@pytest.mark.xdist_group("nuts")
def test_a_callback_may_end_the_chains_of_a_criterion_early(sleep):
    def enough(trace, draw):
        if draw.draw_idx == 79:
            raise KeyboardInterrupt  # PyMC's way to stop a chain and keep its draws

    options = {"callback": enough, "tune": 30, "draws": 100, "chains": 1, "nuts_sampler": "pymc"}
    model = bmx.Model("Reaction ~ Days", sleep)
    try:
        result = bmx.compare({"line": model}, "waic", options={"sample": options}, n_jobs=1, **QUIET)
    except KeyboardInterrupt:
        pytest.fail("The callback was taken for Ctrl-C.")
    assert result.posteriors["line"].posterior.sizes["draw"] == 50


@pytest.mark.xdist_group("nuts")
def test_a_graph_is_refitted_without_a_row():
    y = np.r_[np.random.default_rng(0).normal(size=9), 5]
    with pm.Model() as graph:
        pm.Normal("y", pm.Flat("mean"), 1, observed=y)
    given = draws_of(mean=np.random.default_rng(1).normal(y.mean(), 10**-0.5, 2000))
    threshold = bmx.loo(bmx.from_pymc(graph), given).pareto_k.nlargest(2).mean()
    found = bmx.loo(bmx.from_pymc(graph), given, refit=threshold, sample={"chains": 2}, n_jobs=1, **QUIET)
    assert "sampled again (1 in all)" in found.notes[0]
    assert_allclose(found.pointwise, -2 * stats.norm.logpdf(y, (y.sum() - y) / 9, (10 / 9) ** 0.5), atol=0.2)


def test_an_ordinal_graph_against_quadrature():
    rng = np.random.default_rng(3)
    cuts = np.array([-1.0, 1.0])
    grid = np.linspace(-12, 12, 601)
    y = np.digitize(EFFECTS + rng.logistic(size=24), cuts)
    with pm.Model() as graph:
        pm.OrderedLogistic("y", pm.Normal("u", 0, pm.HalfNormal("sd"), shape=12)[G], cuts, observed=y)
    rows = np.diff(special.expit(np.r_[-np.inf, cuts, np.inf][:, None] - grid), axis=0)[y]
    others = stats.norm.pdf(grid, 0, 1.5) * rows[np.arange(24) ^ 1]
    effects = [rng.choice(grid, 60, p=joint / joint.sum()) for joint in (others * rows)[::2]]
    found = bmx.loo(bmx.from_pymc(graph), draws_of(sd=np.full(60, 1.5), u=np.transpose(effects)))
    assert found.method == "integrated"
    assert_allclose(found.pointwise, -2 * np.log((others * rows).sum(axis=1) / others.sum(axis=1)), atol=0.01)
