"""The hierarchical gamma-divergence: Sugasawa, Hui and Welsh's (4), for any factors and any base family.

It is the rows' gamma-score, plus each factor's, less half the log-determinant of Laplace's integral. At gamma = 0 it is
therefore the marginal log-likelihood. A smooth's coefficients are never outliers, so their gamma is zero.
"""

import numpy as np

from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.weighted_mode import Expansion, Hessian, weighted_mode
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.gamma_rows import gamma_score, row_terms
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats


class Divergence:
    """``cluster_counts`` are the bootstrap's weights on the problem's independent clusters."""

    def __init__(self, problem: Problem, powers: tuple[float, float], cluster_counts: Floats | None = None) -> None:
        self.problem, self.power, factors, n_groups = problem, powers[0], problem.structure.factors, len(problem.groups)
        self.level_powers = [powers[1] if position < n_groups else 0.0 for position in range(len(factors))]
        self.counts, self._level_counts = problem.rows.counts, [np.ones(factor.n_levels) for factor in factors]
        if cluster_counts is not None:
            by_row = cluster_counts[problem.clusters().codes]
            self.counts = by_row * self.counts * self.counts.sum() / (by_row @ self.counts)
            for factor, counts in zip(problem.groups, self._level_counts, strict=False):
                counts[factor.codes] = by_row
                counts /= counts.mean()
        self._constant = problem.rows.counts @ np.log(problem.rows.precision) / 2

    def terms(self, state: State) -> Expansion:
        """The parts that the effects maximise."""
        problem, power, structure = self.problem, self.power, self.problem.structure
        rows = row_terms(problem, state, power)
        value, weights = gamma_score(rows.values, self.counts, power)
        level_weights, bends, ties = [], [], []
        by_factor = zip(problem.lengths(state), self._level_counts, self.level_powers, structure.spans, strict=True)
        for lengths, counts, own_power, span in by_factor:
            own_value, own = gamma_score(-lengths / 2, counts, own_power)
            value, tie = value + own_value, np.zeros(structure.n_effects)
            tie[span] = np.ravel(own[:, None] * state.dual[span].reshape(len(own), -1)) * np.sqrt(own_power / len(own))
            level_weights.append(own)
            bends.append(own_power * own)
            ties.append(tie)
        slopes = weights * rows.slopes
        bent = weights * rows.bends - power * slopes * rows.slopes
        curvature = Curvature(bent, level_weights, bends if any(self.level_powers) else None)
        row_tie = slopes * np.sqrt(power / self.counts.sum())
        return Expansion(value + self._constant, slopes, weights * rows.bends, curvature, row_tie, ties)

    def row_weights(self, state: State) -> Floats:
        return gamma_score(row_terms(self.problem, state, self.power).values, self.counts, self.power)[1]

    def volume(self, state: State) -> tuple[float, Floats, System]:
        """The parts that stand in for integrating the effects out, their gradient in G, and Laplace's system."""
        problem, structure = self.problem, self.problem.structure
        weights = -problem.derivatives(state, "ee")[0]
        system = System(structure, structure.gram(weights, problem.fixed[:, :0]), state.covariance)
        value, gradient = -system.logdet(joint=False) / 2, -system.logdet_gradient(joint=False) / 2
        for factor, span, power in zip(structure.factors, structure.blocks, self.level_powers, strict=True):
            if power:
                root, share = np.linalg.cholesky(state.covariance[span, span]), factor.n_levels * power / (1 + power)
                value += share * np.linalg.slogdet(problem.effect_transform[span, span] @ root)[1]
                gradient[span, span] += share * np.linalg.inv(state.covariance[span, span]) / 2
        return value, gradient, system


class GammaProfile(Integrated):
    """Minus the divergence, with the effects at their mode. Under normal errors beta is at its mode too."""

    def __init__(self, divergence: Divergence, guess: State) -> None:
        super().__init__(divergence.problem, guess, profiles_fixed=divergence.problem.family.is_location)
        self._divergence = divergence

    @np.errstate(all="ignore")
    def integrate(self, guess: State) -> Integral:
        problem, structure, divergence = self.problem, self.problem.structure, self._divergence
        state, terms = weighted_mode(problem, guess, divergence.terms, joint=self.profiles_fixed)
        volume, in_covariance, system = divergence.volume(state)
        if not np.isfinite(volume):
            raise Infeasible("The objective has no value at these parameters.")
        assert terms.curvature.level_weights is not None
        shrinkage = structure.spread(terms.curvature.level_weights) * state.dual
        covariance, offset = -in_covariance - structure.outer(shrinkage, state.dual) / 2, -terms.slopes
        parameters = np.zeros(0)
        if problem.family.is_location:
            explained = np.sum(system.logdet_gradient(joint=False) * state.covariance)
            squares = terms.slopes @ (problem.rows.response - state.predictor)
            parameters = (divergence.counts.sum() / (1 + divergence.power) - explained - squares) / state.parameters
        elif problem.blocks:
            in_covariance, in_offset = self._through_mode(state, terms, system)
            covariance, offset = covariance + in_covariance, offset + in_offset
        return Integral(-terms.value - volume, covariance, offset, parameters, state, terms.safe_weights)

    def _through_mode(self, state: State, terms: Expansion, system: System) -> tuple[Floats, Floats]:
        """The mode moves the log-determinant through the rows' weights. One adjoint solve carries that back."""
        problem, structure, level_weights = self.problem, self.problem.structure, terms.curvature.level_weights
        assert level_weights is not None
        pull = -system.predictor_variances(problem.fixed, joint=False) * problem.derivatives(state, "eee")[0] / 2
        hessian = Hessian(problem, state, terms, joint=False)
        adjoint = hessian.solve(pull)
        along = [products.sum(axis=1) for products in structure.split(adjoint.effects * state.dual)]
        by_factor = zip(self._divergence.level_powers, along, level_weights, strict=True)
        reweighting = [power * (own - np.average(own, weights=weights)) / 2 for power, own, weights in by_factor]
        shrinkage = structure.spread(level_weights) * state.dual
        coupling = structure.outer(adjoint.dual - structure.spread(reweighting) * state.dual, shrinkage)
        return (coupling + coupling.T) / 2, pull - hessian.resistance(hessian.movement(adjoint))
