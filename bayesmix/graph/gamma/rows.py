"""The rows' gamma-score, as a set of terms for the Laplace engine.

A row's term is a function of two arguments, its predictor and its dispersion, and the base family gives the derivatives
in those. The graph gives the arguments. A quadratic in them, whose coefficients are data, joins the two: at its centre
it has the term's own derivatives, and PyTensor carries them back to the parameters and the effects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayesmix.core.kernel import RowFit, Rows
from bayesmix.divergence.bases import Base
from bayesmix.divergence.estimator import row_counts
from bayesmix.divergence.scores import gamma_score
from bayesmix.graph.distributions import read_observation
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.derivatives.graph_tools import evaluated, joined, stabilized, symbol_like
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.derivatives.log_density_terms import LogDensityTerms
from bayesmix.numerics.derivatives.sparse_jacobian import Product
from bayesmix.numerics.linalg.sparse import Matrix
from bayesmix.support.arrays import Floats, Tensor

_NO_MEAN = 1e-50  # stands in for a mean of zero, as a row with no exposure has. Its cube's inverse is still finite


class RowArguments:
    """Each row's predictor and any dispersion, a row each, as graphs of the likelihood's parameters and predictors."""

    def __init__(self, marginal: Marginal, base: Base, link: Callable[[Tensor], Tensor], precision: Floats) -> None:
        density = marginal.density
        shapes = marginal.roles.graph.snapshot.scored_shapes.values()
        observations = [read_observation(own) for own in density.distributions]

        def by_row(parts: list[Tensor]) -> Tensor:
            return pt.concatenate([pt.broadcast_to(*pair).ravel() for pair in zip(parts, shapes, strict=True)])

        means = [own.mean for own in observations]
        if base.family.link == "log":
            means = [pt.switch(pt.eq(mean, 0), _NO_MEAN, mean) for mean in means]
        graphs = [by_row([link(mean) for mean in means])]
        for name in base.family.parameters:
            graphs.append(by_row([own.dispersion[name] for own in observations]) * np.sqrt(precision))
        self._graphs = graphs = stabilized(graphs)
        self._trials = 1.0 * evaluated(by_row([1 if own.trials is None else own.trials for own in observations]), {})
        self._precision = precision
        # The second derivative in the dispersion is costly, and counts only if the effects move that.
        pairs = ["ee", "eA"] if marginal.roles.has_own_dispersion else ["ee", "eA", "AA"]
        self.orders = [*base.letters, *(pair for pair in pairs if set(pair) <= set(base.letters))]
        self.shape = len(graphs), density.n_rows

        centres = symbol_like(np.zeros(self.shape))
        coefficients = symbol_like(np.zeros((len(self.orders), density.n_rows)))
        shifts = {letter: graphs[row] - centres[row] for row, letter in enumerate(base.letters)}
        products = {"e": shifts["e"], "ee": shifts["e"] ** 2 / 2}
        if "A" in shifts:
            products |= {"A": shifts["A"], "eA": shifts["e"] * shifts["A"], "AA": shifts["A"] ** 2 / 2}
        quadratic = sum(coefficients[row] * products[order] for row, order in enumerate(self.orders))
        symbols = density.likelihood.symbols
        parameters = symbols[: len(density.parameters.spans)]
        predictors = symbols[len(parameters) + len(density.data_symbols) :]
        self.quadratic = LogDensityTerms([quadratic], [], parameters, [centres, coefficients], predictors)
        self._values = Program(self.quadratic.symbols, graphs)
        self._no_data = np.zeros((len(graphs) + len(self.orders)) * density.n_rows)

    def fit(self, parameters: Floats, data: Floats, predictors: Floats) -> RowFit:
        """``data`` has the responses and then the counts."""
        predictor, *dispersion = self._values(*self.quadratic.inputs(parameters, self._no_data, predictors))
        response, counts = np.split(data, 2)
        return RowFit(predictor, Rows(response, self._trials, self._precision, counts), np.array(dispersion))

    def jacobians(self, parameters: Floats, predictors: Floats) -> list[Matrix]:
        """Each argument's, in the predictors."""
        inputs = self.quadratic.inputs(parameters, self._no_data, predictors)
        return [self.quadratic.jacobian([graph], inputs, self.shape[1]) for graph in self._graphs]


