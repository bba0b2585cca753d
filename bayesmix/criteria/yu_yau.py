"""Yu and Yau's (2012) correction, for any number of covariance parameters.

Their formula is the analytic penalty of the working linear model: the weights frozen at the fit, the
dispersion known, and the covariance estimated by maximum likelihood. That is how it is computed here.
"""

from bayesmix.arrays import Floats
from bayesmix.criteria.penalty import Penalty, from_rows, leverages, through_parameters
from bayesmix.fitting.charts import TangentChart
from bayesmix.fitting.solution import Solution
from bayesmix.linalg.system import System


def yu_yau(solution: Solution) -> Penalty:
    """tr(H), the share of the estimated covariance, and one for each of the family's parameters."""
    problem, state, weights = solution.problem, solution.state, solution.weights
    structure, gram = problem.structure, solution.system.gram
    chart = TangentChart(problem.blocks, state.covariance, solution.ranks, problem.resolutions(weights))
    # The right sides for which the working model's solution is the fit's own, less its fixed part.
    weighted = weights * (structure.matrix @ state.effects)
    right_sides = structure.transposed @ weighted + state.dual, problem.fixed.T @ weighted

    def probe(shift: Floats) -> tuple[Floats, Floats, Floats]:
        system = System(structure, gram, chart.covariance(shift))
        found = system.solve(*right_sides)
        slope = (system.logdet_gradient(joint=False) - structure.outer(found.dual, found.dual)) / 2
        predictor = problem.fixed @ found.fixed + structure.matrix @ found.effects
        return chart.gradient(shift, slope), predictor, weights * predictor

    indirect, is_saddle = through_parameters(probe, chart.dimension)
    method = solution.estimator.method
    notes = (f"Yu and Yau derived their penalty for maximum likelihood, and this fit is by {method.upper()}.",)
    flags = ("The working likelihood is not concave here, so the Yu-Yau penalty is unreliable.",) * is_saddle
    penalty = from_rows(leverages(solution) + indirect, len(state.parameters))
    return penalty._replace(flags=flags, notes=notes if method in ("reml", "map") else ())
