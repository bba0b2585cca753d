"""The sampling error of whatever follows from a fit, by the delta method."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesmix.numerics.differences import inverse_root
from bayesmix.structured import estimates
from bayesmix.structured.problem import State
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats

_STEP = 1e-4
Function = Callable[[State], Any]


class Uncertainty:
    """An error has two parts: that of the parameters that the search moved, and that of the rest, given those.

    A robust estimator has no likelihood's Hessian, and its own covariance of beta stands for both.
    """

    def __init__(self, solution: MixedSolution) -> None:
        self.solution, problem = solution, solution.problem
        has_hessian = not (problem.refusal("likelihood") or solution.smoothed_by)
        surface = solution.estimator.surface(solution) if has_hessian else None
        self._surface = surface if surface and surface.states else None
        self._profiles_fixed = not self._surface or self._surface.profiles_fixed
        # Beta is then orthogonal to the rest, and its errors are taken given those, as in lme4.
        self._is_linear = problem.family.is_location

    @cached_property
    def _neighbours(self) -> tuple[list[tuple[State, State]], Floats]:
        """The states on either side along each axis, and the Hessian in those axes."""
        problem, state, surface = self.solution.problem, self.solution.state, self._surface
        if not (surface and surface.states):
            return [], np.zeros((0, 0))
        pairs, hessian = [], np.zeros((surface.dimension,) * 2)
        for axis, shift in enumerate(_STEP * np.eye(surface.dimension)):
            (rise, up), (fall, down) = surface.states(shift), surface.states(-shift)
            hessian[axis] = (rise - fall) / (2 * _STEP)
            pairs.append((up, down))
        if problem.lead.is_exact and surface.profiles_fixed:  # so is sigma, and every SD moves with it
            is_restricted = self.solution.estimator.method == "reml"
            hessian = np.pad(hessian, (0, 1))
            hessian[-1, -1] = 2 * (problem.rows.counts.sum() - is_restricted * problem.n_fixed)
            pairs.append((_scaled(state, np.exp(_STEP)), _scaled(state, np.exp(-_STEP))))
        return pairs, hessian

    def through_parameters(self, function: Function) -> Floats:
        """A matrix D, with a column for each of the function's values, whose covariance is D'D."""
        (pairs, hessian), size = self._neighbours, np.size(function(self.solution.state))
        slopes = np.reshape([np.subtract(function(up), function(down)) for up, down in pairs], (len(pairs), size))
        return inverse_root(hessian, slopes / (2 * _STEP))

    def covariance(self, function: Function, *, is_orthogonal: bool = False) -> Floats:
        """That of values which are linear in beta, and do not depend on the effects."""
        state, n_fixed = self.solution.state, self.solution.problem.n_fixed
        origin, *ends = (np.array(function(state._replace(fixed=beta))) for beta in np.eye(n_fixed + 1, n_fixed, -1))
        in_beta = np.nan_to_num(np.reshape(ends, (n_fixed, len(origin))) - origin)
        given_the_rest = in_beta.T @ self.solution.fixed_covariance @ in_beta
        if is_orthogonal:
            return given_the_rest
        spread = self.through_parameters(function)
        return given_the_rest * self._profiles_fixed + spread.T @ spread

    def _coefficients(self, state: State) -> list[float]:
        return list(estimates.named_at(self.solution.problem, state)[0].values())

    @cached_property
    def coefficient_covariance(self) -> Floats:
        is_beta = len(self._coefficients(self.solution.state)) == self.solution.problem.n_fixed
        return self.covariance(self._coefficients, is_orthogonal=self._is_linear and is_beta)

    def coefficient_df(self) -> Floats:
        """Those of a further formula's coefficients are infinite."""
        transform, df = self.solution.problem.fixed_transform, np.full(len(self.coefficient_covariance), np.inf)
        df[: len(transform)] = self.satterthwaite(lambda near: np.vecdot(transform @ near.fixed_covariance, transform))
        return df

    def satterthwaite(self, variances: Callable[[MixedSolution], Floats]) -> Floats:
        """The df of these estimated variances (Giesbrecht and Burns, 1985); infinite unless the model is linear."""
        solution, here = self.solution, variances(self.solution)
        if solution.problem.refusal("analytic") or not self._surface or solution.estimator.method == "map":
            return np.full(len(here), np.inf)
        spread = self.through_parameters(lambda state: variances(replace(solution, state=state)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(here > 0, 2 * here**2 / np.sum(spread**2, axis=0), np.inf)

    def of_predictors(
        self, on_fixed: Floats, on_effects: Floats, function: Function, added: Function = lambda state: 0.0
    ) -> tuple[Floats, Floats]:
        """The variances of beta' A + b' B about their true values, and their df.

        ``function`` is the same sum, or one that has other parameters in it too. ``added`` is a further variance.
        """

        def given_the_rest(near: MixedSolution) -> Floats:
            found, own = near.information.solve(on_effects, on_fixed), near.information.system.fixed_covariance
            joint = np.sum(found.fixed * on_fixed, axis=0) + np.sum(found.effects * on_effects, axis=0)
            in_beta = np.linalg.solve(own, found.fixed)
            with_beta = np.sum(in_beta * (near.fixed_covariance @ in_beta - found.fixed), axis=0)
            return np.array([joint + with_beta, joint - np.sum(in_beta * found.fixed, axis=0)]) + added(near.state)

        with_beta, without_beta = given_the_rest(self.solution)
        whole = (with_beta if self._profiles_fixed else without_beta) + np.sum(
            self.through_parameters(function) ** 2, 0
        )
        is_population = ~on_effects[~self.solution.problem.is_smooth].any(axis=0)
        variances = np.where(is_population & self._is_linear, with_beta, whole).clip(0)
        return variances, self.satterthwaite(lambda near: given_the_rest(near)[0])


def _scaled(state: State, factor: float) -> State:
    sigma = np.append(factor, np.ones(len(state.parameters) - 1))
    return state._replace(
        dual=state.dual / factor**2, covariance=state.covariance * factor**2, parameters=state.parameters * sigma
    )
