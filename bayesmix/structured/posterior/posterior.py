"""The posterior of a model with one linear predictor, under any priors."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator

import numpy as np
import xarray as xr

from bayesmix.core.conditional import Conditional, Conditionals
from bayesmix.core.groups import Groups
from bayesmix.core.posterior import SEQUENTIAL, Posterior, TwoModes, Unsuited, Whitening
from bayesmix.numerics.linalg.batch import batch_size, entries_of
from bayesmix.numerics.linalg.sparse import connected_rows
from bayesmix.structured.posterior.approximation import LinearApproximation
from bayesmix.structured.posterior.conditional import Drawn
from bayesmix.structured.posterior.group_marginals import GroupMarginals
from bayesmix.structured.posterior.variables import Draws, Variables
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import NotAvailable, listing

_LARGEST_TAIL = 100  # crossed effects, which each step of a collapsed sampler would factor
_DRAW_BY_DRAW = 60_000  # the work, in rows, of a draw that cannot join a batch
_BATCH = 200_000  # rows times draws


class StructuredPosterior(Posterior):
    def __init__(self, problem: Problem, variables: Variables) -> None:
        self._problem = problem
        self._variables = variables
        self._to_effects = np.linalg.inv(problem.effect_transform)

    @property
    def work(self) -> int:
        return entries_of(self._problem.structure)

    @property
    def is_collapsible(self) -> bool:
        return self._problem.lead.is_collapsible and self._problem.structure.n_tail <= _LARGEST_TAIL

    def approximation(self) -> LinearApproximation:
        self._variables.check_can_sample()
        return LinearApproximation(self._problem, self._variables)

    def whitening(self, rng: np.random.Generator) -> Whitening:
        self._problem.require("linear whitening", Unsuited)
        approximation = self.approximation()
        if approximation.has_rival:
            raise TwoModes("the posterior has two modes")
        return approximation.whitening()

    def _read(self, draws: xr.Dataset, integrated: Collection[int] = ()) -> Draws:
        """Without the effects of the factors that are to be integrated out, and with those of all others."""
        found = self._variables.read(draws)
        factors = self._problem.structure.factors
        kept = [None if position in integrated else own for position, own in enumerate(found.effects)]
        if missing := [f.name for j, f in enumerate(factors) if kept[j] is None and j not in integrated]:
            raise NotAvailable(f"The posterior has no draws of the effects of {listing(missing)}.")
        return found._replace(effects=kept)

    def _batch(self, found: Draws, draws: Integers) -> Drawn:
        """Some of the draws, in standardised coordinates."""
        problem = self._problem
        structure = problem.structure
        values = found.values[draws]
        effects = np.zeros((len(draws), structure.n_effects))
        for drawn, span, block in zip(found.effects, structure.spans, structure.blocks, strict=True):
            if drawn is not None:
                effects[:, span] = (drawn[draws] @ self._to_effects[block, block].T).reshape(len(draws), -1)
        base = problem.offset + self._variables.fixed(values) @ problem.fixed.T
        roots = self._to_effects @ self._variables.root(values)
        precisions = [by_level[draws] for by_level in found.precisions]
        return Drawn(
            base,
            base + effects @ structure.transposed,
            roots @ roots.mT,
            self._variables.parameters(values),
            precisions,
        )

    def _batches(self, found: Draws) -> Iterator[tuple[Integers, Drawn]]:
        n_draws = len(found.values)
        for draws in np.array_split(np.arange(n_draws), min(n_draws, 1 + n_draws * self._problem.n_rows // _BATCH)):
            yield draws, self._batch(found, draws)

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        """With correlated errors it is conditional on all other rows. A second group has it given the earlier ones."""
        problem = self._problem
        found = self._read(draws)
        results: dict[str, Floats] = defaultdict(lambda: np.empty((len(found.values), problem.n_rows)))
        for places, drawn in self._batches(found):
            given = problem.lead.given_precisions(problem, drawn.precisions[-1]) if drawn.precisions else problem
            terms = problem.lead.pointwise(given, drawn.predictors, drawn.parameters)
            for name, logp in zip(("log_likelihood", SEQUENTIAL), terms, strict=False):
                results[name][places] = logp
        return {name: self._variables.by_row(logp, draws) for name, logp in results.items()}

    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        problem = self._problem
        found = self._read(draws)

        def at(places: Integers) -> Conditional:
            return problem.lead.conditional_type(problem, self._batch(found, places))

        work = self.work + _DRAW_BY_DRAW * bool(problem.errors or len(found.precisions) > 1)
        clusters = connected_rows(problem.structure.matrix)
        return Conditionals(at, len(found.values), batch_size(problem.structure), clusters, work)

    def group_terms(self, groups: Groups) -> Callable[[xr.Dataset], Floats]:
        marginals = GroupMarginals(self._problem, groups.codes)

        def terms(draws: xr.Dataset) -> Floats:
            batches = (drawn for _, drawn in self._batches(self._read(draws, marginals.integrated)))
            each = (zip(drawn.predictors, drawn.covariances, drawn.parameters, strict=True) for drawn in batches)
            return np.array([marginals(*one) for one in itertools.chain.from_iterable(each)])

        return terms
