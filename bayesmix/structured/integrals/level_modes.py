"""With one grouping factor every level is a small problem of its own, and all are solved in a batch."""

from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.sparse import indicators
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.newton import OVERSHOOTING, Step, climb
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Integers

FLOOR = 0.5  # of a curvature, to which the spherical effects' own density contributes 1
_LEAST_CURVATURE = 1e-8  # keeps a step finite at a point of inflection
_TRACE = 1e-16  # of the squared spread: a variance that keeps the root differentiable on the boundary
_HIGHER = 1e-9  # a second mode's gain in log-mass; less, and it is the first one again


class LevelSums:
    """Sums the rows of an array within each level."""

    def __init__(self, codes: Integers) -> None:
        self.codes = codes
        self._members = indicators(codes, codes.max() + 1)

    def __call__(self, per_row: Floats) -> Floats:
        total = self._members @ per_row.reshape(len(per_row), -1)
        return total.reshape(len(total), *per_row.shape[1:])

    def gram(self, weights: Floats, values: Floats) -> Floats:
        return self(weights[:, None, None] * outer(values, values))


def outer(left: Floats, right: Floats) -> Floats:
    """The outer product of each pair of rows."""
    return left[:, :, None] * right[:, None, :]


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its own vector."""
    return np.einsum("jab,jb->ja", matrices, vectors)


def floored(curvatures: Floats) -> Floats:
    """Curvatures with a smooth floor, which no concave density reaches.

    Where a heavy-tailed density has a flat top, Laplace's formula would be infinite, and would attract the search.
    """
    return np.where(curvatures < FLOOR, (curvatures**2 + FLOOR**2) / (2 * FLOOR), curvatures)


class Modes(NamedTuple):
    """Spherical effects, each level's log-density at them with its derivatives, and the rows' derivatives."""

    centres: Floats
    value: Floats
    gradients: Floats
    information: Floats
    predictor: Floats
    slopes: Floats
    weights: Floats

    @property
    def masses(self) -> Floats:
        """Laplace's log-integral around each mode, up to a constant."""
        return self.value - np.log(floored(np.linalg.eigvalsh(self.information))).sum(axis=1) / 2


class LevelDensities:
    """The levels' densities in spherical effects u, with b = G^(1/2) u, at given parameters."""

    def __init__(self, problem: Problem, sums: LevelSums, state: State, has_rival_modes: bool) -> None:
        self._problem = problem
        self._sums = sums
        self._state = state
        self._has_rival_modes = has_rival_modes
        variances, self.axes = np.linalg.eigh(state.covariance)
        self.sds = np.sqrt(np.maximum(variances, 0) + _TRACE * problem.spread**2)
        self.root = self.axes * self.sds @ self.axes.T
        self.loadings = problem.structure.factors[0].values @ self.root
        self.base = problem.offset + problem.fixed @ state.fixed

    def prior(self, spherical: Floats, *orders: str) -> list[Floats]:
        """Derivatives of the effects' log-density in their squared length."""
        lengths = np.sum(spherical**2, axis=-1)
        found = self._problem.lead.level_density(orders, lengths, len(self.root), self._state.parameters)
        return [np.broadcast_to(part, lengths.shape) for part in found]

    def at(self, centres: Floats) -> Modes:
        problem = self._problem
        sums = self._sums
        predictor = self.base + np.sum(self.loadings * centres[sums.codes], axis=1)
        logp, slopes, curvatures = problem.derivatives(self._state._replace(predictor=predictor), "", "e", "ee")
        prior, slope, bend = self.prior(centres, "", "q", "qq")
        gradients = sums(slopes[:, None] * self.loadings) + 2 * slope[:, None] * centres
        radial = 2 * slope[:, None, None] * np.eye(len(self.root)) + 4 * bend[:, None, None] * outer(centres, centres)
        information = sums.gram(-curvatures, self.loadings) - radial
        values = np.where(np.isfinite(information.sum(axis=(1, 2))), sums(logp) + prior, -np.inf)
        return Modes(
            centres,
            np.nan_to_num(values, nan=-np.inf, neginf=-np.inf),
            gradients,
            information,
            predictor,
            slopes,
            -curvatures,
        )

    def modes(self) -> Modes:
        """Climb from the state's predictor. Heavy tails allow several modes, so then also from zero."""
        near = self._problem.derivatives(self._state, "ee")[0]
        weights = np.nan_to_num(np.abs(near))
        excess = self._state.predictor - self.base
        gram = self._sums.gram(weights, self.loadings) + np.eye(len(self.root)) / 100
        start = times(np.linalg.inv(gram), self._sums((weights * excess)[:, None] * self.loadings))
        first = self.at(start)
        if not np.isfinite(first.value).all():
            first = self.at(start * np.isfinite(first.value)[:, None])
        best = self._climb(first)
        if self._has_rival_modes:
            other = self._climb(self.at(np.zeros_like(start)))
            best = self.at(np.where((other.masses > best.masses + _HIGHER)[:, None], other.centres, best.centres))
        return best

    def _climb(self, start: Modes) -> Modes:
        if not np.isfinite(start.value).all():
            raise Infeasible("The likelihood is zero at these parameters.")
        return climb(start, self._step, OVERSHOOTING)[0]

    def _step(self, here: Modes) -> Step[Modes]:
        """Each curvature counts by its size, so that the step leads uphill where a density is not concave."""
        curvatures, turns = np.linalg.eigh(here.information)
        sizes = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        steps = times(turns, times(turns.mT, here.gradients) / sizes)
        decrements = np.vecdot(steps, here.gradients)
        return Step(decrements, lambda lengths: self.at(here.centres + (lengths * steps.T).T))

    def state(self, modes: Modes) -> State:
        dual = modes.centres @ (self.axes / self.sds @ self.axes.T)
        return self._state._replace(
            effects=np.ravel(dual @ self._state.covariance), dual=dual.ravel(), predictor=modes.predictor
        )
