"""What the fits that maximise no likelihood have in common."""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.fitting.clusterwise import Clusterwise
from bayesmix.fitting.levels import LevelSums
from bayesmix.fitting.problem import Problem, State
from bayesmix.fitting.solution import Solution
from bayesmix.graph.radial import normal_density


@dataclass(frozen=True, eq=False)
class RobustSolution(Solution):
    """Its standard errors are sandwich ones, since the data are not taken to be normal."""

    def _fixed_covariance_from_data(self) -> Floats:
        problem, bread = self.problem, self.information.system.fixed_covariance
        scores = LevelSums(problem.clusters().codes)(self.slopes[:, None] * problem.fixed)
        return bread @ scores.T @ scores @ bread * len(scores) / (len(scores) - 1)


def normal_loglik(problem: Problem, state: State) -> float:
    """The normal marginal log-likelihood at any estimate."""
    marginals = Clusterwise(problem, state).marginals(state)
    return float(np.sum(normal_density()(("",), *marginals[:3], 0.0)[0]))
