"""Large designs as a user meets them: the choice of solver, its stated errors, and the search's shortcuts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmix as bmx

CROSSED = "y ~ x + (1 | u) + (1 | v)"


def ratings(n_rows=3000, n_users=200, n_items=150, item_sd=0.5, loyalty=0.0):
    """A loyal row keeps to the items of its user's own community, of which there are ten."""
    rng = np.random.default_rng(0)
    u = rng.integers(n_users, size=n_rows)
    v = rng.integers(n_items, size=n_rows)
    x = rng.normal(size=n_rows)
    v = np.where(rng.random(n_rows) < loyalty, v - v % 10 + u % 10, v)
    mean = x / 2 + rng.normal(0, 0.5, n_users)[u] + rng.normal(0, item_sd, n_items)[v]
    return pd.DataFrame({"y": rng.normal(mean), "count": rng.poisson(np.exp(mean)), "x": x, "u": u, "v": v})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "method", "item_sd"),
    [
        (CROSSED, "gaussian", "ml", 0.5),
        (CROSSED, "gaussian", "reml", 0.0),
        (CROSSED, "gaussian", "map", 0.5),
        ("y ~ x + (x | u) + (x | v)", "gaussian", "ml", 0.5),
        ("count ~ x + (1 | u) + (1 | v)", "poisson", "ml", 0.5),
    ],
)
def test_iterative_fit_is_within_its_errors_of_the_exact_one(formula, family, method, item_sd):
    model = bmx.Model(formula, ratings(item_sd=item_sd), family)
    exact = model.fit(method)
    fit = model.fit(method, solver="iterative")
    assert exact.mc_se is None
    assert (fit.converged, fit.singular) == (True, exact.singular)
    assert fit.loglik == pytest.approx(exact.loglik, abs=3 * fit.mc_se + 1e-6)
    assert_allclose(fit.fixed_se, exact.fixed_se, rtol=2e-3)
    assert_allclose(fit.random_se["u"], exact.random_se["u"], rtol=0.02)
    found = bmx.caic(fit)
    wanted = bmx.caic(exact)
    assert found.df == pytest.approx(wanted.df, abs=3 * found.mc_se / 2 + 1e-3)
    assert found.mc_se < 0.25


def test_an_iterative_result_is_seeded_and_says_that_it_is_approximate():
    model = bmx.Model(CROSSED, ratings())
    fit = model.fit(solver="iterative")
    assert fit.loglik == model.fit(solver="iterative").loglik != model.fit(solver="iterative", random_seed=1).loglik
    assert all("Approximate" in str(result) for result in (fit, bmx.maic(fit), bmx.caic(fit)))
    assert bmx.caic(pickle.loads(pickle.dumps(fit))).value == pytest.approx(bmx.caic(fit).value)
    errors = bmx.compare({"iterative": fit, "exact": model}).details["mc_se"]
    assert errors["maic", "iterative"] == pytest.approx(2 * fit.mc_se)
    assert errors["caic", "iterative"] > 0
    assert errors[:, "exact"].isna().all()


def test_the_design_chooses_the_solver(monkeypatch):
    assert 0 < bmx.Model(CROSSED, ratings(30_000, 2500, 2100)).fit().mc_se < 0.1
    monkeypatch.setattr("bayesmix.numerics.linalg.planning._LEAST_ITERATIVE", 100)
    monkeypatch.setattr("bayesmix.numerics.linalg.planning._ITERATIVE_COST", 0)
    assert bmx.Model(CROSSED, ratings()).fit().mc_se > 0
    # Communities that barely mix make the estimate noisy, so the exact solver takes over.
    model = bmx.Model(CROSSED, ratings(loyalty=0.98))
    assert model.fit(solver="iterative").mc_se > 0.05
    assert model.fit().mc_se is None
    assert model.fit().loglik == pytest.approx(model.fit(solver="exact").loglik, abs=1e-7)


def test_sparsely_crossed_factors_have_no_limit():
    rng = np.random.default_rng(0)
    rows = np.arange(90_000)
    u = rows // 5
    v = (rows // 10 + rng.integers(4, size=len(rows))) % 9000
    y = rng.normal(rng.normal(0, 2, 18_000)[u] + rng.normal(0, 1.5, 9000)[v])
    fit = bmx.Model("y ~ (1 | u) + (1 | v)", {"y": y, "u": u, "v": v}).fit()
    assert fit.mc_se is None
    assert_allclose([*fit.hyperparameters, fit.sigma], [2, 1.5, 1], rtol=0.03)


def test_what_cannot_be_done_is_refused_at_once():
    model = bmx.Model(CROSSED, ratings(1_000_000, 200_000, 200_000))
    with pytest.raises(ValueError, match=r"too large.*'[uv]'"):
        model.fit(solver="exact")
    with pytest.raises(ValueError, match="too large"):
        model.sample(method="integrated")
    with pytest.raises(ValueError, match="solver='iterative' is for"):
        bmx.Model(CROSSED, ratings(), bmx.StudentT(4)).fit(solver="iterative")
    with pytest.raises(ValueError, match="Did you mean 'exact'"):
        model.fit(solver="exakt")


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_confounded_variances_are_flagged_by_either_solver(solver):
    data = ratings().assign(w=lambda frame: frame.v + 1000)
    with pytest.warns(bmx.BayesmixWarning, match=r"do not determine.*\| v.*\| w"):
        bmx.Model(f"{CROSSED} + (1 | w)", data).fit(solver=solver)


def test_average_information_finds_the_optimum_and_the_df_that_differences_do(monkeypatch):
    rng = np.random.default_rng(0)
    (s, i) = np.divmod(np.arange(30 * 16), 16)
    a, b = (np.where((s + i) // bit % 2, 1.0, -1.0) for bit in (1, 2))
    slopes = rng.normal(0, [1, 0.5, 0.3, 0], (30, 4))[s] + rng.normal(0, [1, 0, 0.5, 0.3], (16, 4))[i]
    data = {"y": rng.normal(np.vecdot(slopes, np.c_[a**0, a, b, a * b])), "a": a, "b": b, "s": s, "i": i}
    model = bmx.Model("y ~ a*b + (a*b | s) + (a*b | i)", data)
    fit = model.fit()
    df = bmx.caic(fit).df
    monkeypatch.setattr("bayesmix.structured.search.average_information._MOST_DIFFERENCED", 100)
    monkeypatch.setattr("bayesmix.core.surface._MOST_CENTRAL", 100)
    plain = model.fit()
    assert (fit.loglik, df) == pytest.approx((plain.loglik, bmx.caic(plain).df), abs=2e-4)
    assert fit.optimizer.evaluations < plain.optimizer.evaluations / 2


def test_many_fixed_effects_need_no_random_ones():
    data = ratings(600, 20, 15)
    fit = bmx.Model("count ~ C(u)", data, "poisson").fit()
    assert_allclose(fit.fitted, data.groupby("u")["count"].transform("mean"), rtol=1e-6)
    assert bmx.caic(fit).df == pytest.approx(20)


def test_only_a_slow_fit_shows_progress(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    model = bmx.Model(CROSSED, ratings(300, 20, 15))
    for patience, progressbar in [(1000, True), (0, False), (0, True)]:
        monkeypatch.setattr("bayesmix.support.progress._PATIENCE", patience)
        model.fit(progressbar=progressbar)
        assert ("Fitting" in capsys.readouterr().err) == (progressbar and not patience)
