"""A scalar log-density and its derivatives, on arrays.

A derivative is named by a string with a letter for each differentiation. The empty string is the log-density.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmix.numerics.derivatives.graph_tools import BUILDING, stabilized
from bayesmix.numerics.derivatives.interpreter import Program, has_nan
from bayesmix.numerics.derivatives.unroll import unroll
from bayesmix.support.arrays import Tensor
from bayesmix.support.pytensor_adapter import merged, simplify


class Density:
    """A scalar log-density of named inputs, which evaluates any of its derivatives on arrays."""

    def __init__(self, inputs: dict[str, Tensor], logp: Tensor) -> None:
        self._inputs = inputs
        unchecked, conditions = unroll(list(inputs.values()), logp)
        self._graphs = {"": stabilized([unchecked])[0]}
        self._is_valid = functools.reduce(pt.and_, conditions, pt.constant(np.True_))
        self._programs: dict[tuple[str, ...], Program] = {}

    def _graph(self, order: str) -> Tensor:
        if order not in self._graphs:
            slope = pt.grad(self._graph(order[:-1]), self._inputs[order[-1]], disconnected_inputs="ignore")
            self._graphs[order] = simplify(slope)
        return self._graphs[order]

    def __call__(self, orders: tuple[str, ...], *values: Any) -> list[Any]:
        if orders not in self._programs:
            with BUILDING:
                checked = pt.switch(self._is_valid, self._graphs[""], -np.inf)
                outputs = [self._graph(order) if order else checked for order in orders]
                self._programs[orders] = Program(list(self._inputs.values()), merged(outputs))
        program = self._programs[orders]
        results = program(*values)
        return program.careful()(*values) if has_nan(results) else results
