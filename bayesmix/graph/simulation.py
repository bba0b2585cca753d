"""Graphs at many draws of a model's variables, with further variables drawn afresh for each."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayesmix.numerics.derivatives.batched import Batched
from bayesmix.numerics.derivatives.graph_tools import Layout, building, evaluated, joined, symbol_like
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor, gathered

_BATCH = 300_000  # entries of the largest array, for all draws of a batch. More would leave the processor's cache


class Unknowns:
    """Symbols, each with an example of its value. Those that are ``fresh`` come last, and have a distribution."""

    def __init__(self, given: Mapping[Tensor, Floats]) -> None:
        self.examples = dict(given)
        self.fresh: dict[Tensor, Tensor] = {}

    def copy(self) -> "Unknowns":
        other = Unknowns(self.examples)
        other.fresh = dict(self.fresh)
        return other

    def add(self, distribution: Tensor) -> Tensor:
        """A symbol that stands for one draw, which may depend on any symbol so far."""
        example = np.asarray(evaluated(distribution, self.examples), float)
        symbol = symbol_like(example)
        self.examples[symbol] = example
        self.fresh[symbol] = distribution
        return symbol


class Simulation:
    """The outputs as a function of a matrix with a row a draw, which has the given symbols side by side."""

    def __init__(self, unknowns: Unknowns, outputs: Sequence[Tensor]) -> None:
        symbols = list(unknowns.examples)
        self._given = Layout({s: np.shape(v) for s, v in unknowns.examples.items() if s not in unknowns.fresh})
        with building():
            self._samplers = [Program(symbols[: symbols.index(s)], [own]) for s, own in unknowns.fresh.items()]
            self._outputs = Batched(unknowns.examples, outputs)

    def _extended(self, point: Floats, rng: np.random.Generator) -> Floats:
        values = self._given.split(point)
        for sampler in self._samplers:
            values.append(np.asarray(sampler(*values, rng=rng)[0], float))
        return joined(values)

    def __call__(self, points: Floats, rng: np.random.Generator | None = None) -> list[Floats]:
        if self._samplers:
            assert rng is not None
            points = np.array([self._extended(point, rng) for point in points])
        return gathered(self.batches(points), len(points))

    def batches(self, points: Floats) -> Iterator[list[Floats]]:
        """The outputs for a few of the draws at a time, if nothing is drawn afresh."""
        size = max(1, _BATCH // self._outputs.width)
        return (self._outputs(points[start : start + size]) for start in range(0, len(points), size))
