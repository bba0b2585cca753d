"""The structured likelihood, in the coordinates that a profile searches.

A graph is profiled in its own variables. Here there are none, so SDs and partial correlations stand in for them.
"""

from dataclasses import replace

import numpy as np

from bayesmix.core.parameters import FreeParameters
from bayesmix.numerics.correlation import correlation_root, correlations
from bayesmix.numerics.minimizer import Trial
from bayesmix.numerics.profile_limits import FAR, ProfileSpace
from bayesmix.structured import estimates
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats


class _Spreads:
    """The effects' covariance as the user's own SDs and partial correlations, so that each SD's zero is a bound."""

    def __init__(self, problem: Problem, state: State) -> None:
        pairs = problem.pairs
        self._spans = problem.structure.blocks
        self._pairs = pairs
        self._to_effects = problem.to_effects
        self._scales = [problem.spread * np.linalg.norm(problem.effect_transform[span], axis=1) for span in self._spans]
        parts = [np.zeros(0)]
        is_sd = []
        for factor, covariance in enumerate(estimates.covariances(problem, state)):
            sds = np.sqrt(covariance.diagonal().clip(0)) / self._scales[factor]
            sds = sds if factor < len(problem.groups) else sds[:1]
            parts.append(np.append(sds, _partials(covariance, pairs[factor])))
            is_sd += [True] * len(sds) + [False] * len(pairs[factor])
        self._cuts = np.cumsum(list(map(len, parts)))
        self.best = np.concatenate(parts)
        self.inside = np.where(is_sd, self.best.clip(0.05), self.best.clip(-0.9, 0.9))
        self.lower = np.where(is_sd, 0.0, -1.0)
        self.upper = np.where(is_sd, FAR * (1 + self.best), 1.0)

    def covariance(self, point: Floats) -> Floats:
        root = np.zeros(self._to_effects.shape)
        parts = np.split(point, self._cuts)[1:-1]
        for span, values, pairs, scale in zip(self._spans, parts, self._pairs, self._scales, strict=True):
            sds, partials = np.split(values, [len(values) - len(pairs)])
            root[span, span] = (sds * scale)[:, None] * correlation_root(partials.clip(-1, 1), pairs, len(scale))
        return self._to_effects @ root @ root.T @ self._to_effects.T

    def gradient(self, point: Floats, in_covariance: Floats) -> Floats:
        here = self.covariance(point)
        steps = np.where(point > 0.5, -1e-7, 1e-7)
        return (
            np.array([np.vdot(in_covariance, self.covariance(point + step) - here) for step in np.diag(steps)]) / steps
        )


def likelihood_space(solution: MixedSolution, n_nodes: int | None) -> ProfileSpace:
    """The unrestricted likelihood in beta, the spreads and the components' parameters."""
    problem = solution.problem
    state = solution.state
    integral = problem.lead.integral(problem, state, n_nodes)
    spreads = _Spreads(problem, state)
    free = FreeParameters(problem.parameters.values())
    cuts = problem.n_fixed + np.array([0, len(spreads.best)])

    def state_at(point: Floats) -> State:
        fixed, middle, last = np.split(point, cuts)
        covariance = spreads.covariance(middle)
        parameters = free.constrain(last)[0]
        return state._replace(fixed=fixed * problem.spread, covariance=covariance, parameters=parameters)

    def objective(point: Floats) -> Trial:
        here = state_at(point)
        (_, middle, last) = np.split(point, cuts)
        found = integral.at(here.covariance, here.fixed, here.parameters)
        in_fixed, in_parameters = np.split(found.gradient, cuts[:1])
        in_spreads = spreads.gradient(middle, found.covariance_gradient)
        gradient = np.concatenate([in_fixed * problem.spread, in_spreads, in_parameters @ free.constrain(last)[1]])
        return Trial(found.value, gradient, None)

    is_stuck = [
        own.edge_at(at) is not None for own, at in zip(problem.parameters.values(), state.parameters, strict=True)
    ]
    moved = free.free(np.where(is_stuck, problem.family.start(problem).parameters, state.parameters))
    fixed = state.fixed / problem.spread
    last = free.free(state.parameters).clip(moved - FAR, moved + FAR)
    return ProfileSpace(
        objective,
        lambda point: replace(solution, state=state_at(point)),
        best=np.concatenate([fixed, spreads.best, last]),
        inside=np.concatenate([fixed, spreads.inside, moved]),
        lower=np.concatenate([fixed - FAR, spreads.lower, moved - FAR]),
        upper=np.concatenate([fixed + FAR, spreads.upper, moved + FAR]),
        is_open=np.repeat([True, False, True], [len(fixed), len(spreads.best), len(last)]),
    )


def _partials(covariance: Floats, pairs: list[tuple[int, int]]) -> Floats:
    """The inverse of `correlation_root`."""
    identity = np.eye(len(covariance))
    correlation = np.where(identity, 1 + 1e-12, np.nan_to_num(correlations(covariance)))
    root = np.linalg.cholesky(correlation + 1e-9 * identity)
    return np.array([root[later, earlier] / np.linalg.norm(root[later, earlier:]) for earlier, later in pairs])
