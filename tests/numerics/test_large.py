"""The plans for large designs, each against the dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from bayesmix.numerics.linalg.batch import Batch, grams
from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.structure import Factor, Probes, Structure
from bayesmix.numerics.linalg.system import System

N = 1500
ROW = np.arange(N)
RNG = np.random.default_rng(0)
CROSSED = {
    "two": [(ROW // 10, 1), (RNG.integers(60, size=N), 1)],
    "slopes": [(ROW // 10, 2), (RNG.integers(40, size=N), 3)],
    "several": [(ROW // 10, 2), (ROW // 50, 1), (RNG.integers(40, size=N), 2), (RNG.integers(5, size=N), 1)],
}


def equations(layout, rank_lost=0):
    rng = np.random.default_rng(1)
    factors = [Factor("g", c, np.c_[np.ones(N), rng.normal(size=(N, k - 1))], c.max() + 1) for c, k in layout]
    roots = [rng.normal(size=(f.size, f.size - rank_lost * (j > 0))) / 2 for j, f in enumerate(factors)]
    return factors, block_diag(*(root @ root.T for root in roots)), rng.uniform(0.2, 2, N), rng.normal(size=(N, 2))


def system_of(structure, covariance, weights, x):
    return System(structure, structure.gram(weights, x), covariance)


def assert_same(one, other, x, tolerance=1e-8):
    for ours, theirs in zip(one.absorbed, other.absorbed, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)
    assert_allclose(one.logdet(joint=True), other.logdet(joint=True), atol=tolerance)
    assert_allclose(one.logdet_gradient(joint=True), other.logdet_gradient(joint=True), atol=1000 * tolerance)
    assert_allclose(
        one.predictor_variances(ModelMatrix(x), joint=True),
        other.predictor_variances(ModelMatrix(x), joint=True),
        atol=tolerance,
    )
    for ours, theirs in zip(one.effect_covariances(), other.effect_covariances(), strict=True):
        assert_allclose(ours, theirs, atol=tolerance)


@pytest.mark.parametrize("rank_lost", [0, 1])
def test_a_banded_tail_is_factored_sparsely(rank_lost, monkeypatch):
    near = (ROW // 5 + np.random.default_rng(0).integers(3, size=N)) % 300
    factors, covariance, weights, x = equations([(ROW // 3, 2), (near, 2), (ROW % 2, 1)], rank_lost)
    sparse = Structure(factors, N)
    found = system_of(sparse, covariance, weights, x)
    monkeypatch.setattr("bayesmix.numerics.linalg.planning._LEAST_SPARSE", N)
    dense = Structure(factors, N)
    assert (sparse.plan.n_dense, dense.plan.n_dense) == (0, 602)
    assert_same(found, system_of(dense, covariance, weights, x), x)

    batch = Batch(sparse, *grams(sparse, weights[None]), covariance[None])
    right = np.sin(np.arange(sparse.n_effects))
    assert_allclose(batch.solve(right[None])[0][0], found.solve(right).effects, atol=1e-9)
    assert_allclose(batch.variances(sparse)[0], found.predictor_variances(ModelMatrix(x), joint=False), atol=1e-9)


@pytest.mark.parametrize("groups", [None, ROW // 10, ROW % 7])
def test_curves_that_share_no_row_are_factored_apart(groups):
    factors, covariance, weights, x = equations(
        [(groups, 1)] * (groups is not None) + [(0 * ROW, k) for k in (4, 3, 4)]
    )
    # The last hundred rows have no curve at all.
    factors[-3:] = [f._replace(values=f.values * (j == ROW // 470)[:, None]) for j, f in enumerate(factors[-3:])]
    apart = Structure(factors, N, keeps_zeros=True)
    together = Structure(factors, N)
    assert apart.by_row[0].shape[1] == together.by_row[0].shape[1] - 7
    assert_same(*(system_of(structure, covariance, weights, x) for structure in (apart, together)), x)


@pytest.mark.parametrize("rank_lost", [0, 1])
@pytest.mark.parametrize("layout", CROSSED)
def test_with_a_probe_for_each_level_the_iterative_solver_is_exact(layout, rank_lost):
    factors, covariance, weights, x = equations(CROSSED[layout], rank_lost)
    found = system_of(Structure(factors, N, probes=Probes(60, 0)), covariance, weights, x)
    assert_same(found, system_of(Structure(factors, N), covariance, weights, x), x, 1e-5)


@pytest.mark.parametrize("layout", CROSSED)
def test_the_estimated_inverse_is_the_derivative_of_the_estimated_determinant(layout):
    factors, covariance, weights, x = equations(CROSSED[layout])
    structure = Structure(factors, N, probes=Probes(8, 0))
    change = covariance**2
    tilt = np.sin(ROW) * weights

    def logdet(step, in_rows=0):
        return system_of(structure, covariance + step * change, weights + in_rows * tilt, x).logdet(joint=False)

    found = system_of(structure, covariance, weights, x)
    step = 1e-5
    assert np.vdot(found.logdet_gradient(joint=False), change) == pytest.approx(
        (logdet(step) - logdet(-step)) / (2 * step), abs=1e-3
    )
    assert found.predictor_variances(ModelMatrix(x), joint=False) @ tilt == pytest.approx(
        (logdet(0, step) - logdet(0, -step)) / (2 * step), abs=1e-4
    )


def test_the_stated_errors_are_the_spread_about_the_exact_values():
    factors, covariance, weights, x = equations(CROSSED["two"])

    def results(probes):
        found = system_of(Structure(factors, N, probes=probes), covariance, weights, x)
        return [found.logdet(joint=False), np.vdot(found.logdet_gradient(joint=False), covariance)], found.noise

    exact, none = results(None)
    estimates, errors = zip(*(results(Probes(16, seed)) for seed in range(60)), strict=True)
    assert none is None
    assert_allclose(np.sqrt(np.mean(np.subtract(estimates, exact) ** 2, axis=0)), np.mean(errors, axis=0), rtol=0.25)
