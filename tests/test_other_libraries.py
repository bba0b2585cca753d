"""Where bayesmix meets ArviZ, xarray, netCDF, PyMC's samplers, joblib, Numba and the console."""

import copy
import functools
import io
import logging
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from support import INTERCEPT, simulated

import bayesmix as bmx
from bayesmix.support.arrays import compiled
from bayesmix.support.arviz_adapter import IS_LEGACY, container, groups_of
from bayesmix.support.foreign_warnings import ignoring_warnings, quiet_log
from bayesmix.support.parallel import Run, parallel_map
from bayesmix.support.pymc_adapter import change_dist_size

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
QUICK = {"method": "laplace", "chains": 2, "random_seed": 1, "progressbar": False}
BRIEF = {"tune": 5, "chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def scores(model, draws):
    bare = bmx.waic(draws), bmx.loo(draws)
    table = bmx.compare({"own": model, "bare": draws}, ["waic", "loo"], posteriors={"own": draws}, progressbar=False)
    own = bmx.loo(model, draws, refit=False), bmx.logo(model, posterior=draws)
    return [*(found.value for found in bare + own), *own[0].pointwise, *table.details["delta_se"].fillna(0)]


def scrambled(draws, without=()):
    """Each group with its dimensions reversed, and with its own order of the labels along each."""
    rng = np.random.default_rng(0)
    groups = {}
    for name, group in groups_of(draws).items():
        if name not in without:
            group = group.isel({dim: np.roll(rng.permutation(n), 1) for dim, n in group.sizes.items()})
            groups[name] = group.map(lambda array: array.T, keep_attrs=True)
    return container(groups)


@functools.cache
def graph_with_draws():
    """A response with two dimensions, and variables with and without names for theirs."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 4, 2))
    y = rng.normal(size=(6, 4)) + rng.normal(size=(6, 1))
    with pm.Model(coords={"g": list("fbdcea"), "t": [3, 1, 2, 0]}) as graph:
        beta = pm.Normal("beta", shape=2)
        sd = pm.HalfNormal("sd")
        sigma = pm.HalfNormal("sigma")
        u = pm.Normal("u", 0, sd, dims="g")
        pm.Normal("y", (x * beta).sum(-1) + u[:, None], sigma, observed=y, dims=("g", "t"))
    own = {"beta": (["beta_dim_0"], [0.1, -0.3]), "u": (["g"], y.mean(1)), "sd": ([], 1.0), "sigma": ([], 1.0)}
    arrays = {
        name: (("chain", "draw", *dims), mean + 0.1 * rng.normal(size=(2, 30, *np.shape(mean))))
        for name, (dims, mean) in own.items()
    }
    labels = {"chain": [0, 1], "draw": range(30), "beta_dim_0": [0, 1], "g": list("fbdcea")}
    model = bmx.from_pymc(graph)
    posterior = xr.Dataset(arrays, labels)
    observed = xr.Dataset({"y": (("g", "t"), y)}, {dim: list(values) for dim, values in graph.coords.items()})
    groups = {"posterior": posterior, "observed_data": observed} | model._source.posterior.log_likelihood(posterior)
    return graph, model, container(groups)


@pytest.mark.parametrize("source", ["formula", "graph"])
def test_draws_are_read_by_label(source):
    if source == "graph":
        _, model, draws = graph_with_draws()
    else:
        model = bmx.Model("y ~ C(h) + (x | g)", simulated(0))
        draws = model.sample(30, **QUICK)
    assert_allclose(scores(model, scrambled(draws)), scores(model, draws), atol=1e-6)
    bare = scrambled(draws, without=("log_likelihood", "observed_data"))
    assert bmx.loo(model, bare, refit=False).value == pytest.approx(bmx.loo(model, draws, refit=False).value)
    both = bmx.compare({"one": scrambled(draws), "other": draws}, "waic", progressbar=False)
    assert_allclose(both.details["delta_se"].fillna(0), 0, atol=1e-8)


def test_draws_serve_the_same_rows_in_another_order_or_under_other_labels():
    model = bmx.Model("y ~ x + (1 | g)", data := simulated(0))
    draws = model.sample(30, **QUICK)
    for same in data.iloc[::-1], data.set_axis(data.index[::-1]):
        assert bmx.loo(model.replace(data=same), draws).value == pytest.approx(bmx.loo(model, draws).value)


@pytest.mark.parametrize("n_draws", [8, 200])
def test_rows_with_no_tail_keep_their_raw_weights(n_draws):
    terms = np.random.default_rng(0).normal(-1, 0.1, (2, n_draws, 4))
    terms[..., 0], terms[..., 1], terms[..., 2] = -0.7, 1e-18 * terms[..., 1], np.where(terms[..., 2] < -1, -2, -1)
    found = bmx.loo(container({"log_likelihood": xr.Dataset({"y": (("chain", "draw", "row"), terms)})}))
    assert_allclose(found.pointwise[:3], [1.4, 0, 2 * np.log(np.exp(-terms[..., 2]).mean())], atol=1e-12)
    assert found.pareto_k[:2].isna().all()
    assert bool(found.flags) == (n_draws == 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "name"),
    [("x", name) for name in ("draw", "__sample__", "sample", "a_b__", "a/b")]
    + [("y", n) for n in ("chain", "row", ".")],
)
def test_any_name_can_be_sampled_and_saved(name, column, tmp_path):
    plain = bmx.Model(formula := "`y` ~ `x` + (1 | g)", data := simulated(0))
    priors = {"x": pm.Normal.dist(0, 0.1)}
    renamed = formula.replace(column, name), data.rename(columns={column: name})
    model = bmx.Model(*renamed, priors={name if column == "x" else "x": priors["x"]})
    model.sample(20, **QUICK).to_netcdf(tmp_path / "draws.nc")
    draws = az.from_netcdf(tmp_path / "draws.nc")
    expected = plain.replace(priors=priors).sample(20, **QUICK)
    assert bmx.loo(draws).value == pytest.approx(bmx.loo(expected).value)
    assert np.isfinite(bmx.logo(model, posterior=draws).value)


def test_a_step_made_on_the_graph_samples_every_name():
    data = simulated(0, 3, 4).rename(columns={"x": "draw", "w": "sigma_log__", "y": "chain"})
    model = bmx.Model("chain ~ draw + sigma_log__", data)
    with model.pymc:
        step = pm.Metropolis(model.pymc.value_vars, blocked=True, **INTERPRETED)
    draws = model.sample(5, step=step, initvals={model.pymc["sigma"]: 1.0}, **BRIEF, **INTERPRETED)
    assert {"draw_", "sigma_log__", "sigma"} < set(draws.posterior.data_vars)
    with pytest.raises(ValueError, match="another graph"):
        model.replace().sample(5, step=step, **BRIEF)


def test_a_step_made_on_a_users_graph():
    with pm.Model() as graph:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.arange(3.0)), observed=[0.0, 1.0, 2.0])
    model = bmx.from_pymc(graph)
    for own in graph, model.pymc:
        step = pm.Metropolis(model=own, **INTERPRETED)
        assert "b" in model.sample(5, step=[step], log_likelihood=False, **BRIEF, **INTERPRETED).posterior
        pm.set_data({"x": np.ones(3)}, model=own)
        with pytest.raises(ValueError, match="'x' has changed"):
            model.sample(5, step=step, **BRIEF)


@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({"nuts": {"max_treedepth": 5}}, 0.9),
        ({"nuts": {"max_treedepth": 5}, "target_accept": 0.95}, 0.95),
        ({"nuts": {"target_accept": 0.7}}, None),
        ({"nuts_sampler_kwargs": {"target_accept": 0.7}}, None),
    ],
)
def test_target_accept_beside_other_options(options, target, monkeypatch):
    @functools.wraps(pm.sample)
    def sample(**keywords):
        keywords.get("nuts", {})["target_accept"] = 0.5  # as PyMC does
        raise LookupError(keywords.get("target_accept"))

    monkeypatch.setattr(pm, "sample", sample)
    before = copy.deepcopy(options)
    with pytest.raises(LookupError, match=str(target)):
        bmx.Model("y ~ x", simulated(0)).sample(**options)
    assert options == before


LEVELS = {
    "interval": pd.interval_range(0, 8),
    "period": pd.period_range("2020-01", periods=8, freq="M"),
    "zoned": pd.date_range("2020-10-25", periods=8, freq="h", tz="Europe/Paris"),
    "naive": pd.date_range("2020-01-01", periods=8, freq="12h"),
    "duration": pd.to_timedelta(range(8), "h"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LEVELS)
def test_draws_are_saved_whatever_labels_the_groups(kind, tmp_path):
    data = simulated(0)
    model = bmx.Model("y ~ x + (1 | g)", data.assign(g=LEVELS[kind][data.g]))
    draws = model.sample(20, **QUICK)
    draws.to_netcdf(tmp_path / "draws.nc")
    assert_allclose(scores(model, scrambled(az.from_netcdf(tmp_path / "draws.nc"))), scores(model, draws), atol=1e-6)


def test_results_for_arviz_are_pickled():
    model = bmx.Model("y ~ x + (1 | g)", simulated(0))
    draws = model.sample(30, **QUICK)
    for criterion in [bmx.waic(draws), bmx.loo(draws)] + ([] if IS_LEGACY else [bmx.caic(model.fit())]):
        elpd = criterion.to_arviz()
        again = pickle.loads(pickle.dumps(elpd))
        assert type(again) is type(elpd)
        assert str(again) == str(elpd) or criterion.name == "caic"


def test_everything_prints_to_a_windows_console(monkeypatch):
    data = simulated(0).rename(columns={"g": "組"})
    model = bmx.Model("y ~ I(x/2) + (x | 組)", data, priors={"I(x / 2)": pm.Normal.dist(0, 1)})
    fit = model.fit()
    quiet = {"progressbar": False}
    shown = [model, fit, fit.summary(), bmx.caic(fit), bmx.compare([fit], "caic", **quiet), graph_with_draws()[1]]
    shown += [bmx.search(model, "maic", **quiet), bmx.bootstrap(fit, 20, random_seed=0, **quiet)]
    shown += [bmx.StudentT(), bmx.GammaDivergence(), bmx.DensityPower(), bmx.SEstimator(), bmx.AR(1, time="時")]
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(*shown)
    assert "I(x / 2)" in repr(model)
    assert "sigma" in bmx.Model("y ~ x", data).sample(5, **BRIEF | {"progressbar": True}).posterior


def test_threads_leave_the_filters_alone(sleep):
    model = bmx.Model("Reaction ~ C(Days > 4) + I(Days^2) + (1 | Subject)", sleep)
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        bmx.search(model, "caic", n_jobs=2, progressbar=False)
    assert warnings.filters == before


def test_a_filter_holds_in_one_thread_and_only_for_a_while():
    with ThreadPoolExecutor(1) as pool, ignoring_warnings():
        warnings.warn("here", stacklevel=1)
        assert isinstance(pool.submit(warnings.warn, "there").exception(), UserWarning)
        copied = list(warnings.filters)
    with warnings.catch_warnings():
        warnings.filters[:] = copied
        with pytest.raises(UserWarning):
            warnings.warn("later", stacklevel=1)


def test_pymcs_log_is_restored_after_blocks_that_overlap():
    level = logging.getLogger("pymc").level
    blocks = [quiet_log(), quiet_log()]
    for block in blocks:
        block.__enter__()
    for block in blocks:
        block.__exit__(None, None, None)
    assert logging.getLogger("pymc").level == level


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Workers that are not forked take long to start.")
def test_joblibs_multiprocessing_backend(sleep):
    fit = bmx.Model(INTERCEPT, sleep).fit()
    options = {"random_seed": 0, "progressbar": False}
    with joblib.parallel_config(backend="multiprocessing"):
        assert parallel_map(lambda x: 2 * x, range(5), Run(n_jobs=2), "") == [0, 2, 4, 6, 8]
        found = bmx.bootstrap(fit, 20, n_jobs=2, **options)
    assert_allclose(found.draws, bmx.bootstrap(fit, 20, **options).draws)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="There the caches are not in the home folder.")
def test_a_read_only_install_with_no_home(tmp_path):
    """A file stands where each folder should be, which stops even root from writing."""
    shutil.copytree(Path(bmx.__file__).parent, tmp_path / "bayesmix", ignore=shutil.ignore_patterns("__pycache__"))
    for module in tmp_path.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG", "NUMBA", "PYTENSOR"))}
    program = "import bayesmix; print(bayesmix.__file__)"
    environment = kept | {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path)), done.stderr


def test_a_fit_and_its_caic_import_no_slow_library_that_pymc_does_not():
    program = """
import sys, pymc
before = set(sys.modules)
import bayesmix as bmx
bmx.caic(bmx.Model("Reaction ~ Days + (Days | Subject)", bmx.load_data("sleepstudy")).fit())
print(*set(sys.modules) - before)
"""
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "bayesmix" in loaded
    assert not {"arviz", "matplotlib", "sklearn", "scipy.stats", "scipy.optimize", "scipy.interpolate"} & set(loaded)


def test_a_loop_is_compiled_even_if_it_cannot_be_cached():
    assert compiled(eval("lambda x: 2 * x"))(2) == 4  # with no file, Numba finds no folder for it


def censored(mu, sigma):
    return {"dist": pm.Normal.dist(mu, sigma), "lower": 0.5, "upper": None}


def truncated(mu, sigma):
    return {"dist": pm.Logistic.dist(mu, sigma), "lower": 0.0, "upper": 3.0}


# A family, and the distribution that it should draw from, given the fitted value and the parameters.
DRAWN = {
    "gaussian": ("gaussian", lambda mu, sigma=1.0: pm.Normal.dist(mu, sigma)),
    "bernoulli": ("bernoulli", lambda mu: pm.Bernoulli.dist(mu)),
    "binomial": ("binomial", lambda mu: pm.Binomial.dist(7, mu)),
    "poisson": ("poisson", lambda mu: pm.Poisson.dist(mu)),
    "negativebinomial": ("negativebinomial", lambda mu, alpha=1.0: pm.NegativeBinomial.dist(mu, alpha)),
    "gamma": ("gamma", lambda mu, shape=2.0: pm.Gamma.dist(shape, shape / mu)),
    "beta": (
        bmx.Family(pm.Beta, link="logit", parameters={"nu": "positive"}),
        lambda mu, nu=5.0: pm.Beta.dist(mu=mu, nu=nu),
    ),
    "zero-inflated": (
        bmx.Family(pm.ZeroInflatedPoisson, link="log", parameters={"psi": "unit"}),
        lambda mu, psi=0.6: pm.ZeroInflatedPoisson.dist(psi, mu),
    ),
    "censored": (
        bmx.Family(pm.Censored, parameters={"sigma": "scale"}, arguments=censored),
        lambda mu, sigma=1.0: pm.Censored.dist(**censored(mu, sigma)),
    ),
    "truncated": (
        bmx.Family(pm.Truncated, parameters={"sigma": "scale"}, arguments=truncated),
        lambda mu, sigma=0.4: pm.Truncated.dist(**truncated(mu, sigma)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWN)
def test_simulations_are_pymcs_draws(name):
    family, distribution = DRAWN[name]

    def drawn(seed, *mean, **parameters):
        many = change_dist_size(distribution(*mean, **parameters), 4000)
        return pm.draw(many, random_seed=seed, mode="FAST_COMPILE")

    data = {"y": drawn(0, 0.7)[:400], "n": np.full(400, 7)}
    fit = bmx.Model("p(y, n) ~ 1" if name == "binomial" else "y ~ 1", data, family).fit()
    mean = fit.fitted.iloc[0]
    parameters = dict(fit.family_parameters) | ({} if fit.sigma is None or name == "gamma" else {"sigma": fit.sigma})
    ours = fit.simulate(10, random_seed=1).to_numpy().ravel()
    theirs = drawn(2, mean, **parameters)
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 0.001
