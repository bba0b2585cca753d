"""The integral over t errors or t effects, as normal ones whose precisions have gamma distributions.

Taking the precisions to be independent of the effects gives a lower bound (Tipping and Lawrence, 2005). Unlike
Laplace's method it is smooth where a density has rival modes or a flat top, and it takes any structure.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.numerics.acceleration import ascend
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.integrated import Integral, Integrated
from bayesmix.structured.integrals.laplace import Laplace
from bayesmix.structured.integrals.level_modes import LevelDensities, LevelSums, times
from bayesmix.structured.integrals.weighted_mode import Expansion, weighted_mode
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats

_LOG_PRECISIONS = np.linspace(-9, 5, 57)  # in their own SDs, from their mean
_TOLERANCE = 1e-7  # in the log-precisions
_ROUGH_TOLERANCE = 1e-3  # where they only place a grid or a draw
_MOST_CYCLES = 100
_ZERO_VARIANCE = 1e-12  # over a block's largest


class Precisions(NamedTuple):
    """Those of the rows, and of each factor's levels. They are 1 for whatever is normal."""

    rows: Floats
    levels: list[Floats]

    def problem(self, problem: Problem) -> Problem:
        """The problem with no t in it. Its effects are the true ones times the roots of their precisions."""
        return replace(
            problem,
            family=problem.family.given_precision or problem.family,
            rows=problem.rows._replace(precision=problem.rows.precision * self.rows),
            structure=problem.structure.rescaled([own**-0.5 for own in self.levels]),
            effects=None,
        )

    def true_state(self, problem: Problem, state: State) -> State:
        roots = np.sqrt(problem.structure.spread(self.levels))
        return state._replace(effects=state.effects / roots, dual=state.dual / roots)


