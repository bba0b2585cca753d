"""Form and factor the mixed-model equations in the way that suits X.

`System` eliminates the effects, and is left with a dense matrix for X. That is best if X is narrow. The levels of a
wide X are effects of infinite variance, so there the same solver eliminates them too, as one more factor of Z.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import block_diag

from bayesmix.numerics.linalg.model_matrix import LevelColumns, ModelMatrix
from bayesmix.numerics.linalg.planning import Planner
from bayesmix.numerics.linalg.structure import Gram, Structure
from bayesmix.numerics.linalg.system import Coefficients, System
from bayesmix.support.arrays import Floats

_INFINITE = 1e30  # a variance, against the least that the data could resolve. Rounding error hides the rest of infinity
_JOINED: WeakKeyDictionary[Planner, tuple[LevelColumns, Structure]] = WeakKeyDictionary()


def gram_of(structure: Structure, weights: Floats, fixed: ModelMatrix) -> Gram:
    return WideGram(structure, weights, fixed) if fixed.levels else structure.gram(weights, fixed.rest)


def factored(structure: Structure, gram: Gram, covariance: Floats) -> System:
    is_wide = isinstance(gram, WideGram) and gram.suits_joining
    return (WideSystem if is_wide else System)(structure, gram, covariance)


def system_of(structure: Structure, weights: Floats, fixed: ModelMatrix, covariance: Floats) -> System:
    return factored(structure, gram_of(structure, weights, fixed), covariance)


def regression(fixed: ModelMatrix, weights: Floats, response: Floats) -> Floats:
    """The coefficients of weighted least squares."""
    right = (weights * response) @ fixed
    if not fixed.levels:
        return np.linalg.solve(fixed.products(weights), right)
    return system_of(Structure([], len(weights)), weights, fixed, np.zeros((0, 0))).solve_fixed(right).fixed


class WideGram(Gram):
    """X's dense products are formed only if they are asked for. `WideSystem` needs `joined_gram` instead."""

    def __init__(self, structure: Structure, weights: Floats, fixed: ModelMatrix) -> None:
        assert fixed.levels
        of_effects = structure.gram(weights)
        self.panels = of_effects.panels
        self.tail = of_effects.tail
        self.fixed = fixed
        self.levels = fixed.levels
        self._structure = structure
        self._weights = weights

    @property
    def width(self) -> int:
        return self.fixed.width

    @cached_property
    def cross(self) -> Floats:  # type: ignore[override]
        return (self._structure.transposed * self._weights) @ self.fixed

    @cached_property
    def dense(self) -> Floats:  # type: ignore[override]
        return self.fixed.products(self._weights)

    def crossed(self, effects: Floats) -> Floats:
        return (((self._structure.matrix @ effects).T * self._weights) @ self.fixed).T

    @cached_property
    def suits_joining(self) -> bool:
        """Z's tail is then factored twice, which must cost less than the levels would."""
        structure = self._structure
        return not structure.probes and structure.n_tail <= self.width and self.joined_structure.planner.can_be_exact

    @cached_property
    def joined_structure(self) -> Structure:
        """Z, with the levels as its last factor. The plan for that pattern is kept."""
        structure = self._structure
        factors = [*structure.factors, self.levels.factor]
        levels, known = _JOINED.get(structure.planner, (None, structure))
        if levels is not self.levels:
            known = structure.like(factors, len(self._weights))
            _JOINED[structure.planner] = self.levels, known
        is_same = all(old.values is new.values for old, new in zip(known.factors, factors, strict=True))
        return known if is_same else known.with_values([factor.values for factor in factors])

    @cached_property
    def joined_gram(self) -> tuple[Gram, float]:
        """The products of the joined structure and the rest of X, and a variance that is infinite beside them."""
        factor = self.levels.factor
        blocks = np.zeros((factor.n_effects, factor.size))
        blocks[self.levels.cells] = self.levels.matrix.T @ (self._weights[:, None] * factor.values)
        unused = np.setdiff1d(np.arange(factor.n_effects), self.levels.cells)
        infinite = _INFINITE / np.abs(blocks).max()
        blocks[unused, unused % factor.size] = 1
        # Any finite variance would hide that the rows do not determine a level. This raises instead.
        np.linalg.cholesky(blocks.reshape(factor.n_levels, factor.size, factor.size))
        return self.joined_structure.gram(self._weights, self.fixed.rest), infinite


class WideSystem(System):
    """What covers the whole matrix comes from a second system, of the joined structure."""

    gram: WideGram

    @cached_property
    def _joined_system(self) -> System:
        gram, infinite = self.gram.joined_gram
        covariance = block_diag(self.covariance, infinite * np.eye(self.gram.levels.factor.size))
        return System(self.gram.joined_structure, gram, covariance)

    def solve(self, right_effects: Floats, right_fixed: Floats | None = None) -> Coefficients:
        if right_fixed is None:
            return super().solve(right_effects)
        joined = self.gram.joined_structure
        levels = self.gram.levels
        is_rest = self.gram.fixed.is_rest
        of_levels = joined.spans[-1].start + levels.cells
        of_effects = np.empty(self.structure.n_effects, int)
        for own, there in zip(self.structure.spans, joined.spans, strict=False):
            of_effects[own] = np.arange(there.start, there.stop)
        right = np.zeros((joined.n_effects, *right_fixed.shape[1:]))
        right[of_effects] = right_effects
        right[of_levels] = right_fixed[levels.places]
        found = self._joined_system.solve(right, right_fixed[is_rest])
        fixed = np.empty(right_fixed.shape)
        fixed[levels.places] = found.effects[of_levels]
        fixed[is_rest] = found.fixed
        return Coefficients(fixed, found.effects[of_effects], found.dual[of_effects])

    def solve_fixed(self, right_fixed: Floats) -> Coefficients:
        return self.solve(np.zeros(self.structure.n_effects), right_fixed)

    def logdet(self, *, joint: bool) -> float:
        if not joint:
            return super().logdet(joint=False)
        return self._joined_system.logdet(joint=True) - len(self.gram.levels.cells) * np.log(self.gram.joined_gram[1])

    def logdet_gradient(self, *, joint: bool) -> Floats:
        if not joint:
            return super().logdet_gradient(joint=False)
        return self._joined_system.logdet_gradient(joint=True)[: self.structure.size, : self.structure.size]

    def predictor_variances(self, fixed: ModelMatrix, *, joint: bool) -> Floats:
        if not joint:
            return super().predictor_variances(fixed, joint=False)
        return self._joined_system.predictor_variances(ModelMatrix(fixed.rest), joint=True)
