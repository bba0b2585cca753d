"""The rows and the components that model them: the data that either back end is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bayesmix.core.component import Component, Use
from bayesmix.core.family import ResponseFamily
from bayesmix.core.groups import Groups
from bayesmix.core.kernel import Kernel, Rows
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import listing


class FixedSpan(NamedTuple):
    """What a REML likelihood depends on: orthonormal columns that span X, and the log of X's volume in them."""

    columns: Floats
    log_volume: float


@dataclass(frozen=True, eq=False)
class Observations:
    family: ResponseFamily
    rows: Rows
    is_resampled: bool = field(default=False, kw_only=True)  # whether its rows are no longer the user's

    @property
    def fitted_as(self) -> ResponseFamily:
        """The family as the user gave it, which says whether a fit is by its likelihood."""
        return self.family

    @property
    def components(self) -> Sequence[Component]:
        return [self.fitted_as]

    def require(self, use: Use, error: type[Exception] = ValueError, advice: str = "") -> None:
        """Raise if a component refuses this."""
        for component in self.components:
            component.require(use, error, advice)

    @property
    def kernel(self) -> Kernel:
        return self.family.kernel

    @property
    def n_rows(self) -> int:
        return len(self.rows.counts)

    @property
    def has_correlated_rows(self) -> bool:
        return any(component.correlates_rows for component in self.components)

    @property
    def fixed_span(self) -> FixedSpan | None:
        """None unless the predictor is known to be linear."""
        return None

    def with_response(self, response: Floats) -> Self:
        return replace(self, rows=self.rows._replace(response=response))

    def with_counts(self, multipliers: Floats) -> Self:
        """Count each row this many times. Zero leaves it out."""
        return replace(self, rows=self.rows._replace(counts=self.rows.counts * multipliers))

    @property
    def row_groups(self) -> list[Groups]:
        """The grouping factors."""
        return []

    @property
    def series(self) -> Groups:
        """The sets of rows that depend on each other, even given the effects. As a rule each row is its own."""
        return Groups("row", np.arange(self.n_rows))

    @property
    def previous_rows(self) -> Integers | None:
        """With correlated errors, the row before each in its series, or -1."""
        return None

    @property
    def is_crossed(self) -> bool:
        """Whether crossed factors leave no clusters independent."""
        return bool(self.row_groups) and outermost(self.row_groups) is None

    def clusters(self, advice: str = "") -> Groups:
        """The finest units that are independent: the levels that all others nest in, the series, or the rows."""
        if self.row_groups:
            return independent_groups(self.row_groups, advice)
        if not self.series.codes.any():
            raise ValueError("The rows form one series, so no clusters are independent.")
        return self.series


def outermost(factors: Sequence[Groups]) -> Groups | None:
    """The factor that all others are nested in."""
    return next((factor for factor in factors if all(other.nests_in(factor) for other in factors)), None)


def independent_groups(factors: Sequence[Groups], advice: str = "") -> Groups:
    """`outermost`, or an error that ends with the advice."""
    if (found := outermost(factors)) is None:
        names = listing(factor.name for factor in factors)
        raise ValueError(f"The factors {names} are crossed, so no clusters are independent. {advice}".strip())
    return found
