"""Each row's predictor given the other rows, at a fit's parameters, by expectation propagation (Minka, 2001).

Each row's likelihood is replaced by a parabola, chosen so that its predictor gets the right mean and variance. What is
left without that parabola is the row's cavity. Those at the mode would miss by a tenth of an SD in small groups.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.core.solution import Solution
from bayesmix.support.arrays import Floats

_SWEEPS = 8  # after which the cavities move by less than a hundredth of their SDs
_DAMPING = 0.7  # the share of each update that is taken, since all rows are updated at once
_N_NODES = 15  # for the moments
_GRID = np.linspace(-6, 6, 25)  # SDs
_LEAST_VARIANCE = 1e-200  # stands in for that of a row whose effects do not vary
_LEAST_SHARE = 1e-8  # of a predictor's precision that its cavity keeps


class Cavities(NamedTuple):
    """Normal distributions, and those that the rows' own responses make of them."""

    means: Floats
    sds: Floats
    own_means: Floats
    own_sds: Floats

    @property
    def leverages(self) -> Floats:
        return 1 - (self.own_sds / self.sds) ** 2

    def nodes(self) -> Iterator[tuple[Floats, Floats]]:
        """Predictors and their probabilities. They crowd where a row's likelihood changes, however narrow that is."""
        near = (self.own_means - self.means + np.outer(_GRID, self.own_sds)) / self.sds
        edges = np.sort(np.vstack([near, np.broadcast_to(_GRID[:, None], near.shape)]), axis=0)
        for low, high in itertools.pairwise(edges):
            side = np.where(low > 0, -1, 1)  # so that a far tail keeps its digits
            mass = side * (special.ndtr(side * high) - special.ndtr(side * low))
            yield self.means + self.sds * (low + high) / 2, mass


@np.errstate(all="ignore")
def cavities_of(solution: Solution) -> Cavities | None:
    """None if the rows have no likelihood of one predictor each, or if leverages say all."""
    if not solution.has_cavities:
        return None
    centre, rows, parameters = solution.independent_rows
    kernel = solution.problem.kernel
    copies = rows.copies
    single = rows._replace(counts=rows.counts / copies)
    first_slopes, bends = kernel.derivatives(centre, single, parameters, "e", "ee")
    slopes = first_slopes
    weights = np.maximum(-bends, 0)
    nodes, node_weights = special.roots_hermitenorm(_N_NODES)
    for _ in range(_SWEEPS):
        shifts, variances = solution.with_parabolas(copies * (slopes - first_slopes), copies * (weights + bends))
        variances = np.maximum(variances, _LEAST_VARIANCE)
        precisions = np.maximum(1 / variances - weights, _LEAST_SHARE / variances)
        pulls = shifts / variances - slopes
        found = Cavities(centre + pulls / precisions, precisions**-0.5, centre + shifts, np.sqrt(variances))

        points = shifts + np.outer(nodes, found.own_sds)
        missed = np.array([kernel.logp(centre + point, single, parameters) for point in points])
        missed = np.nan_to_num(missed - points * (slopes - weights * points / 2), nan=-np.inf)
        shares = special.softmax(missed + np.log(node_weights)[:, None], axis=0)
        mean = nodes @ shares
        spread = nodes**2 @ shares - mean**2
        new_weights = np.maximum(weights + (1 / spread - 1) / variances, 0)
        new_slopes = (shifts + found.own_sds * mean) * (precisions + new_weights) - pulls
        is_usable = np.isfinite(new_slopes) & (variances > _LEAST_VARIANCE)
        slopes = slopes + _DAMPING * np.where(is_usable, new_slopes - slopes, 0)
        weights = weights + _DAMPING * np.where(is_usable, new_weights - weights, 0)
    return found
