"""The blocked solver against dense textbook algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from bayesmix.numerics.linalg.least_squares import by_system, least_squares
from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.numerics.linalg.system import System

N = 120
ROW = np.arange(N)
LAYOUTS = {
    "none": [],
    "single": [(ROW % 12, 3)],
    "nested": [(ROW // 40, 2), (ROW // 5, 2), (ROW // 20, 1)],
    "crossed": [(ROW % 7, 2), (ROW % 11, 2), (ROW % 3, 1)],
    "nested and crossed": [(ROW // 4, 2), (ROW // 12, 2), (ROW % 7, 2), (ROW // 60, 1)],
    "wide tail": [(ROW % 60, 2), (ROW % 53, 2)],
}


@pytest.mark.parametrize("rank_lost", [0, 1])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_system_matches_dense_algebra(layout, rank_lost):
    rng = np.random.default_rng(0)
    factors = [Factor("g", c, rng.normal(size=(N, k)), c.max() + 1) for c, k in LAYOUTS[layout]]
    structure = Structure(factors, N)
    roots = [rng.normal(size=(f.size, f.size - rank_lost)) for f in factors]
    covariance = block_diag(np.zeros((0, 0)), *(root @ root.T for root in roots))
    weights = rng.uniform(0.2, 3, N)
    x = rng.normal(size=(N, 3))
    y = rng.normal(size=N)
    system = System(structure, structure.gram(weights, x), covariance)

    z = structure.matrix.toarray()
    g = np.zeros((structure.n_effects,) * 2)
    for factor, span, block in zip(factors, structure.spans, structure.blocks, strict=True):
        g[span, span] = np.kron(np.eye(factor.n_levels), covariance[block, block])
    v_inverse = np.linalg.inv(np.diag(1 / weights) + z @ g @ z.T)
    fixed_covariance = np.linalg.inv(x.T @ v_inverse @ x)
    projection = v_inverse - v_inverse @ x @ fixed_covariance @ x.T @ v_inverse

    solution = system.solve(z.T @ (weights * y), x.T @ (weights * y))
    assert_allclose(solution.fixed, fixed_covariance @ x.T @ v_inverse @ y, atol=1e-10)
    assert_allclose(solution.dual, z.T @ projection @ y, atol=1e-10)
    assert_allclose(solution.effects, g @ z.T @ projection @ y, atol=1e-10)
    logdet = -np.linalg.slogdet(v_inverse / weights)[1]
    assert_allclose(system.logdet(joint=False), logdet, atol=1e-9)
    assert_allclose(system.logdet(joint=True), logdet - np.linalg.slogdet(fixed_covariance)[1])

    for joint, inverse in [(False, v_inverse), (True, projection)]:
        leverages = weights * system.predictor_variances(ModelMatrix(x), joint=joint)
        assert_allclose(leverages, 1 - np.diag(inverse) / weights, atol=1e-10)
        for factor, span, block in zip(factors, structure.spans, structure.blocks, strict=True):
            expected = _level_blocks((z.T @ inverse @ z)[span, span], factor).sum(axis=0)
            assert_allclose(system.logdet_gradient(joint=joint)[block, block], expected, atol=1e-9)

    conditional = g - g @ z.T @ v_inverse @ z @ g
    for factor, span, found in zip(factors, structure.spans, system.effect_covariances(), strict=True):
        assert_allclose(found, _level_blocks(conditional[span, span], factor), atol=1e-9)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("size", "rank"), [(1, 0), (1, 1), (2, 1), (2, 2), (4, 3)])
def test_one_factors_fast_path_is_the_general_one(size, rank, joint):
    rng = np.random.default_rng(0)
    structure = Structure([Factor("g", ROW % 12, rng.normal(size=(N, size)), 12)], N)
    root = rng.normal(size=(size, rank))
    arguments = structure, structure.gram(rng.uniform(0.2, 3, N), rng.normal(size=(N, 4))), root @ root.T
    for fast, general in zip(
        least_squares(*arguments, joint=joint), by_system(System(*arguments), joint=joint), strict=True
    ):
        assert_allclose(fast, general, atol=1e-9)


def test_determinant_of_many_levels_does_not_overflow():
    rows = np.arange(6000)
    structure = Structure([Factor("g", rows // 3, np.ones((len(rows), 1)), 2000)], len(rows))
    gram = structure.gram(np.ones(len(rows)), np.sin(rows))
    assert_allclose(least_squares(structure, gram, np.array([[5.0]]), joint=False).logdet, 2000 * np.log(1 + 3 * 5))
    with pytest.raises(np.linalg.LinAlgError):  # though an even number of negative factors has a positive product
        least_squares(structure, gram, np.array([[-2 / 3]]), joint=False)


def _level_blocks(matrix, factor):
    return np.einsum("aiaj->aij", matrix.reshape(factor.n_levels, factor.size, factor.n_levels, factor.size))


def test_nested_factors_need_no_dense_block():
    rows = np.arange(120_000)
    ones = np.ones((len(rows), 1))
    structure = Structure([Factor("a", rows // 6, ones, 20_000), Factor("b", rows // 2, ones, 60_000)], len(rows))
    assert structure.n_tail == 0
    assert structure.plan.stored.panel_start[-1] == 2 * 60_000 + 20_000
