"""A user's PyMC model as a frozen set of variables, observations and potentials."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from bayesmix.graph.reader import Reader
from bayesmix.numerics.derivatives.graph_tools import evaluated, joined, symbol_like
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import check_choice
from bayesmix.support.pymc_adapter import apply_transform, initial_value_of, named_dims, support_point, transform_of
from bayesmix.support.pytensor_adapter import with_dims_of


class Variable(NamedTuple):
    """A free variable. Its graphs are of its parents' ``symbol``; ``free`` stands for its unbounded value."""

    symbol: Tensor
    prior: Tensor
    parents: list[str]
    free: Tensor
    backward: Tensor  # from free to symbol
    forward: Tensor
    log_jacobian: Tensor
    start: Floats  # of free
    transform: str | None

    @property
    def is_bounded(self) -> bool:
        return self.transform not in (None, "zerosum")


class Observed(NamedTuple):
    distribution: Tensor
    data: Floats


class Snapshot:
    """It holds only what has a bearing on the ``scored`` observed variables: no prediction node, for instance."""

    def __init__(self, model: pm.Model, scored: Sequence[str] | None) -> None:
        names = [variable.name for variable in model.observed_RVs]
        for name in scored or ():
            check_choice("observed variable", name, names)
        self.model = model
        self.scored = [name for name in names if scored is None or name in scored]
        if not self.scored:
            raise ValueError(
                "from_pymc needs an observed variable. A likelihood in a Potential can be one: use pm.CustomDist, with "
                "logp= and observed=."
            )
        linked = _linked(model, self.scored)
        reader = Reader(model)
        self.variables: dict[str, Variable] = {}
        for rv in model.free_RVs:
            if rv in linked:
                with reading_of(rv.name):
                    self.variables[rv.name] = self._variable(rv, reader)
        self._examples = reader.unknowns.examples
        self.observed: dict[str, Observed] = {}
        for rv in model.observed_RVs:
            if rv in linked:
                with reading_of(rv.name):
                    self.observed[rv.name] = Observed(reader.distribution(rv), np.asarray(reader.data[rv], float))
        self.potentials = {term.name: reader.folded(term) for term in model.potentials if term in linked}

    def _variable(self, rv: Tensor, reader: Reader) -> Variable:
        if not rv.dtype.startswith("float"):
            raise ValueError(
                f"{rv.name!r} is discrete, and a Laplace fit needs continuous variables. Sum it out with pm.Mixture."
            )
        examples = reader.unknowns.examples
        prior = reader.distribution(rv)
        given = initial_value_of(self.model, rv)
        value = np.asarray(evaluated(support_point(prior), examples), float)
        if isinstance(given, np.ndarray | np.generic | float | int | list):
            value = np.broadcast_to(np.asarray(given, float), value.shape)
        symbol = symbol_like(value, rv.name)
        transform = transform_of(self.model, rv)
        reader.give(rv, symbol, value)
        parents = self.names_in([prior])
        if transform is None:
            return Variable(symbol, prior, parents, symbol, symbol, symbol, pt.zeros(()), value, None)

        def transformed(method: Callable[..., Tensor], argument: Tensor) -> Tensor:
            return reader.folded(apply_transform(method, with_dims_of(rv, argument), rv))

        forward = transformed(transform.forward, symbol)
        start = np.nan_to_num(evaluated(forward, examples), posinf=0, neginf=0)  # as ordered values that tie give
        free = symbol_like(start, f"{rv.name}_{transform.name}")
        examples[free] = start
        backward = transformed(transform.backward, free)
        log_jacobian = transformed(transform.log_jac_det, free)
        examples[symbol] = evaluated(backward, examples)
        return Variable(symbol, prior, parents, free, backward, forward, log_jacobian, start, transform.name)

    @property
    def examples(self) -> dict[Tensor, Floats]:
        """A possible value for each variable's symbol."""
        return {variable.symbol: self._examples[variable.symbol] for variable in self.variables.values()}

    @property
    def scored_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: self.observed[name].data.shape for name in self.scored}

    @property
    def response(self) -> Floats:
        """The entries of the scored variables, one variable after another."""
        return joined(self.observed[name].data for name in self.scored)

    def introduce(self, reader: Reader, model: pm.Model) -> None:
        """Let it read further graphs of this model, or of a copy, in these variables' symbols."""
        for name, (symbol, example) in zip(self.variables, self.examples.items(), strict=True):
            reader.give(model[name], symbol, example)

    def names_in(self, graphs: Sequence[Tensor]) -> list[str]:
        """The free variables that these graphs read."""
        found = set(ancestors(graphs))
        return [name for name, variable in self.variables.items() if variable.symbol in found]

    def labels(self, name: str, axes: Sequence[int] | None = None) -> list[str]:
        """A label for each entry along some axes of a variable, by default all."""
        axes = range(self.variables[name].symbol.ndim) if axes is None else axes
        entries = itertools.product(*(self.levels(name, axis) for axis in axes))
        return [f"{name}[{', '.join(map(str, entry))}]" for entry in entries] if axes else [name]

    def all_labels(self, names: Sequence[str]) -> list[str]:
        return [label for name in names for label in self.labels(name)]

    def levels(self, name: str, axis: int) -> pd.Index:
        """The coords of a variable's axis, or else positions."""
        dims = named_dims(self.model).get(name)
        size = self.variables[name].symbol.type.shape[axis]
        dim = dims[axis] if dims else None
        coords = self.model.coords.get(dim)
        return pd.Index(coords if coords and len(coords) == size else range(size), name=dim, tupleize_cols=False)


@contextmanager
def reading_of(name: str) -> Iterator[None]:
    """Say which variable PyMC or PyTensor cannot give a density or a derivative for."""
    try:
        yield
    except (NotImplementedError, NullTypeGradError) as error:
        raise ValueError(
            f"from_pymc cannot use {name!r}: {error}. Write it with PyMC's own distributions and PyTensor's "
            "differentiable functions, or pass its posterior to compare, for WAIC and LOO."
        ) from error


def _linked(model: pm.Model, scored: list[str]) -> set[Tensor]:
    """The scored variables' ancestors, and any other data or potential that shares one with them."""
    free = set(model.free_RVs)
    reach = {term: free.intersection(ancestors([term])) | {term} for term in (*model.observed_RVs, *model.potentials)}
    linked = set().union(*(reach.pop(model[name]) for name in scored))
    while joining := [term for term, own in reach.items() if own & linked]:
        linked = linked.union(*map(reach.pop, joining))
    return linked
