"""The general sparse solver against dense textbook algebra."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from bayesmix.numerics.linalg.sparse import (
    Constrained,
    Factorizer,
    Matrix,
    pattern_of,
    rows_of,
    sampled_product,
    with_values,
)


def scattered(shape, density, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * (rng.random(shape) < density)


def precision(size, density, seed=0):
    root = scattered((size, size), density, seed)
    return root @ root.T + np.eye(size)


def walk(size, order=1):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def full_pattern(dense):
    return pattern_of(Matrix(np.abs(dense) + np.eye(len(dense))))


def sampled(dense, pattern):
    return with_values(pattern, dense[rows_of(pattern), pattern.indices])


def check(factor, pattern, logdet, inverse):
    assert factor.logdet == pytest.approx(logdet, abs=1e-7)
    assert_allclose(factor.selected_inverse().toarray(), inverse * pattern.toarray(), atol=1e-8)
    size = len(inverse)
    rng = np.random.default_rng(1)
    for right in (rng.normal(size=size), rng.normal(size=(3, size)).T, np.empty((size, 0)), np.arange(size) % 3):
        before = right.copy()
        assert_allclose(factor.solve(right), inverse @ right, atol=1e-7)
        assert_array_equal(right, before)


def test_patterns_keep_their_zeros():
    pattern = pattern_of(Matrix(([0.0, 2.0, -2.0], [1, 0, 0], [0, 3, 3]), (2, 2)))
    assert with_values(pattern, np.zeros(2)).nnz == 2
    assert_array_equal(pattern.toarray(), [[1, 1], [0, 0]])


@pytest.mark.parametrize(
    ("n_left", "n_right", "inner", "density"),
    [(9, 7, 5, 0.9), (90, 70, 200, 0.03), (9, 7, 5, 0.0), (0, 7, 5, 0.5), (9, 0, 5, 0.5), (9, 7, 0, 0.5)],
)
def test_sampled_product(n_left, n_right, inner, density):
    left = scattered((n_left, inner), density, 1)
    right = scattered((n_right, inner), density, 2)
    left[:1] = 2.0  # a long row on either side
    right[-1:] = 3.0
    pattern = pattern_of(Matrix(scattered((n_left, n_right), 0.5)))
    product = sampled_product(Matrix(left), Matrix(right), pattern)
    assert product.nnz == pattern.nnz
    assert_allclose(product.toarray(), left @ right.T * pattern.toarray(), atol=1e-12)


def test_sampled_product_of_rows_out_of_order():
    first = scattered((80, 80), 0.03, 1)
    second = scattered((80, 80), 0.03, 2)
    unsorted = Matrix(first) @ Matrix(second)
    pattern = pattern_of(Matrix(np.eye(80)))
    assert not unsorted.has_sorted_indices
    expected = ((first @ second) * first).sum(axis=1)
    assert_allclose(sampled_product(unsorted, Matrix(first), pattern).data, expected, atol=1e-12)
    assert_allclose(sampled_product(Matrix(first), unsorted, pattern).data, expected, atol=1e-12)


ARROW = np.eye(300) + np.pad(np.full((1, 299), 0.01), ((0, 299), (1, 0)))
MATRICES = {
    "empty": (np.empty((0, 0)), "_Dense"),
    "single": (np.array([[2.0]]), "_Dense"),
    "small": (precision(20, 0.1), "_Dense"),
    "full": (precision(110, 0.5), "_Dense"),
    "fills in": (precision(150, 0.035), "_Dense"),
    "diagonal": (np.diag(np.arange(1.0, 121)), "_Sparse"),
    "arrow": (ARROW + ARROW.T, "_Sparse"),
    "grid": (np.kron(walk(18), np.eye(18)) + np.kron(np.eye(18), walk(18)) + 0.1 * np.eye(324), "_Sparse"),
    "scattered": (precision(300, 0.005), "_Sparse"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_factorizations_of_one_pattern_are_right_and_independent(name):
    dense, path = MATRICES[name]
    pattern = full_pattern(dense)
    factorize = Factorizer(pattern)
    kept = np.arange(len(dense)) % 3 > 0
    with_zeros = np.where(np.outer(kept, kept), dense, np.diag(dense.diagonal()))
    versions = [dense, with_zeros, 3 * np.eye(len(dense))]
    for version, factor in [(version, factorize(sampled(version, pattern))) for version in versions]:
        assert type(factor).__name__ == path
        check(factor, pattern, np.linalg.slogdet(version)[1], np.linalg.inv(version))


@pytest.mark.parametrize("size", [10, 150])
@pytest.mark.parametrize("entry", [-1.0, 0.0, np.nan])
def test_a_bad_matrix_is_refused_and_leaves_no_trace(size, entry):
    good = walk(size) + np.eye(size)
    bad = good.copy()
    pattern = full_pattern(good)
    bad[5] = bad[:, 5] = 0
    bad[5, 5] = entry
    factorize = Factorizer(pattern)
    with pytest.raises(np.linalg.LinAlgError):
        factorize(sampled(bad, pattern))
    check(factorize(sampled(good, pattern)), pattern, np.linalg.slogdet(good)[1], np.linalg.inv(good))


@pytest.mark.parametrize("name", ["small", "fills in", "grid"])
def test_a_factorizer_serves_threads_and_other_processes(name):
    dense = MATRICES[name][0]
    pattern = full_pattern(dense)
    scales = np.arange(1.0, 21)
    factorize = pickle.loads(pickle.dumps(Factorizer(pattern)))
    with ThreadPoolExecutor(2) as pool:
        logdets = list(pool.map(lambda scale: factorize(sampled(scale * dense, pattern)).logdet, scales))
    assert_allclose(logdets, np.linalg.slogdet(dense)[1] + len(dense) * np.log(scales))


def constrained_cases(n):
    ones = np.ones((1, n))
    falling = np.linspace(1, -0.9, n)
    halves = np.kron(np.eye(2), np.ones(n // 2))
    centring = np.column_stack([np.eye(n), -ones.T / n])
    return {
        "definite": (precision(n + 2, 1 / n), scattered((2, n), 1.0)),
        "unused sum": (block_diag(precision(n, 1 / n), 0), ones),
        "intrinsic": (block_diag(walk(n), 5), ones),
        "two islands": (block_diag(walk(n // 2), walk(n // 2), 5, 2), halves),
        "sums that peak together": (block_diag(walk(n // 2), walk(n // 2), 5, 2), np.vstack([ones, falling])),
        "repeated sum": (block_diag(walk(n), 5, 2), np.vstack([ones, ones])),
        "centred": (centring.T @ centring + np.diag(np.arange(n + 1) == n), ones),
        "exchangeable": (block_diag(np.eye(n), -0.5 / n), ones),
    }


@pytest.mark.parametrize("n", [8, 160])
@pytest.mark.parametrize("name", constrained_cases(8))
def test_constrained_matches_the_matrix_on_the_subspace(name, n):
    dense, sums = constrained_cases(n)[name]
    pattern = full_pattern(dense)
    basis = np.vstack([np.eye(n), sums])
    factor = Constrained(Factorizer(pattern), sampled(dense, pattern), sums)
    reduced = basis.T @ dense @ basis
    check(factor, pattern, np.linalg.slogdet(reduced)[1], basis @ np.linalg.solve(reduced, basis.T))
    assert_allclose(factor.half_logdet_gradient, np.linalg.solve(reduced, (dense @ basis)[n:].T).T, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-14, 1e14])
@pytest.mark.parametrize("name", ["unused sum", "intrinsic"])
def test_constrained_does_not_depend_on_the_units(name, scale):
    dense, sums = constrained_cases(8)[name]
    pattern = full_pattern(dense)
    basis = np.vstack([np.eye(8), sums])
    factor = Constrained(Factorizer(pattern), sampled(scale * dense, pattern), sums)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(scale * basis.T @ dense @ basis)[1], abs=1e-7)


@pytest.mark.parametrize("n", [8, 160])
@pytest.mark.parametrize("kind", ["singular", "indefinite"])
def test_constrained_refuses_what_is_not_definite_on_the_subspace(kind, n):
    dense = block_diag(walk(n), 0) if kind == "singular" else block_diag(np.eye(n), -2 / n)
    pattern = full_pattern(dense)
    with pytest.raises(np.linalg.LinAlgError):
        Constrained(Factorizer(pattern), sampled(dense, pattern), np.ones((1, n)))
