"""A formula's priors as the structured solver takes them, and its draws under their names."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmix.numerics.correlation import correlation_root
from bayesmix.sources.formula.draws import values_of
from bayesmix.sources.formula.priors import Priors
from bayesmix.structured.posterior.variables import Draws, Frame, Variables
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import Arrangement, flat, numbered, sample_labels


class FactorVariables(NamedTuple):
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
        size = self.span.stop - self.span.start
        partials = 2 * values[..., self.partials] - 1
        if not self.pairs:
            return np.eye(size)
        if values.ndim == 1:
            return correlation_root(partials, self.pairs, size)
        entries = correlation_root(partials.T, self.pairs, size, list)
        return np.stack(np.broadcast_arrays(*itertools.chain(*entries)), axis=1).reshape(-1, size, size)


class FormulaVariables(Variables):
    """The fixed terms, then each factor's SDs and partial correlations, then the components' parameters."""

    def __init__(self, problem: Problem, priors: Priors, layout: Arrangement) -> None:
        self._priors = priors
        self._layout = layout
        self._n_fixed = problem.n_fixed
        self._size = problem.structure.size
        self.bounds = priors.bounds
        self.is_logarithmic = priors.bounds.is_bounded
        self.to_fixed = np.linalg.solve(problem.fixed_transform, priors.fixed_map)
        self._first_parameter = len(priors.bounds.lower) - len(problem.parameters)
        self._factors = [
            FactorVariables(priors.spans[names.sd], priors.spans.get(names.vine, slice(0)), pairs, span)
            for names, pairs, span in zip(priors.groups, problem.pairs, problem.structure.blocks, strict=True)
        ]

    def logp(self, values: Floats) -> tuple[Floats, Floats]:
        return self._priors.logp(values)

    def root(self, values: Floats) -> Floats:
        """The Cholesky factor."""
        root = np.zeros((*values.shape[:-1], self._size, self._size))
        for factor in self._factors:
            root[..., factor.span, factor.span] = values[..., factor.sds, None] * factor.correlation_root(values)
        return root

    def parameters(self, values: Floats) -> Floats:
        return values[..., self._first_parameter :]

    def pull_back(self, values: Floats, in_root: Floats, in_parameters: Floats) -> Floats:
        gradient = np.zeros(len(values))
        gradient[self._first_parameter :] = in_parameters
        for factor in self._factors:
            own = in_root[factor.span, factor.span]
            gradient[factor.sds] = (own * factor.correlation_root(values)).sum(axis=None if factor.is_tied else 1)
            for position in range(len(values))[factor.partials]:
                nudged = values + 1e-30j * (np.arange(len(values)) == position)  # a complex step is exact
                change = factor.correlation_root(nudged).imag * 1e30
                gradient[position] = values[factor.sds] @ np.sum(own * change, axis=1)
        return gradient

    def first_frame(self, problem: Problem, guess: State) -> Frame:
        bounds = self.bounds
        spread = problem.spread
        values = np.full(len(bounds.lower), 0.5)
        units = np.ones(len(bounds.lower))
        from_fixed = np.linalg.inv(self.to_fixed)
        values[: problem.n_fixed] = from_fixed @ guess.fixed
        units[: problem.n_fixed] = spread * np.linalg.norm(from_fixed, axis=1)
        for factor in self._factors:
            scales = spread / 2 * np.linalg.norm(problem.effect_transform[factor.span], axis=1)
            if factor.is_tied:  # a wiggly curve can be far from any guess, so use what is known
                scales = np.maximum(scales, np.sqrt(guess.covariance.diagonal()[factor.span]))[:1]
            values[factor.sds] = scales
        # Maximum likelihood may have run to an edge, where there is no slope, so a typical value is safer.
        typical = np.array([limits.typical for limits in problem.parameters.values()])
        values[self._first_parameter :] = np.where(np.isnan(typical), guess.parameters, typical)
        units[self._first_parameter :] = [np.abs(limits.steps or [1])[0] for limits in problem.parameters.values()]
        free = bounds.free(values)
        free = np.where(np.isfinite(free), free, np.where(np.isfinite(bounds.upper - bounds.lower), 0, np.log(units)))
        return Frame(free, np.where(bounds.is_bounded, 1.0, units), np.zeros(len(free), bool))

    def other_frames(self, problem: Problem, guess: State, optima: Sequence[State]) -> list[Frame]:
        first = self.first_frame(problem, guess)
        starts = [self._values_near(state, problem, first) for state in optima]
        centres = self._priors.chosen_centres
        for moved in dict.fromkeys([*zip(centres), tuple(centres)]) if centres else ():
            values = self.bounds.constrain(first.origin)[0]
            for name in moved:
                values[self._priors.spans[name]] = centres[name]
            starts.append(values)
        origins = map(self.bounds.free, starts)
        return [first._replace(origin=np.where(np.isfinite(free), free, first.origin)) for free in origins]

    def _values_near(self, state: State, problem: Problem, first: Frame) -> Floats:
        """Those of the first frame, moved to a state's coefficients, SDs and parameters."""
        values = self.bounds.constrain(first.origin)[0]
        sds = np.sqrt((problem.effect_transform @ state.covariance @ problem.effect_transform.T).diagonal().clip(0))
        values[: self._n_fixed] = np.linalg.solve(self.to_fixed, state.fixed)
        values[self._first_parameter :] = state.parameters
        for factor in self._factors:
            values[factor.sds] = np.maximum(sds[factor.span][: len(values[factor.sds])], values[factor.sds] / 100)
        return values

    def name_at(self, position: int) -> str:
        return next(own.key for own in self._priors.variables if self._priors.spans[own.name].stop > position)

    def read(self, draws: xr.Dataset) -> Draws:
        groups = self._priors.groups
        values = values_of(self._priors, draws)
        effects = [
            flat(draws, names.effects).reshape(len(values), -1, factor.span.stop - factor.span.start)
            if names.effects in draws
            else None
            for names, factor in zip(groups, self._factors, strict=True)
        ]
        return Draws(values, effects, [flat(draws, names.precision) for names in groups if names.precision in draws])

    def labelled(self, draws: Draws, chains: int, rng: np.random.Generator) -> xr.Dataset:
        priors = self._priors
        values = draws.values
        roots = self.root(values)
        found = {own.name: values[:, priors.spans[own.name]].reshape(-1, *own.shape) for own in priors.variables}
        if priors.intercept:
            found[priors.intercept] = values[:, : self._n_fixed] @ priors.fixed_map[0]
        for position, (names, factor, effects) in enumerate(
            zip(priors.groups, self._factors, draws.effects, strict=True)
        ):
            assert effects is not None
            found[names.effects] = effects
            if position < len(draws.precisions):
                found[names.precision] = draws.precisions[position]
                effects = effects * np.sqrt(draws.precisions[position])[..., None]
            found[names.z] = effects @ np.linalg.inv(roots[:, factor.span, factor.span]).mT
            if factor.pairs:
                rows = factor.correlation_root(values)
                found[names.corr] = (rows @ rows.mT)[:, *np.transpose(factor.pairs)]
        return self._layout.labelled(found, numbered(len(values), chains))

    def by_row(self, terms: Floats, draws: xr.Dataset) -> xr.Dataset:
        by_row = self._layout._replace(dims={self._priors.response: (self._priors.row_dim,)})
        return by_row.labelled({self._priors.response: terms}, sample_labels(draws))
