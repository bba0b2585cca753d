"""A likelihood's curvature from one solve, where differencing its gradient would take an evaluation a parameter."""

import numpy as np

from bayesmix.numerics.linalg.tail import WORTH_CHOLESKY
from bayesmix.numerics.linalg.wide import system_of
from bayesmix.structured.search.free_matrices import FreeMatrices
from bayesmix.structured.search.objective import Evaluation, Objective
from bayesmix.support.arrays import Floats

_MOST_DIFFERENCED = 12  # unknowns, at an evaluation each


def is_worth_information(objective: Objective, dimension: int) -> bool:
    """Whether the average information stands for this objective's Hessian, and is the cheaper."""
    is_costly = dimension > _MOST_DIFFERENCED or objective.problem.structure.n_tail >= WORTH_CHOLESKY
    return is_costly and objective.has_information


def average_information(
    objective: Objective, covariance: Floats, found: Evaluation, directions: Floats
) -> tuple[Floats, Floats]:
    """The working linear model's, along these changes of the free matrices; and that of beta.

    It is the mean of the observed and the expected information, in which the traces cancel (Gilmour, Thompson and
    Cullis, 1995). Beta's is empty if the objective profiles it out.
    """
    problem = objective.problem
    state = found.state()
    weights = np.abs(found.weights)
    structure = problem.structure
    variance = state.parameters[0] ** 2 if objective.profiles_scale else 1.0
    moves = FreeMatrices(problem.blocks).times(directions, structure, state.dual)
    system = found.system() if found.system else system_of(structure, weights, problem.fixed, covariance)
    on_effects = structure.transposed @ (weights[:, None] * (structure.matrix @ moves))
    pulled = system.solve(on_effects, system.gram.crossed(moves)).dual
    information = variance / 2 * moves.T @ pulled
    return information, np.zeros((0, 0)) if objective.profiles_fixed else np.linalg.inv(system.fixed_covariance)
