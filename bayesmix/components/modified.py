"""A family that is made of another."""

from collections.abc import Hashable, Mapping

from bayesmix.components.family import CHECK_ROWS, Likelihood
from bayesmix.core.kernel import Rows
from bayesmix.formula.response import Response
from bayesmix.support.arrays import Floats, Tensor


class Modified(Likelihood):
    """It has the ``base`` family's link, and reads the response as that does."""

    def __init__(self, base: Likelihood) -> None:
        self.base = base
        self.name = base.name
        self.link = base.link
        self.settings = dict(base.settings)
        self.parameters_trade_places = base.parameters_trade_places

    @property
    def key(self) -> Hashable:
        return type(self).__qualname__, self.base.key

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @property
    def support(self) -> str:
        return self.base.support

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.base.mean_range

    @property
    def leverage_remedy(self) -> str:
        return CHECK_ROWS if self.base.leverage_remedy else ""

    def _own(self, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The base family's."""
        return {name: parameters[name] for name in self.base.parameters}

    def observe(self, response: Response) -> Rows:
        return self.base.observe(response)

    def term_kinds(self, rows: Rows) -> Floats | None:
        return self.base.term_kinds(rows)

    def typical_means(self, rows: Rows) -> Floats:
        return self.base.typical_means(rows)

    def extremes(self, rows: Rows) -> Floats:
        return self.base.extremes(rows)
