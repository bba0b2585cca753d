"""Split a graph where it stops being linear in the effects.

The last values that are linear in them are its predictors. They are a sparse matrix times the effects, plus an
offset, and what follows them usually acts row by row. Both parts then have derivatives that a few passes recover.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import io_toposort

from bayesmix.numerics.derivatives.graph_tools import (
    Folded,
    Layout,
    along,
    gradients,
    inner_product,
    joined,
    substituted,
    symbol_like,
)
from bayesmix.numerics.derivatives.interpreter import Derivative, Program
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pytensor_adapter import constant_of, is_array, is_linear, is_sum

_WIDE = 32  # terms in a sum, from which it would fill so large a block of the Hessian that a solve is slower
_MOST_SUMS = 32  # entries of one such sum, each of which adds a dense row to the constraint


def find_predictors(outputs: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Tensor]:
    linear = set(effects)
    curved = set[Tensor]()
    found = list[Tensor]()
    for node in io_toposort(effects, outputs):
        positions = [position for position, variable in enumerate(node.inputs) if variable in linear]
        if positions and curved.isdisjoint(node.inputs) and is_linear(node, positions):
            linear.update(node.outputs)
        elif positions or not curved.isdisjoint(node.inputs):
            curved.update(node.outputs)
            found += [node.inputs[position] for position in positions]
    return list(dict.fromkeys(found + [output for output in outputs if output in linear]))


class Affine:
    """Predictors as a function of the parameters and the effects.

    A sum over many effects counts as one more effect, which ``sums`` ties to the others, so the matrix stays sparse.
    """

    def __init__(
        self, predictors: Sequence[Tensor], parameters: Mapping[Tensor, Floats], effects: Mapping[Tensor, Floats]
    ) -> None:
        folded = Folded(predictors, {**parameters, **effects})
        coefficients, sums = _cuts(folded, list(effects))
        shapes = {
            variable: np.shape(folded.examples.get(variable, constant_of(variable)))
            for variable in (*parameters, *effects, *sums, *folded.outputs)
        }
        self._parameters, self.effects = (Layout({v: shapes[v] for v in part}) for part in (parameters, effects))
        self._columns = Layout({v: shapes[v] for v in (*effects, *sums)})
        self._rows = Layout(dict(enumerate(shapes[v] for v in (*folded.outputs, *sums))))
        self.n_sums = self._columns.size - self.effects.size
        self.shape = self._rows.size - self.n_sums, self._columns.size

        # What depends on the parameters alone, such as a Cholesky factor, is computed and differentiated once.
        known = [pt.tensor(dtype=v.dtype, shape=np.shape(folded.examples[v])) for v in coefficients]
        varying = [symbol for symbol in known if symbol.dtype.startswith("float")]
        pulls = [v.type() for v in varying]
        stand_ins = dict(zip(coefficients, known, strict=True))
        floats = [v for v in coefficients if v.dtype.startswith("float")]
        self._coefficients = Program(list(parameters), coefficients)
        pulled = gradients(inner_product(floats, pulls), list(parameters))
        self._to_parameters = Derivative([*parameters, *pulls], pulled, len(parameters))

        whole = substituted(folded.outputs, stand_ins)
        weights = [pt.tensor(dtype="float64", shape=s) for s in self._rows.shapes.values()]
        own = weights[: len(whole)]
        self._values = Program([*known, *effects], whole)
        self._through_values = Derivative(
            [*known, *effects, *own], gradients(inner_product(whole, own), varying), len(known)
        )

        free_sums = {total: symbol_like(folded.examples[total]) for total in sums}
        cut = substituted(folded.outputs, stand_ins | free_sums) + substituted(sums, stand_ins)
        columns = [*effects, *free_sums.values()]
        tangents = [column.type() for column in columns]
        leading = [*known, *columns]
        moved = along(cut, columns, tangents)
        self._product = Derivative([*leading, *tangents], moved, len(leading))
        self._transposed = Derivative(
            [*leading, *weights], gradients(inner_product(cut, weights), list(effects)), len(leading)
        )
        self._through_product = Derivative(
            [*leading, *tangents, *weights], gradients(inner_product(moved, weights), varying), len(leading)
        )

    def at(self, parameters: Floats) -> "AffineAt":
        return AffineAt(self, parameters)


class AffineAt:
    """The same at given parameters. Its matrix has a column for each effect and then for each sum."""

    def __init__(self, affine: Affine, parameters: Floats) -> None:
        self._affine = affine
        self._parameters = affine._parameters.split(parameters)
        self._known = affine._coefficients(*self._parameters)
        self._leading = [*self._known, *affine._columns.split(np.zeros(affine.shape[1]))]
        self._product = affine._product.given(*self._leading)

    def __call__(self, effects: Floats) -> Floats:
        return joined(self._affine._values(*self._known, *self._affine.effects.split(effects)))

    def product(self, columns: Floats) -> Floats:
        return joined(self._product(*self._affine._columns.split(columns)))[: self._affine.shape[0]]

    def unit_rows(self) -> Floats:
        """For each sum, the weights on the predictors and the sums that pick it out."""
        return np.eye(self._affine.n_sums, self._affine._rows.size, self._affine.shape[0])

    @cached_property
    def sums(self) -> Floats:
        """The matrix that gives the sums from the effects."""
        affine = self._affine
        if not affine.n_sums:
            return np.zeros((0, affine.effects.size))
        transposed = affine._transposed.given(*self._leading)
        return np.array([joined(transposed(*affine._rows.split(unit))) for unit in self.unit_rows()])

    def gradient(self, effects: Floats, weights: Floats, pairs: Iterable[tuple[Floats, Floats]]) -> Floats:
        """The derivative in the parameters of the weighted predictors, plus that of w' M v for each pair (v, w).

        M is the matrix with the sums' rows below it. A vector that stops short of the sums is zero there.
        """
        affine = self._affine

        def split(layout: Layout, vector: Floats) -> list[Floats]:
            return layout.split(np.concatenate([vector, np.zeros(layout.size - len(vector))]))

        own = split(affine._rows, weights)[
            : len(affine._rows.spans) - len(affine._columns.spans) + len(affine.effects.spans)
        ]
        totals = affine._through_values.given(*self._known)(*affine.effects.split(effects), *own)
        through_product = affine._through_product.given(*self._leading)
        for v, w in pairs if totals else ():
            parts = through_product(*split(affine._columns, v), *split(affine._rows, w))
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        return joined(affine._to_parameters.given(*self._parameters)(*totals))


def _cuts(folded: Folded, effects: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """The coefficients, which depend on the parameters alone, and the wide sums that follow no other."""
    linear = set(effects)
    after_sum = set[Tensor]()
    coefficients = list[Tensor]()
    sums = list[Tensor]()
    for node in io_toposort(effects, folded.outputs):
        if linear.isdisjoint(node.inputs):
            continue
        linear.update(node.outputs)
        coefficients += [v for v in node.inputs if v not in linear and v in folded.examples and is_array(v)]
        size = np.size(folded.examples[node.outputs[0]])
        if not after_sum.isdisjoint(node.inputs):
            after_sum.update(node.outputs)
        elif is_sum(node) and size <= min(_MOST_SUMS, np.size(folded.examples[node.inputs[0]]) / _WIDE):
            after_sum.update(node.outputs)
            sums += node.outputs
    return list(dict.fromkeys(coefficients)), sums
