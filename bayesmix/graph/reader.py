"""A PyMC model's graphs as plain ones: in double precision, with no named dimensions, and with their data frozen."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.graph.simulation import Unknowns
from bayesmix.numerics.derivatives.graph_tools import Folded, evaluated, substituted
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pymc_adapter import is_minibatch, redrawn, value_of
from bayesmix.support.pytensor_adapter import lowered, with_dims_of


class Reader:
    """An observed variable reads as its ``data``, and a free one as the symbol that it is given among ``unknowns``."""

    def __init__(self, model: pm.Model, replacements: Mapping[Tensor, Tensor] | None = None) -> None:
        self.unknowns = Unknowns({})
        self._stand_ins: dict[Tensor, Tensor] = {}
        self.data = {rv: evaluated(self.plain(value_of(model, rv)), {}) for rv in model.observed_RVs}
        self._stand_ins = {rv: with_dims_of(rv, pt.as_tensor(values)) for rv, values in self.data.items()}
        self._stand_ins |= replacements or {}

    def give(self, rv: Tensor, symbol: Tensor, example: Floats) -> None:
        self.unknowns.examples[symbol] = np.asarray(example, float)
        self._stand_ins[rv] = with_dims_of(rv, symbol)

    def draw(self, rv: Tensor, distribution: Tensor) -> Tensor:
        """From now on, it reads as a fresh draw, which has this symbol."""
        symbol = self.unknowns.add(distribution)
        self._stand_ins[rv] = with_dims_of(rv, symbol.astype(distribution.dtype))
        return symbol

    def plain(self, graph: Tensor) -> Tensor:
        (copied,) = substituted([graph], self._stand_ins)
        plain = lowered(copied)
        return copied if plain is copied else substituted([plain], {})[0]

    def folded(self, graph: Tensor) -> Tensor:
        return Folded([self.plain(graph)], self.unknowns.examples).outputs[0]

    def distribution(self, rv: Tensor) -> Tensor:
        if is_minibatch(rv):
            raise NotImplementedError("it is observed in minibatches")
        return self.folded(redrawn(rv))
