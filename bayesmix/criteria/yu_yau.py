"""Yu and Yau's (2012) correction, for any number of covariance parameters.

Their formula is the analytic penalty of the working linear model: the weights frozen at the fit, the
dispersion known, and the covariance estimated by maximum likelihood. That is how it is computed here.
"""

from bayesmix.arrays import Floats
from bayesmix.criteria.penalty import Penalty, from_influence, through_parameters, use_instead
from bayesmix.fitting.charts import TangentChart
from bayesmix.fitting.smoothing import NOT_BY_LIKELIHOOD
from bayesmix.fitting.solution import Probe, Solution, Surface
from bayesmix.linalg.system import System
from bayesmix.messages import NotAvailable


def yu_yau(solution: Solution) -> Penalty:
    """tr(H), the share of the estimated covariance, and one for each of the family's parameters."""
    problem, state, working = solution.problem, solution.state, solution.information
    if not problem.family.is_density or problem.family.shares_precision:
        raise NotAvailable(f"Yu and Yau's penalty does not cover {problem.family!r}. {use_instead(solution)}")
    if solution.smoothed_by:
        raise NotAvailable(NOT_BY_LIKELIHOOD)
    structure, weights, n_rows = working.structure, working.weights, problem.n_rows
    chart = TangentChart(problem.blocks, state.covariance, solution.ranks, problem.resolutions(weights[:n_rows]))
    # The right sides for which the working model's solution is the fit's own, less its fixed part.
    weighted = weights * (structure.matrix @ working.effects)
    right_sides = structure.transposed @ weighted + working.dual, working.dense.T @ weighted

    def probe(shift: Floats) -> Probe:
        system = System(structure, working.system.gram, chart.covariance(shift))
        found = system.solve(*right_sides)
        slope = (system.logdet_gradient(joint=False) - structure.outer(found.dual, found.dual)) / 2
        predictor = working.dense @ found.fixed + structure.matrix @ found.effects
        return Probe(chart.gradient(shift, slope), predictor[:n_rows], (weights * predictor)[:n_rows])

    indirect, is_saddle = through_parameters(Surface(probe, chart.dimension))
    method = solution.estimator.method
    notes = (f"Yu and Yau derived their penalty for maximum likelihood, and this fit is by {method.upper()}.",)
    flags = ("The working likelihood is not concave here, so the Yu-Yau penalty is unreliable.",) * is_saddle
    penalty = from_influence(solution, working.leverages() + indirect)
    return penalty._replace(flags=flags, notes=notes if method in ("reml", "map") else ())
