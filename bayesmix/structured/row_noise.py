"""An effect for each row is shared by no new row, so it is part of the noise, and criteria integrate it out."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayesmix.core.kernel import RowFit
from bayesmix.core.solution import Score
from bayesmix.core.surface import Surface
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import Curvature
from bayesmix.support.arrays import Floats


def with_row_noise(solution: MixedSolution) -> "NoisySolution":
    """The solution, with any normal effects that have a level for each row as part of its family."""
    whole = solution.problem
    state = solution.state
    noisy = whole.family.noise_factors(whole)
    kept = [factor for factor in range(len(whole.structure.factors)) if factor not in noisy]
    problem = whole.with_factors(kept)
    ranks = [rank for block, rank in zip(whole.blocks, solution.ranks, strict=True) if block.factor in kept]
    effects, dual = np.zeros((2, problem.structure.n_effects))
    for factor, span in zip(kept, problem.structure.spans, strict=True):
        effects[span], dual[span] = (own[whole.structure.spans[factor]] for own in (state.effects, state.dual))
    covariance = whole.structure.part_of(state.covariance, kept)
    predictor = problem.predictor(state.fixed, effects)
    state = state._replace(effects=effects, dual=dual, covariance=covariance, predictor=predictor)
    shared = solution.estimator, state, solution.loglik, ranks, solution.record, None
    return NoisySolution(problem, *shared, smoothed_by=solution.smoothed_by, whole=solution)


@dataclass(frozen=True, eq=False)
class NoisySolution(MixedSolution):
    """The ``whole`` solution without those factors."""

    whole: MixedSolution = field(kw_only=True)

    @property
    def _noise_factors(self) -> list[int]:
        return self.problem.family.noise_factors(self.whole.problem)

    @cached_property
    def _variances(self) -> Floats:
        return self.whole.problem.factor_variances(self.whole.state.covariance, self._noise_factors)

    @cached_property
    def _counted(self) -> dict[int, int]:
        """The number of parameters of each block that is noise, by its position."""
        noisy = self._noise_factors
        pairs = zip(self.whole.problem.blocks, self.whole.ranks, strict=True)
        return {position: block.n_free(rank) for position, (block, rank) in enumerate(pairs) if block.factor in noisy}

    def df_by_block(self) -> list[float]:
        """For the blocks of the whole solution."""
        own = iter(super().df_by_block())
        return [self._counted[b] if b in self._counted else next(own) for b in range(len(self.whole.ranks))]

    @cached_property
    def curvature(self) -> Curvature:
        weights = self.whole.curvature.rows
        return Curvature(weights / (1 + weights * self._variances))

    def draw_at(self, fit: RowFit, rng: np.random.Generator) -> Floats:
        return super().draw_at(fit._replace(predictor=rng.normal(fit.predictor, np.sqrt(self._variances))), rng)

    def logp_at(self, fit: RowFit) -> Floats:
        predictors, responses = np.broadcast_arrays(fit.predictor, fit.rows.response)
        places = np.arange(responses.size) % self.problem.n_rows
        in_line = RowFit(predictors.ravel(), self.problem.rows.at(places), fit.parameters).with_response(
            responses.ravel()
        )
        return self.problem.family.noisy_logp(in_line, self._variances[places]).reshape(responses.shape)

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, self.whole.score.dispersion_df + sum(self._counted.values()))

    @property
    def dispersion_df(self) -> float:
        return self.whole.dispersion_df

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
