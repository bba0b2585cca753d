"""Laplace's approximation on any graph's own log-density, with its exact gradient (Kristensen et al., 2016).

With predictors A u + c and W the terms' Hessian in them, the effects' Hessian is A'WA, and all three are sparse.
"""

import copy
import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from bayesmix.numerics.derivatives.affine import Affine, AffineAt
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.numerics.derivatives.sparse_jacobian import Colouring, Product, find_pattern
from bayesmix.numerics.linalg.factorization import Factorization, Tied
from bayesmix.numerics.linalg.propagation import covering
from bayesmix.numerics.linalg.sparse import (
    Constrained,
    Factorizer,
    Matrix,
    pattern_of,
    rows_of,
    sampled_product,
    with_values,
)
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.numerics.newton import OVERSHOOTING, Step, climb
from bayesmix.support.arrays import Floats

_WIDENINGS = 6  # times that the patterns may grow in the search for one peak
_CHECK_EVERY = 8  # steps between checks of the patterns, each of which costs a product with the curvature
_SPREADS = np.geomspace(0.3, 5, 6)  # SDs of the shifts in the effects that look for a switch's other branches
_RAISES = (0.03, 0.2, 1.0)  # shares of the way to a dominant diagonal. The least that serves is nearest to Newton
_MARGIN = 1e-6  # of a mean row's size, which makes that dominance strict


class Terms(Protocol):
    """A set of terms, as `LogDensityTerms` describes it."""

    @property
    def size(self) -> int: ...
    def inputs(self, parameters: Floats, responses: Floats, predictors: Floats, /) -> Any: ...
    def total(self, inputs: Any, /) -> float: ...
    def slopes(self, inputs: Any, /) -> Floats: ...
    def curvature(self, inputs: Any, /) -> Product: ...
    def gradient(self, inputs: Any, /, *directions: Floats) -> Floats: ...

    def ties(self, inputs: Any, /) -> list[Floats]:
        """Vectors whose outer products add to the curvature, and would make it dense."""


class Peak(NamedTuple):
    """The effects' mode, and the expansion of minus the joint log-density there.

    The sets of terms are the likelihood and then the effects' own density.

    Attributes
    ----------
    parameters
        The parameters at which the mode was found, as one vector.
    responses
        The data for which it was found: each row's response, and then each row's count.
    effects
        The mode, u.
    value
        Minus the joint log-density. It is NaN if parabolas stand in for the likelihood.
    affine
        The map from the effects to the predictors, at these parameters.
    matrix
        That map's matrix A. It has a column for each effect, and then one for each wide sum of them.
    predictors
        A u + c, with an array for each set of terms.
    slopes
        The value's derivatives in the predictors, with the sets joined.
    curvatures
        Its second derivatives W in them, with a matrix for each set.
    factor
        The factorisation of the effects' Hessian, A'WA.
    """

    parameters: Floats
    responses: Floats
    effects: Floats
    value: float
    affine: AffineAt
    matrix: Matrix
    predictors: list[Floats]
    slopes: Floats
    curvatures: list[Matrix]
    factor: Factorization[Floats, Matrix]

    @property
    def integral(self) -> float:
        """Minus the log of the integral."""
        return self.value + (self.factor.logdet - len(self.effects) * np.log(2 * np.pi)) / 2


class _Point(NamedTuple):
    """Effects on the way to a peak. ``value`` is the joint log-density, and ``inputs`` are each set of terms'."""

    effects: Floats
    predictors: Floats
    inputs: list[Any]
    value: float


class _OutsidePattern(Exception):
    """The curvature has an entry outside its pattern, at the effects that this holds."""


def _sum_of(products: Sequence[Product], vector: Floats) -> Floats:
    """Far from the mode, an entry may overflow."""
    return np.sum([np.nan_to_num(product(vector), posinf=0, neginf=0) for product in products], axis=0)


class _Patterns:
    """Where each matrix has entries. It is found once, and again only if an entry turns up elsewhere."""

    def __init__(self, matrix: Matrix, curvatures: list[Matrix]) -> None:
        self.matrix = Colouring(pattern_of(matrix))
        self.curvatures = [Colouring(pattern_of(w + sparse.eye_array(w.shape[0]))) for w in curvatures]
        self.curvature = pattern_of(sparse.block_diag([own.pattern for own in self.curvatures], format="csr"))
        self.weighted = pattern_of(self.curvature @ self.matrix.pattern)
        self.hessian = pattern_of(self.matrix.pattern.T @ self.weighted + sparse.eye_array(matrix.shape[1]))
        self.factorize = Factorizer(self.hessian)

    def stacked(self, curvatures: list[Matrix]) -> Matrix:
        return with_values(self.curvature, joined(w.data for w in curvatures))


