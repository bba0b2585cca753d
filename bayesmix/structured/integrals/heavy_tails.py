"""Choose the integral for t errors or t effects.

A level with few rows can have rival modes, or a flat top. Laplace's method then jumps as the parameters move, and its
errors add up over the levels, so such data get an integral that needs no mode.
"""

from dataclasses import replace

import numpy as np

from bayesmix.numerics.linalg.model_matrix import ModelMatrix
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.laplace import Laplace
from bayesmix.structured.integrals.quadrature import MAX_EVALUATIONS, NODES, Quadrature
from bayesmix.structured.integrals.scale_mixture import Precisions, ScaleMixture
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats

_FEW_ROWS = 4  # for each of a level's effects
_MANY_LEVELS = 30  # with few rows, over which Laplace's errors add up


def heavy_tailed_integral(problem: Problem, guess: State | None, n_nodes: int | None) -> Integrated:
    n_short = sum(np.sum(np.bincount(factor.codes) < _FEW_ROWS * factor.size) for factor in problem.groups)
    is_rough = bool(problem.blocks) and (problem.avoids_modes or n_short >= _MANY_LEVELS)
    is_single = len(problem.groups) == 1 and not problem.has_smooths
    # Other families have Laplace's integral when their effects are normal, and a large nu must lead back to that.
    is_correctable = problem.family.is_location or n_nodes is not None
    if is_single and (n_nodes == 1 or not ((is_rough and is_correctable) or problem.avoids_modes)):
        return Quadrature(problem, guess, n_nodes or 1, has_rival_modes=True)
    if not is_rough and not (problem.effects and problem.groups):
        return Laplace(problem, guess)
    finest = max(range(len(problem.groups)), key=lambda position: problem.groups[position].n_effects, default=None)
    size = 0 if finest is None else problem.groups[finest].size
    n_nodes = n_nodes or NODES.get(size)
    if finest is None or not (n_nodes and is_correctable) or n_nodes**size * problem.n_rows > MAX_EVALUATIONS:
        return ScaleMixture(problem, guess)
    # Grids are placed once, and from the data alone, so that every guess leads to the same objective.
    start = problem.family.start(problem)
    if not start.covariance.any():
        start = start._replace(covariance=np.eye(problem.structure.size) * problem.spread**2 / 4)
    precisions = ScaleMixture(problem, start).precisions(start)
    if is_single:
        return Quadrature(problem, guess or start, n_nodes, guide=precisions)
    return Corrected(problem, guess or start, finest, n_nodes, precisions, start)


class Corrected(Integrated):
    """The bound, plus what it misses within the levels of one factor, with all other effects held near their mode."""

    def __init__(
        self, problem: Problem, guess: State, position: int, n_nodes: int, precisions: Precisions, start: State
    ) -> None:
        super().__init__(problem, guess)
        self._whole = ScaleMixture(problem, guess)
        self._position = position
        normal = precisions.problem(problem)
        start = start._replace(parameters=start.parameters[: len(normal.parameters)])
        near = precisions.true_state(problem, Laplace(normal, start, joint=True).integrate(start).state)
        own = problem.structure.spans[position]
        effects = near.effects.copy()
        effects[own] = 0
        held = problem.predictor(near.fixed, effects)
        alone = replace(problem.with_factors([position]), offset=held, fixed=ModelMatrix.empty(problem.n_rows))
        span = problem.structure.blocks[position]
        self._near = State(near.fixed[:0], near.effects[own], near.dual[own], near.covariance[span, span], *near[4:])
        guide = precisions._replace(levels=[precisions.levels[position]])
        self._parts = Quadrature(alone, self._near, n_nodes, guide=guide), ScaleMixture(alone, self._near)
        self._basis = np.linalg.qr(problem.fixed.dense)[0]

    def on(self, problem: Problem) -> ScaleMixture:
        """The held effects belong to these rows, so others get the bound alone."""
        return self._whole.on(problem)

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        return self._whole.draw_effects(guess, rng)

    def integrate(self, guess: State) -> Integral:
        whole = self._whole.integrate(guess)
        span = self.problem.structure.blocks[self._position]
        near = self._near._replace(covariance=guess.covariance[span, span], parameters=guess.parameters)
        exact, bound = (part.integrate(near) for part in self._parts)
        covariance = whole.covariance.copy()
        offset = exact.offset - bound.offset
        covariance[span, span] += exact.covariance - bound.covariance
        return whole._replace(
            value=whole.value + exact.value - bound.value,
            covariance=covariance,
            offset=whole.offset + offset - self._basis @ (offset @ self._basis),  # beta is held too
            parameters=whole.parameters + exact.parameters - bound.parameters,
            shortfall=lambda: whole.shortfall() - bound.shortfall(),
        )
