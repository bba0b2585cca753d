"""What every solver offers, whatever the matrix's structure."""

from typing import Generic, Protocol, TypeVar

import numpy as np

from bayesmix.support.arrays import Floats

INDEFINITE = "The random effects' precision is not positive definite."

Solved = TypeVar("Solved", covariant=True)
Inverse = TypeVar("Inverse", covariant=True)


class Factorization(Protocol[Solved, Inverse]):
    """A factored precision matrix. Making one raises `numpy.linalg.LinAlgError` unless it is positive definite."""

    @property
    def logdet(self) -> float: ...

    def solve(self, right: Floats) -> Solved:
        """Solve for a vector, or for each column of a matrix."""

    def selected_inverse(self) -> Inverse:
        """The inverse, wherever the matrix itself has entries."""


class Tied(Generic[Inverse]):
    """A factored matrix plus the outer product of each column of ``ties``, by Woodbury's identity.

    Its inverse is the untied one, which `selected_inverse` gives, less ``correction`` times its transpose.
    """

    def __init__(self, untied: Factorization[Floats, Inverse], ties: Floats) -> None:
        self._untied = untied
        solved = untied.solve(ties)
        root = np.linalg.cholesky(np.eye(ties.shape[1]) + ties.T @ solved)
        self.correction = np.linalg.solve(root, solved.T).T
        self.logdet = untied.logdet + 2 * float(np.log(root.diagonal()).sum())

    def solve(self, right: Floats) -> Floats:
        return self._untied.solve(right) - self.correction @ (self.correction.T @ right)

    def selected_inverse(self) -> Inverse:
        return self._untied.selected_inverse()