@dataclass(frozen=True)
class RowScore:
    """As `LogDensityTerms`, of minus the score, with two differences.

    The gradient along two directions is of the determinant's own terms. And in place of the slopes in the responses and
    counts, a gradient has those in a shift of each row's predictor and dispersion.
    """

    arguments: RowArguments
    base: Base
    power: float
    multipliers: Floats | None

    @property
    def size(self) -> int:
        return self.arguments.quadratic.size

    def inputs(self, parameters: Floats, data: Floats, predictors: Floats) -> "RowsAt":
        return RowsAt(self, parameters, predictors, self.arguments.fit(parameters, data, predictors))

    def total(self, at: "RowsAt") -> float:
        rows = at.fit.rows
        total = -at.score[0] - rows.counts @ np.log(rows.precision) / 2
        return total if np.isfinite(total) else np.inf

    def slopes(self, at: "RowsAt") -> Floats:
        return at.gradient[len(at.gradient) - self.size :]

    def curvature(self, at: "RowsAt") -> Product:
        return self.arguments.quadratic.curvature(at.inputs(at.coefficients))

    def ties(self, at: "RowsAt") -> list[Floats]:
        return [at.tie_scale * self.slopes(at)]

    def plain_curvature(self, at: "RowsAt") -> Product:
        """That of the determinant."""
        return self.arguments.quadratic.curvature(at.inputs(at.tempered))

    def gradient(self, at: "RowsAt", *directions: Floats) -> Floats:
        if not directions:
            return at.gradient.copy()
        if len(directions) == 1:
            tied = at.tie_scale**2 * (self.slopes(at) @ directions[0]) * at.gradient
            return at.derivative(at.coefficients, *directions)[0] + tied
        # The quadratic has no third derivative. That comes from the way in which its centre and coefficients move.
        held, in_coefficients = at.derivative(at.tempered, *directions)
        moved = np.einsum("aoi,oi->ai", at.tempered_slopes, in_coefficients) - at.in_shifts(held)
        slopes_only = np.zeros_like(at.tempered)
        slopes_only[: len(moved)] = -moved
        return held + at.derivative(slopes_only)[0]


@dataclass(frozen=True)
class RowsAt:
    """The rows at a point. Whatever is costly waits until it is asked for."""

    terms: RowScore
    parameters: Floats
    predictors: Floats
    fit: RowFit

    @cached_property
    @np.errstate(all="ignore")
    def score(self) -> tuple[float, Floats]:
        """With each row's weight."""
        terms = self.terms
        (values,) = terms.base.terms(self.fit, terms.power, "")
        return gamma_score(values, row_counts(self.fit.rows.counts, terms.multipliers), terms.power)

    @cached_property
    def coefficients(self) -> Floats:
        """The score's derivatives of each order, while the weights' normaliser is held."""
        terms = self.terms
        orders = terms.arguments.orders
        own = dict(zip(orders, terms.base.terms(self.fit, terms.power, *orders), strict=True))
        for order in orders[len(terms.base.letters) :]:
            own[order] = own[order] + terms.power * own[order[0]] * own[order[1]]
        return self.score[1] * np.array(list(own.values()))

    @property
    def tie_scale(self) -> float:
        """The normaliser adds to the curvature the outer product of this times the gradient."""
        return np.sqrt(self.terms.power / self.fit.rows.counts.sum())

    @cached_property
    def tempered(self) -> Floats:
        return np.array(self.terms.base.tempered(self.fit, self.terms.power, *self.terms.arguments.orders))

    @cached_property
    def tempered_slopes(self) -> Floats:
        return self.terms.base.tempered_slopes(self.fit, self.terms.power, *self.terms.arguments.orders)

    @cached_property
    def gradient(self) -> Floats:
        return self.derivative(self.coefficients)[0]

    def inputs(self, coefficients: Floats) -> list[Floats]:
        """Those of the quadratic that is centred here."""
        data = joined([self.fit.predictor, self.fit.parameters, coefficients])
        return self.terms.arguments.quadratic.inputs(self.parameters, data, self.predictors)

    def derivative(self, coefficients: Floats, *directions: Floats) -> tuple[Floats, Floats]:
        """That quadratic's gradient, as `RowScore` lays it out, and its slopes in the coefficients."""
        n_arguments, n_rows = self.terms.arguments.shape
        found = self.terms.arguments.quadratic.gradient(self.inputs(coefficients), *directions)
        cuts = np.cumsum([len(self.parameters), n_arguments * n_rows, coefficients.size])
        in_parameters, in_centres, in_coefficients, in_predictors = np.split(found, cuts)
        in_shifts = np.pad(-in_centres, (0, 2 * n_rows - len(in_centres)))
        return joined([in_parameters, in_shifts, in_predictors]), in_coefficients.reshape(coefficients.shape)

    def in_shifts(self, gradient: Floats) -> Floats:
        shape = self.terms.arguments.shape
        return gradient[len(self.parameters) :][: shape[0] * shape[1]].reshape(shape)
