"""Where a graph's sampler starts: a rough posterior mode, with the effects integrated out by Laplace's method."""

import itertools
from contextlib import suppress

import numpy as np

from bayesmix.core.kernel import Rows
from bayesmix.graph.concave import ConcaveMarginal, has_convex_counts
from bayesmix.graph.landscape import STARTS, GraphLandscape, Prior
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.edges import Place
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial, minimize
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError

_ROUGH = 1e-2  # the minimiser's decrement. Tuning does the rest
_MOST_ITERATIONS = 300


def posterior_mode(marginal: Marginal, prior: Prior, rows: Rows) -> tuple[Peak, Floats]:
    """The effects' peak at the unbounded parameters' mode, and the parameters' covariance there."""
    marginals = [marginal, ConcaveMarginal(marginal)] if has_convex_counts(marginal, rows) else [marginal]
    for start, own in itertools.product(STARTS, marginals):
        landscape = GraphLandscape(own, prior, rows, marginal.density.guess)
        with suppress(Infeasible, np.linalg.LinAlgError):
            place = landscape.first_place(start)
            found = _descended(landscape, place)
            if found.record.converged:
                inverse = (found.inverse_hessian + found.inverse_hessian.T) / 2
                return found.trial.details, inverse * np.outer(place.units, place.units)
    raise FitError("The posterior mode was not found.")


def _descended(landscape: GraphLandscape, place: Place) -> Minimum:
    def function(shift: Floats) -> Trial:
        trial = landscape.trial(place.point + shift * place.units)
        return trial._replace(gradient=trial.gradient * place.units)

    near = minimize(function, 0 * place.point, None, _MOST_ITERATIONS, _ROUGH)
    # The curvature that a search gathers on its way is rough. A second one starts by measuring it.
    return minimize(function, near.point, None, _MOST_ITERATIONS, _ROUGH)
