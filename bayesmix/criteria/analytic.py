"""The derivative of the fitted values in the response, with no refits (Greven and Kneib, 2010)."""

from bayesmix.arrays import Floats
from bayesmix.criteria.penalty import Penalty, from_rows, through_parameters
from bayesmix.fitting.solution import Solution


def analytic(solution: Solution) -> Penalty:
    """tr(d fitted / d y), with every covariance parameter following the data, plus one for sigma."""
    problem = solution.problem
    if not problem.family.is_linear_normal:
        raise ValueError(
            f"The analytic penalty is for Gaussian linear models, not {problem.family!r}. Use method='yu_yau'."
        )
    surface = solution.estimator.surface(solution)

    def probe(shift: Floats) -> tuple[Floats, Floats, Floats]:
        gradient, state = surface.probe(shift)
        return gradient, state.predictor, problem.derivatives(state, "y")[0]

    (coupling,) = problem.derivatives(solution.state, "ye")
    direct = coupling * solution.system.predictor_variances(problem.fixed, joint=surface.profiles_fixed)
    indirect, is_saddle = through_parameters(probe, surface.dimension)
    flags = ("The estimate is not at a strict optimum, so the analytic penalty is unreliable.",) * is_saddle
    return from_rows(direct + indirect, len(solution.state.parameters))._replace(flags=flags)
