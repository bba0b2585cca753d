"""The responses and the components that model them: all that a formula and a user's graph have in common."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from bayesmix.core.kernel import Kernel, Rows
from bayesmix.support.arrays import Floats

if TYPE_CHECKING:
    from bayesmix.components.component import Component, Use
    from bayesmix.components.family import Likelihood


@dataclass(frozen=True, eq=False)
class Observations:
    family: "Likelihood"
    rows: Rows

    @property
    def components(self) -> list["Component"]:
        return [self.family]

    def refusal(self, use: "Use") -> str | None:
        """Why a component rules this out, if one does."""
        return next(filter(None, (component.refusals().get(use) for component in self.components)), None)

    def require(self, use: "Use", error: type[Exception] = ValueError) -> None:
        if reason := self.refusal(use):
            raise error(reason)

    @property
    def kernel(self) -> Kernel:
        return self.family.kernel

    @property
    def has_correlated_rows(self) -> bool:
        return any(component.correlates_rows for component in self.components)

    @property
    def is_crossed(self) -> bool:
        """Whether crossed factors leave no clusters independent."""
        return False

    @property
    def n_rows(self) -> int:
        return len(self.rows.counts)

    def with_response(self, response: Floats) -> Self:
        return replace(self, rows=self.rows._replace(response=response))
