"""From the terms in each draw to each unit's score, by Pareto-smoothed importance sampling of the parameters.

The posterior mean of a set's inverse density, given the parameters, is its inverse density given only the other rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from bayesmix.inference.monte_carlo import batch_means_error, log_mean
from bayesmix.inference.psis import leave_out, reliable_k
from bayesmix.support.arrays import Floats, Integers

_LEAST_OVERLAP = 10  # effective draws on each side of a bridge. With fewer, its stated error would be a guess


class Estimates(NamedTuple):
    """Of some units. ``influence`` has a column for each draw, whose mean is the error in a unit's ``elpd``."""

    elpd: Floats
    pareto_k: Floats
    influence: Floats


@np.errstate(all="ignore")
def estimates_of(block: Floats, n_tail: int | None = None) -> Estimates:
    """A block has the terms of the units' sets, then any of their scored parts, each as units by draws.

    A part's score is its set's, less that of the set without it.
    """
    elpd, shapes, weights = leave_out(block[0], n_tail)
    influence = -weights
    if len(block) > 1:
        rest, other_shapes, weights = leave_out(block[0] - block[1], n_tail)
        elpd -= rest
        shapes = np.fmax(shapes, other_shapes)
        influence += weights
    return Estimates(elpd, np.where(np.isfinite(elpd), shapes, np.inf), block.shape[-1] * influence)


@dataclass
class Scores:
    """Each unit's score, for one of its ``copies``. Those whose Pareto k is too high can be replaced by refits.

    Attributes
    ----------
    fits
        The mean density of what is scored, on the log scale, with the parameters not reweighted.
    doubtful
        The terms and the influence of each unit that may yet be replaced.
    influences
        That of the others, for each set of draws.
    """

    elpd: Floats
    pareto_k: Floats
    fits: Floats
    copies: Floats
    doubtful: dict[int, tuple[Floats, Floats]]
    influences: list[Floats]

    @classmethod
    def of(cls, blocks: Iterable[Floats], copies: Floats, threshold: float, n_tail: int | None = None) -> "Scores":
        elpd, shapes, fits = np.empty((3, len(copies)))
        doubtful: dict[int, tuple[Floats, Floats]] = {}
        influence = np.zeros(1)
        start = 0
        for block in blocks:
            units = slice(start, start + block.shape[1])
            elpd[units], shapes[units], own = estimates_of(block, n_tail)
            fits[units] = log_mean(block[-1].T)
            is_doubtful = np.where(np.isnan(shapes[units]), np.finfo(float).min, shapes[units]) > threshold
            doubtful |= {start + int(j): (block[:, j].copy(), own[j].copy()) for j in np.flatnonzero(is_doubtful)}
            influence = influence + (copies[units] * ~is_doubtful) @ own
            start = units.stop
        return cls(elpd, shapes, fits, copies, doubtful, [influence])

    @property
    def n_draws(self) -> int:
        return len(self.influences[0])

    @property
    def good_k(self) -> float:
        return reliable_k(self.n_draws)

    @property
    def mc_se(self) -> float | None:
        first, *others = self.influences
        first = first + sum(self.copies[unit] * own for unit, (_, own) in self.doubtful.items())
        errors = [batch_means_error(own) for own in (first, *others)]
        return None if None in errors else float(np.linalg.norm(np.array(errors)))

    def refit(self, units: Integers, block: Floats, threshold: float) -> Integers:
        """Take the terms of draws without the first unit's set. Later ones adopt them, until a k is too high.

        Returns the units that did.
        """
        found = estimates_of(block)
        terms = self.doubtful[units[0]][0]
        if np.allclose(terms[0], terms[-1]):
            self._bridge(units[0], terms[0], block[-1, 0], found)
        is_taken = np.logical_and.accumulate([True, *~(found.pareto_k[1:] > threshold)])
        taken = units[is_taken]
        self.elpd[taken] = found.elpd[is_taken]
        self.pareto_k[taken] = found.pareto_k[is_taken]
        self.influences.append(self.copies[taken] @ found.influence[is_taken])
        for unit in taken:
            del self.doubtful[unit]
        return taken

    def _bridge(self, unit: int, with_set: Floats, without_set: Floats, found: Estimates) -> None:
        """Meng and Wong's (1996) optimal bridge between the draws with and without a set has less noise than either."""
        odds = np.log(len(with_set) / len(without_set))

        def overlaps(elpd: float) -> list[Floats]:
            """The log of each draw's chance of having come from the other side."""
            return [special.log_expit(without_set - elpd + odds), special.log_expit(elpd - odds - with_set)]

        both = np.concatenate([with_set, without_set[np.isfinite(without_set)]])
        limits = both.min() - 1, both.max() + 1
        found.elpd[0] = scipy.optimize.brentq(
            lambda elpd: np.subtract(*map(special.logsumexp, overlaps(elpd))), *limits
        )
        logs = overlaps(found.elpd[0])
        without, within = (np.exp(own - log_mean(own)) for own in logs)
        if min(len(own) / np.mean(own**2) for own in (without, within)) >= _LEAST_OVERLAP:
            found.pareto_k[0] = np.nan  # these terms are bounded, so they have no tail
        slope = 2 - np.mean(without * np.exp(logs[0])) - np.mean(within * np.exp(logs[1]))
        found.influence[0] = without / slope
        self.influences[0] -= self.copies[unit] * within / slope
