"""Objectives that see each cluster only through its normal marginal: a Mahalanobis length and a log-determinant."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmix.core.kernel import RowFit
from bayesmix.core.solution import Score
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.level_modes import LevelSums, outer, times
from bayesmix.structured.integrals.radial_densities import student_density
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable


class Marginals(NamedTuple):
    """For each cluster: r' V^-1 r, log det V, its size and Z' V^-1 Z. ``scaled`` is V^-1 r for each row."""

    lengths: Floats
    logdets: Floats
    sizes: Floats
    information: Floats
    scaled: Floats
    state: State


class Clusterwise(Integrated):
    """Without random effects each row is a cluster."""

    def __init__(self, problem: Problem, guess: State | None) -> None:
        super().__init__(problem, guess)
        factors = problem.structure.factors
        n_rows = problem.n_rows
        self.sums = LevelSums(factors[0].codes if factors else np.arange(n_rows))
        self._values = factors[0].values if factors else np.zeros((n_rows, 0))
        self._precisions = problem.rows.precision * problem.rows.counts
        self._gram = self.sums.gram(self._precisions, self._values)

    def score(self, marginals: Marginals, orders: tuple[str, ...]) -> list[Floats]:
        """Each cluster's part of the objective, which is maximised, or its named derivatives."""
        raise NotImplementedError

    def marginals(self, guess: State) -> Marginals:
        problem = self.problem
        sums = self.sums
        rows = self.problem.rows
        variance = guess.parameters[0] ** 2
        base = problem.offset + problem.fixed @ guess.fixed
        weights = self._precisions / variance
        residuals = rows.response - base
        inflation = np.eye(len(guess.covariance)) + self._gram / variance @ guess.covariance
        deflation = np.linalg.inv(inflation)
        dual = times(deflation, sums((weights * residuals)[:, None] * self._values))
        effects = dual @ guess.covariance
        predictor = base + np.sum(self._values * effects[sums.codes], axis=1)
        errors = rows.response - predictor
        lengths = sums(weights * errors**2) + np.sum(effects * dual, axis=1)
        logdets = np.log(np.linalg.det(inflation)) + sums(rows.counts * np.log(variance / rows.precision))
        state = guess._replace(effects=effects.ravel(), dual=dual.ravel(), predictor=predictor)
        return Marginals(
            lengths, logdets, sums(rows.counts), deflation @ self._gram / variance, weights * errors, state
        )

    def integrate(self, guess: State) -> Integral:
        found = self.marginals(guess)
        (sigma, *others) = guess.parameters
        value, by_length, by_logdet, *by_others = self.score(found, ("", "q", "d", *("A" for _ in others)))
        by_logdet = np.broadcast_to(by_logdet, value.shape)
        dual = found.state.dual.reshape(len(value), -1)
        covariance = np.tensordot(by_length, outer(dual, dual), 1) - np.tensordot(by_logdet, found.information, 1)
        # Scaling sigma and the effects' SDs together scales V, which gives sigma's derivative from G's.
        by_log_variance = by_length @ found.lengths - by_logdet @ found.sizes - np.sum(covariance * guess.covariance)
        parameters = np.array([2 * by_log_variance / sigma, *(-by_other.sum() for by_other in by_others)])
        offset = 2 * by_length[self.sums.codes] * found.scaled
        return Integral(-value.sum(), covariance, offset, parameters, found.state, self._precisions / sigma**2)


class MultivariateT(Clusterwise):
    """The exact likelihood when a cluster's errors and effects share one gamma-distributed precision."""

    def nu(self, state: State) -> float:
        return self.problem.family.settings.get("nu") or state.parameters[1]

    def score(self, marginals: Marginals, orders: tuple[str, ...]) -> list[Floats]:
        return student_density()(orders, *marginals[:3], self.nu(marginals.state))

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, Floats]:
        found = self.marginals(guess)
        nu = self.nu(guess)
        covariance = guess.covariance
        precisions = rng.gamma((nu + found.sizes) / 2, 2 / (nu + found.lengths))
        variances, axes = np.linalg.eigh(covariance - covariance @ found.information @ covariance)
        noise = times(axes, np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(variances.shape))
        return found.state.effects + np.ravel(noise / np.sqrt(precisions)[:, None]), precisions


@dataclass(frozen=True, eq=False)
class MultivariateTSolution(MixedSolution):
    """A cluster's precision is one more of its random effects, predicted by its conditional mean."""

    @cached_property
    def _clusters(self) -> tuple[Floats, Floats, float]:
        objective = MultivariateT(self.problem, self.state)
        found = objective.marginals(self.state)
        nu = objective.nu(self.state)
        return (nu + found.sizes) / (nu + found.lengths), found.sizes, nu

    @property
    def row_weights(self) -> Floats:
        return self._clusters[0][self.problem.structure.factors[0].codes]

    @property
    def score(self) -> Score:
        # With the parameters known, a cluster of n rows with hat trace h has optimism h + (n + h) / (nu + n - 2).
        _, sizes, nu = self._clusters
        if nu + sizes.min() <= 2:
            raise NotAvailable("With so small a nu and so small a cluster, the conditional AIC is infinite. Use 'cv'.")
        shares = sizes / (nu + sizes)
        excess = 1 / (nu + sizes - 2)
        # The log-precisions are random effects around log sigma, and have taken their shares of its one df.
        df = sizes @ excess + shares @ (1 - shares) / shares.sum() + len(self.state.parameters) - 1
        return Score(self.pointwise_loglik, float(df), 1 + excess[self.problem.structure.factors[0].codes])

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(-self.problem.derivatives(self.state, "ee")[0] * self.row_weights, [self._clusters[0]])

    def _fixed_covariance_from_data(self) -> Floats:
        # Fisher's information: the normal model's, less a share for not knowing the precision.
        _, sizes, nu = self._clusters
        shares = (nu + sizes) / (nu + sizes + 2)
        codes = self.problem.structure.factors[0].codes
        curvature = Curvature(self.curvature.rows / self.row_weights * shares[codes], [shares])
        return Information(self.problem, self.state, curvature).system.fixed_covariance

    def given_effects(self, rng: np.random.Generator | None = None) -> RowFit:
        problem = self.problem
        state = self.state
        (precisions, _, nu) = self._clusters
        effects = state.effects
        if rng is not None:
            precisions = rng.gamma(nu / 2, 2 / nu, len(precisions))
            effects = problem.draw_effects(state.covariance, rng) / np.sqrt(problem.structure.spread([precisions]))
        rows = problem.rows._replace(precision=problem.rows.precision * precisions[problem.structure.factors[0].codes])
        return RowFit(problem.predictor(state.fixed, effects), rows, state.parameters)