class ScaleMixture(Integrated):
    """Each row with t errors, and each level with t effects, is a site. The sites' arrays have the rows first."""

    def __init__(self, problem: Problem, guess: State | None) -> None:
        super().__init__(problem, guess)
        self._n_rows = problem.n_rows if problem.family.given_precision else 0
        self._factors = problem.groups if problem.effects else []
        self._cuts = np.cumsum([self._n_rows, *(factor.n_levels for factor in self._factors)])
        self._sizes = np.repeat([1, *(factor.size for factor in self._factors)], np.diff(self._cuts, prepend=0))
        self._counts = np.append(problem.rows.counts[: self._n_rows], np.ones(self._cuts[-1] - self._n_rows))
        self._best: list[tuple[float, Floats]] = []  # the highest bound so far, and its log-precisions

    def on(self, problem: Problem) -> "ScaleMixture":
        moved = copy.copy(self)  # which shares the best precisions
        moved.problem = problem
        return moved

    def _degrees(self, parameters: Floats) -> Floats:
        problem = self.problem
        known = dict(zip(problem.parameters, parameters, strict=True))
        known |= {name: value for part in problem.components for name, value in part.settings.items()}
        return np.where(np.arange(len(self._sizes)) < self._n_rows, known.get("nu", 0), known.get("nu_effects", 0))

    def _by_kind(self, precisions: Floats) -> Precisions:
        rows, *levels, _ = np.split(precisions, self._cuts)
        normal = [np.ones(factor.n_levels) for factor in self.problem.structure.factors[len(levels) :]]
        return Precisions(rows if self._n_rows else np.ones(self.problem.n_rows), levels + normal)

    def _squares(self, normal: Problem, found: Integral) -> Floats:
        """Each site's expected squared length, times its precision, from the integral's slope in that precision."""
        assert found.in_values
        pairs = zip(found.in_values(), normal.structure.factors, strict=True)
        by_factor = [np.einsum("ij,ij->i", slopes, factor.values) for slopes, factor in pairs]
        parts = []
        if self._n_rows:
            residuals = normal.rows.response - normal.offset - normal.fixed @ found.state.fixed
            by_row = sum(by_factor) - found.offset * residuals
            parts.append(by_row / np.where(normal.rows.counts > 0, normal.rows.counts, 1))
        for factor, by_row in zip(self._factors, by_factor, strict=False):
            parts.append(factor.size - np.bincount(factor.codes, by_row))
        return np.maximum(np.concatenate(parts), 0)

    def _settle(self, guess: State, tolerance: float = _TOLERANCE) -> tuple[Floats, Integral]:
        """The mean precisions that make the bound highest, and the bound."""
        problem = self.problem
        nu = self._degrees(guess.parameters)
        shapes = (nu + self._sizes) / 2
        constants = special.gammaln(shapes) - special.gammaln(nu / 2) + shapes
        constants += nu / 2 * np.log(nu / 2) - shapes * np.log(shapes)
        state = guess

        def bound(logs: Floats) -> tuple[Problem, Integral]:
            nonlocal state
            normal = self._by_kind(np.exp(logs)).problem(problem)
            state = state._replace(parameters=guess.parameters[: len(normal.parameters)])
            found = Laplace(normal, state).integrate(state)
            state = found.state
            gain = self._counts @ (nu / 2 * (logs - np.exp(logs)) + constants)
            return normal, found._replace(value=found.value - gain)

        def step(logs: Floats) -> tuple[float, Floats]:
            normal, found = bound(logs)
            return -found.value, np.log(2 * shapes / (nu + self._squares(normal, found) / np.exp(logs)))

        start = self._best[0][1] if self._best else np.log(2 * shapes / (nu + self._lengths(guess)))
        logs = ascend(step, start, tolerance, _MOST_CYCLES).point
        found = bound(logs)[1]
        if not self._best or found.value < self._best[0][0]:
            self._best[:] = [(found.value, logs)]
        return np.exp(logs), found

    def _lengths(self, state: State) -> Floats:
        problem = self.problem
        rows = slice(self._n_rows)
        squares = (problem.rows.response - state.predictor)[rows] ** 2 * problem.rows.precision[rows]
        return np.concatenate(
            [squares / problem.family.sigma(state.parameters) ** 2, *problem.lengths(state)[: len(self._factors)]]
        )

    def precisions(self, guess: State) -> Precisions:
        """Their rough means at the guess's parameters."""
        return self._by_kind(self._settle(guess, _ROUGH_TOLERANCE)[0])

    def integrate(self, guess: State) -> Integral:
        problem = self.problem
        nu = self._degrees(guess.parameters)
        (precisions, found) = self._settle(guess)
        by_kind = self._by_kind(precisions)
        shapes = (nu + self._sizes) / 2
        in_nu = np.log(precisions * nu / 2 / shapes) + 1 - precisions + special.psi(shapes) - special.psi(nu / 2)
        in_rows, in_levels = np.split(-self._counts * in_nu / 2, [self._n_rows])
        of_nu = {"nu": in_rows.sum(), "nu_effects": in_levels.sum()}
        parameters = [*found.parameters, *(of_nu[name] for name in list(problem.parameters)[len(found.parameters) :])]
        state = by_kind.true_state(problem, found.state)._replace(parameters=guess.parameters)

        def in_values() -> list[Floats]:
            assert found.in_values
            parts = zip(found.in_values(), problem.structure.factors, by_kind.levels, strict=True)
            return [slopes / np.sqrt(own)[factor.codes, None] for slopes, factor, own in parts]

        return found._replace(
            parameters=np.array(parameters),
            state=state,
            in_values=in_values,
            mode=lambda: nearest_mode(problem, state),
            shortfall=lambda: self._shortfall(precisions, nu, found),
        )

    def _shortfall(self, precisions: Floats, nu: Floats, found: Integral) -> float:
        """What the bound gains as each precision in turn is integrated out exactly, with the others held."""
        normal = self._by_kind(precisions).problem(self.problem)
        state = found.state
        # In the normal problem each site's prior is a standard normal. These are its posterior's principal moments.
        system = Information(normal, state, Curvature(found.weights)).system
        sites = []
        if self._n_rows:
            scales = normal.rows.precision / state.parameters[0] ** 2
            variances = system.predictor_variances(normal.fixed, joint=False) * scales
            sites.append((((normal.rows.response - state.predictor) ** 2 * scales)[:, None], variances[:, None]))
        parts = normal.structure.blocks, normal.structure.split(state.effects), system.effect_covariances()
        for _, span, effects, covariances in zip(self._factors, *parts, strict=False):
            variances, axes = np.linalg.eigh(state.covariance[span, span])
            is_kept = variances > _ZERO_VARIANCE * variances.max()
            whitener = axes * is_kept / np.sqrt(np.where(is_kept, variances, 1))
            variances, turns = np.linalg.eigh(whitener.T @ covariances @ whitener + np.diag(1.0 * ~is_kept))
            sites.append((times(turns.mT, effects @ whitener) ** 2, variances))
        shapes = np.split((nu + self._sizes) / 2, self._cuts)[int(not self._n_rows) : -1]
        gains = [_site_gains(own, *moments) for own, moments in zip(shapes, sites, strict=True)]
        return float(self._counts @ np.concatenate(gains))

    def draw_effects(self, guess: State, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        by_kind = self.precisions(guess)
        normal = by_kind.problem(self.problem)
        state = guess._replace(parameters=guess.parameters[: len(normal.parameters)])
        effects = Laplace(normal, state).draw_effects(state, rng)[0] / np.sqrt(normal.structure.spread(by_kind.levels))
        dual = normal.structure.multiply(np.linalg.pinv(guess.covariance, hermitian=True), effects)
        lengths = self.problem.lengths(guess._replace(effects=effects, dual=dual))
        return effects, self.problem.lead.draw_precisions(self.problem, lengths, guess.parameters, rng)


def _site_gains(shapes: Floats, squares: Floats, variances: Floats) -> Floats:
    """Log E exp(excess), over the gamma distribution of a precision, relative to its mean, that the bound takes.

    The excess is the log of the site's true factor in the change of precision, less the bound's, which is linear.
    """
    logs = _LOG_PRECISIONS[:, None] / np.sqrt(shapes)
    changes = np.expm1(logs)[..., None]
    inflations = np.maximum(1 + changes * np.minimum(variances, 1), 1e-300)
    excess = np.sum(changes * (squares + variances - squares / inflations) - np.log(inflations), axis=-1) / 2
    masses = shapes * (logs - np.exp(logs))
    return special.logsumexp(masses + excess, axis=0) - special.logsumexp(masses, axis=0)


def nearest_mode(problem: Problem, state: State) -> State:
    """The mode of the effects' true density that the state lies on the slopes of."""
    if len(problem.groups) == len(problem.structure.factors) == 1:
        levels = LevelDensities(problem, LevelSums(problem.groups[0].codes), state, has_rival_modes=False)
        return levels.state(levels.modes())

    def terms_at(state: State) -> Expansion:
        logp, slopes, bends = problem.derivatives(state, "", "e", "ee")
        lengths = problem.lengths(state)
        value = logp.sum()
        weights = np.abs(bends)
        for factor, own in zip(problem.groups, lengths, strict=False):
            value += problem.lead.level_density(("",), own, factor.size, state.parameters)[0].sum()
        value -= sum(own.sum() for own in lengths[len(problem.groups) :]) / 2
        if problem.family.given_precision:  # a parabola with these weights lies below the t's log-density
            residuals = problem.rows.response - state.predictor
            weights = np.divide(slopes, residuals, out=weights, where=residuals != 0)
        curvature = problem.lead.curvature(problem, state)
        level_weights = curvature.level_weights or [np.ones(len(own)) for own in lengths]
        return Expansion(value, slopes, weights, curvature._replace(level_weights=level_weights))

    return weighted_mode(problem, state, terms_at, joint=False)[0]