class GraphLaplace:
    """The first set of ``terms`` is the likelihood, and the second the effects' own density."""

    def __init__(self, affine: Affine, terms: Sequence[Terms], parameters: Floats, responses: Floats) -> None:
        self.affine = affine
        self.terms = terms
        self.n_effects = affine.effects.size
        self._cuts = np.cumsum([own.size for own in terms])[:-1]
        self._patterns = _Patterns(Matrix(affine.shape), [Matrix((own.size, own.size)) for own in terms])
        at = affine.at(parameters)
        self._widen(at, parameters, responses, [np.random.default_rng(0).normal(0, 0.01, self.n_effects)])

    def with_terms(self, terms: Sequence[Terms]) -> "GraphLaplace":
        """Other terms in the same predictors."""
        other = copy.copy(self)
        other.terms = terms
        return other

    def inputs_at(self, peak: Peak) -> list[Any]:
        """Those of each set of terms."""
        return self._inputs(peak.parameters, peak.responses, joined(peak.predictors))

    def _inputs(self, parameters: Floats, responses: Floats, predictors: Floats) -> list[Any]:
        parts = zip(self.terms, np.split(predictors, self._cuts), strict=True)
        return [own.inputs(parameters, responses, part) for own, part in parts]

    def _widen(self, at: AffineAt, parameters: Floats, responses: Floats, points: Sequence[Floats]) -> None:
        """Add the entries that there are at any of these effects."""
        old = self._patterns
        inputs = [self._inputs(parameters, responses, at(u)) for u in points]
        found = []
        for own, *given in zip(self.terms, *inputs, strict=True):
            found.append(find_pattern(partial(_sum_of, [*map(own.curvature, given)]), (own.size,) * 2))
        curvatures = [new + known.pattern for new, known in zip(found, old.curvatures, strict=True)]
        self._patterns = _Patterns(old.matrix.pattern + find_pattern(at.product, self.affine.shape), curvatures)

    def joint(self, parameters: Floats, responses: Floats, effects: Floats) -> float:
        """Minus the joint log-density."""
        return self._total(self._inputs(parameters, responses, self.affine.at(parameters)(effects)))

    def at_effects(self, parameters: Floats, responses: Floats, effects: Floats) -> tuple[float, Floats]:
        """`joint`, and its gradient in the parameters."""
        at = self.affine.at(parameters)
        n_outer = len(parameters) + len(responses)
        inputs = self._inputs(parameters, responses, at(effects))
        totals = [own.gradient(given) for own, given in zip(self.terms, inputs, strict=True)]
        through = at.gradient(effects, joined(total[n_outer:] for total in totals), [])
        return self._total(inputs), through + sum(total[: len(parameters)] for total in totals)

    def _total(self, inputs: list[Any]) -> float:
        return sum(own.total(given) for own, given in zip(self.terms, inputs, strict=True))

    def factor(self, at: AffineAt, matrix: Matrix, curvature: Matrix) -> Factorization[Floats, Matrix]:
        patterns = self._patterns
        transposed = matrix.T.tocsr()
        weighted = sampled_product(curvature, transposed, patterns.weighted)
        hessian = sampled_product(transposed, weighted.T.tocsr(), patterns.hessian)
        if not np.isfinite(hessian.data).all():
            raise Infeasible("The effects' curvature is not finite at these parameters.")
        return Constrained(patterns.factorize, hessian, at.sums) if self.affine.n_sums else patterns.factorize(hessian)

    def covering_factor(
        self, peak: Peak, slopes: Matrix, size: int, weights: Floats | None = None
    ) -> Factorization[Floats, Matrix]:
        """The Hessian's, on a pattern that is `covering` these slopes. With ``weights``, each adds a parabola."""
        hessian = peak.matrix.T @ self._patterns.stacked(peak.curvatures) @ peak.matrix
        if weights is not None:
            hessian = hessian + slopes.T @ (sparse.diags_array(weights) @ slopes)
        hessian = covering(Matrix(hessian), slopes, size)
        factorize = Factorizer(hessian)
        return Constrained(factorize, hessian, peak.affine.sums) if self.affine.n_sums else factorize(hessian)

    def with_curvatures(self, peak: Peak, curvatures: Sequence[Matrix]) -> Peak:
        """The peak as if its terms had these curvatures."""
        patterns = [own.pattern for own in self._patterns.curvatures]
        aligned = [
            w if w.nnz == p.nnz else with_values(p, w[rows_of(p), p.indices])
            for w, p in zip(curvatures, patterns, strict=True)
        ]
        return peak._replace(
            curvatures=aligned, factor=self.factor(peak.affine, peak.matrix, self._patterns.stacked(aligned))
        )

    def with_products(self, peak: Peak, products: Sequence[Product]) -> Peak:
        """The same, from each curvature's product with a vector."""
        pairs = zip(self._patterns.curvatures, products, strict=True)
        return self.with_curvatures(peak, [colouring(product) for colouring, product in pairs])

    def carried(self, peak: Peak, parameters: Floats) -> Floats:
        """The effects that, under other parameters, keep the likelihood's predictors nearest to the peak's."""
        at = self.affine.at(parameters)
        size = self.terms[0].size
        matrix = self._patterns.matrix(at.product)
        factor = self.with_curvatures(peak._replace(affine=at, matrix=matrix), peak.curvatures).factor
        drift = np.nan_to_num(at(peak.effects)[:size] - peak.predictors[0])
        return peak.effects - factor.solve(matrix[:size].T @ (peak.curvatures[0] @ drift))[: self.n_effects]

    def with_parabolas(
        self, at: AffineAt, parameters: Floats, responses: Floats, effects: Floats, slopes: Floats, weights: Floats
    ) -> Peak:
        """The expansion at these effects, if the likelihood had these slopes and this diagonal curvature."""
        patterns = self._patterns
        predictors = at(effects)
        inputs = self._inputs(parameters, responses, predictors)[1]
        own = patterns.curvatures[0].pattern
        diagonal = with_values(own, np.where(rows_of(own) == own.indices, weights[own.indices], 0))
        curvatures = [diagonal, patterns.curvatures[1](self.terms[1].curvature(inputs))]
        matrix = patterns.matrix(at.product)
        slopes = joined([slopes, self.terms[1].slopes(inputs)])
        factor = self._safe_factor(at, matrix, patterns.stacked(curvatures))[0]
        split = np.split(predictors, self._cuts)
        return Peak(parameters, responses, effects, np.nan, at, matrix, split, slopes, curvatures, factor)

    def peak(self, parameters: Floats, responses: Floats, guess: Floats) -> Peak:
        at = self.affine.at(parameters)
        rng = np.random.default_rng(0)
        for _ in range(_WIDENINGS):
            matrix = self._patterns.matrix(at.product)
            if self._patterns.matrix.misses(matrix, at.product):
                self._widen(at, parameters, responses, [guess])
                continue
            try:
                return self._climb(parameters, responses, guess, at, matrix)
            except _OutsidePattern as stop:
                # Each branch of a switch has entries of its own, so look far around for the other branches too.
                (guess,) = stop.args
                shifts = rng.normal(size=(len(_SPREADS), len(guess))) * _SPREADS[:, None]
                self._widen(at, parameters, responses, [guess, *(guess + shifts), *(guess - shifts)])
        raise Infeasible("The effects' curvature is lost in rounding error.")

    def _climb(self, parameters: Floats, responses: Floats, guess: Floats, at: AffineAt, matrix: Matrix) -> Peak:
        colourings = self._patterns.curvatures
        step_numbers = itertools.count(1)

        def point_at(effects: Floats, predictors: Floats) -> _Point:
            inputs = self._inputs(parameters, responses, predictors)
            return _Point(effects, predictors, inputs, -self._total(inputs))

        def check_patterns(here: _Point, curvatures: list[Matrix], products: list[Product]) -> None:
            if any(map(Colouring.misses, colourings, curvatures, products)):
                raise _OutsidePattern(here.effects)

        def step_from(here: _Point) -> Step[_Point]:
            parts = list(zip(self.terms, here.inputs, strict=True))
            slopes = joined(own.slopes(given) for own, given in parts)
            products = [own.curvature(given) for own, given in parts]
            curvatures = [colouring(product) for colouring, product in zip(colourings, products, strict=True)]
            factor, is_newton = self._safe_factor(at, matrix, self._patterns.stacked(curvatures))
            # A missing entry can pass for a lack of concavity, or merely slow the climb.
            if next(step_numbers) % _CHECK_EVERY == 0 or not is_newton:
                check_patterns(here, curvatures, products)
            if self.n_effects and any(ties := [own.ties(given) for own, given in parts]):
                blocks = [np.reshape(own, (len(own), terms.size)) for own, terms in zip(ties, self.terms, strict=True)]
                factor = Tied(factor, matrix.T @ linalg.block_diag(*blocks).T)
            step = -factor.solve(matrix.T @ slopes)
            change = matrix @ step

            def move(length: Floats | float) -> _Point:
                return point_at(here.effects + length * step[: self.n_effects], here.predictors + length * change)

            return Step(-float(slopes @ change), move, (slopes, products, curvatures, factor), is_newton)

        # Under new parameters, the old effects can be far worse than none.
        starts = [point_at(effects, at(effects)) for effects in (guess, np.zeros(self.n_effects))]
        start = max(starts, key=lambda point: point.value)
        if not np.isfinite(start.value):
            raise Infeasible("The density is zero at these parameters.")
        mode, last_step = climb(start, step_from, OVERSHOOTING)
        slopes, products, curvatures, factor = last_step.details
        check_patterns(mode, curvatures, products)
        predictors = np.split(mode.predictors, self._cuts)
        return Peak(
            parameters, responses, mode.effects, -mode.value, at, matrix, predictors, slopes, curvatures, factor
        )

    def _safe_factor(
        self, at: AffineAt, matrix: Matrix, curvature: Matrix
    ) -> tuple[Factorization[Floats, Matrix], bool]:
        """Where the density is not concave, raise the diagonal until it is. At the last step it is dominant."""
        with suppress(np.linalg.LinAlgError):
            return self.factor(at, matrix, curvature), True
        is_diagonal = rows_of(curvature) == curvature.indices
        sizes = abs(curvature).sum(axis=1)
        shortfall = sizes - curvature.data[is_diagonal] + _MARGIN * sizes.mean()
        for share in _RAISES:
            raised = curvature.data.copy()
            raised[is_diagonal] += share * shortfall
            with suppress(np.linalg.LinAlgError):
                return self.factor(at, matrix, with_values(curvature, raised)), False
        raise Infeasible("Neither the data nor their prior determine some of the effects.")

    def in_effects(self, peak: Peak, slopes: Floats) -> Floats:
        """Slopes in the matrix's columns, with those in the sums passed on to the effects."""
        return slopes[: self.n_effects] + slopes[self.n_effects :] @ peak.affine.sums

    def prior_covariance_times(self, peak: Peak, parameters: Floats, vector: Floats) -> Floats:
        """The covariance of the likelihood's predictors before any data, at nearby parameters, times a vector."""
        at = self.affine.at(parameters)
        patterns = self._patterns
        size = self.terms[0].size
        matrix = patterns.matrix(at.product)
        inputs = self._inputs(parameters, peak.responses, at(peak.effects))
        none = with_values(patterns.curvatures[0].pattern, np.zeros(patterns.curvatures[0].pattern.nnz))
        curvature = patterns.stacked([none, patterns.curvatures[1](self.terms[1].curvature(inputs[1]))])
        return matrix[:size] @ self.factor(at, matrix, curvature).solve(matrix[:size].T @ vector)

    def covariances(self, peak: Peak) -> tuple[Matrix, Matrix]:
        """With S the inverse Hessian: A S, and the predictors' covariance A S A' wherever W has entries."""
        half = sampled_product(peak.matrix, peak.factor.selected_inverse(), self._patterns.weighted)
        return half, sampled_product(half, peak.matrix, self._patterns.curvature)

    def gradient(
        self, peak: Peak, determinant: Peak | None, moving: slice = slice(None), rates: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """The derivatives in the parameters and the responses of the peak's value, plus half a log-determinant.

        That is ``determinant``'s, in which only the ``moving`` terms' curvatures follow the parameters. The
        likelihood's entries there move at these ``rates`` times the true ones.
        """
        patterns = self._patterns
        at = peak.affine
        n_outer = len(peak.parameters) + len(peak.responses)
        inputs = self.inputs_at(peak)
        totals = [own.gradient(given) for own, given in zip(self.terms, inputs, strict=True)]
        pairs: Iterable[tuple[Floats, Floats]] = []
        if determinant is not None and self.n_effects:
            half, covariance = self.covariances(determinant)
            shares = np.split(covariance.data / 2, np.cumsum([w.nnz for w in peak.curvatures])[:-1])
            shares[0] = shares[0] * rates
            for position in range(len(self.terms))[moving]:
                for v, w in patterns.curvatures[position].pairs(shares[position]) if self.terms[position].size else ():
                    totals[position] += self.terms[position].gradient(inputs[position], v, w)
            weights = sampled_product(patterns.stacked(determinant.curvatures), half.T.tocsr(), patterns.matrix.pattern)
            pairs = patterns.matrix.pairs(weights.data)
            if isinstance(determinant.factor, Constrained):
                pairs = itertools.chain(
                    pairs, zip(determinant.factor.half_logdet_gradient, at.unit_rows(), strict=True)
                )
        # The mode moves too. One adjoint solve carries that back, and also mends what is left of the mode's error.
        adjoint = peak.factor.solve(peak.matrix.T @ joined(total[n_outer:] for total in totals))
        for own, given, total, shift in zip(
            self.terms, inputs, totals, np.split(peak.matrix @ adjoint, self._cuts), strict=True
        ):
            total -= own.gradient(given, shift)
        pull = np.concatenate([peak.slopes, (peak.matrix.T @ peak.slopes)[self.n_effects :]])
        direct = np.sum([total[:n_outer] for total in totals], axis=0)
        through = at.gradient(
            peak.effects, joined(total[n_outer:] for total in totals), itertools.chain(pairs, [(-adjoint, pull)])
        )
        return direct[: len(through)] + through, direct[len(through) :]
