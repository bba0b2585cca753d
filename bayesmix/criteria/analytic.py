"""The derivative of the fitted values in the response, with no refits (Greven and Kneib, 2010)."""

from bayesmix.criteria.penalty import Penalty, check_covers, from_influence, through_parameters
from bayesmix.messages import wherever
from bayesmix.solutions.solution import Solution


def analytic(solution: Solution) -> Penalty:
    """tr(d fitted / d y), with every parameter following the data, plus the dispersion's df.

    By Stein's lemma that is the optimism of any location family's log-likelihood, the t's as well as the normal's.
    """
    check_covers(solution, "analytic")
    surface = solution.estimator.surface(solution)
    indirect, is_saddle = through_parameters(surface)
    flags = wherever({"The estimate is not at a strict optimum, so the analytic penalty is unreliable.": is_saddle})
    direct = solution.leverages(joint=surface.profiles_fixed)
    return from_influence(solution, direct + indirect)._replace(flags=flags)
