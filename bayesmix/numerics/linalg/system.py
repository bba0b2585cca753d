"""One factorisation of the mixed-model equations, and what follows from it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesmix.numerics.linalg.blocked import Blocked, SelectedInverse
from bayesmix.numerics.linalg.iterative import IterativeTail
from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.numerics.linalg.sparse import add_outer
from bayesmix.numerics.linalg.structure import Gram, Structure
from bayesmix.support.arrays import Floats

_GROWTH = 0.01  # a step in log G. One side will do: it sizes only the noise, and each side costs a Lanczos run


class Coefficients(NamedTuple):
    """A solution of the equations."""

    fixed: Floats
    effects: Floats
    dual: Floats  # G^-1 times the effects, which stays finite when G is singular


class Noise(NamedTuple):
    """The Monte Carlo standard errors of the iterative solver."""

    logdet: float
    df: float


class System:
    """The matrix [[Z'WZ + G^-1, Z'WX], [X'WZ, X'WX]], factored with the effects first.

    Methods with ``joint`` cover the whole matrix when it is true, and only the effects' block otherwise.
    `numpy.linalg.LinAlgError` means that the matrix is not positive definite.
    """

    def __init__(self, structure: Structure, gram: Gram, covariance: Floats) -> None:
        self.structure = structure
        self.gram = gram
        self.covariance = covariance
        self._effects = Blocked(structure, gram, covariance)

    @cached_property
    def _inverse(self) -> SelectedInverse:
        return self._effects.selected_inverse()

    @cached_property
    def absorbed(self) -> tuple[Floats, Floats]:
        """The effects, and their dual, that best reproduce each dense column."""
        return self._effects.solve(self.gram.cross)

    @cached_property
    def _dense_block(self) -> tuple[Floats, float]:
        schur = self.gram.dense - self.gram.cross.T @ self.absorbed[0]
        if not schur.size:
            return schur, 0.0
        root, failed = lapack.dpotrf(schur, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The fixed effects' precision is not positive definite.")
        inverse_root = lapack.dtrtri(root, lower=True)[0]
        return inverse_root.T @ inverse_root, 2 * float(np.log(root.diagonal()).sum())

    @property
    def fixed_covariance(self) -> Floats:
        """(X'V^-1 X)^-1: the dense columns' block of the inverse."""
        return self._dense_block[0]

    def solve(self, right_effects: Floats, right_fixed: Floats | None = None) -> Coefficients:
        """Solve the whole system, or without ``right_fixed`` the effects' block with a zero fixed part."""
        effects, dual = self._effects.solve(right_effects)
        if right_fixed is None:
            return Coefficients(np.zeros((self.gram.width, *effects.shape[1:])), effects, dual)
        fixed = self.fixed_covariance @ (right_fixed - self.gram.crossed(effects))
        return Coefficients(fixed, effects - self.absorbed[0] @ fixed, dual - self.absorbed[1] @ fixed)

    def solve_fixed(self, right_fixed: Floats) -> Coefficients:
        """Solve the whole system for a right side that is zero at the effects."""
        fixed = self.fixed_covariance @ right_fixed
        return Coefficients(fixed, self.absorbed[0] @ -fixed, self.absorbed[1] @ -fixed)

    def logdet(self, *, joint: bool) -> float:
        """log det(I + G Z'WZ), plus log det(X'V^-1 X) if joint."""
        return self._effects.logdet + (self._dense_block[1] if joint else 0.0)

    def logdet_gradient(self, *, joint: bool) -> Floats:
        """The derivative of `logdet` in G."""
        gradient = self._inverse.logdet_gradient
        if not joint:
            return gradient
        dual = self.absorbed[1]
        return gradient - self.structure.outer(dual @ self.fixed_covariance, dual)

    @cached_property
    def noise(self) -> Noise | None:
        """None if all is exact. The effects' df are the log-determinant's slope as G grows by a common factor."""
        if not isinstance(here := self._effects.tail, IterativeTail):
            return None
        grown = Blocked(self.structure, self.gram, np.exp(_GROWTH) * self.covariance).tail
        assert isinstance(grown, IterativeTail)
        by_probe = np.array([here.logdets, (grown.logdets - here.logdets) / _GROWTH])
        return Noise(*(by_probe.std(axis=1, ddof=1) / np.sqrt(by_probe.shape[1])).tolist())

    def predictor_variances(self, fixed: ModelMatrix, *, joint: bool) -> Floats:
        """The inverse's quadratic form in each row of [Z X]. Times the weights, these are the leverages."""
        variances = self.structure.quadratic_forms(self._inverse.panels, self._inverse.tail)
        if joint:
            rest = fixed.dense - self.structure.matrix @ self.absorbed[0]
            variances += np.einsum("ij,ij->i", rest @ self.fixed_covariance, rest)
        return variances

    def row_solutions(self, dense: Floats) -> tuple[Floats, Floats]:
        """The inverse times each row of [Z X]: at the row's own effects, and at the dense columns."""
        structure = self.structure
        at_effects = structure.row_products(self._inverse.panels, self._inverse.tail)
        if not dense.size:
            return at_effects, dense
        at_dense = (dense - structure.matrix @ self.absorbed[0]) @ self.fixed_covariance
        through_dense = np.zeros(at_effects.size)
        add_outer(at_dense, self.absorbed[0], structure.matrix, through_dense)
        return at_effects - through_dense.reshape(at_effects.shape), at_dense

    def effect_covariances(self) -> list[Floats]:
        """For each factor, its levels' diagonal blocks of (Z'WZ + G^-1)^-1."""
        structure = self.structure
        plan = self.structure.plan
        blocks = []
        pattern = plan.stored
        places = plan.restored(np.arange(structure.n_effects))
        for factor, span in zip(structure.factors, structure.spans, strict=True):
            within = np.arange(factor.size)
            first = places[span][:: factor.size, None, None]
            if span.start < len(pattern.node_of):
                start = pattern.panel_start[pattern.node_of[first]]
                lower = np.maximum.outer(within, within) * factor.size + np.minimum.outer(within, within)
                blocks.append(self._inverse.panels[start + lower])
            else:
                start = first - plan.n_swept
                blocks.append(self._inverse.tail[start + within[:, None], start + within])
        return blocks
