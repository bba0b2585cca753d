"""Log-density terms as a function of their predictors, with the three derivatives that Laplace's method needs."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayesmix.numerics.derivatives.graph_tools import (
    Layout,
    all_hold,
    along,
    building,
    gradients,
    inner_product,
    joined,
)
from bayesmix.numerics.derivatives.interpreter import Derivative, Program
from bayesmix.numerics.derivatives.sparse_jacobian import Colouring, Product, find_pattern
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.pymc_adapter import ParameterValueError


class LogDensityTerms:
    """The inputs are vectors: the parameters, the responses, and the predictors. Derivatives are of minus the sum.

    ``conditions`` must hold for the terms to be valid.
    """

    def __init__(
        self,
        terms: Sequence[Tensor],
        conditions: Sequence[Tensor],
        parameters: Sequence[Tensor],
        responses: Sequence[Tensor],
        predictors: Sequence[Tensor],
    ) -> None:
        self.symbols = [*parameters, *responses, *predictors]
        self._predictors = list(predictors)
        self._layouts = [Layout({v: v.type.shape for v in part}) for part in (parameters, responses, predictors)]
        self.terms = list(terms)
        self.conditions = list(conditions)
        self.size = self._layouts[2].size
        is_valid = all_hold(conditions)
        self._values = Program(self.symbols, [is_valid, *terms])
        first = gradients(-sum(map(pt.sum, self.terms), pt.constant(np.float64(0))), self.symbols)
        n_outer = len(self.symbols) - len(predictors)
        n_leading = len(self.symbols)
        v, w = ([predictor.type() for predictor in predictors] for _ in range(2))
        second = gradients(inner_product(first[n_outer:], v), self.symbols)
        third = gradients(inner_product(second[n_outer:], w), self.symbols)
        self._slopes, self._first = (Derivative(self.symbols, part, n_leading) for part in (first[n_outer:], first))
        self._product, self._second = (
            Derivative(self.symbols + v, part, n_leading) for part in (second[n_outer:], second)
        )
        self._third = Derivative(self.symbols + v + w, third, n_leading)

    def inputs(self, *vectors: Floats) -> list[Floats]:
        """The three vectors, split as the other methods take them."""
        return [part for layout, vector in zip(self._layouts, vectors, strict=True) for part in layout.split(vector)]

    def split(self, predictors: Floats) -> list[Floats]:
        return self._layouts[2].split(predictors)

    def values(self, inputs: list[Floats], *, is_checked: bool = True) -> list[Floats] | None:
        """None where a parameter is outside its range."""
        try:
            is_valid, *terms = self._values(*inputs)
        except (ParameterValueError, np.linalg.LinAlgError):
            return None
        return terms if is_valid or not is_checked else None

    def total(self, inputs: list[Floats]) -> float:
        terms = self.values(inputs)
        total = np.inf if terms is None else -float(sum(map(np.sum, terms)))
        return total if np.isfinite(total) else np.inf

    def slopes(self, inputs: list[Floats]) -> Floats:
        """In the predictors."""
        return joined(self._slopes.given(*inputs)())

    def curvature(self, inputs: list[Floats]) -> Product:
        """The Hessian in the predictors, times a vector."""
        product = self._product.given(*inputs)
        return lambda v: joined(product(*self.split(v)))

    def ties(self, inputs: list[Floats]) -> list[Floats]:
        return []

    def gradient(self, inputs: list[Floats], *directions: Floats) -> Floats:
        """In all three vectors, joined, of the derivative along up to two directions in the predictors."""
        program = (self._first, self._second, self._third)[len(directions)]
        split = map(self.split, directions)
        rest = [part for parts in split for part in parts]
        return joined(program.given(*inputs)(*rest))

    def jacobian(self, outputs: Sequence[Tensor], inputs: list[Floats], n_rows: int) -> Matrix:
        """The derivatives in the predictors of other graphs of the same symbols."""
        tangents = [predictor.type() for predictor in self._predictors]
        with building():
            program = Derivative(self.symbols + tangents, along(outputs, self._predictors, tangents), len(inputs))
        moved = program.given(*inputs)

        def product(v: Floats) -> Floats:
            return joined(moved(*self.split(v)))

        return sparse_matrix(product, (n_rows, self.size))


def sparse_matrix(product: Product, shape: tuple[int, int]) -> Matrix:
    return Colouring(find_pattern(product, shape))(product)
