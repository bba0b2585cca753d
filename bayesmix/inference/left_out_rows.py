"""Each row's density given all other rows and the parameters, with the effects integrated out.

With a parabola in place of each row's log-likelihood, the predictors are normal. Dividing out a row's own parabola
leaves its predictor's distribution given the other rows, over which its true likelihood is integrated (Vehtari et al.,
2016). That is exact for a Gaussian model. Otherwise a correction puts the other rows' true likelihoods back.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.core.conditional import Conditional, Conditionals, Moments, Parabolas
from bayesmix.numerics.line_integrals import NARROW, WIDE, adaptive_integral, integral
from bayesmix.support.arrays import Floats, Integers

_CALL = 4000  # the work of one call of a likelihood, in rows
_WORK = 3e7  # rows in all calls, which takes about a second
_CORRECTING_WORK = 1.5e8  # the same, for the correction
_LEAST_DRAWS = 256  # whatever the work, so that the weights' tail can be fitted
_REFERENCE_DRAWS = 200  # enough for each predictor's mean and SD
_CORRECTING_DRAWS = 6  # few, since the correction varies little among them
_NEGLIGIBLE = 0.2  # in the sum of the log-densities


class Cavities(NamedTuple):
    """Each predictor's mean and SD, and what leaving its row out does to them.

    Its precision is multiplied by ``kept``, and its mean moves by ``shift`` SDs.
    """

    means: Floats
    sds: Floats
    kept: Floats
    shift: Floats

    @classmethod
    def of(cls, parabolas: Parabolas, moments: Moments) -> "Cavities":
        sds = np.sqrt(np.maximum(moments.variances, 0))
        kept = np.maximum(1 - parabolas.weights * sds**2, 1e-12)
        return cls(moments.means, sds, kept, -sds * parabolas.slopes_at(moments.means) / kept)

    def logp(self, steps: Floats | float) -> Floats:
        """The log-density without the row, of a distance from the mean in SDs, plus log(2 pi) / 2."""
        return (np.log(self.kept) - self.kept * (steps - self.shift) ** 2) / 2


class LeftOut:
    """It fits the parabolas over the range of each predictor's posterior."""

    @np.errstate(all="ignore")
    def __init__(self, conditionals: Conditionals) -> None:
        self._conditionals = conditionals
        n_rows = len(conditionals.clusters)
        first = conditionals.at(np.zeros(1, int))
        draws = conditionals.spaced(_REFERENCE_DRAWS)
        mean, square = np.zeros((2, n_rows))
        for batch in conditionals.batches(draws):
            mean += np.sum(batch.predictors - first.predictors, axis=0) / len(draws)
            square += np.sum((batch.predictors - first.predictors) ** 2, axis=0) / len(draws)
        self._centres = mean + first.predictors[0]
        self._reach = np.sqrt(3 * np.where(square > mean**2, square - mean**2, 1))
        near, far = (self._parabolas(first, factor * self._reach) for factor in (1, 3))
        self.is_exact = conditionals.has_normal_effects and all(
            np.allclose(a * self._reach**power, b * self._reach**power, rtol=1e-7, atol=1e-9) and np.any(a)
            for power, a, b in ((1, near.slopes, far.slopes), (2, near.weights, far.weights))
        )
        self._call = n_rows + _CALL / conditionals.batch_size

    @property
    def affordable_draws(self) -> Integers:
        work = self._conditionals.work + self._call * (4 if self.is_exact else 4 + 2 * NARROW)
        return self._conditionals.spaced(max(_WORK / work, _LEAST_DRAWS))

    def _parabolas(self, conditional: Conditional, reach: Floats) -> Parabolas:
        centres = np.broadcast_to(self._centres, conditional.predictors.shape)
        here = conditional.logp(centres)
        (slopes, weights) = np.full((2, *centres.shape), np.nan)
        for step in reach, reach / 30:  # the first can leave a link's domain
            is_open = ~np.isfinite(weights)
            if is_open.any():
                up = conditional.logp(centres + step)
                down = conditional.logp(centres - step)
                slopes = np.where(is_open, (up - down) / (2 * step), slopes)
                weights = np.where(is_open, (2 * here - up - down) / step**2, weights)
        return Parabolas(centres, slopes, np.maximum(weights, 0))

    @np.errstate(all="ignore")
    def terms(self, conditional: Conditional) -> Floats:
        """Each row's log-density given the others, before the correction."""
        parabolas = self._parabolas(conditional, self._reach)
        cavities = Cavities.of(parabolas, conditional.moments(parabolas))
        if self.is_exact:
            return conditional.logp(cavities.means) + cavities.logp(0)
        return integral(lambda t: conditional.logp(cavities.means + t * cavities.sds) + cavities.logp(t), NARROW)[0]

    @np.errstate(all="ignore")
    def corrections(self) -> tuple[Floats, float]:
        """What to add to each row's term, and a rough size of what is left uncorrected for lack of time.

        They vary little over the draws. A pass takes one row from each cluster, the most influential first.
        """
        conditionals = self._conditionals
        clusters = self._conditionals.clusters
        found = np.zeros(len(clusters))
        if self.is_exact:
            return found, 0.0
        draws = conditionals.spaced(_CORRECTING_DRAWS)
        batches = [_Corrector(batch, self._parabolas(batch, self._reach)) for batch in conditionals.batches(draws)]
        influence = np.concatenate([batch.influence for batch in batches]).mean(axis=0)
        if not conditionals.has_normal_effects:  # the prior's part of a correction is there for every row
            influence = influence + 1
        order = np.lexsort((-influence, clusters))
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
        work = 4 * (NARROW + WIDE) * (len(draws) * len(clusters) + len(batches) * _CALL)
        for rank in range(max(int(_CORRECTING_WORK / work), 3)):
            rows = np.flatnonzero(ranks == rank)
            found[rows] = np.concatenate([batch(rows, clusters) for batch in batches]).mean(axis=0)
            is_recent = (ranks <= rank) & (ranks >= rank // 2)
            share = influence[ranks > rank].sum() / (influence[is_recent].sum() + 1e-300)
            rest = share * abs(found[is_recent].sum()) + np.sqrt(share * np.sum(found[is_recent] ** 2))
            if not share or (rank >= 3 and rest < _NEGLIGIBLE):
                break
        return found, float(rest)


class _Corrector:
    """As a row's predictor moves, the others follow by regression, and their likelihoods leave their parabolas."""

    def __init__(self, conditional: Conditional, parabolas: Parabolas) -> None:
        self._logp = conditional.logp
        self._parabolas = parabolas
        self._moments = conditional.moments(parabolas)
        self._cavities = cavities = Cavities.of(parabolas, self._moments)
        shift = np.abs(cavities.shift)
        leverage = 1 - cavities.kept
        self.influence = shift**3 + leverage * (shift + leverage)

    def __call__(self, rows: Integers, clusters: Integers) -> Floats:
        means = self._moments.means
        line = self._moments.line(rows)
        own = Cavities(*(a[:, rows] for a in self._cavities))
        leader = np.full(clusters.max() + 1, -1)  # which of the rows each other row follows
        leader[clusters[rows]] = np.arange(len(rows))
        is_member = leader[clusters] >= 0
        leader = leader[clusters].clip(0)
        per_sd = np.where(own.sds > 0, 1 / own.sds, 0)
        following = line.covariances * per_sd[:, leader] * is_member
        spread = np.sqrt(np.maximum(self._moments.variances - following**2, 0))
        is_other = is_member & ~np.isin(np.arange(len(clusters)), rows)

        def excess(predictors: Floats) -> Floats:
            return self._logp(predictors) - self._parabolas.at(predictors)

        def without_row(steps: Floats) -> Floats:
            moved = means + following * steps[:, leader]
            by_row = np.where(is_other, excess(moved + spread) + excess(moved - spread), 0) / 2
            total = np.array([np.bincount(leader, terms, len(rows)) for terms in by_row])
            return own.logp(steps) + total + (line.excess(steps * per_sd) if line.excess else 0)

        def of_row(steps: Floats) -> Floats:
            return self._logp(means + following * steps[:, leader])[:, rows]

        zero = np.zeros_like(own.sds)
        approximate = integral(lambda t: own.logp(t) + of_row(zero + t), NARROW)[0]
        joint = integral(lambda t: without_row(zero + t) + of_row(zero + t), NARROW)[0]
        return joint - adaptive_integral(without_row, own.shift, own.kept**-0.5) - approximate
