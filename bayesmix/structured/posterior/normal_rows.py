"""Draws of a normal model with a linear predictor, with the effects integrated out."""

from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.batch import Batch, grams
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats

_TRIAL_ERRORS = np.array([0.0, 1.0, -3.0])[:, None, None]  # in SDs
_ROUNDING = 1e-6  # in a log-density, where a response can be far larger than its errors


class Drawn(NamedTuple):
    """A row a draw, in standardised coordinates. ``base`` is the predictor without the effects."""

    base: Floats
    predictors: Floats
    covariances: Floats
    parameters: Floats
    precisions: list[Floats]  # of each grouping factor's levels, if they have them

    def rows_of(self, problem: Problem) -> Problem:
        """The problem that the rows follow in these draws."""
        return problem.lead.given_precisions(problem, self.precisions[-1]) if self.precisions else problem


@np.errstate(all="ignore")
def is_normal(problem: Problem, drawn: Drawn) -> bool:
    """Whether the errors, or their innovations, have a normal density."""
    rows = drawn.rows_of(problem).rows
    parameters = drawn.parameters.T[..., None]
    (bends,) = problem.kernel.derivatives(rows.response + 0 * drawn.base, rows, parameters, "ee")
    found = problem.kernel.logp(rows.response + _TRIAL_ERRORS / np.sqrt(-bends), rows, parameters)
    return np.allclose(found, (np.log(-bends / (2 * np.pi)) - _TRIAL_ERRORS**2) / 2, rtol=0, atol=_ROUNDING)


class LinearNormalRows:
    """Q = P - P Z C Z' P, where P is the errors' precision and C the effects' covariance given all the rows."""

    def __init__(self, problem: Problem, drawn: Drawn) -> None:
        self._structure = structure = problem.structure
        self._shape = drawn.base.shape
        self._root = problem.lead.standardizer(drawn.rows_of(problem), drawn.parameters)
        self._precisions = np.bincount(self._root.indices, self._root.data**2).reshape(self._shape)
        index, values = structure.by_row
        self._values = np.broadcast_to(values, (len(drawn.base), *values.shape))
        self._stretch: Floats | float = 1.0  # of each effect
        if drawn.precisions:
            self._stretch = np.ones((len(drawn.base), structure.n_effects))
            for own, precisions in zip(structure.split(self._stretch), drawn.precisions, strict=False):
                own /= np.sqrt(precisions)[:, :, None]
            self._values = values * structure.plan.ordered(self._stretch, 1)[:, index]
        self._white = self._root @ self._values.reshape(drawn.base.size, -1 if values.size else 0)
        white = self._white.reshape(self._values.shape)
        self._equations = Batch(structure, *grams(structure, np.ones(self._shape), white), drawn.covariances)
        self.pulls = self._times(problem.rows.response - drawn.base)

    def diagonal(self) -> Floats:
        weighted = (self._root.T @ self._white).reshape(self._values.shape)
        return self._precisions - self._equations.variances(self._structure, weighted)

    def times(self, columns: Floats) -> Floats:
        return np.transpose([self._times(np.broadcast_to(column, self._shape)) for column in columns.T], (1, 2, 0))

    def _times(self, vectors: Floats) -> Floats:
        structure = self._structure
        right = self._stretch * (self._weighted(vectors) @ structure.matrix)
        effects = self._stretch * self._equations.solve(right)[0]
        return self._weighted(vectors - effects @ structure.transposed)

    def _weighted(self, vectors: Floats) -> Floats:
        if self._root.nnz == vectors.size:  # the errors are independent
            return self._precisions * vectors
        return (self._root.T @ (self._root @ vectors.ravel())).reshape(self._shape)
