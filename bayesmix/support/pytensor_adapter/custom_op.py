"""An operation of our own, written once for both generations of PyTensor."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesmix.support.arrays import Floats, Tensor


class CustomOp(Op):
    """A subclass gives `output_symbols`, `compute` and `pullback`."""

    is_entrywise = False  # then it takes arrays of any shapes that broadcast

    def output_symbols(self, *inputs: Tensor) -> list[Tensor]:
        """A new symbol for each output."""
        raise NotImplementedError

    def compute(self, *inputs: Floats) -> list[Floats]:
        """An array for each output."""
        raise NotImplementedError

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        """The derivative of the weighted outputs in each input."""
        raise NotImplementedError

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, inputs, self.output_symbols(*inputs))

    def perform(self, node: Apply, inputs: Sequence[Floats], storage: list[list[Any]]) -> None:
        for cell, value in zip(storage, self.compute(*inputs), strict=True):
            cell[0] = value

    def L_op(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
        """The name of `pullback` before PyTensor 3."""
        return self.pullback(inputs, outputs, weights)
