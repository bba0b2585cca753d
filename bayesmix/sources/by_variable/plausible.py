"""Draws of a graph's variables around a fit, from the normal that its errors follow."""

import numpy as np

from bayesmix.graph.axes import Axes, hessian_of
from bayesmix.graph.solution import GraphSolution
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.numerics.differences import inverse_root
from bayesmix.numerics.linalg.sparse import connected_rows


class Plausible:
    """The fixed and random effects vary. The variances do not: a normal would send the log of a small one anywhere."""

    @np.errstate(invalid="ignore")  # a parameter at an edge is infinite, and stays there
    def __init__(self, solution: GraphSolution) -> None:
        self._solution = solution
        marginal = solution.estimator.marginal
        self._density = marginal.density
        pairs, hessian, step, _ = solution.neighbours()
        is_fixed = marginal.mask(marginal.roles.fixed)[solution.position.is_moving]
        changes = [joined([up.position.point - down.position.point, up.effects - down.effects]) for up, down in pairs]
        slopes = np.reshape(changes, (len(pairs), len(solution.position.point) + len(solution.effects))) / (2 * step)
        self._root = inverse_root(hessian[is_fixed][:, is_fixed], np.nan_to_num(slopes[is_fixed]))
        peak = solution.influence.peak
        self._axes = Axes(peak, connected_rows(hessian_of(peak)))

    def draw(self, n: int, rng: np.random.Generator) -> list[Values]:
        centre = self._solution.position.point
        effects = self._axes.effects(rng.standard_normal((n, len(self._axes.ranks))))
        points = np.hstack([np.tile(centre, (n, 1)), effects]) + rng.standard_normal((n, len(self._root))) @ self._root
        return [self._density.values(point[: len(centre)], point[len(centre) :]) for point in points]
