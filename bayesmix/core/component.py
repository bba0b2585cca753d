"""What every swappable part of a model has: parameters, and the uses that it refuses."""

from abc import ABC
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

from bayesmix.core.parameters import Parameter

Use = Literal[
    "errors", "effects", "smooths", "lasso", "priors", "further formulas",  # parts of a model
    "joint mode", "tuned smoothing",  # ways to fit
    "likelihood", "draws", "link", "new responses", "response means",  # what can be had from it
    "linear whitening",  # the integrated sampler's fast path
    "analytic", "yu_yau", "numeric", "numeric dispersion", "bootstrap penalty",  # penalties
]  # fmt: skip


class Component(ABC):  # noqa: B024 - its subclasses have the abstract methods
    """A family, an error structure or a distribution of the effects.

    Other code calls its methods, and does not ask what kind it is. A refusal only ever becomes an error's message.
    """

    parameters: Mapping[str, Parameter] = MappingProxyType({})
    settings: Mapping[str, float] = MappingProxyType({})  # constants, which are shown beside the parameters
    correlates_rows = False

    @property
    def correlation(self) -> Hashable:
        """If it ``correlates_rows``, a key that is equal for those that do so in the same way."""
        return None

    def refusals(self) -> Mapping[Use, str]:
        """What it does not go with, and why."""
        return {}

    def require(self, use: Use, error: type[Exception] = ValueError, advice: str = "") -> None:
        """Raise if it refuses this."""
        if reason := self.refusals().get(use):
            raise error(f"{reason} {advice}".strip())

    def reported(self, values: Sequence[float]) -> dict[str, float]:
        """Its parameters as users know them."""
        return dict(zip(self.parameters, values, strict=True))

    def recoded(self, fixed: dict[Any, float], parameters: dict[str, float]) -> dict[Any, float]:
        """The fixed effects as users know them, with those of its parameters that are coefficients."""
        return fixed | {name: parameters.pop(name) for name, own in self.parameters.items() if own.is_coefficient}
