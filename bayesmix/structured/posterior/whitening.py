"""The exact posterior, in coordinates where the fixed and random effects are close to independent standard normals.

Each row's log-likelihood is stood in for by a parabola. Given the variances, the coefficients are then normal, and a
draw of them is a solve of the equations with noise on the right. That noise is the new coordinate. The density keeps
whatever the parabolas miss, as a weight, so they affect only the efficiency. For a Gaussian model they miss nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayesmix.core.kernel import RowFit
from bayesmix.core.posterior import Placed, Whitening
from bayesmix.numerics.linalg.batch import Batch, batch_size, grams
from bayesmix.numerics.linalg.structure import Factor, Structure
from bayesmix.structured.posterior.density import PosteriorDensity
from bayesmix.structured.posterior.variables import Draws, Frame
from bayesmix.structured.state import State
from bayesmix.support.arrays import Booleans, Floats

_LEAST_CHAINS = 4
_MOST_CHAINS = 100  # more would each be too short to check
_SCALE_ROWS = 64  # enough to show how the parameters scale the rows' information
_MOST_KICKS = 3  # about what a step costs on the graph, where clusters that are not crossed move one by one
_FARTHEST = 30  # in a log or a log-odds; beyond that a covariance is singular to rounding


class ChainEquations(NamedTuple):
    """What follows from each chain's ``outer`` values: those of all variables but the fixed effects, unbounded."""

    outer: Floats
    values: Floats
    log_volume: Floats
    scale: Floats  # of the parabolas, as 1 / sigma^2 is
    inverse_root: Floats  # of the coefficients' prior covariance
    mean: Floats
    mean_dual: Floats
    parameters: Floats
    equations: Batch

    def adopt(self, other: "ChainEquations", chains: Booleans) -> None:
        for own, new in zip(self[:-1], other[:-1], strict=True):
            own[chains] = new[chains]
        self.equations.adopt(other.equations, chains)


