"""The posterior of a model with one linear predictor, under any priors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.core.integrands import NormalModel, NormalRows
from bayesmix.core.posterior import SEQUENTIAL, Posterior, TwoModes, Unsuited, Whitening
from bayesmix.numerics.linalg.batch import entries_of
from bayesmix.numerics.linalg.sparse import connected_rows, indicators
from bayesmix.structured.estimators.likelihood import past_modes
from bayesmix.structured.posterior.approximation import LinearApproximation
from bayesmix.structured.posterior.normal_rows import Drawn, LinearNormalRows, is_normal
from bayesmix.structured.posterior.variables import Draws, Variables
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats, Integers, gathered
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import n_draws_of
from bayesmix.support.messages import NotAvailable, listing

_LARGEST_TAIL = 100  # crossed effects, which each step of a collapsed sampler would factor
_BATCH = 100_000  # entries of the arrays for a batch of draws. More would leave the processor's cache


class StructuredPosterior(Posterior):
    def __init__(self, problem: Problem, variables: Variables) -> None:
        self._problem = problem
        self._variables = variables

    @property
    def work(self) -> int:
        return entries_of(self._problem.structure)

    @property
    def is_collapsible(self) -> bool:
        return self._problem.lead.is_collapsible and self._problem.structure.n_tail <= _LARGEST_TAIL

    def approximation(self) -> LinearApproximation:
        self._variables.check_can_sample()
        approximate = partial(LinearApproximation, variables=self._variables)
        return past_modes(approximate, self._problem, lambda found: found.converged)

    def whitening(self, rng: np.random.Generator) -> Whitening:
        self._problem.require("linear whitening", Unsuited)
        approximation = self.approximation()
        if approximation.has_rival:
            raise TwoModes("the posterior has two modes")
        return approximation.whitening()

    def _batch(self, found: Draws, draws: Integers) -> Drawn:
        """Some of the draws, in standardised coordinates."""
        problem = self._problem
        structure = problem.structure
        values = found.values[draws]
        effects = np.zeros((len(draws), structure.n_effects))
        for drawn, span, block in zip(found.effects, structure.spans, structure.blocks, strict=True):
            if drawn is not None:
                effects[:, span] = (drawn[draws] @ problem.to_effects[block, block].T).reshape(len(draws), -1)
        base = problem.offset + self._variables.fixed(values) @ problem.fixed.dense.T
        roots = problem.to_effects @ self._variables.root(values)
        precisions = [by_level[draws] for by_level in found.precisions]
        return Drawn(
            base,
            base + effects @ structure.transposed,
            roots @ roots.mT,
            self._variables.parameters(values),
            precisions,
        )

    def _batches(self, found: Draws, work: int) -> Iterator[Drawn]:
        errors = self._problem.errors
        size = 1 + _BATCH // (work + (errors.n_entries if errors else 0))
        places = np.arange(len(found.values))
        return (self._batch(found, places[start : start + size]) for start in places[::size])

    def row_terms(self, draws: xr.Dataset) -> Iterator[list[Floats]]:
        problem = self._problem
        found = self._variables.read(draws)
        if missing := [f.name for f, own in zip(problem.structure.factors, found.effects, strict=True) if own is None]:
            raise NotAvailable(f"The posterior has no draws of the effects of {listing(missing)}.")
        batches = self._batches(found, problem.n_rows)
        return (problem.lead.pointwise(own.rows_of(problem), own.predictors, own.parameters) for own in batches)

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        """With correlated errors it is conditional on all other rows. A second group has it given the earlier ones."""
        terms = gathered(self.row_terms(draws), n_draws_of(draws))
        names = "log_likelihood", SEQUENTIAL
        return {name: self._variables.by_row(own, draws) for name, own in zip(names, terms, strict=False)}

    def normal_model(self, draws: xr.Dataset) -> NormalModel | None:
        problem = self._problem
        first = self._batch(self._without_effects(draws), np.zeros(1, int))
        if not is_normal(problem, first):
            return None

        def batches(draws: xr.Dataset, most: int) -> Iterator[NormalRows]:
            work = max(self.work, _BATCH // most)
            return (LinearNormalRows(problem, own) for own in self._batches(self._without_effects(draws), work))

        series = problem.series
        links = sparse.hstack([problem.structure.matrix, indicators(series.codes, series.n_levels).T])
        return NormalModel(connected_rows(links), batches, is_batched=True, has_own_scales=bool(first.precisions))

    def _without_effects(self, draws: xr.Dataset) -> Draws:
        found = self._variables.read(draws)
        return found._replace(effects=[None] * len(found.effects))
