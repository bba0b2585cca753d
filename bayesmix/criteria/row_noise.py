"""An effect for each row is shared by no new row, so it is part of the noise, and criteria integrate it out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.integrals.on_a_line import adaptive_integral
from bayesmix.linalg.structure import Structure
from bayesmix.messages import listing, wherever
from bayesmix.problem.information import Curvature
from bayesmix.problem.problem import Problem, State
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.solutions.solution import Score, Surface


def row_factors(problem: Problem) -> list[int]:
    """The grouping factors that have a level for each row."""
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


@dataclass(frozen=True, eq=False)
class NoisySolution(MixedSolution):
    """The model without those factors, whose family has their noise in it. ``weights`` are the whole model's."""

    variances: Floats = field(kw_only=True)
    weights: Floats = field(kw_only=True)
    n_counted: int = field(kw_only=True)

    @classmethod
    def of(cls, whole: MixedSolution) -> "NoisySolution":
        problem, state, noisy = whole.problem, whole.state, row_factors(whole.problem)
        kept = [factor for factor in range(len(problem.structure.factors)) if factor not in noisy]
        structure = Structure([problem.structure.factors[factor] for factor in kept], problem.n_rows)
        blocks, ranks, n_counted = [], [], len(problem.family.parameters)
        for block, rank in zip(problem.blocks, whole.ranks, strict=True):
            if block.factor in noisy:
                n_counted += block.n_free(rank)
                continue
            start = structure.blocks[kept.index(block.factor)].start
            span = slice(start + block.columns.start, start + block.columns.stop)
            blocks.append(block._replace(factor=kept.index(block.factor), span=span))
            ranks.append(rank)
        effects, dual = np.zeros((2, structure.n_effects))
        columns = np.zeros(problem.structure.size, bool)
        for factor, span in zip(kept, structure.spans, strict=True):
            effects[span], dual[span] = (own[problem.structure.spans[factor]] for own in (state.effects, state.dual))
            columns[problem.structure.blocks[factor]] = True
        square = np.ix_(columns, columns)
        reduced = replace(
            problem, structure=structure, blocks=tuple(blocks), effect_transform=problem.effect_transform[square]
        )
        own = State(
            state.fixed,
            effects,
            dual,
            state.covariance[square],
            state.parameters,
            reduced.predictor(state.fixed, effects),
        )
        noise: dict[str, Any] = {
            "variances": noise_variances(problem, state.covariance, noisy),
            "weights": whole.curvature.rows,
        }
        return cls(
            reduced,
            whole.estimator,
            own,
            whole.loglik,
            ranks,
            whole.record,
            None,
            smoothed_by=whole.smoothed_by,
            n_counted=n_counted,
            **noise,
        )

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.weights / (1 + self.weights * self.variances))

    @cached_property
    def pointwise_loglik(self) -> Floats:
        return noisy_logp(self.problem, self.state.predictor, self.variances, self.state.parameters)

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, self.n_counted)

    @property
    def has_dispersion(self) -> bool:
        return self.n_counted > 0

    def own_influence(self) -> tuple[Floats, Surface]:
        """It was not estimated by itself, so only the hat matrix is known."""
        direct, surface = self.working_influence()
        return direct, surface._replace(dimension=0)
