"""Differences, against derivatives in closed form."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesmix.numerics.differences import central_difference, mixed_difference

X = np.array([0.5, 1.0, 2.0])


@pytest.mark.parametrize("step", [1e-5, 1e-5 * X])
def test_a_central_difference(step):
    assert_allclose(central_difference(lambda shift: np.log(X + shift), step), 1 / X, rtol=1e-8)


@pytest.mark.parametrize("orders", [own for own in itertools.product(range(4), repeat=2) if sum(own) <= 3])
def test_a_mixed_difference(orders):
    found = mixed_difference(lambda a, b: np.exp(2 * a - b), [X, X], orders, [1e-3 * X, 2e-3 * X])
    assert_allclose(found, 2 ** orders[0] * (-1) ** orders[1] * np.exp(X), rtol=1e-4)
