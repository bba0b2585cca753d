"""Yu and Yau's (2012) correction, for any number of covariance parameters.

Their formula is the analytic penalty of the working linear model: the weights frozen at the fit, the
dispersion known, and the covariance estimated by maximum likelihood. That is how it is computed here.
"""

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.core.surface import through_parameters
from bayesmix.criteria.analytic import derivative
from bayesmix.criteria.penalty import Penalty, check_covers, from_influence
from bayesmix.support.messages import Broken, wherever

_SADDLE = Broken("The working likelihood is not concave here, so the Yu-Yau penalty is unreliable.")
_POLE = Broken("The working likelihood is nearly flat here, so the Yu-Yau penalty is unreliable.")


def yu_yau(solution: Solution) -> Penalty:
    """tr(H), the share of the estimated covariance, and one for each of the family's parameters."""
    check_covers(solution, "yu_yau")
    direct, surface = solution.working_influence()
    indirect, is_saddle = through_parameters(surface)
    penalty = from_influence(solution, direct + indirect)
    method = solution.estimator.method
    # Each estimated parameter adds about one df, and up to two near the boundary.
    is_odd = not -surface.dimension <= np.sum(indirect) <= 2.5 * surface.dimension
    is_near_pole = is_odd and not is_saddle and abs(penalty.df - derivative(solution).df) > 2 + surface.dimension / 2
    note = f"Yu and Yau derived their penalty for maximum likelihood, and this fit is by {method.upper()}."
    return penalty._replace(
        flags=wherever({_SADDLE: is_saddle, _POLE: is_near_pole}), notes=wherever({note: method in ("reml", "map")})
    )