class LinearWhitening(Whitening):
    """The fixed effects are one more factor, of one level, measured from their mode. Arrays have a row a chain."""

    def __init__(self, density: PosteriorDensity, mode: State, frame: Frame, covariance: Floats) -> None:
        """The unbounded values have their mode at the frame's origin, and about this covariance."""
        self._problem = problem = density.problem
        self._variables = variables = density.variables
        n_fixed = problem.n_fixed
        self._origin = frame.origin
        fixed = Factor("fixed", np.zeros(problem.n_rows, np.int64), problem.fixed.dense, 1)
        self.structure = Structure([*problem.structure.factors, fixed][: None if n_fixed else -1], problem.n_rows)
        self._fixed = self.structure.spans[-1] if n_fixed else slice(0)
        self._base = problem.offset + problem.fixed @ mode.fixed
        self._from_fixed = np.linalg.inv(variables.to_fixed)
        precision = density.prior_precision(frame) + 1e-8 * np.eye(n_fixed) / problem.spread**2
        self._prior_root = np.linalg.inv(np.linalg.cholesky(precision)).T
        self._prior_slope = np.zeros(self.structure.n_effects)
        self._prior_slope[self._fixed] = (
            variables.logp(variables.bounds.constrain(frame.origin)[0])[1][:n_fixed] @ self._from_fixed
        )
        chosen = np.linspace(0, problem.n_rows - 1, _SCALE_ROWS).astype(int)
        self._examples = mode.predictor[chosen], problem.rows.at(chosen)
        self._unit = self._information(mode.parameters[None])
        self.n_noises = problem.n_rows + self.structure.n_effects
        self.n_chains = int(np.clip(batch_size(self.structure) // 4, _LEAST_CHAINS, _MOST_CHAINS))
        self.most_kicks = np.inf if problem.structure.n_tail else _MOST_KICKS
        self.is_exact = problem.lead.is_exact
        self.centre = frame.origin[n_fixed:]
        self.covariance = covariance[n_fixed:, n_fixed:]
        self._fit_parabolas(mode.predictor[None], mode.parameters[None])

    def _information(self, parameters: Floats) -> Floats:
        predictor, rows = self._examples
        if not parameters.size:
            return np.ones(len(parameters))
        predictors = np.tile(predictor, (len(parameters), 1))
        return np.abs(self._problem.kernel.derivatives(predictors, rows, parameters.T[..., None], "ee")[0]).sum(axis=1)

    def _fit_parabolas(self, predictors: Floats, parameters: Floats) -> None:
        """Match each row's mean slope and curvature over some draws (Opper and Archambeau, 2009)."""
        problem = self._problem
        scales = self._information(parameters)[:, None] / self._unit
        slopes, bends = problem.kernel.derivatives(predictors, problem.rows, parameters.T[..., None], "e", "ee")
        weights = np.maximum(np.mean(-bends / scales, axis=0), 0)
        pull = np.mean(slopes / scales, axis=0) + weights * (predictors.mean(axis=0) - self._base)
        self._roots = np.sqrt(weights)
        self._right = self.structure.transposed @ pull
        self._gram = grams(self.structure, weights[None])

    def refit(self, placed: Placed, outer: Callable[[int], Floats]) -> None:
        self._fit_parabolas(self._predictors(placed.coefficients), self._variables.parameters(placed.values))

    def given(self, outer: Floats) -> ChainEquations:
        n_fixed = self._problem.n_fixed
        variables = self._variables
        free = np.hstack([np.tile(self._origin[:n_fixed], (len(outer), 1)), outer])
        is_lost = (variables.is_logarithmic & (np.abs(free - self._origin) > _FARTHEST)).any(axis=1)
        free[is_lost] = self._origin
        values, slopes = variables.bounds.constrain(free)
        roots = np.tile(block_diag(0 * self._problem.to_effects, self._prior_root), (len(outer), 1, 1))
        size = self._problem.structure.size
        roots[:, :size, :size] = self._problem.to_effects @ variables.root(values)
        parameters = np.array(variables.parameters(values))
        scale = self._information(parameters) / self._unit
        is_lost |= ~((scale > 0) & (scale < np.inf))
        scale[is_lost] = 1
        panels, tails = (np.multiply.outer(scale, part[0]) for part in self._gram)
        equations = Batch(self.structure, panels, tails, roots @ roots.mT)
        log_volume = np.where(is_lost, -np.inf, np.log(np.abs(slopes[:, n_fixed:])).sum(axis=1))
        mean = equations.solve(scale[:, None] * self._right + self._prior_slope)
        return ChainEquations(
            outer.copy(), values, log_volume, scale, np.linalg.inv(roots), *mean, parameters, equations
        )

    def _predictors(self, coefficients: Floats) -> Floats:
        return np.add(coefficients @ self.structure.transposed, self._base, order="C")

    def _by_level(self, vectors: Floats, matrices: Floats) -> Floats:
        """Each level's part of the vectors, times its factor's block."""
        structure = self.structure
        result = np.empty_like(vectors)
        for part, span, block in zip(structure.split(vectors), structure.spans, structure.blocks, strict=True):
            result[:, span] = (part @ matrices[:, block, block]).reshape(len(vectors), -1)
        return result

    def _solve(self, given: ChainEquations, noise: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The noise's right side; the coefficients; G^-1 times the random ones; and all the variables' values."""
        of_rows, of_prior = np.split(noise, [self._problem.n_rows], axis=1)
        right = np.sqrt(given.scale)[:, None] * ((of_rows * self._roots) @ self.structure.matrix)
        right += self._by_level(of_prior, given.inverse_root)
        shift, dual = given.equations.solve(right)
        coefficients = given.mean + shift
        dual = given.mean_dual + dual
        values = given.values.copy()
        dual[:, self._fixed] = 0
        values[:, : self._problem.n_fixed] += coefficients[:, self._fixed] @ self._from_fixed.T
        return right, coefficients, dual, values

    def _likelihood(self, given: ChainEquations, coefficients: Floats, order: str) -> Floats:
        fit = RowFit(self._predictors(coefficients), self._problem.rows, given.parameters.T[..., None])
        return self._problem.kernel.derivatives(*fit, order)[0]

    def place(self, given: ChainEquations, noise: Floats) -> Placed:
        right, coefficients, dual, values = self._solve(given, noise)
        log_density = self._likelihood(given, coefficients, "").sum(axis=1) + self._variables.logp(values)[0]
        log_density += given.log_volume - np.vecdot(coefficients, dual) / 2
        log_weight = log_density + (np.vecdot(coefficients - given.mean, right) - given.equations.logdet) / 2
        log_weight[~np.isfinite(log_weight)] = -np.inf
        return Placed(noise.copy(), coefficients, values, log_weight[:, None], log_density[:, None])

    def slope(self, given: ChainEquations, noise: Floats) -> Floats:
        right, coefficients, dual, values = self._solve(given, noise)
        slope = self._likelihood(given, coefficients, "e") @ self.structure.matrix + right - dual
        slope[:, self._fixed] += self._variables.logp(values)[1][:, : self._problem.n_fixed] @ self._from_fixed
        solved = given.equations.solve(slope)[0]
        of_rows = (np.sqrt(given.scale)[:, None] * solved) @ self.structure.transposed * self._roots
        return np.hstack([of_rows, self._by_level(solved, given.inverse_root.mT)])

    def labelled(self, values: Floats, coefficients: Floats, chains: int, rng: np.random.Generator) -> xr.Dataset:
        by_factor = self.structure.split(coefficients)[: len(self._problem.structure.factors)]
        effects = self._problem.in_users_units(by_factor)
        return self._variables.labelled(Draws(values, effects, []), chains, rng)
