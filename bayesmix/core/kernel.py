"""A family's pointwise log-density and its derivatives, all from the one PyMC distribution.

A derivative is named by a string with a letter for each differentiation: "e" for the linear predictor,
"y" for the response, and "A", "B", ... for the family's parameters. The empty string is the log-density.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayesmix.core.parameters import Parameter
from bayesmix.numerics.derivatives.graph_tools import BUILDING
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.scalar_density import Density
from bayesmix.numerics.derivatives.unroll import unroll
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pytensor_adapter import simplify

_N_CAPITALS = 26
_BEYOND_LATIN = 256  # a code point from which letters clash with no other key


class Rows(NamedTuple):
    """What the likelihood knows of each row. ``counts`` multiply the log-density.

    Along its last axis, ``covariates`` has whatever makes the family's parameters differ by row.
    """

    response: Floats
    trials: Floats
    precision: Floats
    counts: Floats
    covariates: Floats | None = None

    @property
    def copies(self) -> Floats:
        """How many observations each stands for. A row of less weight than one is still left out whole."""
        return np.maximum(self.counts, 1)

    def at(self, key: Any) -> "Rows":
        """Every column, indexed by this key."""
        return Rows._make(column if column is None else column[key] for column in self)


class RowFit(NamedTuple):
    """A kernel's arguments: each row's predictor, the rows, and the family's parameters."""

    predictor: Floats
    rows: Rows
    parameters: Floats

    def with_response(self, response: Floats) -> "RowFit":
        return self._replace(rows=self.rows._replace(response=response))


class FamilyGraphs(Protocol):
    """The PyTensor graphs that a family states. `components/family.py` says what each is."""

    link: str
    parameters: Mapping[str, Parameter]

    @property
    def key(self) -> Hashable: ...
    def inverse_link(self, predictor: Tensor) -> Tensor: ...
    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor: ...
    def cdf(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor: ...
    def random(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor: ...
    def expectation(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor: ...
    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor: ...
    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor: ...


def letter(parameter: int) -> str:
    """The letter that stands for a family's parameter in the name of a derivative."""
    return chr(ord("A") + parameter if parameter < _N_CAPITALS else _BEYOND_LATIN + parameter)


def single_rows(response: Floats) -> Rows:
    """Rows of one trial each, with no weights."""
    return Rows(response, *np.ones((3, *np.shape(response))))


class Kernel:
    """Everything numerical about a family. ``parameters`` starts with the family's own, as numbers or arrays."""

    def __init__(self, family: FamilyGraphs) -> None:
        self._family = family
        self._programs: dict[str, Any] = {}

    def _symbols(self, kind: Callable[[], Tensor]) -> tuple[dict[str, Tensor], tuple[Tensor, Rows, dict[str, Tensor]]]:
        inputs = {name: kind() for name in ("e", "y", "trials", "precision")}
        parameters = {name: kind() for name in self._family.parameters}
        rows = Rows(inputs["y"], inputs["trials"], inputs["precision"], np.ones(()))
        inputs |= {letter(position): symbol for position, symbol in enumerate(parameters.values())}
        return inputs, (inputs["e"], rows, parameters)

    def _program(self, build: Callable[[], Any]) -> Any:
        if build.__name__ not in self._programs:
            with BUILDING:
                self._programs[build.__name__] = build()
        return self._programs[build.__name__]

    def _density(self) -> Density:
        inputs, symbols = self._symbols(pt.dscalar)
        return Density(inputs, self._family.logp(inputs["y"], *symbols))

    def _expectation(self) -> tuple[Program, set[str]]:
        inputs, symbols = self._symbols(pt.dscalar)
        mean, _ = unroll(list(inputs.values()), self._family.expectation(*symbols))
        used = set(ancestors([mean]))
        return Program(list(inputs.values()), [mean]), {name for name, own in symbols[2].items() if own in used}

    def _variance(self) -> Program:
        inputs, symbols = self._symbols(pt.dscalar)
        return Program(list(inputs.values()), [self._family.variance(*symbols)])

    def _cdf(self) -> Program:
        inputs, symbols = self._symbols(pt.dscalar)
        return Program(
            list(inputs.values()), [unroll(list(inputs.values()), self._family.cdf(inputs["y"], *symbols))[0]]
        )

    def _mean(self) -> Program:
        predictor = pt.dscalar()
        return Program([predictor], [self._family.inverse_link(predictor)])

    def _natural(self) -> Program | None:
        inputs, symbols = self._symbols(pt.dscalar)
        natural = self._family.natural(*symbols)
        return None if natural is None else Program(list(inputs.values()), [simplify(natural)])

    def _sampler(self) -> Program:
        inputs, symbols = self._symbols(pt.dvector)
        return Program(list(inputs.values()), [self._family.random(*symbols)])

    def _inputs(self, predictor: Floats, rows: Rows, parameters: Any) -> tuple[Any, ...]:
        return predictor, *rows[:3], *parameters[: len(self._family.parameters)]

    def derivatives(self, predictor: Floats, rows: Rows, parameters: Any, *orders: str) -> list[Floats]:
        """The named derivatives for each row, times its count."""
        results = self._program(self._density)(orders, *self._inputs(predictor, rows, parameters))
        shape = np.broadcast_shapes(predictor.shape, rows.response.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            return [np.multiply(result, rows.counts, out=np.empty(shape)) for result in results]

    def logp(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self.derivatives(predictor, rows, parameters, "")[0]

    def mean(self, predictor: Floats) -> Floats:
        """The inverse link."""
        return predictor if self._family.link == "identity" else self._program(self._mean)(predictor)[0]

    def expectation(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        """What the family predicts: as a rule the response's mean, for one trial."""
        return self._program(self._expectation)[0](*self._inputs(predictor, rows, parameters))[0]

    def variance(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self._program(self._variance)(*self._inputs(predictor, rows, parameters))[0]

    def cdf(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self._program(self._cdf)(*self._inputs(predictor, rows, parameters))[0]

    @property
    def moves_expectation(self) -> set[str]:
        """The parameters that do."""
        return self._program(self._expectation)[1]

    @property
    def is_exponential(self) -> bool:
        """Whether the family states a natural parameter."""
        return self._program(self._natural) is not None

    def natural(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        """The factor that multiplies each response in an exponential family's log-likelihood."""
        return self._program(self._natural)(*self._inputs(predictor, rows, parameters))[0] * rows.counts

    def draw(self, predictor: Floats, rows: Rows, parameters: Any, rng: np.random.Generator) -> Floats:
        """Simulate a response for each predictor."""
        arrays = np.broadcast_arrays(*self._inputs(predictor, rows, parameters))
        try:
            (drawn,) = self._program(self._sampler)(*(array.ravel() for array in arrays), rng=rng)
        except ValueError as error:
            raise ValueError(
                f"Cannot simulate from {self._family!r}, since a mean is outside the family's range ({error}). "
                "A link that keeps it inside, such as 'log', avoids this."
            ) from error
        return drawn.reshape(arrays[0].shape).astype(float)


_KERNELS: dict[Hashable, Kernel] = {}


def kernel_of(family: FamilyGraphs) -> Kernel:
    """The family's kernel, which is built once in a process and serves every model and data set."""
    if family.key not in _KERNELS:
        _KERNELS[family.key] = Kernel(family)
    return _KERNELS[family.key]
