"""The gamma-divergence's estimate of a graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmix.core.groups import Resample
from bayesmix.core.kernel import RowFit
from bayesmix.core.sampling_error import Neighbours
from bayesmix.core.surface import Probe, Surface, through_parameters
from bayesmix.divergence.estimator import GammaFit, Levels
from bayesmix.graph.density import data_of
from bayesmix.graph.engine import GraphState
from bayesmix.graph.gamma.marginal import GammaOnGraph, Loadings
from bayesmix.graph.gamma.rows import RowsAt
from bayesmix.graph.laplace import Peak
from bayesmix.graph.solution import GraphSolution
from bayesmix.numerics.derivatives.graph_tools import joined
from bayesmix.numerics.linalg.factorization import Tied
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, listing, wherever


@dataclass(frozen=True, eq=False)
class GraphGammaSolution(GammaFit, GraphSolution):
    estimator: GammaOnGraph
    state: GraphState

    @cached_property
    def base_fit(self) -> RowFit:
        predictors = self._marginal.density.predictors(self.position.point, self.effects)
        return self.estimator.graphs.rows.fit(self.position.point, data_of(self.problem.rows), predictors)

    @property
    def levels(self) -> list[Levels]:
        return [
            Levels(own.name, own.codes, own.places.shape[1], np.sum(own.of(self.effects) ** 2, axis=1))
            for own in self.estimator.graphs.factors
        ]

    def effect_weights(self, name: str) -> Floats:
        weights = np.ones(len(self.effects) + 1)
        for factor, levels in zip(self.estimator.graphs.factors, self.levels, strict=True):
            weights[factor.places] = self.weights_of(levels)[:, None]
        own = super().effect_weights(name)
        return own * weights[self._marginal.density.effects.spans[name]].reshape(own.shape)

    @property
    def _unweighted(self) -> str:
        """The names of the effects that have no weights."""
        weighted = {name for factor in self.estimator.graphs.factors for name in factor.axes}
        return listing(name for name in self._marginal.roles.effects if name not in weighted)

    @property
    def notes(self) -> tuple[str, ...]:
        note = f"Effects that are not independent normals by level keep their own distribution: {self._unweighted}."
        return wherever({note: self._unweighted})

    def _roughness_flags(self) -> tuple[str, ...]:
        return ()  # that check is of the plain likelihood, which the outliers would fail

    # The choice of gamma

    def in_units_of(self, pilot: "GraphGammaSolution | None") -> list[tuple[Floats, Floats]]:
        """The user's units are those of the predictors."""
        found = []
        for position, factor in enumerate(self.estimator.graphs.factors):
            root = _lower_root(self._spreads[position])
            if pilot is not None:
                root = np.linalg.solve(_lower_root(pilot._spreads[position] + pilot._resolutions[position]), root)
            found.append((factor.of(self.effects) @ root.T, root @ root.T))
        return found

    @cached_property
    def _spreads(self) -> list[Floats]:
        """Each factor's mean cross-products of its loadings."""
        matrix = self.influence.peak.matrix[: self._marginal.density.likelihood.size]
        found = [Loadings(factor, matrix).values for factor in self.estimator.graphs.factors]
        return [own.T @ own / max(np.count_nonzero(own.any(axis=1)), 1) for own in found]

    @cached_property
    def _resolutions(self) -> list[Floats]:
        """In the same units, the variances with which the data alone would estimate a level's effects."""
        inside: Any = self.estimator.lifted(self)
        peak = inside.influence.peak
        matrix = peak.matrix[: self._marginal.density.likelihood.size]
        by_effect = np.abs((matrix * (peak.curvatures[0] @ matrix)).sum(axis=0))
        found = []
        for factor, spread in zip(self.estimator.graphs.factors, inside._spreads, strict=True):
            information = factor.of(by_effect)
            found.append(np.diag(spread.diagonal() * information.sum(axis=0) / np.sum(information**2, axis=0)))
        return found

    # How it follows the data

    def own_influence(self) -> tuple[Floats, Surface]:
        if not any(self.estimator.powers):
            return super().own_influence()
        return self._direct[0], self._surface(0)

    def _dispersion_influence(self) -> float:
        """If effects move the dispersion, a count of its parameters would miss them."""
        if self._marginal.roles.has_own_dispersion or len(self._direct) == 1:
            return super()._dispersion_influence()
        return float(np.sum(self._direct[1] + through_parameters(self._surface(1))[0]))

    def _rows_at(self, peak: Peak) -> RowsAt:
        return self._marginal.density.laplace.inputs_at(peak)[0]

    @cached_property
    def _direct(self) -> Floats:
        """How far the effects make up for a shift in each row's own predictor, and in its dispersion."""
        arguments = self.estimator.graphs.rows
        peak = self.influence.peak
        if not len(self.effects):
            return np.zeros(arguments.shape)
        assert isinstance(peak.factor, Tied)
        at = self._rows_at(peak)
        letters = self.estimator.base.letters
        coefficients = dict(zip(arguments.orders, at.coefficients, strict=True))
        slopes = dict(zip(letters, arguments.jacobians(peak.parameters, peak.predictors[0]), strict=True))
        matrix = peak.matrix[: at.terms.size]
        untied = self.influence.covariances[1]
        lost = {letter: own @ (matrix @ peak.factor.correction) for letter, own in slopes.items()}
        along_tie = matrix @ peak.factor.solve(matrix.T @ at.terms.ties(at)[0])
        found = {letter: -at.tie_scale * coefficients[letter] * (own @ along_tie) for letter, own in slopes.items()}
        for order in arguments.orders[len(letters) :]:
            one = order[0]
            other = order[1]
            covariances = (slopes[one] * (slopes[other] @ untied)).sum(axis=1) - np.vecdot(lost[one], lost[other])
            for letter in {one, other}:
                found[letter] -= coefficients[order] * covariances
        return np.array(list(found.values()))

    def _surface(self, argument: int) -> Surface:
        place = self.position
        n_rows = self.problem.n_rows

        def probe(shift: Floats) -> Probe:
            peak = self.influence.nearby(shift, place.is_moving)
            slope, pull = self.estimator.gradient(peak)
            fit = self._rows_at(peak).fit
            own = slice(argument * n_rows, (argument + 1) * n_rows)
            arguments = joined([fit.predictor, fit.parameters])
            return Probe((slope * place.units)[place.is_moving], arguments[own], pull[own])

        return Surface(probe, int(np.count_nonzero(place.is_moving)), profiles_fixed=False)

    def neighbours(self) -> Neighbours:
        """The objective's curvature is below the likelihood's by a factor of 1 + gamma."""
        found = super().neighbours()
        return found._replace(hessian=found.hessian * (1 + min(self.estimator.powers)) / self.variance_ratio)

    @property
    def default_bootstrap(self) -> str:
        return "parametric" if self._unweighted else super().default_bootstrap

    def reweighted(self, cluster_weights: Floats) -> GammaFit:
        if self._unweighted:
            raise NotAvailable(f"Weights on clusters would not reach {self._unweighted}. Use kind='parametric'.")
        return super().reweighted(cluster_weights)

    def on_resample(self, resample: Resample) -> Any:
        raise NotAvailable("On a general graph, the gamma-divergence's bootstrap is kind='dirichlet' or 'parametric'.")


def _lower_root(matrix: Floats) -> Floats:
    """The lower triangle R with R'R equal to the matrix, which a Cholesky factor of G passes through whole."""
    try:
        return np.linalg.cholesky(matrix[::-1, ::-1]).T[::-1, ::-1]
    except np.linalg.LinAlgError:
        return np.zeros_like(matrix)
