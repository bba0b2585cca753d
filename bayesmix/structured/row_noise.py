"""An effect for each row is shared by no new row, so it is part of the noise, and criteria integrate it out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesmix.core.solution import Score, Solution, Surface
from bayesmix.numerics.line_integrals import adaptive_integral
from bayesmix.structured.information import Curvature
from bayesmix.structured.problem import Problem
from bayesmix.structured.solution import MixedSolution
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import listing, wherever


def row_factors(problem: Problem) -> list[int]:
    """The grouping factors that have a level for each row.

    Where the errors' variances are known, as in a meta-analysis, each row sums up a group, and its effect is no noise.
    """
    if problem.family.is_location:
        return []
    return [position for position, factor in enumerate(problem.groups) if factor.n_levels == problem.n_rows]


def row_noise_notes(problem: Problem) -> tuple[str, ...]:
    names = listing(problem.groups[factor].name for factor in row_factors(problem))
    return wherever({f"{names} has an effect for each row, which is noise, and is integrated out.": names})


def noise_variances(problem: Problem, covariance: Floats, factors: Sequence[int]) -> Floats:
    """The variance that these factors add to each row's predictor."""
    variances = np.zeros(problem.n_rows)
    for factor in factors:
        values, span = problem.structure.factors[factor].values, problem.structure.blocks[factor]
        variances += np.vecdot(values @ covariance[span, span], values)
    return variances.clip(0)


@np.errstate(all="ignore")
def noisy_logp(problem: Problem, predictor: Floats, variances: Floats, parameters: Floats) -> Floats:
    """Each row's log-density, with normal noise in its predictor."""

    def joint(noise: Floats) -> Floats:
        return problem.kernel.logp(predictor + np.sqrt(variances) * noise, problem.rows, parameters) - noise**2 / 2

    return adaptive_integral(joint, np.zeros(problem.n_rows), np.ones(problem.n_rows))


def with_row_noise(solution: Solution) -> Solution:
    """The solution, with any normal effects that have a level for each row as part of its family."""
    if type(solution) is not MixedSolution or solution.problem.effects or not row_factors(solution.problem):
        return solution
    problem, state, noisy = solution.problem, solution.state, row_factors(solution.problem)
    kept = [factor for factor in range(len(problem.structure.factors)) if factor not in noisy]
    structure = problem.structure.like([problem.structure.factors[factor] for factor in kept], problem.n_rows)
    blocks, ranks = [], []
    for block, rank in zip(problem.blocks, solution.ranks, strict=True):
        if block.factor in kept:
            start = structure.blocks[kept.index(block.factor)].start
            span = slice(start + block.columns.start, start + block.columns.stop)
            blocks.append(block._replace(factor=kept.index(block.factor), span=span))
            ranks.append(rank)
    (effects, dual), columns = np.zeros((2, structure.n_effects)), np.zeros(problem.structure.size, bool)
    for factor, span in zip(kept, structure.spans, strict=True):
        effects[span], dual[span] = (own[problem.structure.spans[factor]] for own in (state.effects, state.dual))
        columns[problem.structure.blocks[factor]] = True
    square = np.ix_(columns, columns)
    problem = replace(
        problem, structure=structure, blocks=tuple(blocks), effect_transform=problem.effect_transform[square]
    )
    predictor = problem.predictor(state.fixed, effects)
    state = state._replace(effects=effects, dual=dual, covariance=state.covariance[square], predictor=predictor)
    shared = solution.estimator, state, solution.loglik, ranks, solution.record, None
    return NoisySolution(problem, *shared, smoothed_by=solution.smoothed_by, whole=solution)


@dataclass(frozen=True, eq=False)
class NoisySolution(MixedSolution):
    """The ``whole`` solution without those factors."""

    whole: MixedSolution = field(kw_only=True)

    @property
    def notes(self) -> tuple[str, ...]:
        return row_noise_notes(self.whole.problem)

    @cached_property
    def _variances(self) -> Floats:
        return noise_variances(self.whole.problem, self.whole.state.covariance, row_factors(self.whole.problem))

    @cached_property
    def _counted(self) -> dict[int, int]:
        """The number of parameters of each block that is noise, by its position."""
        noisy, pairs = row_factors(self.whole.problem), zip(self.whole.problem.blocks, self.whole.ranks, strict=True)
        return {position: block.n_free(rank) for position, (block, rank) in enumerate(pairs) if block.factor in noisy}

    def df_by_whole_block(self) -> list[float]:
        own = iter(self.df_by_block())
        return [self._counted[b] if b in self._counted else next(own) for b in range(len(self.whole.ranks))]

    @cached_property
    def curvature(self) -> Curvature:
        weights = self.whole.curvature.rows
        return Curvature(weights / (1 + weights * self._variances))

    @cached_property
    def pointwise_loglik(self) -> Floats:
        return noisy_logp(self.problem, self.state.predictor, self._variances, self.state.parameters)

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, len(self.problem.family.parameters) + sum(self._counted.values()))

    @property
    def has_dispersion(self) -> bool:
        return self.score.dispersion_df > 0

    def blurs(self) -> tuple[Floats, Floats]:
        """With the noise in it, a row's likelihood is close to normal in the rest of its predictor."""
        blurs = super().blurs()[0]
        return blurs, np.zeros_like(blurs)

    def own_influence(self) -> tuple[Floats, Surface]:
        """It was not estimated by itself, so only the hat matrix is known."""
        direct, surface = self.working_influence()
        return direct, surface._replace(dimension=0)
