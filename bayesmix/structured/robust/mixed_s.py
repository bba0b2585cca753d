"""The S1 and S2 estimators of a mixed model or spline: a raw S-estimate, then the likelihood without its outliers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmix.core.surface import Surface
from bayesmix.structured.estimators.likelihood import MaximumLikelihood
from bayesmix.structured.information import Information
from bayesmix.structured.integrals.level_modes import LevelSums, times
from bayesmix.structured.problem import Problem
from bayesmix.structured.robust.distances import (
    NO_INFORMATION,
    Distances,
    cluster_distances,
    error_distances,
    row_distances,
    with_needed_rows,
)
from bayesmix.structured.robust.fast_s import ROUGH_TOLERANCE
from bayesmix.structured.robust.raw_s import Weights, raw_estimate
from bayesmix.structured.robust.s_stage import held_scale
from bayesmix.structured.robust.solution import UNDETERMINED, LossEstimator, ScaleSolution, Weighting, normal_loglik
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats, Integers
from bayesmix.support.messages import FitError, wherever

# The share of normal data that is rejected. Outliers inflate the raw scale, so the first cut is the stricter.
_FIRST_CUT = 0.0125
_CUT = 0.001
_FALSE_ALARMS = 0.01  # Bonferroni's level for rejecting anything at all
_MOST_ROUNDS = 10
_LEAST_DF = 5  # of the scale in an F test; with fewer, nothing would be rejected
_LEAST_KEPT = 0.4  # of the rows: a half, less a margin for chance
_HEAVY_TAILS = 1.25  # sigma over the S-scale, about as t errors with 3 df have it; chance adds up to 1 / sqrt(n)


class Verdict(NamedTuple):
    """Which rows and levels are kept, the likelihood fit to them, and the leverages of outlying levels' rows."""

    weights: Weights
    inner: MixedSolution
    own_leverages: Floats


@dataclass(frozen=True, eq=False)
class ReweightedSolution(ScaleSolution):
    """A likelihood fit to the rows that are kept, whose criteria charge for those that are not.

    ``position`` is the `Verdict`. A small change in the data leaves it, so the derivatives are the inner fit's.
    """

    scale_kind = "reweighted S"

    @cached_property
    def curvature(self) -> Curvature:
        return self.position.inner.curvature

    @cached_property
    def information(self) -> Information:
        return self.position.inner.information

    def leverages(self, *, joint: bool = True) -> Floats:
        return super().leverages(joint=joint) + self.position.own_leverages

    @property
    def flags(self) -> tuple[str, ...]:
        return (*self._rejection_flags(), *self._masking_flags())

    def _masking_flags(self) -> tuple[str, ...]:
        """Many outliers near the cut let each other in. The effects of small groups would shrink the S-scale too."""
        problem = self.problem
        if self.is_quadratic or problem.groups or not problem.has_smooths:
            return ()
        try:
            ratio = self.state.parameters[0] / held_scale(self, ROUGH_TOLERANCE)
        except (FitError, np.linalg.LinAlgError):
            return ()
        flag = (
            f"Sigma is {ratio:.1f} times the residuals' S-scale, so outliers that are too near to reject may be "
            "pulling the fit. Check it against SEstimator(reweight=False)."
        )
        return wherever({flag: ratio > _HEAVY_TAILS + 1 / np.sqrt(problem.n_rows)})

    def _rejection_flags(self) -> tuple[str, ...]:
        n_rejected = np.count_nonzero(self.row_weights == 0)
        inner = self.position.inner
        if not n_rejected or n_rejected <= (left := inner.problem.rows.counts.sum() - inner.leverages().sum()):
            return ()
        return (
            f"{n_rejected} rows are rejected, and those kept have only {left:.0f} residual df, so the fit may be "
            "running through them. Check sigma against family=StudentT().",
        )

    def _squares(self) -> Floats:
        """A rejected row costs what it would at the cut, so that no model gains by rejecting rows."""
        sizes: Integers | int = 1
        if self.family.level == "cluster":
            codes = self.problem.groups[0].codes
            sizes = np.bincount(codes)[codes]
        return np.where(self.row_weights > 0, self.standardized_residuals**2, special.chdtri(sizes, _CUT) / sizes)

    @property
    def marginal(self) -> tuple[float, str]:
        (loglik, scale) = super().marginal
        (rows, levels) = self.position.weights
        excess = np.sum(self._squares()[rows == 0] - 1)
        if self.family.robust_effects:
            factor = self.problem.groups[0]
            n_outlying = np.sum((levels == 0) & (np.bincount(factor.codes, rows) > 0))
            excess += n_outlying * (special.chdtri(factor.size, _CUT) - factor.size)
        return loglik - float(excess) / 2, scale


