"""The minorise-maximise algorithm for the hierarchical gamma-divergence (Sugasawa, Hui and Welsh, section 3.1)."""

from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.derivatives.divergence import objective_and_weights
from bayesmix.estimators.robust.acceleration import ascend
from bayesmix.integrals.level_modes import LevelSums
from bayesmix.optimize.minimizer import Record
from bayesmix.optimize.reweighting import check_scale, errors_of, reweighted
from bayesmix.problem.problem import Problem, State

REMEDY = "A smaller gamma, or larger clusters, avoids this."


class Weighted(NamedTuple):
    """The objective at a state, and the weights of its rows and levels."""

    value: float
    rows: Floats
    levels: Floats


class Climb(NamedTuple):
    state: State
    path: list[float]
    record: Record
    ranks: list[int]


class Minorization:
    """``level_counts`` are the bootstrap's weights on the clusters, or on the rows if there are none."""

    def __init__(self, problem: Problem, powers: tuple[float, float], level_counts: Floats | None = None) -> None:
        self.problem, self.powers, factors = problem, powers, problem.structure.factors
        self._size = problem.structure.size
        # Without random effects, one cluster with no effects stands in, and adds nothing.
        codes, values = (
            (factors[0].codes, factors[0].values) if factors else (np.zeros(problem.n_rows, int), problem.fixed[:, :0])
        )
        self._gram = LevelSums(codes).gram(problem.rows.precision * problem.rows.counts, values)
        self._level_counts = level_counts if factors and level_counts is not None else np.ones(len(self._gram))
        self._counts = problem.rows.counts * (1 if level_counts is None else level_counts[codes if factors else ...])
        self._counts *= problem.rows.counts.sum() / self._counts.sum()
        self._is_free = np.zeros((self._size, self._size), bool)
        for block in problem.blocks:
            self._is_free[block.span, block.span] = True
        self._objective = objective_and_weights((powers[0] == 0, powers[1] == 0))
        self._log_volume = 2 * np.linalg.slogdet(problem.effect_transform)[1]
        self._constant = problem.rows.counts @ np.log(problem.rows.precision) / 2

    def weigh(self, state: State) -> Weighted:
        (sigma,), (variances, axes) = state.parameters, np.linalg.eigh(state.covariance)
        spherical = state.dual.reshape(len(self._gram), -1) @ (axes * np.sqrt(np.maximum(variances, 0)))
        logdet = (
            np.log(variances).sum() + self._log_volume if self.powers[1] else 0.0
        )  # at gamma = 0 it cancels, and may be -inf
        relative = np.log(np.linalg.det(np.eye(self._size) + self._gram @ state.covariance / sigma**2)).sum()
        value, rows, levels = self._objective(
            errors_of(self.problem, state),
            spherical,
            self._counts,
            self._level_counts,
            np.log(sigma),
            logdet,
            relative,
            *self.powers,
        )
        return Weighted(float(value) + self._constant, rows, levels)

    def step(self, state: State) -> tuple[float, State]:
        """The objective at the state, and a state where it is no lower.

        The paper's update of sigma can have a negative denominator. Minorising the log-determinants as EM
        does gives the same fixed point and the same update of R, and keeps the ascent exact.
        """
        problem, weighted, variance = self.problem, self.weigh(state), state.parameters[0] ** 2
        moved = reweighted(problem, state, weighted.rows, [weighted.levels] if self._size else None)
        conditional = np.linalg.solve(np.eye(self._size) + state.covariance @ self._gram / variance, state.covariance)
        effects = moved.effects.reshape(len(self._gram), -1)
        squares = weighted.rows @ errors_of(problem, moved) ** 2 + np.sum(conditional * self._gram)
        products = (effects.T * weighted.levels @ effects + conditional.sum(axis=0)) * self._is_free
        sigma = np.sqrt((1 + self.powers[0]) * squares / self._counts.sum())
        return weighted.value, moved._replace(
            covariance=(1 + self.powers[1]) * products / len(effects), parameters=np.array([sigma])
        )

    def climb(self, start: State, tolerance: float = 1e-10) -> Climb:
        """Iterate to a local maximum."""
        problem, size, (sigma,) = self.problem, self._size, start.parameters
        unit, lower = sigma / np.sqrt(problem.rows.precision.mean()), np.tril_indices(size)
        cuts = np.cumsum([problem.n_fixed, problem.structure.n_effects, len(lower[0])])

        def pack(state: State) -> Floats:
            root = np.linalg.cholesky(
                state.covariance / unit**2 + 1e-14 * np.diag(1 + state.covariance.diagonal() / unit**2)
            )
            return np.concatenate(
                [
                    (state.fixed - start.fixed) / unit,
                    state.effects / unit,
                    root[lower],
                    np.log(state.parameters / sigma),
                ]
            )

        def unpack(point: Floats) -> State:
            fixed, effects, entries, log_sigma = np.split(point, cuts)
            root = np.zeros((size, size))
            root[lower] = entries * unit
            fixed, effects, inverse = start.fixed + unit * fixed, unit * effects, np.linalg.inv(root)
            dual = np.ravel(effects.reshape(len(self._gram), size) @ inverse.T @ inverse)
            return State(
                fixed, effects, dual, root @ root.T, sigma * np.exp(log_sigma), problem.predictor(fixed, effects)
            )

        def step(point: Floats) -> tuple[float, Floats]:
            state = unpack(point)
            if point[-1] < -1:
                check_scale(problem, state, REMEDY)
            value, moved = self.step(state)
            return value, pack(moved)

        # Rounding error in a response far from zero limits what can be asked for.
        noise = 1e-15 * np.abs(start.predictor).max() / unit
        found = ascend(step, pack(start), max(tolerance, 10 * noise), 1000 if self.powers[1] or not size else 15)
        state = unpack(found.point)
        check_scale(problem, state, REMEDY)
        return Climb(state, found.path, found.record, [block.size for block in problem.blocks])
