"""The posterior density of the PyMC model's variables, with the effects integrated out, and its mode."""

import itertools
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmix.core.solution import Surface
from bayesmix.numerics.correlation import correlation_root
from bayesmix.numerics.minimizer import Infeasible, Minimum, Trial, attempt, minimize
from bayesmix.sources.formula.priors import Priors
from bayesmix.structured.estimators.likelihood import MaximumLikelihood, likelihood_surface
from bayesmix.structured.problem import Problem, State
from bayesmix.structured.search.objective import Evaluation
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.messages import FitError

_SAME_MODE = 1e-4  # in the log-density


class Group(NamedTuple):
    """Where one factor's SDs and partial correlations are among the variables, and its block in G."""

    sds: slice
    partials: slice
    pairs: list[tuple[int, int]]
    span: slice

    @property
    def is_tied(self) -> bool:
        """Whether one SD serves several effects, as in a smooth."""
        return self.sds.stop - self.sds.start < self.span.stop - self.span.start

    def correlation_root(self, values: Floats) -> Floats:
        """For one vector of values, or for each row of a matrix."""
        size, partials = self.span.stop - self.span.start, 2 * values[..., self.partials] - 1
        if not self.pairs:
            return np.eye(size)
        if values.ndim == 1:
            return correlation_root(partials, self.pairs, size)
        entries = correlation_root(partials.T, self.pairs, size, list)
        return np.stack(np.broadcast_arrays(*itertools.chain(*entries)), axis=1).reshape(-1, size, size)


class Frame(NamedTuple):
    """Search coordinates: the unpinned variables, unbounded, less an origin and in units of a long step."""

    origin: Floats
    units: Floats
    pinned: Booleans

    def free(self, point: Floats) -> Floats:
        free = self.origin.copy()
        free[~self.pinned] += point * self.units[~self.pinned]
        return free

    @property
    def zero(self) -> Floats:
        return np.zeros(np.count_nonzero(~self.pinned))


