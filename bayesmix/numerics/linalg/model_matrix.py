"""The fixed effects' matrix X, stored so that a factor of many levels costs no more than a random one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesmix.numerics.linalg.structure import Factor
from bayesmix.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class LevelColumns:
    """The columns of X that are each zero outside one level. ``cells`` say which of the factor's effects each is."""

    factor: Factor
    cells: Integers
    places: Integers  # in X

    @cached_property
    def matrix(self) -> sparse.csr_array:
        factor = self.factor
        columns = factor.codes[:, None] * factor.size + np.arange(factor.size)
        starts = np.arange(len(columns) + 1) * factor.size
        whole = sparse.csr_array((factor.values.ravel(), columns.ravel(), starts), (len(columns), factor.n_effects))
        return whole[:, self.cells]


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The columns of some ``levels``, if there are many, and the ``rest``. It multiplies with @ on either side."""

    rest: Floats
    levels: LevelColumns | None = None

    __array_ufunc__ = None  # so that NumPy leaves array @ self to this class

    @classmethod
    def empty(cls, n_rows: int) -> "ModelMatrix":
        return cls(np.zeros((n_rows, 0)))

    @property
    def width(self) -> int:
        return self.rest.shape[1] + (len(self.levels.places) if self.levels else 0)

    @cached_property
    def is_rest(self) -> Booleans:
        return ~np.isin(np.arange(self.width), self.levels.places if self.levels else [])

    @property
    def dense(self) -> Floats:
        """All the columns as one array, which is large if there are levels."""
        return self._side_by_side(self.levels.matrix, self.rest) if self.levels else self.rest

    def as_sparse(self) -> sparse.csr_array:
        rest = sparse.csr_array(self.rest)
        if not self.levels:
            return rest
        places = np.append(self.levels.places, np.flatnonzero(self.is_rest))
        return sparse.hstack([self.levels.matrix, rest], format="csr")[:, np.argsort(places)]

    def __matmul__(self, right: Floats) -> Floats:
        if not self.levels:
            return self.rest.dot(right)
        return self.levels.matrix @ right[self.levels.places] + self.rest @ right[self.is_rest]

    def __rmatmul__(self, left: Any) -> Floats:
        return self._side_by_side(left @ self.levels.matrix, left @ self.rest) if self.levels else left @ self.rest

    def _side_by_side(self, of_levels: Any, of_rest: Floats) -> Floats:
        assert self.levels
        joined = np.empty((*of_rest.shape[:-1], self.width))
        joined[..., self.levels.places] = as_dense(of_levels)
        joined[..., self.is_rest] = of_rest
        return joined

    def products(self, weights: Floats) -> Floats:
        """X'WX."""
        with_rest = (self.rest.T * weights) @ self
        if not self.levels:
            return with_rest
        return self._side_by_side(((self.levels.matrix.T * weights) @ self).T, with_rest.T)

    def beside(self, column: Floats) -> "ModelMatrix":
        """With one more column, last."""
        return ModelMatrix(np.concatenate([self.rest, column[:, None]], axis=1), self.levels)

    def take(self, rows: Integers) -> "ModelMatrix":
        if not self.levels:
            return ModelMatrix(self.rest[rows])
        factor = self.levels.factor
        factor = factor._replace(codes=factor.codes[rows], values=factor.values[rows])
        taken = ModelMatrix(self.rest[rows], LevelColumns(factor, self.levels.cells, self.levels.places))
        has_every_level = np.bincount(factor.codes, minlength=factor.n_levels).all()  # as the solver needs
        return taken if has_every_level else ModelMatrix(taken.dense)


def as_dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
