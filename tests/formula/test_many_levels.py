"""A fixed factor of many levels stays sparse, and gives what the dense matrix gives."""

import pickle
import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesmix as bmx
from bayesmix.formula import basis, expressions
from bayesmix.formula.basis import orthonormalize
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.linalg.wide import WideSystem, system_of

LEVELS = 120


def many_levels(n_levels=LEVELS, per_level=12):
    rng = np.random.default_rng(0)
    n = n_levels * per_level
    level = rng.permutation(n) % n_levels
    data = pd.DataFrame({"f": [f"f{k:04}" for k in level], "x": rng.normal(size=n), "g": rng.integers(15, size=n)})
    data = data.assign(h=rng.integers(4, size=n), above=level // 10, of_level=rng.normal(size=n_levels)[level])
    slopes = rng.normal(0.5, 0.3, 15)[data.g]
    mean = 0.3 * rng.normal(size=n_levels)[level] + 0.5 * rng.normal(size=15)[data.g] + slopes * data.x
    return data.assign(y=rng.normal(mean), count=rng.poisson(np.exp(1 + mean)), w=rng.uniform(0.5, 2, n))


DATA = many_levels()


def both_ways(monkeypatch, compute):
    with warnings.catch_warnings(record=True) as sparse_warnings:
        warnings.simplefilter("always")
        by_levels = compute()
    monkeypatch.setattr(basis, "MANY_LEVELS", np.inf)
    monkeypatch.setattr(expressions, "MANY_LEVELS", np.inf)
    with warnings.catch_warnings(record=True) as dense_warnings:
        warnings.simplefilter("always")
        dense = compute()
    assert [str(w.message) for w in sparse_warnings] == [str(w.message) for w in dense_warnings]
    return by_levels, dense


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_the_basis_is_orthonormal_and_drops_the_columns_that_earlier_ones_span(seed, has_slopes):
    rng = np.random.default_rng(seed)
    level = np.append(np.arange(130), rng.integers(130, size=500))  # some have one row, and so no slope
    dummies = np.eye(130)[level]
    year = rng.normal(2000, 5, (len(level), 1))
    parts = [year**0, year, dummies, dummies @ rng.normal(size=(130, 2)), np.eye(13)[level // 10], 0 * year]
    parts += [dummies * year] * has_slopes
    matrix = np.hstack([parts[k] for k in rng.permutation(len(parts))])
    found = orthonormalize(matrix)
    values = found.values.dense
    assert found.values.levels
    assert found.kept == basis._by_qr(matrix, np.linalg.norm(matrix, axis=0)).kept
    assert_allclose(values.T @ values / len(level), np.eye(len(found.kept)), atol=1e-9)
    assert_allclose(matrix[:, found.kept] @ found.transform, values, atol=1e-6)
    assert np.log(np.abs(found.transform.diagonal())).sum() == pytest.approx(np.linalg.slogdet(found.transform)[1])
    assert_allclose(found.values.as_sparse().toarray(), values)


@pytest.mark.parametrize("n_levels", [31, 130])
@pytest.mark.parametrize(("terms", "n_dropped"), [("date", 1), ("year + I(year**2)", 2)])
def test_a_level_that_is_a_small_difference_of_large_covariates_is_dropped(n_levels, terms, n_dropped):
    data = many_levels(n_levels)
    level = data.f.str[1:].astype(int)
    data = data.assign(date=20_240_101 + level % 28, year=2000 + level % 7)
    last = ", ".join(f"'f[T.f{k:04}]'" for k in range(n_levels - n_dropped, n_levels))
    with pytest.warns(bmx.BayesmixWarning, match=re.escape(f"Dropped {last}:")):
        fit = bmx.Model(f"y ~ {terms} + f + (1 | g)", data).fit()
    assert fit.loglik == pytest.approx(bmx.Model("y ~ f + (1 | g)", data).fit().loglik, abs=1e-5)


@pytest.mark.parametrize("factors", [[], ["g"], ["g", "h"], ["above"]])
@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_levels_of_infinite_variance_solve_the_dense_equations(factors, scale):
    rng = np.random.default_rng(1)
    n = len(DATA)
    fixed = bmx.Model("y ~ f * x + w", DATA)._source.problem.fixed
    codes = [DATA[name].to_numpy() for name in factors]
    structure = Structure([Factor("", own, rng.normal(size=(n, 2)), own.max() + 1) for own in codes], n)
    covariance = np.kron(np.eye(len(factors)), [[1, -2], [-2, 4]]) / scale  # which is singular
    weights = scale * rng.uniform(0.2, 3, n)
    wide = system_of(structure, weights, fixed, covariance)
    dense = System(structure, structure.gram(weights, fixed.dense), covariance)
    assert isinstance(wide, WideSystem)
    right = scale * rng.normal(size=(structure.n_effects, 2)), scale * rng.normal(size=(fixed.width, 2))
    for ours, theirs in zip(wide.solve(*right), dense.solve(*right), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7)
    assert_allclose(wide.fixed_covariance * scale, dense.fixed_covariance * scale, atol=1e-12)
    for joint in (False, True):
        assert wide.logdet(joint=joint) == pytest.approx(dense.logdet(joint=joint), abs=1e-8)
        assert_allclose(wide.logdet_gradient(joint=joint), dense.logdet_gradient(joint=joint), rtol=1e-7)
        assert_allclose(wide.predictor_variances(fixed, joint=joint), dense.predictor_variances(fixed, joint=joint))


def test_a_level_with_no_weight_is_not_hidden_by_its_variance():
    problem = bmx.Model("y ~ f + (1 | g)", DATA)._source.problem
    system = system_of(problem.structure, 1.0 * (DATA.f != "f0007").to_numpy(), problem.fixed, np.eye(1))
    with pytest.raises(np.linalg.LinAlgError):
        system.logdet(joint=True)


@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        ("y ~ x + f + (x | g)", {}, "ml"),
        ("y ~ f * x + (1 | g) + (1 | h)", {"weights": "w"}, "reml"),
        ("y ~ of_level + C(above) + f + (1 | g)", {}, "reml"),
        ("y ~ 0 + f", {}, "ml"),
        ("y ~ f + s(x) + (1 | g)", {}, "reml"),
        ("y ~ f + s(x, by=h) + (1 | g)", {}, "reml"),
        ("count ~ x + f + (1 | g)", {"family": "poisson"}, "ml"),
        ("count ~ x + f + (1 | g)", {"family": "poisson"}, "reml"),
        pytest.param("y ~ x + f + (1 | g)", {"errors": bmx.AR()}, "reml", marks=pytest.mark.slow),
        pytest.param("y ~ x + f + (1 | g)", {"family": bmx.StudentT(4)}, "ml", marks=pytest.mark.slow),
        pytest.param("y ~ x + f + (1 | g)", {"family": bmx.GammaDivergence(0.2)}, None, marks=pytest.mark.slow),
        pytest.param("y ~ x + f + (1 | g)", {}, "map", marks=pytest.mark.slow),
    ],
)
def test_a_fit_is_that_of_the_dense_matrix(monkeypatch, formula, options, method):
    def compute():
        model = bmx.Model(formula, DATA, **options)
        fit = pickle.loads(pickle.dumps(model.fit(method) if method else model.fit()))
        numbers = [fit.fixed, fit.fixed_se, bmx.caic(fit).pointwise, fit.predict(DATA[:20])]
        return model._source.problem.fixed.levels, list(fit.fixed.index), fit.loglik, numbers

    by_levels, dense = both_ways(monkeypatch, compute)
    assert by_levels[0]
    assert not dense[0]
    assert by_levels[1] == dense[1]
    assert by_levels[2] == pytest.approx(dense[2], abs=1e-6, nan_ok=True)
    for ours, theirs in zip(by_levels[3], dense[3], strict=True):
        assert_allclose(ours, theirs, atol=2e-5)


def test_rows_that_a_transform_makes_missing_and_a_level_of_zeros_are_reported(monkeypatch):
    data = DATA.assign(count=DATA["count"].where(DATA.f != "f0007", 0), w=DATA.w.where(DATA.index != 3, -1))
    by_levels, dense = both_ways(monkeypatch, lambda: bmx.Model("count ~ f + log(w) + (1 | g)", data, "poisson").fit())
    assert by_levels.n_obs == dense.n_obs == len(DATA) - 1
    assert "Complete separation by 'f[T.f0007]'" in by_levels.flags[0]


def test_folds_keep_their_levels_or_say_that_they_cannot(monkeypatch):
    model = bmx.Model("y ~ x + f + (1 | g)", DATA)
    with pytest.raises(bmx.FitError, match="only one fold"):
        bmx.cv(model, folds=DATA.above % 2, progressbar=False)
    folds = DATA.groupby("f").cumcount() % 3
    by_levels, dense = both_ways(monkeypatch, lambda: bmx.cv(model.replace(), folds=folds, progressbar=False).value)
    assert by_levels == pytest.approx(dense)


def test_a_graph_with_a_coefficient_for_each_level_is_sparse_too():
    with pm.Model() as graph:
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=15)
        mean = pm.Normal("a", 0, 10, shape=LEVELS)[pd.factorize(DATA.f)[0]] + effects[DATA.g.to_numpy()]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=DATA.y)
    fit = bmx.from_pymc(graph, random_effects=["effects"]).fit("ml")
    assert fit._solution.problem.fixed.levels
    assert fit.loglik == pytest.approx(bmx.Model("y ~ f + (1 | g)", DATA).fit().loglik)


def test_a_fit_and_its_caic_never_hold_the_dense_matrix():
    data = many_levels(500, 60)
    bmx.caic(bmx.Model("y ~ f + (1 | g)", DATA).fit())
    tracemalloc.start()
    try:
        bmx.caic(bmx.Model("y ~ x + f + (1 | g)", data).fit())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(data) * 500 * 8 / 4