class PosteriorDensity:
    """Minus the log-density. With ``jacobian`` it is the density of the unbounded coordinates."""

    def __init__(self, problem: Problem, priors: Priors, guess: State | None, n_nodes: int | None = None) -> None:
        self.problem, self.priors = problem, priors
        self._best = None if guess else _likeliest(problem)
        self._guess = guess or (
            self._best.state if self._best and problem.lead.starts_at_maximum else problem.family.start(problem)
        )
        self.likelihood = problem.lead.integral(problem, self._guess, n_nodes)
        self.to_fixed = np.linalg.solve(problem.fixed_transform, priors.fixed_map)
        self.to_effects = np.linalg.inv(problem.effect_transform)
        self._first_parameter = len(priors.bounds.lower) - len(problem.parameters)
        self.groups = []
        for factor, (names, span) in enumerate(zip(priors.groups, problem.structure.blocks, strict=True)):
            within = [
                range(b.columns.start, b.columns.stop) for b in problem.blocks if b.factor == factor and not b.is_smooth
            ]
            pairs = [(i, j) for columns in within for i in columns for j in columns if i < j]
            self.groups.append(Group(priors.spans[names.sd], priors.spans.get(names.vine, slice(0)), pairs, span))

    def frame_at(self, state: State) -> Frame:
        """`first_frame`, moved to a state's coefficients, SDs and parameters."""
        first, bounds, problem = self.first_frame(), self.priors.bounds, self.problem
        values = bounds.constrain(first.origin)[0]
        sds = np.sqrt((problem.effect_transform @ state.covariance @ problem.effect_transform.T).diagonal().clip(0))
        values[: problem.n_fixed] = np.linalg.solve(self.to_fixed, state.fixed)
        values[self._first_parameter :] = state.parameters
        for group in self.groups:
            values[group.sds] = np.maximum(sds[group.span][: len(values[group.sds])], values[group.sds] / 100)
        return self._moved(first, values)

    def _moved(self, frame: Frame, values: Floats) -> Frame:
        free = self.priors.bounds.free(values)
        return frame._replace(origin=np.where(np.isfinite(free), free, frame.origin))

    def first_frame(self) -> Frame:
        problem, bounds, spread = self.problem, self.priors.bounds, self.problem.spread
        values, units = np.full(len(bounds.lower), 0.5), np.ones(len(bounds.lower))
        from_fixed = np.linalg.inv(self.to_fixed)
        values[: problem.n_fixed] = from_fixed @ self._guess.fixed
        units[: problem.n_fixed] = spread * np.linalg.norm(from_fixed, axis=1)
        for group in self.groups:
            scales = spread / 2 * np.linalg.norm(problem.effect_transform[group.span], axis=1)
            if group.is_tied:  # a wiggly curve can be far from any guess, so use what is known
                scales = np.maximum(scales, np.sqrt(self._guess.covariance.diagonal()[group.span]))[:1]
            values[group.sds] = scales
        # Maximum likelihood may have run to an edge, where there is no slope, so a typical value is safer.
        typical = np.array([limits.typical for limits in problem.parameters.values()])
        values[self._first_parameter :] = np.where(np.isnan(typical), self._guess.parameters, typical)
        units[self._first_parameter :] = [np.abs(limits.steps or [1])[0] for limits in problem.parameters.values()]
        free = bounds.free(values)
        free = np.where(np.isfinite(free), free, np.where(np.isfinite(bounds.upper - bounds.lower), 0, np.log(units)))
        return Frame(free, np.where(bounds.is_bounded, 1.0, units), np.zeros(len(free), bool))

    def root(self, values: Floats) -> Floats:
        """The Cholesky factor of the effects' covariance, in the user's units. Values may have a row a draw."""
        root = np.zeros(values.shape[:-1] + self.to_effects.shape)
        for group in self.groups:
            root[..., group.span, group.span] = values[..., group.sds, None] * group.correlation_root(values)
        return root

    def unknowns(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """G and beta in standardised coordinates, and the family's parameters."""
        return self._unknowns(values, self.to_effects @ self.root(values))

    def _unknowns(self, values: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        fixed = values[..., : self.problem.n_fixed].dot(self.to_fixed.T)
        return root @ root.mT, fixed, values[..., self._first_parameter :]

    def evaluate(self, frame: Frame, point: Floats, *, jacobian: bool = False) -> Trial:
        bounds, n_fixed, free = self.priors.bounds, self.problem.n_fixed, frame.free(point)
        values, slopes = bounds.constrain(free)
        root = self.to_effects.dot(self.root(values))
        found = self.likelihood.at(*self._unknowns(values, root))
        gradient = np.zeros(len(values))
        gradient[:n_fixed] = found.gradient[:n_fixed] @ self.to_fixed
        gradient[self._first_parameter :] = found.gradient[n_fixed:]
        to_root = 2 * self.to_effects.T.dot(found.covariance_gradient).dot(root)
        for group in self.groups:
            own = to_root[group.span, group.span]
            gradient[group.sds] = (own * group.correlation_root(values)).sum(axis=None if group.is_tied else 1)
            for position in range(len(values))[group.partials]:
                nudged = values + 1e-30j * (np.arange(len(values)) == position)  # a complex step is exact
                gradient[position] = (
                    values[group.sds] @ np.sum(own * group.correlation_root(nudged).imag, axis=1) * 1e30
                )
        log_prior, prior_slope = self.priors.logp(values)
        value, gradient = found.value - log_prior, (gradient - prior_slope) * slopes
        if jacobian:
            value, gradient = value - np.log(np.abs(slopes)).sum(), gradient - bounds.log_jacobian_slope(free)
        return Trial(float(value), (gradient * frame.units)[~frame.pinned], found)

    def prior_precision(self, frame: Frame) -> Floats:
        """The priors' curvature in the standardised beta, where it is positive."""
        n_fixed, (values, slopes) = self.problem.n_fixed, self.priors.bounds.constrain(frame.origin)
        here, curvature = self.priors.logp(values)[1], np.zeros((n_fixed, n_fixed))
        for position in np.flatnonzero(~frame.pinned[:n_fixed]):
            moved = values.copy()
            moved[position] += 1e-4 * frame.units[position] * slopes[position]
            curvature[position] = (here - self.priors.logp(moved)[1])[:n_fixed] / (moved - values)[position]
        from_fixed = np.linalg.inv(self.to_fixed)
        curvatures, axes = np.linalg.eigh(from_fixed.T @ (curvature + curvature.T) @ from_fixed / 2)
        return axes * np.maximum(curvatures, 0) @ axes.T

    def descend(
        self, frame: Frame, inverse_hessian: Floats | None = None, *, jacobian: bool = False
    ) -> tuple[Frame, Minimum]:
        """Minimise, and return the frame whose origin is the minimum."""
        try:
            minimum = minimize(lambda x: self.evaluate(frame, x, jacobian=jacobian), frame.zero, inverse_hessian, 1000)
        except Infeasible as error:
            raise FitError(f"The posterior mode was not found: {error}") from error
        return frame._replace(origin=frame.free(minimum.point)), minimum

    def modes(self, *, jacobian: bool = False) -> list[tuple[Frame, Minimum]]:
        """Descents from the data's guess, the likelihood's optima and the user's priors, highest density first.

        A prior that conflicts with the data can make a mode of its own, far from the likelihood's.
        """
        first, priors, starts = self.first_frame(), self.priors, list[Frame]()
        found, names = [self.descend(first, jacobian=jacobian)], list(priors.chosen_centres)
        if self._best and self._best.rivals:
            starts += map(self.frame_at, [self._best.state, *(rival.state for rival in self._best.rivals)])
        for moved in dict.fromkeys([*zip(names), tuple(names)]) if names else ():
            values = priors.bounds.constrain(first.origin)[0]
            for name in moved:
                values[priors.spans[name]] = priors.chosen_centres[name]
            starts.append(self._moved(first, values))
        for start in starts:
            with suppress(FitError):
                other = self.descend(start, jacobian=jacobian)
                if other[1].record.converged and all(
                    abs(other[1].trial.value - known.trial.value) > _SAME_MODE for _, known in found
                ):
                    found.append(other)
        return sorted(found, key=lambda mode: mode[1].trial.value)


def _likeliest(problem: Problem) -> MixedSolution | None:
    """Priors can give a mode where the likelihood has none, except to a linear model that fits exactly."""
    try:
        return MaximumLikelihood("ml").solve(problem)
    except FitError:
        if problem.lead.starts_at_maximum:
            raise
        return None


@dataclass(frozen=True)
class PosteriorMode:
    """The mode on the variables' own scales, with no Jacobian, as `pymc.find_MAP` defines it."""

    priors: Priors
    n_nodes: int | None = None
    method = "map"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> MixedSolution:
        posterior = PosteriorDensity(problem, self.priors, warm.state if warm else None, self.n_nodes)
        if warm is None:
            frame, minimum = posterior.modes()[0]
        else:
            frame, inverse_hessian = warm.position
            if frame.pinned.any() and not hold_zeros:
                first = posterior.first_frame()
                frame = first._replace(origin=np.where(frame.pinned, first.origin, frame.origin))
                inverse_hessian = None
            frame, minimum = posterior.descend(frame, inverse_hessian)
        if (pinned := self._pin(posterior, frame, minimum.trial.value)) is not frame:
            frame, later = posterior.descend(pinned)
            minimum = later._replace(record=minimum.record.then(later.record))
        found = minimum.trial.details
        state = found.state()
        ranks = [int(np.linalg.matrix_rank(b.read(state.covariance), rtol=1e-13)) for b in problem.blocks]
        position = frame, minimum.inverse_hessian
        precision = posterior.prior_precision(frame)
        return problem.lead.solution_type(
            problem, self, state, found.loglik(), ranks, minimum.record, position, precision
        )

    def _pin(self, posterior: PosteriorDensity, frame: Frame, lowest: float) -> Frame:
        """Put each variable on its bound where the density is no lower: a logarithm never arrives there."""
        bounds = self.priors.bounds
        for position in np.flatnonzero(bounds.is_bounded & ~frame.pinned):
            here = np.arange(len(frame.origin)) == position
            is_high = np.isfinite(bounds.upper - bounds.lower)[position] and frame.origin[position] > 0
            moved = Frame(
                np.where(here, np.inf if is_high else -np.inf, frame.origin), frame.units, frame.pinned | here
            )
            trial = attempt(lambda x, moved=moved: posterior.evaluate(moved, x), moved.zero)  # type: ignore[misc]
            if trial and trial.value <= lowest + 1e-12 * (1000 + abs(lowest)):
                frame = moved
            elif abs(frame.origin[position]) > 100:
                key = next(v.key for v in self.priors.variables if self.priors.spans[v.name].stop > position)
                raise FitError(
                    f"The posterior has no mode: its density is unbounded at the edge of {key!r}. Change that prior."
                )
        return frame

    def surface(self, solution: MixedSolution) -> Surface:
        posterior = PosteriorDensity(solution.problem, self.priors, solution.state, self.n_nodes)
        frame = solution.position[0]

        def evaluate(shift: Floats) -> tuple[Evaluation, Floats]:
            trial = posterior.evaluate(frame, shift)
            return trial.details, trial.gradient

        return likelihood_surface(solution.problem, evaluate, len(frame.zero), profiles_fixed=False)
