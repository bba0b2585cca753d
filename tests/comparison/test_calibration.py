"""Leave-out PIT values are held to exact ones, and are uniform for true models."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from leave_out_designs import KNOWN, binary, binary_pairs, crossed, ordinal
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmix as bmx
from bayesmix.plots.explanations import _GRID, _band

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
QUIET = {"random_seed": 1, "progressbar": False}
FEW = {"sample": {"draws": 150, "chains": 2}, **QUIET}


def grouped(n_groups, size, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(n_groups * size), size)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "x": x, "eta": 0.5 + 0.5 * x + rng.normal(0, 1, n_groups)[g]}), rng


def conditional_cdfs(y, covariance, known_of):
    cdfs = []
    for row in range(len(y)):
        known = known_of(row)
        weights = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, row])
        cdfs.append(
            stats.norm.cdf(y[row], weights @ y[known], np.sqrt(covariance[row, row] - weights @ covariance[known, row]))
        )
    return np.array(cdfs)


@pytest.mark.parametrize("kind", ["independent", "ar", pytest.param("particles", marks=pytest.mark.slow)])
def test_normal_rows_have_their_conditional_normals(kind):
    data, rng = grouped(6, 4)
    y = data.eta.to_numpy() + rng.normal(size=24)
    options = {"priors": {"g_sd": KNOWN, "sigma": KNOWN}}
    if kind == "ar":
        options["priors"]["ar1"] = pm.Uniform.dist(0.599, 0.601)
        options["errors"] = bmx.AR(1, time="t")
    model = bmx.Model(
        "y ~ 0 + (1 | g)", data.assign(y=y), bmx.StudentT(1e4) if kind == "particles" else "gaussian", **options
    )
    g, t = data.g.to_numpy(), data.t.to_numpy()
    covariance = np.equal.outer(g, g) * (1 + (0.6 if kind == "ar" else 0) ** np.abs(np.subtract.outer(t, t)))
    assert_allclose(
        bmx.loo(model, **FEW).pit, conditional_cdfs(y, covariance, lambda row: np.arange(24) != row), atol=0.015
    )
    for ahead in (1, 2):
        exact = conditional_cdfs(y, covariance, lambda row, ahead=ahead: (g != g[row]) | (t <= t[row] - ahead))
        assert_allclose(bmx.lfo(model, "t", "g", ahead=ahead, **FEW).pit, exact[t >= ahead], atol=0.015)


SLOW_STEPS = [(binary, 0.0), (binary_pairs, False), (ordinal, False), (crossed, False)]


@pytest.mark.parametrize("score", ["loo", "lfo"])
@pytest.mark.parametrize(
    ("build", "refit"), [(binary, False), *(pytest.param(*own, marks=pytest.mark.slow) for own in SLOW_STEPS)]
)
def test_a_discrete_rows_step_is_its_exact_probability(build, score, refit):
    design = build()
    posterior = design.model.sample(500, method="integrated", **QUIET)
    found = design.found(score, posterior, refit=refit, random_seed=1, sample={"draws": 250})
    low, high = found._calibration._steps
    assert_allclose(high - low, np.exp(-design.exact(score) / 2), atol=0.03)
    assert ((low <= found.pit) & (found.pit <= high)).all()


def response(family, eta, rng):
    n = len(eta)
    counts = rng.poisson(np.exp(eta))
    return {
        "gaussian": eta + rng.normal(size=n),
        "poisson": counts,
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "zero_inflated_poisson": counts * (rng.random(n) < 0.7),
        "hurdle_gamma": rng.gamma(3, np.exp(eta) / 3) * (rng.random(n) < 0.7),
        "negativebinomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
        "cumulative": 2 * np.digitize(eta + rng.logistic(size=n), [-0.5, 0.5, 2]) + 1,
    }[family]


def assert_uniform(pits):
    assert stats.kstest(pits, "uniform").pvalue > 0.01
    assert special.ndtri(pits).std() == pytest.approx(1, abs=0.1)


SLOW = ["bernoulli", "zero_inflated_poisson", "hurdle_gamma", "negativebinomial", "cumulative"]


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", *(pytest.param(own, marks=pytest.mark.slow) for own in SLOW)]
)
def test_a_true_model_with_small_groups_is_uniform(family):
    data, rng = grouped(200, 3)
    model = bmx.Model("y ~ x + (1 | g)", data.assign(y=response(family, data.eta.to_numpy(), rng)), family)
    assert_uniform(bmx.loo(model, refit=False, **FEW).pit)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["censored", "censored graph", "ordered graph", "weights"])
def test_so_are_responses_with_masses(kind):
    data, rng = grouped(150, 3)
    y = np.clip(data.eta + rng.normal(size=450), 0, 2)
    if kind == "censored":
        model = bmx.Model("censored(y, c) ~ x + (1 | g)", data.assign(y=y, c=1 * (y == 2) - (y == 0)))
    elif kind == "weights":
        counts = data.assign(y=rng.poisson(np.exp(data.x.round() / 2)), x=data.x.round()).value_counts(["x", "y"])
        model = bmx.Model("y ~ x", counts.reset_index(), "poisson", weights="count")
    else:
        with pm.Model() as model:
            eta = pm.Normal("b") * data.x.to_numpy() + (pm.HalfNormal("sd") * pm.Normal("z", shape=150))[data.g]
            if kind == "ordered graph":
                cutpoints = pm.Normal("c", [0, 1], 2, transform=pm.distributions.transforms.ordered)
                pm.OrderedProbit("y", eta=eta, cutpoints=cutpoints, observed=1 * (y > 0) + (y == 2))
            else:
                pm.Censored("y", pm.Normal.dist(pm.Normal("a") + eta, pm.HalfNormal("sigma")), 0, 2, observed=y)
    assert_uniform(bmx.loo(model, refit=False, **FEW)._calibration.values(by_copy=True))


def test_the_plot_exposes_a_poisson_fit_to_overdispersed_counts():
    data, rng = grouped(50, 6)
    data["y"] = response("negativebinomial", data.eta.to_numpy() + 1.5, rng)
    models = {family: bmx.Model("y ~ x + (1 | g)", data, family) for family in ("poisson", "negativebinomial")}
    result = bmx.compare(models, "loo", options={"sample": FEW["sample"], "loo": {"refit": False}}, **QUIET)
    wrong, right = (axes.lines[1].get_xydata() for axes in bmx.plot_calibration(result, "loo").axes)
    assert len(wrong) > 10
    assert wrong[0, 1] > 0 > wrong[-1, 1]
    assert not len(right)


def test_the_band_holds_a_uniform_sample_95_times_in_100():

    lower, upper = _band(180)
    counts = np.array([np.searchsorted(np.sort(own), _GRID) for own in np.random.default_rng(1).random((2000, 180))])
    assert ((lower <= counts) & (counts <= upper)).all(axis=1).mean() == pytest.approx(0.95, abs=0.02)


def test_the_values_keep_their_labels_and_survive_pickling():
    data, rng = grouped(5, 4)
    data = data.assign(y=rng.poisson(2, 20)).set_axis([f"r{i}" for i in range(20)])
    model = bmx.Model("y ~ (1 | g)", data, "poisson")
    found = bmx.loo(model, **FEW)
    assert found.pit.index.equals(data.index)
    assert pickle.loads(pickle.dumps(bmx.loo(model, **FEW))).pit.equals(found.pit)
    assert bmx.caic(model.fit()).pit is None
    with pytest.raises(ValueError, match="Only a model's 'loo' and 'lfo'"):
        bmx.plot_calibration(bmx.compare([model]))


@pytest.mark.slow
def test_a_response_with_no_distribution_function_says_so():
    with pm.Model() as graph:
        pm.VonMises("y", pm.Normal("mu"), pm.HalfNormal("kappa", 5), observed=np.linspace(-1, 1, 20))
    with pytest.raises(ValueError, match="no distribution function for a vonmises"):
        _ = bmx.loo(graph, **FEW).pit
