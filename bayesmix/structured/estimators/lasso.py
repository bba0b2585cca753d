"""Choose knots by the lasso, in turns with the covariance parameters (Overholser, section 3.2.4)."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmix.core.solution import Estimator
from bayesmix.core.surface import Surface
from bayesmix.numerics.linalg.system import System
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.estimators.smoothing import cost_per_df
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import NOT_BY_LIKELIHOOD, MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.foreign_warnings import ignoring_warnings
from bayesmix.support.messages import NotAvailable

_MOST_ROUNDS = 30
# LARS has absolute tolerances, which suit columns and a response that are large.
_MAGNIFIED = 1e6
_SAME_CRITERION = 1e-5  # of two rounds, which then have the same knots
_LEAVING = 1e-12  # of the largest coefficient: what LARS leaves of a column on its way out
_LEAST_WEIGHT = 1e-10  # of the path's first; the path ends at zero, and the ridge's variances divide by the weight


@dataclass(frozen=True)
class Lasso(Estimator[MixedSolution]):
    """``factors`` are the smooths with an L1 penalty, which all share one penalty weight."""

    factors: tuple[int, ...]
    criterion: str
    method = "ml"

    def solve(self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False) -> MixedSolution:
        columns = np.hstack([problem.structure.factors[f].values for f in self.factors])
        likelihood = MaximumLikelihood("ml")
        rest = problem.with_factors(range(self.factors[0]))  # these smooths are the last factors
        cost = cost_per_df(self.criterion, problem)
        # The ridge fit's curve starts the covariance off free of the signal.
        ridge = problem.structure.split(likelihood.solve(problem).state.effects)
        coefficients = np.concatenate([ridge[f].ravel() for f in self.factors])
        inner = likelihood.solve(replace(rest, offset=rest.offset + columns @ coefficients))
        rounds = []
        for _ in range(_MOST_ROUNDS):
            coefficients, weight = _best_on_path(inner, columns, coefficients, cost)
            inner = likelihood.solve(replace(rest, offset=rest.offset + columns @ coefficients), inner)
            rounds.append((-2 * inner.loglik + cost * np.count_nonzero(coefficients), inner, coefficients, weight))
            repeats = [j for j, earlier in enumerate(rounds[:-1]) if abs(earlier[0] - rounds[-1][0]) < _SAME_CRITERION]
            if repeats:  # a fixed point, or a cycle among sets of knots that are almost equally good
                rounds = rounds[repeats[-1] + 1 :]
                break
        return self._as_solution(problem, *min(rounds, key=lambda found: found[0])[1:])

    def _as_solution(
        self, problem: Problem, inner: MixedSolution, coefficients: Floats, weight: float
    ) -> MixedSolution:
        """The lasso's estimate is a ridge estimate with variances |b| / weight (Fan and Li, 2001)."""
        structure = problem.structure
        size = inner.problem.structure.size
        state = inner.state
        covariance = np.diag(np.concatenate([np.zeros(size), np.abs(coefficients) / weight]))
        covariance[:size, :size] = state.covariance
        vectors = []
        cuts = np.cumsum([structure.factors[f].size for f in self.factors])[:-1]
        for known, own in ((state.effects, coefficients), (state.dual, weight * np.sign(coefficients))):
            vectors.append(np.empty(structure.n_effects))
            for wanted, part in zip(
                structure.split(vectors[-1]), inner.problem.structure.split(known) + np.split(own, cuts), strict=True
            ):
                wanted[:] = part
        state = state._replace(effects=vectors[0], dual=vectors[1], covariance=covariance)
        ranks = inner.ranks + [int(part.any()) for part in np.split(coefficients, cuts)]
        kept = {f: np.flatnonzero(part) for f, part in zip(self.factors, np.split(coefficients, cuts), strict=True)}
        return problem.lead.solution_type(
            problem, self, state, inner.loglik, ranks, inner.record, None, smoothed_by=self.criterion, kept_knots=kept
        )

    def surface(self, solution: MixedSolution) -> Surface:
        raise NotAvailable(NOT_BY_LIKELIHOOD)

    def sampling_surface(self, solution: MixedSolution) -> None:
        return None


def _best_on_path(inner: MixedSolution, columns: Floats, current: Floats, cost: float) -> tuple[Floats, float]:
    """At the inner fit's covariance, the lasso's coefficients with the least criterion, and their penalty weight."""
    from sklearn.linear_model import lars_path  # slow to import, and seldom needed

    (problem, state) = inner.independent
    n_rows = inner.problem.n_rows
    columns = inner.decorrelated(columns)
    weights = inner.curvature.rows
    response = problem.rows.response - problem.offset - problem.fixed @ state.fixed + columns @ current
    # Truncated powers are nearly collinear, so only an orthonormal basis goes through the cross-products.
    on_used, triangle = np.linalg.qr(np.column_stack([problem.fixed.dense, columns, response])[weights > 0])
    basis = np.zeros((n_rows, on_used.shape[1]))
    basis[weights > 0] = on_used
    system = System(problem.structure, problem.structure.gram(weights, basis), state.covariance)
    root = np.linalg.cholesky(np.linalg.inv(system.fixed_covariance)).T
    reduced = (root @ triangle)[problem.n_fixed :, problem.n_fixed :]
    design = reduced[:, :-1]
    target = reduced[:, -1]
    scale = _MAGNIFIED / np.linalg.norm(design, axis=0).max()
    with ignoring_warnings():  # it warns when the path ends early, among columns that are collinear
        alphas, _, path = lars_path(design * scale, target * _MAGNIFIED, method="lasso", max_iter=50 * len(current))
    path = path * scale / _MAGNIFIED
    path[np.abs(path) < _LEAVING * np.abs(path).max(axis=0)] = 0
    counts = np.count_nonzero(path, axis=0)
    squares = np.sum((target[:, None] - design @ path) ** 2, axis=0)
    is_sane = counts + problem.n_fixed < n_rows / 2
    best = np.argmin(np.where(is_sane | (counts == 0), n_rows * np.log(squares + 1e-300) + cost * counts, np.inf))
    weights_on_path = alphas * len(target) / scale / _MAGNIFIED
    return path[:, best], max(weights_on_path[best], _LEAST_WEIGHT * weights_on_path[0])
