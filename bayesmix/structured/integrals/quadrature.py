"""Adaptive Gauss-Hermite quadrature over the effects of a single grouping factor."""

import itertools
from functools import partial

import numpy as np
from scipy import special

from bayesmix.core.kernel import letter
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.level_modes import FLOOR, LevelDensities, LevelSums, Modes, floored, outer, times
from bayesmix.structured.integrals.scale_mixture import Precisions, nearest_mode
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

MAX_EVALUATIONS = 20_000_000  # rows times grid points, which is 160 MB an array
MAX_NODES = 200
NODES = {1: 15, 2: 7, 3: 4}  # by a level's dimension, where we choose them
_LEAST_CURVATURE = 1e-12  # keeps the mode's derivative finite on a flat top
_SAME_CURVATURE = 1e-6  # between closer ones a secant loses its digits, and the slope stands in


def check_quadrature(problem: Problem, n_nodes: int) -> None:
    """Raise unless the integral splits by level, and fits in memory."""
    factors = problem.groups
    if problem.has_smooths:
        raise ValueError(
            "A smooth joins all the groups, so quadrature cannot split them. Leave it out, to use Laplace."
        )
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


def nodes_past_modes(problem: Problem) -> int | None:
    """The nodes that take over from Laplace's method where that has failed, if the integral splits by level."""
    if not problem.avoids_modes or len(problem.groups) != 1 or problem.has_smooths:
        return None
    size = problem.groups[0].size
    return NODES[size] if size in NODES and NODES[size] ** size * problem.n_rows <= MAX_EVALUATIONS else None


