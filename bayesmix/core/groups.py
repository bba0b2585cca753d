"""Resample whole clusters, and the rows within them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmix.numerics.linalg.structure import Factor
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import check_choice, listing


class Resample(NamedTuple):
    """The original rows that were drawn, and for each the draw that it came with."""

    rows: Integers
    draws: Integers


class Clusters:
    """The levels of one grouping factor."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self._order = np.argsort(factor.codes, kind="stable")
        self._sizes = np.bincount(factor.codes, minlength=factor.n_levels)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def draw(self, rng: np.random.Generator | None) -> Resample:
        """As many clusters as there are, with replacement; with no generator, each one once."""
        n_levels = self.factor.n_levels
        chosen = np.arange(n_levels) if rng is None else rng.integers(n_levels, size=n_levels)
        sizes = self._sizes[chosen]
        draws = np.repeat(np.arange(n_levels), sizes)
        within = np.arange(len(draws)) - (np.cumsum(sizes) - sizes)[draws]
        return Resample(self._order[self._starts[chosen][draws] + within], draws)

    def apply(self, problem: Problem, resample: Resample) -> Problem:
        """The problem on those rows. Each draw is a new cluster, with new levels of any factor nested in it."""
        rows, draws = resample
        codes = [f.codes[rows] + draws * f.n_levels * f.nests_in(self.factor) for f in problem.structure.factors]
        taken = problem.take(rows, codes, draws)
        return taken.with_counts(np.ones(len(rows)))  # which checks that beta is still determined


def counts_within(resample: Resample, rng: np.random.Generator) -> Floats:
    """How often each row comes up when every cluster's rows are drawn with replacement."""
    sizes = np.bincount(resample.draws)
    picks = (np.cumsum(sizes) - sizes)[resample.draws] + rng.integers(sizes[resample.draws])
    return np.bincount(picks, minlength=len(picks)).astype(float)


def choose_clusters(factors: Sequence[Factor], group: str | None) -> Clusters:
    """The named factor, or else the one that all others are nested in."""
    names = [factor.name for factor in factors]
    if not factors:
        raise ValueError("The model has no grouping factor, and so no clusters to resample.")
    if group is not None:
        check_choice("group", group, names)
        return Clusters(factors[names.index(group)])
    for factor in factors:
        if all(other.nests_in(factor) for other in factors):
            return Clusters(factor)
    raise ValueError(f"The factors {listing(names)} are crossed. Choose the clusters with group=.")
