"""A graph's likelihood with no negative curvature in Laplace's determinant. See `numerics/flat_tops.py`."""

import numpy as np

from bayesmix.core.kernel import Rows
from bayesmix.graph.density import data_of
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.flat_tops import CONVEX, TRIAL_EFFECTS, without_convexity
from bayesmix.numerics.linalg.sparse import Matrix, rows_of, with_values
from bayesmix.support.arrays import Floats


class ConcaveMarginal(Marginal):
    def __init__(self, plain: Marginal) -> None:
        vars(self).update(vars(plain))

    def determinant(self, peak: Peak) -> Peak:
        return self.density.laplace.with_curvatures(peak, [_raised(peak.curvatures[0])[0], peak.curvatures[1]])

    def rates(self, peak: Peak) -> Floats:
        return _raised(peak.curvatures[0])[1]


def has_convex_counts(marginal: Marginal, rows: Rows) -> bool:
    """Whether the response is discrete, so that its curvatures have no units, and some row can be convex."""
    density = marginal.density
    if not (marginal.roles.effects and all("int" in own.dtype for own in density.distributions)):
        return False
    likelihood = density.likelihood
    centre = density.predictors(density.start, density.guess)
    inputs = (likelihood.inputs(density.start, data_of(rows), centre + shift) for shift in TRIAL_EFFECTS)
    return any((likelihood.curvature(own)(np.ones(likelihood.size)) < -CONVEX).any() for own in inputs)


def _raised(curvature: Matrix) -> tuple[Matrix, Floats]:
    is_diagonal = rows_of(curvature) == curvature.indices
    weights, rates = without_convexity(curvature.data)
    return with_values(curvature, np.where(is_diagonal, weights, curvature.data)), np.where(is_diagonal, rates, 1.0)
