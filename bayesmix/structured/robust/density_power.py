"""The minimum density power divergence estimator of the clusters' marginal distributions."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayesmix.core.solution import Estimator, Score
from bayesmix.core.surface import Surface
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.clusterwise import Clusterwise, Marginals
from bayesmix.structured.integrals.radial_densities import normal_density, power_score
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.solution import normal_loglik, sandwich
from bayesmix.structured.search.boundary import search
from bayesmix.structured.search.reweighting import COLLAPSE, check_scale, robust_state
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import FitError, NotAvailable

_REMEDY = "A smaller alpha avoids this."
_NO_CRITERION = "The density power divergence has no conditional criterion. Compare such fits by 'cv'."
_LEAST_CLUSTERS = 1.5  # the effective number, which is 1 if one cluster has all the weight


class PowerObjective(Clusterwise):
    """Densities are in units of the pilot's sigma. Otherwise the units of y would weight clusters by their size."""

    def __init__(self, problem: Problem, pilot: State, power: float) -> None:
        super().__init__(problem, pilot)
        self._power = power
        self._log_unit = np.log(pilot.parameters[0] ** 2 / problem.rows.precision.mean())
        logp = self.log_densities(self.marginals(pilot))
        self._reference = (special.logsumexp(power * logp) - np.log(len(logp))) / power if power else 0.0

    def _in_units(self, marginals: Marginals) -> tuple[Floats, Floats, Floats]:
        return marginals.lengths, marginals.logdets - marginals.sizes * self._log_unit, marginals.sizes

    def log_densities(self, marginals: Marginals) -> Floats:
        return normal_density()(("",), *self._in_units(marginals), 0.0)[0]

    def score(self, marginals: Marginals, orders: tuple[str, ...]) -> list[Floats]:
        inputs = *self._in_units(marginals), self._power
        found = power_score()(orders, *inputs, self._reference) if self._power else normal_density()(orders, *inputs)
        return [np.broadcast_to(part, marginals.sizes.shape) for part in found]


@dataclass(frozen=True, eq=False)
class PowerSolution(MixedSolution):
    """It weights whole clusters by their marginal densities, so it has no score given the effects.

    ``cluster_weights`` are the clusters' powered densities, scaled to a mean of one.
    """

    cluster_weights: Floats = field(kw_only=True)

    @property
    def level_weights(self) -> list[Floats]:
        return [self.cluster_weights] * len(self.problem.structure.factors)

    @property
    def row_weights(self) -> Floats:
        factors = self.problem.structure.factors
        return self.cluster_weights[factors[0].codes if factors else slice(None)]

    @property
    def score(self) -> Score:
        raise NotAvailable(_NO_CRITERION)

    @cached_property
    def _sandwich(self) -> Floats:
        problem = self.problem
        power = self.problem.family.settings["alpha"]
        objective = Clusterwise(problem, self.state)
        scores = objective.sums(objective.marginals(self.state).scaled[:, None] * problem.fixed.dense)
        weighted = Curvature(self.curvature.rows * self.row_weights, self.level_weights or None)
        # The expected curvature: the powered density keeps 1 / (1 + alpha) of the weighted information.
        bread = Information(problem, self.state, weighted).system.fixed_covariance * (1 + power)
        return sandwich(bread, self.cluster_weights[:, None] * scores)

    def _fixed_covariance_from_data(self) -> Floats:
        return self._sandwich


@dataclass(frozen=True)
class DensityPowerEstimator(Estimator[Any]):
    power: float
    method = "density power divergence"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> PowerSolution:
        MaximumLikelihood("ml").solve(problem)  # refuses an exact fit
        objective = PowerObjective(problem, robust_state(problem), self.power)
        try:
            position, found, record = search(objective)
        except Infeasible as error:
            raise FitError(f"{COLLAPSE} {_REMEDY}") from error
        state = found.state()
        check_scale(problem, state, _REMEDY)
        logp = objective.log_densities(objective.marginals(state))
        weights = len(logp) * special.softmax(self.power * logp)
        if len(logp) ** 2 / (weights @ weights) < _LEAST_CLUSTERS:
            raise FitError(f"One cluster has nearly all the weight, so the fit is to that cluster alone. {_REMEDY}")
        loglik = normal_loglik(problem, state)
        return PowerSolution(
            problem, self, state, loglik, position.coordinates.ranks, record, None, cluster_weights=weights
        )

    def surface(self, solution: MixedSolution) -> Surface:
        raise NotAvailable(_NO_CRITERION)
