"""With gamma = 0 for the effects, R can be singular, which the minorisation only creeps towards.

The boundary search finishes the climb, on the objective with the effects and beta profiled out.
"""

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.estimators.robust.acceleration import ascend
from bayesmix.estimators.robust.gamma_mm import REMEDY, Climb, Minorization
from bayesmix.linalg.system import System
from bayesmix.messages import FitError
from bayesmix.optimize.boundary import search
from bayesmix.optimize.minimizer import Infeasible
from bayesmix.optimize.objective import Evaluation, Start
from bayesmix.optimize.reweighting import COLLAPSE, check_scale, errors_of, reweighted
from bayesmix.problem.problem import State


class _Profile:
    """Its one other unknown is log sigma."""

    profiles_fixed, profiles_scale = True, False

    def __init__(self, minorization: Minorization, guess: State) -> None:
        self.problem, self._minorization, self._guess = minorization.problem, minorization, guess

    def start(self) -> Start:
        guess = self._guess
        floor = self.problem.resolutions(self.problem.rows.precision / guess.parameters[0] ** 2).min()
        return Start(max(guess.covariance.diagonal().mean(), floor), np.log(guess.parameters), np.ones(1))

    def __call__(self, covariance: Floats, others: Floats) -> Evaluation:
        problem, structure, weigh = self.problem, self.problem.structure, self._minorization.weigh
        state = self._guess._replace(covariance=covariance, parameters=np.exp(others))
        unit, origin = state.parameters[0] / np.sqrt(problem.rows.precision.mean()), state.fixed

        def unpack(point: Floats) -> State:
            fixed, dual = origin + unit * point[: problem.n_fixed], point[problem.n_fixed :] / unit
            effects = structure.multiply(covariance, dual)
            return state._replace(fixed=fixed, effects=effects, dual=dual, predictor=problem.predictor(fixed, effects))

        def step_from(here: State) -> tuple[float, Floats]:
            weighted = weigh(here)
            moved = reweighted(problem, here, weighted.rows, [weighted.levels])
            return weighted.value, np.concatenate([(moved.fixed - origin) / unit, moved.dual * unit])

        found = unpack(ascend(lambda point: step_from(unpack(point)), step_from(state)[1]).point)
        (value, rows, levels), (sigma,), power = weigh(found), found.parameters, self._minorization.powers[0]
        weights = problem.rows.precision * problem.rows.counts / sigma**2
        spread = System(structure, structure.gram(weights, problem.fixed[:, :0]), covariance).logdet_gradient(
            joint=False
        )
        slope = (spread - structure.outer(structure.spread([levels]) * found.dual, found.dual)) / 2
        in_sigma = (
            rows.sum() / (1 + power) - rows @ (errors_of(problem, found) / sigma) ** 2 - np.sum(spread * covariance)
        )
        return Evaluation(-value, slope, np.array([in_sigma]), weights, lambda: found)


def finish(minorization: Minorization, climb: Climb) -> Climb:
    """Go on from where the minorisation stopped, to the exact maximum and its rank."""
    try:
        position, found, record = search(_Profile(minorization, climb.state))
    except Infeasible as error:
        raise FitError(f"{COLLAPSE} {REMEDY}") from error
    check_scale(minorization.problem, found.state(), REMEDY)
    if -found.value < climb.path[-1] - 1e-9:
        return climb
    return Climb(found.state(), [*climb.path, -found.value], climb.record.then(record), position.coordinates.ranks)
