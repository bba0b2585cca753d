"""Draws of a user's graph, ready to have the effects integrated out of each row's term."""

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.core.conditional import Conditionals, Line, Moments, Parabolas
from bayesmix.graph.density import JointDensity
from bayesmix.graph.marginal import effect_terms
from bayesmix.graph.roles import Roles
from bayesmix.graph.unbounded import UnboundedGraph
from bayesmix.numerics.derivatives.graph_tools import building, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.numerics.linalg.sparse import Matrix, connected_rows, pattern_of, rows_of
from bayesmix.numerics.minimizer import Infeasible
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.labels import flat
from bayesmix.support.messages import NotAvailable, listing

_WORK = 40_000  # of one draw's moments, in rows


class GraphDraws:
    """The graph in the unbounded coordinates of its own variables. Each row's term may read one linear predictor."""

    def __init__(self, roles: Roles, posterior: xr.Dataset) -> None:
        snapshot = roles.graph.snapshot
        if missing := [name for name in snapshot.variables if name not in posterior]:
            raise NotAvailable(f"The posterior has no draws of {listing(missing)}.")
        self._draws = [
            flat(posterior, name).reshape(-1, *v.symbol.type.shape) for name, v in snapshot.variables.items()
        ]
        with building():
            graph = UnboundedGraph(snapshot, ())
            variables = snapshot.variables.values()
            self._unbounded = Program([v.symbol for v in variables], [v.forward for v in variables])
            self.density = JointDensity(
                graph, roles.graph.others, roles.effects, snapshot.scored, effect_terms(roles, graph)
            )
        self._names = list(snapshot.variables)
        self.has_normal_effects = all(map(roles.graph.is_gaussian, roles.effects))
        self.has_normal_effects &= not roles.effect_potentials and not roles.unscored
        self.n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        points = [self.point(draw) for draw in range(0, self.n_draws, 1 + self.n_draws // 100)]
        parameters, self.typical_effects = (np.mean(part, axis=0) for part in zip(*points, strict=True))
        self._find_rows(parameters)

    def _find_rows(self, parameters: Floats) -> None:
        density = self.density
        likelihood = self.density.likelihood
        try:  # this also completes the sparse patterns
            peak = density.laplace.peak(parameters, density.data, self.typical_effects)
        except Infeasible as error:
            raise NotAvailable(str(error)) from error
        nearby = density.laplace.affine.at(parameters)(self.point(0)[1])[: likelihood.size]
        inputs = likelihood.inputs(parameters, density.data, nearby)
        if sum(map(np.size, likelihood.values(inputs) or ())) != density.n_rows:
            raise NotAvailable("A term of the likelihood covers several entries of the response.")
        every = pattern_of(likelihood.jacobian(likelihood.terms, inputs, density.n_rows))
        self.rows = rows_of(every)
        self.columns = every.indices
        leaders = self.columns[every.indptr[self.rows]]
        self.reads = pattern_of(Matrix((np.ones(len(leaders)), (self.rows, leaders)), every.shape))
        # Several predictors are as good as one if the effects shift them alike, as they do an ordinal row's thresholds.
        shifts = peak.matrix @ np.random.default_rng(0).normal(size=peak.matrix.shape[1])
        if not np.allclose(shifts[self.columns], shifts[leaders], rtol=1e-9, atol=0):
            raise NotAvailable("Effects reach a row through more than one linear predictor.")
        self.clusters = np.zeros(density.n_rows, int)
        if self.has_normal_effects:  # otherwise their prior is corrected too, and that is one sum
            columns = pattern_of(peak.matrix)
            size = likelihood.size
            links = sparse.vstack([self.reads @ columns[:size], pattern_of(peak.curvatures[1]) @ columns[size:]])
            self.clusters = self.clusters if len(peak.affine.sums) else connected_rows(links)[: len(self.clusters)]

    def point(self, draw: int) -> tuple[Floats, Floats]:
        """The parameters and the effects."""
        values = dict(zip(self._names, self._unbounded(*(own[draw] for own in self._draws)), strict=True))
        return self.density.vectors(values)

    def conditionals(self) -> Conditionals:
        work = _WORK + 10 * self.density.effects.size
        return Conditionals(
            lambda draws: _GraphConditional(self, *draws), self.n_draws, 1, self.clusters, work, self.has_normal_effects
        )


class _GraphConditional:
    def __init__(self, draws: GraphDraws, draw: int) -> None:
        self._draws = draws
        self._density = draws.density
        self._reads = draws.reads
        self._parameters, effects = draws.point(draw)
        self._at = self._density.laplace.affine.at(self._parameters)
        self._size = self._density.likelihood.size
        self._own = self._at(effects)[: self._size]
        self.predictors = self._by_row(self._own)

    def _by_row(self, predictors: Floats) -> Floats:
        return (self._reads @ predictors[: self._size])[None]

    def logp(self, predictors: Floats) -> Floats:
        own = self._own.copy()
        likelihood = self._density.likelihood
        own[self._draws.columns] += (predictors - self.predictors)[0, self._draws.rows]
        # A check fails for all rows at once, and one row outside its range should not void the others.
        terms = likelihood.values(likelihood.inputs(self._parameters, self._density.data, own), is_checked=False)
        return np.full(predictors.shape, -np.inf) if terms is None else joined(terms)[None]

    def moments(self, parabolas: Parabolas) -> Moments:
        density = self._density
        effects = self._draws.typical_effects
        size = self._size
        slopes = -parabolas.slopes_at(self._by_row(self._at(effects)))[0] @ self._reads
        try:
            peak = density.laplace.with_parabolas(
                self._at, self._parameters, density.data, effects, slopes, parabolas.weights[0] @ self._reads
            )
        except Infeasible as error:
            raise NotAvailable(str(error)) from error
        matrix = peak.matrix
        origin = joined(peak.predictors)
        means = origin - matrix @ peak.factor.solve(matrix.T @ peak.slopes)

        def line(rows: Integers) -> Line:
            direction = matrix @ peak.factor.solve(matrix[:size].T @ self._reads[rows].sum(axis=0))

            def excess(multiple: Floats) -> Floats:
                moved = (means + multiple.item() * direction - origin)[size:]
                inputs = density.prior.inputs(self._parameters, density.data, origin[size:] + moved)
                return np.array(
                    moved @ (peak.slopes[size:] + peak.curvatures[1] @ moved / 2) - density.prior.total(inputs)
                )

            return Line(self._by_row(direction), None if self._draws.has_normal_effects else excess)

        return Moments(self._by_row(means), self._by_row(density.laplace.covariances(peak)[1].diagonal()), line)
