"""The gamma-divergence of a model with a linear predictor, and its gradient with the effects at their mode."""

import numpy as np

from bayesmix.core.kernel import RowFit
from bayesmix.divergence.bases import Base
from bayesmix.divergence.estimator import level_counts, row_counts
from bayesmix.divergence.scores import gamma_score
from bayesmix.numerics.linalg.system import System
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.weighted_mode import Expansion, Hessian, weighted_mode
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats


class Divergence:
    """``multipliers`` has the bootstrap's weight of each row's cluster."""

    def __init__(
        self, problem: Problem, base: Base, powers: tuple[float, float], multipliers: Floats | None = None
    ) -> None:
        counts = problem.rows.counts
        smooths = problem.structure.factors[len(problem.groups) :]
        self.problem = problem
        self.base = base
        self.power = powers[0]
        self.level_powers = [powers[1]] * len(problem.groups) + [0.0] * len(smooths)
        self.counts = row_counts(counts, multipliers)
        self._level_counts = [level_counts(own.codes, np.ones(len(counts)), multipliers) for own in problem.groups]
        self._level_counts += [np.ones(own.n_levels) for own in smooths]
        self._constant = counts @ np.log(problem.rows.precision) / 2

    def row_fit(self, state: State) -> RowFit:
        return RowFit(state.predictor, self.problem.rows, state.parameters)

    def terms(self, state: State) -> Expansion:
        """The parts that the effects maximise."""
        problem = self.problem
        power = self.power
        structure = self.problem.structure
        values, row_slopes, row_bends = self.base.terms(self.row_fit(state), power, "", "e", "ee")
        value, weights = gamma_score(values, self.counts, power)
        level_weights = []
        bends = []
        ties = []
        by_factor = zip(problem.lengths(state), self._level_counts, self.level_powers, structure.spans, strict=True)
        for lengths, counts, own_power, span in by_factor:
            own_value, own = gamma_score(-lengths / 2, counts, own_power)
            value = value + own_value
            tie = np.zeros(structure.n_effects)
            tie[span] = np.ravel(own[:, None] * state.dual[span].reshape(len(own), -1)) * np.sqrt(own_power / len(own))
            level_weights.append(own)
            bends.append(own_power * own)
            ties.append(tie)
        slopes = weights * row_slopes
        bent = -weights * row_bends - power * slopes * row_slopes
        curvature = Curvature(bent, level_weights, bends if any(self.level_powers) else None)
        row_tie = slopes * np.sqrt(power / self.counts.sum())
        return Expansion(value + self._constant, slopes, weights * np.abs(row_bends), curvature, row_tie, ties)

    def volume(self, state: State) -> tuple[float, Floats, System]:
        """The parts that stand in for integrating the effects out, their gradient in G, and Laplace's system."""
        problem = self.problem
        structure = self.problem.structure
        weights = -self.base.tempered(self.row_fit(state), self.power, "ee")[0]
        system = System(structure, structure.gram(weights), state.covariance)
        value = -system.logdet(joint=False) / 2
        gradient = -system.logdet_gradient(joint=False) / 2
        for factor, span, power in zip(structure.factors, structure.blocks, self.level_powers, strict=True):
            if power:
                root = np.linalg.cholesky(state.covariance[span, span])
                share = factor.n_levels * power / (1 + power)
                value += share * np.linalg.slogdet(problem.effect_transform[span, span] @ root)[1]
                gradient[span, span] += share * np.linalg.inv(state.covariance[span, span]) / 2
        return value, gradient, system


class GammaProfile(Integrated):
    """Minus the divergence. With normal errors the determinant does not depend on beta, so that is profiled too."""

    def __init__(self, divergence: Divergence, guess: State) -> None:
        super().__init__(divergence.problem, guess, profiles_fixed=divergence.base.family.is_location)
        self._divergence = divergence

    @np.errstate(all="ignore")
    def integrate(self, guess: State) -> Integral:
        divergence = self._divergence
        structure = self.problem.structure
        state, terms = weighted_mode(self.problem, guess, divergence.terms, joint=self.profiles_fixed)
        volume, in_covariance, system = divergence.volume(state)
        if not np.isfinite(volume):
            raise Infeasible("The objective has no value at these parameters.")
        assert terms.curvature.level_weights is not None
        shrinkage = structure.spread(terms.curvature.level_weights) * state.dual
        covariance = -in_covariance - structure.outer(shrinkage, state.dual) / 2
        offset = -terms.slopes

        # The determinant's slopes in each row's predictor and dispersion, through the row's weight in it.
        in_weights = system.predictor_variances(self.problem.fixed, joint=False) / 2 if self.problem.blocks else 0.0
        pulls = -in_weights * divergence.base.tempered_slopes(divergence.row_fit(state), divergence.power, "ee")[:, 0]
        movement = np.zeros(self.problem.n_rows)
        if self.problem.blocks and not self.profiles_fixed:
            coupling, resistance, movement = self._through_mode(state, terms, pulls[0])
            covariance = covariance + coupling
            offset = offset + pulls[0] - resistance
        parameters = np.array([pull.sum() + self._in_dispersion(state, movement) for pull in pulls[1:]])
        return Integral(-terms.value - volume, covariance, offset, parameters, state, terms.safe_weights)

    def _through_mode(self, state: State, terms: Expansion, pull: Floats) -> tuple[Floats, Floats, Floats]:
        """One adjoint solve carries a pull on the predictors back: to G, to the offsets, and to the rows' slopes."""
        structure = self.problem.structure
        level_weights = terms.curvature.level_weights
        assert level_weights is not None
        hessian = Hessian(self.problem, state, terms, joint=False)
        adjoint = hessian.solve(pull)
        along = [products.sum(axis=1) for products in structure.split(adjoint.effects * state.dual)]
        by_factor = zip(self._divergence.level_powers, along, level_weights, strict=True)
        reweighting = [power * (own - np.average(own, weights=weights)) / 2 for power, own, weights in by_factor]
        shrinkage = structure.spread(level_weights) * state.dual
        coupling = structure.outer(adjoint.dual - structure.spread(reweighting) * state.dual, shrinkage)
        movement = hessian.movement(adjoint)
        return (coupling + coupling.T) / 2, hessian.resistance(movement), movement

    def _in_dispersion(self, state: State, movement: Floats) -> float:
        """The slope of minus the rows' score, plus that of their slopes along the adjoint's ``movement``."""
        divergence = self._divergence
        power = divergence.power
        values, slopes, own, mixed = divergence.base.terms(divergence.row_fit(state), power, "", "e", "A", "eA")
        weights = gamma_score(values, divergence.counts, power)[1]
        reweighting = power * (own - np.average(own, weights=weights))
        return float(weights @ (movement * (mixed + slopes * reweighting) - own))
