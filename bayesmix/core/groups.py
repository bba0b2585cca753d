"""A partition of the rows, and resampling its parts."""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Floats, Integers


class Groups(NamedTuple):
    """Row i is in the group ``codes[i]``. The groups are numbered from 0."""

    name: str
    codes: Integers

    @property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1

    def nests_in(self, other: "Groups") -> bool:
        """Whether each of these groups lies within one of the others."""
        parent = np.empty(self.n_levels, other.codes.dtype)
        parent[self.codes] = other.codes
        return bool(np.array_equal(parent[self.codes], other.codes))

    def reordered(self, order: Integers) -> "Groups":
        """The same groups for a model that has row i at the position ``order[i]``."""
        codes = np.empty_like(self.codes)
        codes[order] = self.codes
        return self._replace(codes=codes)

    def draw(self, rng: np.random.Generator) -> Integers:
        """As many groups as there are, with replacement."""
        return rng.integers(self.n_levels, size=self.n_levels)


class Resample(NamedTuple):
    """The rows of the ``chosen`` clusters, one cluster after another. ``draws`` has each row's place in ``chosen``."""

    clusters: Groups
    chosen: Integers
    rows: Integers
    draws: Integers

    @classmethod
    def of(cls, clusters: Groups, chosen: Integers) -> "Resample":
        order = np.argsort(clusters.codes, kind="stable")
        all_sizes = np.bincount(clusters.codes)
        starts = np.cumsum(all_sizes) - all_sizes
        sizes = all_sizes[chosen]
        draws = np.repeat(np.arange(len(chosen)), sizes)
        within = np.arange(len(draws)) - (np.cumsum(sizes) - sizes)[draws]
        return cls(clusters, chosen, order[starts[chosen][draws] + within], draws)

    def counts_within(self, rng: np.random.Generator) -> Floats:
        """How often each row comes up when every cluster's rows are drawn with replacement."""
        sizes = np.bincount(self.draws)
        picks = (np.cumsum(sizes) - sizes)[self.draws] + rng.integers(sizes[self.draws])
        return np.bincount(picks, minlength=len(picks)).astype(float)