class MixedS(LossEstimator):
    def solve(
        self, problem: Problem, warm: MixedSolution | None = None, *, hold_zeros: bool = False
    ) -> ReweightedSolution:
        everything = Weights.of_rows(problem, np.ones(problem.n_rows))
        if warm and hold_zeros:  # a nudge, for a derivative
            verdict, state = self._fit_kept(problem, warm.position.weights, warm.position.inner, hold_zeros=True)
        elif self.family.loss == "quadratic":
            verdict, state = self._fit_kept(problem, everything, None)
        else:
            try:
                verdict, state = self._reweight(problem)
            except np.linalg.LinAlgError:
                raise FitError(UNDETERMINED) from None
        weights, inner, _ = verdict
        weighting = Weighting(weights.rows, inner.problem.rows.counts, weights.by_factor(problem))
        loglik = normal_loglik(problem, state)
        return ReweightedSolution(problem, self, state, loglik, inner.ranks, inner.record, verdict, weighting=weighting)

    def _reweight(self, problem: Problem) -> tuple[Verdict, State]:
        problem, state, weights = raw_estimate(problem, self.family)
        weights = self._judge(problem, state, weights, _FIRST_CUT)
        seen = []
        for _ in range(_MOST_ROUNDS):
            verdict, state = self._fit_kept(problem, weights, None)
            seen.append(np.concatenate(weights))
            weights = self._judge(problem, state, weights, _CUT)
            if any(np.array_equal(np.concatenate(weights), earlier) for earlier in seen):
                break
        # Trimming clean data only shrinks the variances. So reject nothing unless something is beyond chance.
        tests = np.concatenate(verdict.weights)
        if not tests.all():
            lenient = self._judge(problem, state, verdict.weights, _FALSE_ALARMS / len(tests))
            if np.array_equal(lenient.rows, problem.rows.counts) and lenient.levels.all():
                return self._fit_kept(problem, lenient, None)
        return verdict, state

    def _judge(self, problem: Problem, state: State, weights: Weights, cut: float) -> Weights:
        def is_plausible(distances: Distances, freedom: float, cut: float = cut) -> Floats:
            # F and not chi-squared, since the scale in the distances is itself an estimate.
            dimensions = np.maximum(distances.dimensions, 1)
            limits = dimensions * special.fdtri(dimensions, max(freedom, _LEAST_DF), 1 - cut)
            return 1.0 * ((distances.lengths**2 < limits) | (distances.dimensions == 0))

        family = self.family
        information = weights.information(problem, state)
        levels = np.ones_like(weights.levels)
        freedom = np.count_nonzero(weights.rows) - information.leverages().sum()
        if family.level == "cluster":
            levels = is_plausible(error_distances(problem, state, with_effects=not family.robust_effects), freedom)
            rows = levels[problem.groups[0].codes]
        else:
            distances = row_distances(problem, state, information)
            rows = with_needed_rows(problem, is_plausible(distances, freedom), distances)
        if family.robust_effects:
            between = cluster_distances(problem, state, rows)[0]
            freedom = weights.levels.sum() - problem.groups[0].size
            levels = levels * is_plausible(between, freedom, min(cut, _CUT))
        return Weights(rows * problem.rows.counts, levels)

    def _fit_kept(
        self, problem: Problem, weights: Weights, warm: MixedSolution | None, hold_zeros: bool = False
    ) -> tuple[Verdict, State]:
        counts = weights.combined(problem)
        if counts.mean() < _LEAST_KEPT:
            raise FitError("More than half the rows look like outliers, so the model suits no majority of the data.")
        inner = MaximumLikelihood("ml").solve(problem.with_counts(counts), warm, hold_zeros=hold_zeros)
        # An outlying level has no say in the parameters. Its effects come from its own rows, with no shrinkage.
        state = inner.state
        own = (weights.rows - counts) * problem.rows.precision
        if not own.any():
            return Verdict(weights, inner, own), state
        factor = problem.groups[0]
        sums = LevelSums(factor.codes)
        inverse = np.linalg.pinv(sums.gram(own, factor.values), NO_INFORMATION, hermitian=True)
        effects = state.effects.copy()
        scores = sums((own * (problem.rows.response - state.predictor))[:, None] * factor.values)
        problem.structure.split(effects)[0][:] += times(inverse, scores)
        leverages = own * np.sum(times(inverse[factor.codes], factor.values) * factor.values, axis=1)
        return Verdict(weights, inner, leverages), state._replace(
            effects=effects, predictor=problem.predictor(state.fixed, effects)
        )

    def surface(self, solution: MixedSolution) -> Surface:
        return solution.position.inner.estimator.surface(solution.position.inner)