class Quadrature(Integrated):
    """Each level's grid is centred at its mode and scaled by its curvature; the gradient follows the grid.

    With one node it is the Laplace approximation. With a ``guide`` the grid is that of the normal model with those
    precisions, which moves smoothly where the true mode would jump.
    """

    def __init__(
        self,
        problem: Problem,
        guess: State | None,
        n_nodes: int,
        has_rival_modes: bool = False,
        guide: Precisions | None = None,
    ) -> None:
        super().__init__(problem, guess)
        self._options = n_nodes, has_rival_modes, guide
        self._guide = guide
        self._placer = guide.problem(problem) if guide else problem
        (self._factor,) = self._placer.structure.factors
        self._precisions = (guide.levels[0] if guide else np.ones(self._factor.n_levels))[:, None]
        self._sums = LevelSums(self._factor.codes)
        self._levels = partial(LevelDensities, self._placer, self._sums, has_rival_modes=has_rival_modes)
        self._columns = problem.rows.at(np.s_[:, None])
        nodes, weights = special.roots_hermitenorm(n_nodes)
        grid = np.array(list(itertools.product(range(n_nodes), repeat=self._factor.size)))
        self._nodes = nodes[grid]
        self._log_weights = (np.log(weights) + nodes**2 / 2)[grid].sum(axis=1)

    def on(self, problem: Problem) -> "Quadrature":
        return Quadrature(problem, self.first, *self._options)

    def _grid(self, levels: LevelDensities, modes: Modes) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The information's eigenvalues, its axes, its inverse root, the nodes, and their predictors."""
        curvatures, turns = np.linalg.eigh(modes.information)
        spreads = turns / np.sqrt(floored(curvatures))[:, None, :] @ turns.mT
        grid = modes.centres[:, None, :] + self._nodes @ spreads
        predictors = levels.base[:, None] + np.einsum("ik,iqk->iq", levels.loadings, grid[self._factor.codes])
        return curvatures, turns, spreads, grid, predictors

    def _prior(self, grid: Floats, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The effects' log-density at the nodes, and its derivatives in their squared length and in nu."""
        lengths = np.sum(grid**2, axis=-1) / self._precisions
        size = self._factor.size
        logp, slope, score = self.problem.lead.level_density(("", "q", "A"), lengths, size, parameters)
        return logp - size * np.log(self._precisions) / 2, slope / self._precisions, score

    def integrate(self, guess: State) -> Integral:
        problem = self.problem
        sums = self._sums
        codes = self._factor.codes
        levels = self._levels(guess)
        modes = levels.modes()
        state = levels.state(modes)
        centres = modes.centres
        loadings = levels.loadings
        weights = modes.weights
        letters = [letter(j) for j in range(len(problem.family.parameters))]
        curvatures, turns, _, grid, predictors = self._grid(levels, modes)
        steep = np.sqrt(floored(curvatures))
        logp, slopes, *scores = problem.kernel.derivatives(
            predictors, self._columns, state.parameters, "", "e", *letters
        )
        prior, prior_slope, prior_score = self._prior(grid, state.parameters)
        terms = sums(logp) + prior + self._log_weights
        back = turns.mT
        totals = special.logsumexp(terms, axis=1)
        shares = np.exp(terms - totals[:, None])
        row_shares = shares[codes]

        # From here on, each "to_" is the log-likelihood's derivative in that quantity, taken in reverse.
        to_predictors = np.where(row_shares > 0, row_shares * slopes, 0)
        to_parameters = np.array([np.where(row_shares > 0, row_shares * score, 0).sum() for score in scores])
        to_loadings = np.einsum("iq,iqk->ik", to_predictors, grid[codes])
        to_grid = sums(outer(to_predictors, loadings)) + 2 * (shares * prior_slope)[:, :, None] * grid
        to_spreads = back @ to_grid.transpose(0, 2, 1) @ self._nodes @ turns + steep[:, None, :] * np.eye(
            len(levels.sds)
        )
        one = steep[:, :, None]
        other = steep[:, None, :]
        to_spreads = (to_spreads + to_spreads.transpose(0, 2, 1)) / 2
        to_information = -turns @ (to_spreads * _floor_slopes(curvatures) / (one * other * (one + other))) @ back

        # The information depends on the mode: through the rows' weights, and through the prior's curvature.
        orders = [order + name for name in letters[: len(self._placer.family.parameters)] for order in ("e", "ee")]
        third, *mixed = self._placer.derivatives(state, "eee", *orders)
        bend, twist, slope_by_nu, bend_by_nu = levels.prior(centres, "qq", "qqq", "qA", "qqA")
        turned = times(to_information[codes], loadings)
        radial = times(to_information, centres)
        to_weights = np.sum(turned * loadings, 1)
        along = np.sum(radial * centres, 1)
        trace = np.trace(to_information, 0, 1, 2)
        to_mode = -to_weights * third
        to_centres = to_grid.sum(axis=1) + sums(to_mode[:, None] * loadings)
        to_centres -= (4 * bend * trace + 8 * twist * along)[:, None] * centres + 8 * bend[:, None] * radial

        # The mode in turn solves its score equation.
        adjoint = times(turns / np.maximum(curvatures, _LEAST_CURVATURE)[:, None, :] @ back, to_centres)
        shift = np.sum(loadings * adjoint[codes], axis=1)
        to_mode -= weights * shift
        to_loadings += (
            2 * weights[:, None] * turned + to_mode[:, None] * centres[codes] + modes.slopes[:, None] * adjoint[codes]
        )
        to_parameters[: len(mixed) // 2] += [
            shift @ first - to_weights @ second for first, second in zip(mixed[::2], mixed[1::2], strict=True)
        ]
        if len(state.parameters) > len(letters):
            through_mode = 2 * slope_by_nu @ (np.sum(adjoint * centres, axis=1) - trace) - 4 * bend_by_nu @ along
            to_parameters = np.append(to_parameters, np.sum(shares * prior_score) + through_mode)
        to_root = levels.axes.T @ self._factor.values.T @ to_loadings @ levels.axes
        to_covariance = levels.axes @ ((to_root + to_root.T) / 2 / np.add.outer(levels.sds, levels.sds)) @ levels.axes.T
        value = np.log(steep).sum() - totals.sum()
        offset = -to_predictors.sum(axis=1) - to_mode

        def in_values() -> list[Floats]:
            return [-to_loadings @ levels.root / np.sqrt(self._precisions[codes, :1])]

        found = Integral(value, -to_covariance, offset, -to_parameters, state, weights, in_values)
        return found._replace(mode=partial(nearest_mode, problem, state)) if self._guide else found

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        levels = self._levels(guess)
        modes = levels.modes()
        roots = self._grid(levels, modes)[2]
        spherical = modes.centres + times(roots, rng.standard_normal(modes.centres.shape))
        spherical /= np.sqrt(self._precisions)
        lengths = [np.sum(spherical**2, axis=1)]
        precisions = self.problem.lead.draw_precisions(self.problem, lengths, guess.parameters, rng)
        return np.ravel(spherical @ levels.root), precisions


def _floor_slopes(curvatures: Floats) -> Floats:
    """The floor's divided differences between each level's eigenvalues."""
    gaps = curvatures[:, :, None] - curvatures[:, None, :]
    raised = floored(curvatures)
    is_close = np.abs(gaps) < _SAME_CURVATURE
    secants = (raised[:, :, None] - raised[:, None, :]) / np.where(is_close, 1, gaps)
    return np.where(is_close, np.minimum(curvatures / FLOOR, 1)[:, :, None], secants)
