"""A variable with its prior, and the joint log-density of several."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.core.parameters import Parameter
from bayesmix.numerics.derivatives.graph_tools import BUILDING
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.scalar_density import Density
from bayesmix.support.arrays import Floats, Integers, Tensor
from bayesmix.support.pymc_adapter import change_dist_size, event_ndim
from bayesmix.support.pytensor_adapter import simplify


class PriorVariable(NamedTuple):
    """A free variable of the PyMC model. ``key`` is its name in ``priors=``, and a scalar has no labels."""

    name: str
    key: str
    dim: str | None
    labels: Sequence[str]
    range: Parameter
    description: str
    distribution: Any
    arguments: dict[str, Any] | None  # None when the distribution is the user's own object

    @property
    def size(self) -> int:
        return len(self.labels) or 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) if self.dim else ()

    def prior(self) -> Tensor:
        """A fresh, unregistered random variable of the right shape."""
        if self.arguments is not None:
            return self.distribution.dist(**self.arguments, shape=self.shape)
        return change_dist_size(self.distribution, self.shape[event_ndim(self.distribution) :])


class PriorDensity:
    """Default priors of one distribution are evaluated together, by a graph that serves every model."""

    def __init__(self, variables: Sequence[PriorVariable], spans: Sequence[slice]) -> None:
        self._parts: list[tuple[Integers, Callable[[Floats], list[Floats]]]] = []
        alike = defaultdict(list)
        for variable, span in zip(variables, spans, strict=True):
            places = np.arange(span.start, span.stop)
            if variable.arguments is None:
                self._parts.append((places, _own_density(variable)))
            else:
                key = variable.distribution, tuple(variable.arguments)
                alike[key].append(np.broadcast_arrays(places, *variable.arguments.values()))
        for key, members in alike.items():
            places, *arguments = map(np.concatenate, zip(*members, strict=True))
            self._parts.append((places, functools.partial(_shared_density(*key), ("", "y"), *arguments)))

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Each row's log-density and gradient."""
        total = np.zeros(len(points))
        gradient = np.empty(points.shape)
        for places, density in self._parts:
            terms, gradient[:, places] = density(points[:, places])
            total += terms.reshape(len(points), -1).sum(axis=1)
        return total, gradient


@functools.cache
def _shared_density(distribution: Any, names: tuple[str, ...]) -> Density:
    with BUILDING:
        arguments = {name: pt.dscalar() for name in names}
        value = pt.dscalar()
        return Density({**arguments, "y": value}, pm.logp(distribution.dist(**arguments), value))


def _own_density(variable: PriorVariable) -> Program:
    with BUILDING:
        values = pt.tensor(dtype="float64", shape=(None, variable.size))
        terms = pm.logp(variable.prior(), values)
        return Program([values], simplify([terms, pt.grad(terms.sum(), values, disconnected_inputs="ignore")]))
