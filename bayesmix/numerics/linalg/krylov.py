"""Iterations that need only products with a matrix. Each runs on many columns at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.factorization import INDEFINITE
from bayesmix.support.arrays import Floats

Product = Callable[[Floats], Floats]
_MOST_SOLVE_STEPS = 2000
_MOST_LANCZOS_STEPS = 250  # fewer, because each keeps a vector for every probe
_SOLVE_RESIDUAL = 1e-10  # against the first
_LANCZOS_RESIDUAL = 1e-5  # a quadratic form's error is its square
_ROUNDING = 1e-14  # a new direction that is shorter is rounding error: the basis is complete
_TOO_SLOW = "The iterative solver did not converge."


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def _ratios(above: Floats, below: Floats) -> Floats:
    """Zero for a column that is finished."""
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)


def conjugate_gradients(
    times: Product, precondition: Callable[[Floats], tuple[Floats, Floats]], right: Floats
) -> tuple[Floats, Floats]:
    """Solve (S + G^-1) x = right, and return x and G^-1 x. ``times`` multiplies by S.

    The preconditioner returns G^-1 times its result too, so G may be singular.
    """
    residual = right.copy()
    solution = np.zeros_like(right)
    dual = np.zeros_like(right)
    step, dual_step = direction, dual_direction = precondition(residual)
    size = first_size = _dots(residual, step)
    for _ in range(_MOST_SOLVE_STEPS):
        if (np.abs(size) <= _SOLVE_RESIDUAL**2 * np.abs(first_size)).all():
            return solution + step, dual + dual_step  # only this last step sees the dual of a zero variance
        pushed = times(direction) + dual_direction
        length = _ratios(size, _dots(direction, pushed))
        if not (length >= 0).all():
            raise np.linalg.LinAlgError(INDEFINITE)
        solution += length * direction
        dual += length * dual_direction
        residual -= length * pushed
        step, dual_step = precondition(residual)
        last = size
        size = _dots(residual, step)
        memory = _ratios(size, last)
        direction = step + memory * direction
        dual_direction = dual_step + memory * dual_direction
    raise np.linalg.LinAlgError(_TOO_SLOW)


class Forms(NamedTuple):
    """A value for each probe. Its derivative in the matrix is the sum, over the first axis, of ``left @ right.T``."""

    values: Floats
    left: Floats
    right: Floats


def log_remainders(times: Product, probes: Floats) -> Forms:
    """z' (log(I - E) + E) z for each column z, by Lanczos quadrature (Ubaru, Chen and Saad, 2017)."""
    squares = _dots(probes, probes)
    basis, tridiagonal = _lanczos(times, probes / np.sqrt(squares))
    nodes, axes = np.linalg.eigh(tridiagonal)
    if not nodes.max() < 1:
        raise np.linalg.LinAlgError(INDEFINITE)
    values = squares * np.sum(axes[:, 0] ** 2 * (np.log1p(-nodes) + nodes), axis=1)
    # The derivative of a matrix function has the divided differences of the function (Daleckii and Krein, 1965).
    gaps = (nodes[:, None, :] - nodes[:, :, None]) / (1 - nodes[:, None, :])
    differences = 1 - np.divide(np.log1p(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0) / (1 - nodes[:, None, :])
    weighted = axes * axes[:, :1]
    in_basis = squares[:, None, None] * (weighted @ differences @ weighted.mT)
    mixed = in_basis @ np.ascontiguousarray(basis.transpose(2, 0, 1))
    return Forms(values, basis, mixed.transpose(1, 2, 0))


def _lanczos(times: Product, start: Floats) -> tuple[Floats, Floats]:
    """Each column's orthonormal vectors, along the first axis, and the matrix in that basis."""
    basis = [start]
    diagonal = []
    beside = [np.zeros(start.shape[1])]
    residual, pivot = np.ones((2, start.shape[1]))  # those of solving (I - E) x = z in the basis so far
    for step in range(_MOST_LANCZOS_STEPS):
        pushed = times(basis[-1])
        pushed -= beside[-1] * basis[step - 1]
        diagonal.append(_dots(basis[-1], pushed))
        pushed -= diagonal[-1] * basis[-1]
        norms = np.sqrt(_dots(pushed, pushed))
        pivot = 1 - diagonal[-1] - beside[-1] ** 2 / pivot
        if not (pivot > 0).all():
            raise np.linalg.LinAlgError(INDEFINITE)
        residual = residual * norms / pivot
        if step > 1 and residual.max() < _LANCZOS_RESIDUAL:  # the slope at a zero variance needs the first few
            matrix = np.zeros((start.shape[1], step + 1, step + 1))
            places = np.arange(step + 1)
            matrix[:, places, places] = np.transpose(diagonal)
            matrix[:, places[1:], places[:-1]] = np.transpose(beside[1:])
            return np.array(basis), matrix
        beside.append(np.where(norms > _ROUNDING, norms, 0))
        pushed *= _ratios(np.ones_like(norms), beside[-1])
        basis.append(pushed)
    raise np.linalg.LinAlgError(_TOO_SLOW)
