"""What a criterion's pointwise terms are terms of, and the standard error that follows from that."""

from typing import NamedTuple

import numpy as np

from bayesmix.support.arrays import Floats, Integers


class Units(NamedTuple):
    """By default each row has a term, which is one observation, and is independent of the others.

    Attributes
    ----------
    of_rows
        The term that scores each row, or -1.
    copies
        How many observations each term is the sum of.
    clusters
        Which terms depend on each other, and so count as one.
    """

    of_rows: Integers | None = None
    copies: Floats | None = None
    clusters: Integers | None = None

    def summed(self, by_row: Floats) -> Floats:
        """For each term, the sum over the rows that it scores."""
        return by_row if self.of_rows is None else np.bincount(self.of_rows + 1, by_row)[1:]

    def aligned(self, terms: Floats, order: Integers | None) -> tuple[Floats, "Units"]:
        """As they first appear when the rows are taken in this order, which lines them up with another model's."""
        of_rows = np.arange(len(terms)) if self.of_rows is None else self.of_rows
        of_rows = of_rows if order is None or len(order) != len(of_rows) else of_rows[order]
        scored = of_rows[of_rows >= 0]
        places = scored[np.sort(np.unique(scored, return_index=True)[1])]
        copies, clusters = (own if own is None else own[places] for own in (self.copies, self.clusters))
        return terms[places], Units(np.where(of_rows >= 0, np.argsort(places)[of_rows], -1), copies, clusters)

    def observations(self, terms: Floats) -> tuple[Floats, Floats]:
        """The independent values that the terms are sums of, and how often each occurs."""
        if self.clusters is not None:
            sums = np.bincount(np.unique(self.clusters, return_inverse=True)[1], terms)
            return sums, np.ones(len(sums))
        return (terms, np.ones(len(terms))) if self.copies is None else (terms / self.copies, self.copies)

    def standard_error(self, terms: Floats) -> float:
        """That of the terms' sum."""
        values, counts = self.observations(terms)
        return float(np.sqrt(counts @ (values - np.average(values, weights=counts)) ** 2))


INDEPENDENT_ROWS = Units()
