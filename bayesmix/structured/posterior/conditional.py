"""Draws of a model with a linear predictor, ready to have the effects integrated out of each row's term."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmix.core.conditional import Line, Moments, Parabolas
from bayesmix.numerics.linalg.batch import Batch, grams
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import NotAvailable


class Drawn(NamedTuple):
    """A row a draw, in standardised coordinates. ``base`` is the predictor without the effects."""

    base: Floats
    predictors: Floats
    covariances: Floats
    parameters: Floats
    precisions: list[Floats]  # of each grouping factor's levels, if they have them


class LinearConditional:
    """For rows that are independent, given the effects."""

    def __init__(self, problem: Problem, drawn: Drawn) -> None:
        self.predictors = drawn.predictors
        self._drawn = drawn
        self._problem = problem
        self._stretch: Floats | float = 1.0  # of each row's effects
        if drawn.precisions:
            self._problem = problem.lead.given_precisions(problem, drawn.precisions[0])
            self._stretch = drawn.precisions[0][:, problem.groups[0].codes] ** -0.5

    def logp(self, predictors: Floats) -> Floats:
        return self._problem.kernel.logp(predictors, self._problem.rows, self._drawn.parameters.T[..., None])

    def moments(self, parabolas: Parabolas) -> Moments:
        structure = self._problem.structure
        stretch = self._stretch
        base = self._drawn.base
        equations = Batch(structure, *grams(structure, parabolas.weights * stretch**2), self._drawn.covariances)

        def covariance_times(vectors: Floats) -> Floats:
            return stretch * (equations.solve((stretch * vectors) @ structure.matrix)[0] @ structure.transposed)

        def line(rows: Integers) -> Line:
            return Line(covariance_times(np.broadcast_to(1.0 * np.bincount(rows, None, base.shape[1]), base.shape)))

        return Moments(
            base + covariance_times(parabolas.slopes_at(base)), stretch**2 * equations.variances(structure), line
        )


class _DrawByDraw(LinearConditional):
    """With precisions on some of several factors, no one number stretches a row, so each draw has its own Z."""

    def __init__(self, problem: Problem, drawn: Drawn) -> None:
        super().__init__(problem, drawn._replace(precisions=[]))
        self._precisions = drawn.precisions

    def moments(self, parabolas: Parabolas) -> Moments:
        problem = self._problem
        found = []
        for draw in range(len(self.predictors)):
            scales = [np.ones(factor.n_levels) for factor in problem.structure.factors]
            scales[: len(self._precisions)] = [own[draw] ** -0.5 for own in self._precisions]
            base, predictors, covariances, parameters = (part[[draw]] for part in self._drawn[:4])
            own = replace(problem, structure=problem.structure.rescaled(scales))
            conditional = LinearConditional(own, Drawn(base, predictors, covariances, parameters, []))
            found.append(conditional.moments(Parabolas(*(part[[draw]] for part in parabolas))))

        def line(rows: Integers) -> Line:
            return Line(np.vstack([own.line(rows).covariances for own in found]))

        return Moments(np.vstack([own.means for own in found]), np.vstack([own.variances for own in found]), line)


def linear_conditional(problem: Problem, drawn: Drawn) -> LinearConditional:
    is_uneven = drawn.precisions and len(problem.structure.factors) > 1
    return (_DrawByDraw if is_uneven else LinearConditional)(problem, drawn)


class CorrelatedConditional:
    """A row's predictor includes what the other rows' errors say of its own (Bürkner, Gabry and Vehtari, 2021)."""

    def __init__(self, problem: Problem, drawn: Drawn) -> None:
        self._problem = problem
        self._drawn = drawn
        response = problem.rows.response
        assert problem.errors is not None
        self._whiteners = [problem.errors.whitener(own[1:], problem.rows.precision).matrix for own in drawn.parameters]
        self._precisions = np.array([np.bincount(m.indices, m.data**2, len(response)) for m in self._whiteners])
        self.predictors = response - np.array(
            [self._unexplained(d, e) for d, e in enumerate(response - drawn.predictors)]
        )

    def _unexplained(self, draw: int, errors: Floats) -> Floats:
        """Each row's error, less its regression on the others."""
        matrix = self._whiteners[draw]
        return ((matrix.T @ (matrix @ errors)).T / self._precisions[draw]).T

    def logp(self, predictors: Floats) -> Floats:
        rows = self._problem.rows._replace(precision=self._precisions)
        return self._problem.kernel.logp(predictors, rows, self._drawn.parameters.T[..., None])

    def moments(self, parabolas: Parabolas) -> Moments:
        """The likelihood is its own parabola, though not row by row."""
        structure = self._problem.structure
        response = self._problem.rows.response
        found = []
        for draw, matrix in enumerate(self._whiteners):
            white = structure.with_values([matrix @ factor.values for factor in structure.factors])
            moved = structure.with_values([self._unexplained(draw, factor.values) for factor in structure.factors])
            weights = np.full((1, len(response)), self._drawn.parameters[draw, 0] ** -2)
            equations = Batch(white, *grams(white, weights), self._drawn.covariances[[draw]])
            errors = response - self._drawn.base[draw]
            effects = equations.solve((weights * (matrix @ errors)) @ white.matrix)[0][0]
            means = response - self._unexplained(draw, errors - structure.matrix @ effects)
            found.append((means, equations.variances(moved)[0]))
        means, variances = np.swapaxes(found, 0, 1)
        return Moments(means, variances, _no_line)


def _no_line(rows: Integers) -> Line:
    raise NotAvailable("Correlated errors are normal, and need no correction.")
