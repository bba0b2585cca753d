"""The sampling error of whatever follows from a fit, by the delta method."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesmix.core.sampling_error import Neighbours
from bayesmix.core.solution import Quantities, Solution
from bayesmix.numerics.differences import inverse_root
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import warn

_UNMOVED = 1e-12  # a relative change that is only rounding


class Uncertainty:
    """An error has two parts: that of the parameters that the search moved, and that of the rest, given those."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    @cached_property
    def _neighbours(self) -> Neighbours:
        return self._solution.neighbours()

    def _through_search(self, quantities: Quantities, size: int) -> Floats:
        """A matrix D, with a column for each quantity, whose covariance is D'D."""
        pairs, hessian, step, _ = self._neighbours
        # Copies, since a solution keeps whatever it factors, and a large model has no room for all of those.
        changes = [quantities(replace(up)) - quantities(replace(down)) for up, down in pairs]
        return inverse_root(hessian, np.reshape(changes, (len(pairs), size)) / (2 * step))

    def _unmeasured(self, quantities: Quantities) -> Floats:
        """NaN for each value that moves with an estimate whose error is not known, and zero for the others."""
        here = quantities(self._solution)
        is_moved = np.zeros(len(here), bool)
        for near in self._neighbours.unmeasured:
            is_moved |= ~np.isclose(quantities(near), here, rtol=_UNMOVED, atol=0, equal_nan=True)
        if is_moved.any():
            warn("This fit has no standard error for its dispersion, so what rests on that is NaN. Use bootstrap.")
        return np.where(is_moved, np.nan, 0.0)

    def covariance(self, quantities: Quantities) -> Floats:
        """That of values which do not depend on the random effects."""
        inner = self._solution.inner_covariance(self._solution.inner_slopes(quantities, has_effects=False))
        if inner.suffices.all():
            return inner.total
        spread = self._through_search(quantities, len(inner.total))
        unmeasured = self._unmeasured(quantities)
        return inner.unsearched + spread.T @ spread + np.add.outer(unmeasured, unmeasured)

    def df(self, quantities: Quantities) -> Floats:
        """Those of the same values' variances."""
        if not self._solution.has_finite_df:
            return np.full(len(quantities(self._solution)), np.inf)
        slopes = self._solution.inner_slopes(quantities, has_effects=False)
        return self._satterthwaite(lambda near: near.inner_variances(slopes).total)

    def of_predictions(
        self, quantities: Quantities, added: Quantities = lambda _: np.zeros(())
    ) -> tuple[Floats, Floats]:
        """The variances of any values about the truth, and their df. ``added`` gives further variances."""
        solution = self._solution
        slopes = solution.inner_slopes(quantities, has_effects=True)
        inner = solution.inner_variances(slopes)
        whole = inner.unsearched + np.sum(self._through_search(quantities, len(inner.total)) ** 2, axis=0)
        whole += self._unmeasured(quantities)
        variances = (np.where(inner.suffices, inner.total, whole) + added(solution)).clip(0)
        if not solution.has_finite_df:
            return variances, np.full(len(variances), np.inf)
        return variances, self._satterthwaite(lambda near: near.inner_variances(slopes).total + added(near))

    def _satterthwaite(self, variances: Quantities) -> Floats:
        """The df of these estimated variances (Giesbrecht and Burns, 1985)."""
        here = variances(self._solution)
        spread = self._through_search(variances, len(here))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(here > 0, 2 * here**2 / np.sum(spread**2, axis=0), np.inf)
