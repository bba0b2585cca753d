"""What every solver offers, whatever the matrix's structure."""

from typing import Protocol, TypeVar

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
