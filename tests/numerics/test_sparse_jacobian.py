"""Matrices recovered from their products, against the matrices themselves."""

from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesmix.numerics.derivatives import sparse_jacobian
from bayesmix.numerics.derivatives.sparse_jacobian import Colouring, TooDense, find_pattern
from bayesmix.numerics.linalg.sparse import Matrix, pattern_of


def scattered(shape, density):
    rng = np.random.default_rng(0)
    return rng.normal(size=shape) * (rng.random(shape) < density)


MATRICES = {
    **{f"{n} columns": scattered((12, n), 0.3) for n in (0, 1, 2, 3, 4, 5, 16, 17, 64, 65)},
    "no rows": np.empty((0, 5)),
    "zero": np.zeros((4, 9)),
    "full": scattered((6, 7), 1.0),
    "scattered": scattered((200, 300), 0.01),
    "rows that sum to zero": np.diff(np.eye(50), 2, axis=0),
    "one long row": np.vstack([np.eye(30), np.ones(30)]) * (np.arange(30) % 7 > 0),
    "one long column": np.column_stack([np.ones(30), np.eye(30)]),
    "unequal scales": scattered((30, 30), 0.1) * np.logspace(-100, 100, 30),
}


@pytest.mark.parametrize("name", MATRICES)
def test_pattern_and_entries_are_recovered(name):
    dense = MATRICES[name]
    pattern = find_pattern(dense.dot, dense.shape)
    assert_array_equal(pattern.toarray(), dense != 0)
    colouring = Colouring(pattern)
    matrix = colouring(dense.dot)
    assert_array_equal(matrix.toarray(), dense)
    assert not colouring.misses(matrix, dense.dot)


@pytest.mark.parametrize("name", MATRICES)
def test_pairs_weigh_the_entries(name):
    dense = MATRICES[name]
    weights = np.random.default_rng(1).normal(size=np.count_nonzero(dense))
    pairs = Colouring(pattern_of(Matrix(dense))).pairs(weights)
    assert_allclose(sum(w @ dense @ v for v, w in pairs), dense[dense != 0] @ weights)


def test_a_band_takes_few_products():
    band = Matrix(np.diff(np.eye(1000), 2, axis=0))
    product = Mock(side_effect=band.dot)
    pattern = find_pattern(product, band.shape)
    assert product.call_count <= 40
    product.reset_mock()
    Colouring(pattern)(product)
    assert product.call_count == 3


def test_an_entry_that_vanishes_keeps_its_place():
    colouring = Colouring(pattern_of(Matrix(np.eye(3))))
    dense = np.diag([1.0, 0.0, 2.0])
    matrix = colouring(dense.dot)
    assert_array_equal(matrix.data, [1, 0, 2])
    assert not colouring.misses(matrix, dense.dot)


@pytest.mark.parametrize("known", [np.zeros((6, 6)), np.eye(6), np.eye(6) + np.eye(6, k=1)])
def test_any_entry_outside_the_pattern_is_noticed(known):
    colouring = Colouring(pattern_of(Matrix(known)))
    for row, column in np.argwhere(known == 0):
        dense = known.copy()
        dense[row, column] = 0.01
        assert colouring.misses(colouring(dense.dot), dense.dot)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_row_that_is_not_finite_may_use_any_column(entry):
    matrix = Matrix(np.diag([1.0, entry, 1, 1, 1, 1]))
    expected = np.eye(6)
    expected[1] = 1
    assert_array_equal(find_pattern(matrix.dot, matrix.shape).toarray(), expected)


def test_too_many_entries_are_refused(monkeypatch):
    monkeypatch.setattr(sparse_jacobian, "MAX_ENTRIES", 100)
    with pytest.raises(TooDense, match="more than 100 entries"):
        find_pattern(np.ones((20, 20)).dot, (20, 20))
