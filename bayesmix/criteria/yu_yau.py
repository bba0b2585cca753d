"""Yu and Yau's (2012) correction, for any number of covariance parameters.

Their formula is the analytic penalty of the working linear model: the weights frozen at the fit, the
dispersion known, and the covariance estimated by maximum likelihood. That is how it is computed here.
"""

from bayesmix.criteria.penalty import Penalty, check_covers, from_influence, through_parameters
from bayesmix.messages import wherever
from bayesmix.solutions.solution import Solution


def yu_yau(solution: Solution) -> Penalty:
    """tr(H), the share of the estimated covariance, and one for each of the family's parameters."""
    check_covers(solution, "yu_yau")
    direct, surface = solution.working_influence()
    indirect, is_saddle = through_parameters(surface)
    method = solution.estimator.method
    note = f"Yu and Yau derived their penalty for maximum likelihood, and this fit is by {method.upper()}."
    return from_influence(solution, direct + indirect)._replace(
        flags=wherever({"The working likelihood is not concave here, so the Yu-Yau penalty is unreliable.": is_saddle}),
        notes=wherever({note: method in ("reml", "map")}),
    )
