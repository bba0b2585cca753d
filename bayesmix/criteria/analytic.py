"""The derivative of the fitted values in the response, with no refits (Greven and Kneib, 2010)."""

from bayesmix.core.solution import Solution
from bayesmix.core.surface import through_parameters
from bayesmix.criteria.penalty import Penalty, check_covers, from_influence
from bayesmix.support.messages import Broken, wherever

_SADDLE = Broken("The estimate is not at a strict optimum, so the analytic penalty is unreliable.")


def analytic(solution: Solution) -> Penalty:
    """tr(d fitted / d y), with every parameter following the data, plus the dispersion's df.

    By Stein's lemma that is the optimism of any location family's log-likelihood, the t's as well as the normal's.
    """
    check_covers(solution, "analytic")
    return derivative(solution)


def derivative(solution: Solution) -> Penalty:
    """The same for any family, in the working response. At a maximum the Hessian is definite, so it has no pole."""
    direct, surface = solution.own_influence()
    indirect, is_saddle = through_parameters(surface)
    return from_influence(solution, direct + indirect)._replace(flags=wherever({_SADDLE: is_saddle}))
