"""Adaptive Gauss-Hermite quadrature over the effects of a single grouping factor."""

import itertools

import numpy as np
from scipy import sparse, special

from bayesmix.arrays import Floats
from bayesmix.components.family import Rows
from bayesmix.fitting.laplace import Integral, Laplace
from bayesmix.fitting.mode import Point
from bayesmix.fitting.problem import Problem, State
from bayesmix.graph.kernels import letter
from bayesmix.linalg.system import System

MAX_EVALUATIONS = 20_000_000
MAX_NODES = 200


def check_quadrature(problem: Problem, n_nodes: int) -> None:
    """Raise unless the integral splits by level, and fits in memory."""
    factors = problem.structure.factors
    if len(factors) != 1:
        raise ValueError(
            f"Quadrature needs exactly one grouping factor, and this model has {len(factors)}. "
            "Leave quadrature out, to use the Laplace approximation."
        )
    if n_nodes > MAX_NODES or n_nodes ** factors[0].size * problem.n_rows > MAX_EVALUATIONS:
        raise ValueError(
            f"{n_nodes} nodes in {factors[0].size} dimensions on {problem.n_rows:,} rows is too much: the limits "
            f"are {MAX_NODES} nodes, and {MAX_EVALUATIONS:,} for rows times grid points. Use fewer nodes."
        )


class Quadrature(Laplace):
    """Each level's grid is centred at its mode and scaled by its curvature; the gradient follows the grid.

    It works on spherical effects u, with b = G^(1/2) u. With one node it is the Laplace approximation.
    """

    def __init__(self, problem: Problem, guess: State | None, n_nodes: int) -> None:
        super().__init__(problem, guess)
        (self._factor,) = problem.structure.factors
        nodes, weights = special.roots_hermitenorm(n_nodes)
        grid = np.array(list(itertools.product(range(n_nodes), repeat=self._factor.size)))
        self._nodes = nodes[grid]
        self._log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2)[grid].sum(axis=1)
        cells = self._factor.codes, np.arange(problem.n_rows)
        self._members = sparse.csr_array((np.ones(problem.n_rows), cells))

    def _by_level(self, per_row: Floats) -> Floats:
        return (self._members @ per_row.reshape(len(per_row), -1)).reshape(-1, *per_row.shape[1:])

    def _integrate(self, mode: Point, system: System) -> Integral:
        problem, state, codes, weights = self.problem, mode.state, self._factor.codes, mode.weights
        letters = [letter(j) for j in range(len(state.parameters))]
        # A trace of variance keeps the root differentiable on the boundary.
        variances, axes = np.linalg.eigh(state.covariance)
        sds = np.sqrt(np.maximum(variances, 0) + 1e-14 * problem.resolutions(weights).min())
        root = axes * sds @ axes.T
        loadings, centres = self._factor.values @ root, problem.structure.split(state.dual)[0] @ root
        information = self._by_level(weights[:, None, None] * loadings[:, :, None] * loadings[:, None, :])
        curvatures, turns = np.linalg.eigh(np.eye(len(root)) + information)
        steep, back = np.sqrt(curvatures), turns.transpose(0, 2, 1)
        spreads = turns / steep[:, None, :] @ back
        grid = centres[:, None, :] + self._nodes @ spreads

        base = problem.offset + problem.fixed @ state.fixed
        predictors = base[:, None] + np.einsum("ik,iqk->iq", loadings, grid[codes])
        columns = Rows(*(column[:, None] for column in problem.rows))
        logp, slopes, *scores = problem.kernel.derivatives(predictors, columns, state.parameters, "", "e", *letters)
        terms = self._by_level(logp) - np.sum(grid**2, axis=2) / 2 + self._log_weights
        totals = special.logsumexp(terms, axis=1)
        shares = np.exp(terms - totals[:, None])
        row_shares = shares[codes]

        # From here on, each "to_" is the log-likelihood's derivative in that quantity, taken in reverse.
        to_predictors = np.where(row_shares > 0, row_shares * slopes, 0)
        to_parameters = np.array([np.where(row_shares > 0, row_shares * score, 0).sum() for score in scores])
        to_loadings = np.einsum("iq,iqk->ik", to_predictors, grid[codes])
        to_grid = self._by_level(to_predictors[:, :, None] * loadings[:, None, :]) - shares[:, :, None] * grid
        to_spreads = back @ to_grid.transpose(0, 2, 1) @ self._nodes @ turns + steep[:, None, :] * np.eye(len(root))
        one, other = steep[:, :, None], steep[:, None, :]
        to_spreads = (to_spreads + to_spreads.transpose(0, 2, 1)) / 2
        to_information = -turns @ (to_spreads / (one * other * (one + other))) @ back
        turned = np.einsum("ijk,ik->ij", to_information[codes], loadings)
        to_weights = np.sum(turned * loadings, axis=1)

        third, *mixed = problem.derivatives(state, "eee", *(order + name for name in letters for order in ("e", "ee")))
        to_mode = -to_weights * third
        to_centres = to_grid.sum(axis=1) + self._by_level(to_mode[:, None] * loadings)
        adjoint = (spreads @ spreads @ to_centres[:, :, None])[codes, :, 0]
        shift = np.sum(loadings * adjoint, axis=1)
        to_mode -= weights * shift
        to_loadings += (
            2 * weights[:, None] * turned + to_mode[:, None] * centres[codes] + mode.slopes[:, None] * adjoint
        )
        to_parameters += [
            shift @ slope - to_weights @ bend for slope, bend in zip(mixed[::2], mixed[1::2], strict=True)
        ]
        to_root = axes.T @ self._factor.values.T @ to_loadings @ axes
        to_covariance = axes @ ((to_root + to_root.T) / 2 / np.add.outer(sds, sds)) @ axes.T
        value = np.log(steep).sum() - totals.sum()
        return Integral(value, -to_covariance, -to_predictors.sum(axis=1) - to_mode, -to_parameters)
