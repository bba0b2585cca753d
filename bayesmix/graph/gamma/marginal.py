"""A graph's gamma-divergence with the effects at their mode, in the place of its marginal likelihood."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmix.divergence.bases import Base
from bayesmix.divergence.estimator import GammaEstimator, level_counts
from bayesmix.graph.by_level import ByLevel, effects_by_level
from bayesmix.graph.engine import Engine, OnGraph
from bayesmix.graph.gamma.levels import LevelScore
from bayesmix.graph.gamma.rows import RowArguments, RowScore
from bayesmix.graph.laplace import Peak
from bayesmix.graph.marginal import Marginal
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.linalg.sparse import Matrix, rows_of
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.support.arrays import Floats, Integers, Tensor

_POOLING = 1e-4  # of the mean level's cross-products, which gives full rank to a level with too few rows


class GammaGraphs:
    """What all values of gamma share. ``link`` gives the base family's predictor from its mean."""

    def __init__(self, engine: Engine, base: Base, link: Callable[[Tensor], Tensor]) -> None:
        self._arguments = engine, base, link

    @cached_property
    def rows(self) -> RowArguments:
        engine, base, link = self._arguments
        with building():
            return RowArguments(engine.marginal("ml"), base, link, engine.observations.rows.precision)

    @cached_property
    def factors(self) -> list[ByLevel]:
        return effects_by_level(self._arguments[0])

    def __getstate__(self) -> dict[str, Any]:
        return {"_arguments": self._arguments}


@dataclass(frozen=True, kw_only=True)
class GammaOnGraph(GammaEstimator, OnGraph):
    """What a solution knows of its estimator."""

    graphs: GammaGraphs
    method: str = GammaEstimator.method


class GammaMarginal(Marginal):
    """The paper's objective has a multiple of log det G. A graph has no G, but its standard normals have loadings.

    A level's loadings are its covariates times the root of G, so their cross-products have that determinant, up to a
    constant.
    """

    _last: tuple[Peak, Peak] | None = None

    def __init__(self, plain: Marginal, rows: RowScore, levels: LevelScore) -> None:
        vars(self).update(vars(plain))
        self._plain = plain
        self.rows = rows
        self._levels = levels
        self.density = copy.copy(plain.density)
        self.density.laplace = plain.density.laplace.with_terms([rows, levels])

    def determinant(self, peak: Peak) -> Peak:
        if self._last is None or self._last[0] is not peak:
            rows_at, levels_at = self.density.laplace.inputs_at(peak)
            products = [self.rows.plain_curvature(rows_at), self._levels.plain_curvature(levels_at)]
            self._last = peak, self.density.laplace.with_products(peak, products)
        return self._last[1]

    def guess_from(self, determinant: Peak, parameters: Floats) -> Floats:
        """With the same effects, a precise row would lie so far from its new mean that it would have no weight."""
        return self.density.laplace.carried(determinant, parameters) if len(determinant.effects) else np.zeros(0)

    def value(self, peak: Peak) -> float:
        return super().value(peak) - sum(volume for volume, _ in self._volumes(peak))

    def gradient(self, peak: Peak, frozen: Matrix | None = None) -> tuple[Floats, Floats]:
        slope, pull = super().gradient(peak)
        pairs = [pair for _, own in self._volumes(peak) for pair in own]
        return slope - peak.affine.gradient(peak.effects, np.zeros(0), pairs), pull

    def _volumes(self, peak: Peak) -> Iterator[tuple[float, list[tuple[Floats, Floats]]]]:
        """Each factor's multiple of log det G, and the pairs that give its gradient through the loadings."""
        power = self._levels.power
        for factor in self._levels.factors:
            shares = level_counts(factor.codes, np.split(peak.responses, 2)[1], None) * power / (1 + power)
            loadings = Loadings(factor, peak.matrix[: self.rows.size])
            products = loadings.products + _POOLING * loadings.products.mean(axis=0)
            signs, logdets = np.linalg.slogdet(products)
            if not (signs > 0).all():
                raise Infeasible(f"The effects of {factor.name!r} have no variance in some direction.")
            inverses = shares[:, None, None] * np.linalg.inv(products)
            inverses += _POOLING * inverses.mean(axis=0)
            slopes = np.einsum("ij,ijk->ki", loadings.values, inverses[loadings.levels])
            yield shares @ logdets / 2, list(zip(loadings.columns.T, slopes, strict=True))

    @np.errstate(all="ignore")
    def loglik(self, peak: Peak) -> float:
        """The base family's own, at these parameters."""
        try:
            return self._plain.loglik(self._plain.density.laplace.peak(peak.parameters, peak.responses, peak.effects))
        except (Infeasible, np.linalg.LinAlgError):
            return np.nan


class Loadings:
    """What each of a level's standard normals adds to the likelihood's predictors.

    ``columns`` picks out each kind of normal among the matrix's columns. ``values`` has a row for each predictor, which
    belongs to one of ``levels``. ``products`` has each level's cross-products.
    """

    def __init__(self, factor: ByLevel, matrix: Matrix) -> None:
        n_levels, size = factor.places.shape
        levels, kinds = np.nonzero(factor.places >= 0)
        places = factor.places[levels, kinds]
        self.columns = np.zeros((matrix.shape[1], size))
        self.columns[places, kinds] = 1
        self.values = matrix @ self.columns
        of_columns = np.zeros(matrix.shape[1], int)
        of_columns[places] = levels
        self.levels: Integers = np.zeros(matrix.shape[0], int)
        np.maximum.at(self.levels, rows_of(matrix), of_columns[matrix.indices])
        self.products = np.zeros((n_levels, size, size))
        np.add.at(self.products, self.levels, self.values[:, :, None] * self.values[:, None, :])
