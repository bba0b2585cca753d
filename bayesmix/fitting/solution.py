"""An estimate, with the means to refit it and to differentiate it."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.fitting.information import Curvature, Information
from bayesmix.fitting.optimizer import Record
from bayesmix.fitting.problem import Problem, State
from bayesmix.graph.radial import student_density
from bayesmix.messages import NotAvailable

DEVIANCE = "deviance"


class Probe(NamedTuple):
    """An objective's gradient in its parameters, the predictor, and minus its derivative in each response."""

    gradient: Floats
    predictor: Floats
    pull: Floats


class Surface(NamedTuple):
    """An objective near its optimum, in coordinates that are zero there and of unit scale.

    The fixed effects follow the data at once if ``profiles_fixed``; otherwise they are among the coordinates.
    """

    probe: Callable[[Floats], Probe]
    dimension: int
    profiles_fixed: bool = True
    is_minimum: bool = True


class Score(NamedTuple):
    """What a conditional criterion corrects: a score for each row, in the role of its log-likelihood.

    A row's influence on its own fit costs ``row_costs``, and the dispersion costs ``dispersion_df``.
    """

    pointwise: Floats
    dispersion_df: float
    row_costs: Floats | float = 1.0
    scale: str = DEVIANCE
    is_by_row: bool = True  # if not, the rows' shares are a formality, and give no standard error


class Estimator(Protocol):
    """A way to estimate a `Problem`."""

    @property
    def method(self) -> str: ...

    def solve(self, problem: Problem, warm: "Solution | None" = None, *, hold_zeros: bool = False) -> "Solution": ...

    def surface(self, solution: Any) -> Surface: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """``ranks`` has the rank of each covariance block; ``position`` is the estimator's own, for warm starts.

    The properties are those of a likelihood. Other estimators override them.
    """

    problem: Problem
    estimator: Estimator
    state: State
    loglik: float
    ranks: list[int]
    record: Record
    position: Any
    prior_precision: Floats | None = None
    n_parameters: int | None = None  # if the design does not show them all
    smoothed_by: str | None = None  # the criterion that chose the smoothing, if the likelihood did not
    kept_knots: dict[int, Integers] = field(default_factory=dict)  # by factor, for a lasso

    @property
    def kind(self) -> str:
        """What the summary calls the model."""
        return "Linear" if self.problem.family.is_location else "Generalized linear"

    @property
    def flags(self) -> tuple[str, ...]:
        """The estimator's own reasons for doubt."""
        return ()

    @property
    def is_singular(self) -> bool:
        return any(rank < b.size and not b.is_smooth for rank, b in zip(self.ranks, self.problem.blocks, strict=True))

    @property
    def independent(self) -> tuple[Problem, State]:
        """An equivalent problem and state in which the rows are independent, given the effects."""
        return self.problem, self.state

    def decorrelated(self, columns: Floats) -> Floats:
        """Other columns, as they are in `independent`."""
        return columns

    @property
    def slopes(self) -> Floats:
        """Each independent row's term in the estimating equations for its predictor."""
        problem, state = self.independent
        if not problem.family.is_robust:
            return problem.derivatives(state, "e")[0]
        return self.row_weights * self.standardized_residuals * np.sqrt(problem.rows.precision) / state.parameters[0]

    def df_by_block(self) -> list[float]:
        """Each block's part of the hat matrix's trace. A lasso's is its number of knots (Zou et al., 2007)."""
        pairs = zip(self.problem.blocks, self.information.df_by_block(), strict=True)
        return [len(self.kept_knots[block.factor]) if block.factor in self.kept_knots else df for block, df in pairs]

    @cached_property
    def pointwise_loglik(self) -> Floats:
        """Each row's log-density, given the effects."""
        return self.problem.derivatives(self.state, "")[0]

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, len(self.problem.family.parameters))

    @property
    def marginal(self) -> tuple[float, str]:
        """What a marginal criterion corrects, and the name of its scale."""
        if not self.problem.family.is_density:
            raise NotAvailable(f"{self.problem.family!r} maximises no likelihood, so it has no mAIC or BIC. Use 'cv'.")
        return self.loglik, DEVIANCE

    def leverages(self, *, joint: bool = True) -> Floats:
        """The diagonal of the hat matrix; unless ``joint``, with beta held fixed."""
        leverages = self.information.leverages(joint=joint)
        if self.kept_knots:  # each knot of a lasso counts in full, however much it is shrunk
            return leverages + (sum(self.df_by_block()) - sum(self.information.df_by_block())) / len(leverages)
        return leverages

    @property
    def settings(self) -> dict[str, float]:
        """The components' constants, such as a fixed nu."""
        effects = self.problem.effects
        return {**self.problem.family.settings, **({"nu_effects": effects.nu} if effects and effects.nu else {})}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The scores behind a constant that was chosen from the data."""
        return None

    @property
    def standardized_residuals(self) -> Floats:
        """Residuals in units of their own scale, for a family that has a sigma."""
        rows = self.problem.rows
        residuals = rows.response - self.problem.kernel.mean(self.state.predictor)
        return residuals * np.sqrt(rows.precision) / self.problem.sigma(self.state)

    @property
    def row_weights(self) -> Floats:
        """How much each row counts in the estimating equations, against about one under normality."""
        if not self.problem.family.is_robust:
            return np.ones(self.problem.n_rows)
        return self.problem.family.row_weights(self.standardized_residuals, self.state.parameters)

    @property
    def level_weights(self) -> list[Floats]:
        """The same for each factor's levels."""
        return self.curvature.level_weights or [np.ones(f.n_levels) for f in self.problem.structure.factors]

    @cached_property
    def curvature(self) -> Curvature:
        problem, state = self.problem, self.state
        rows = -problem.derivatives(state, "ee")[0]
        if problem.effects is None:
            return Curvature(rows)
        (lengths,), size = problem.lengths(state), problem.structure.size
        slope, bend = student_density()(("q", "qq"), lengths, 0.0, size, problem.effects.degrees(state.parameters))
        return Curvature(rows, [-2 * slope], [4 * bend])

    @cached_property
    def information(self) -> Information:
        return Information(self.problem, self.state, self.curvature)

    @property
    def fixed_covariance(self) -> Floats:
        """The covariance of beta given the other parameters, including any information from priors."""
        covariance = self._fixed_covariance_from_data()
        if self.prior_precision is None:
            return covariance
        return np.linalg.inv(np.linalg.inv(covariance) + self.prior_precision)

    def _fixed_covariance_from_data(self) -> Floats:
        return self.information.system.fixed_covariance

    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        """The predictor with new random effects. A smooth is part of the mean, unless ``new_curves``."""
        problem, state = self.problem, self.state
        effects = problem.draw_effects(state.covariance, rng)
        if problem.has_smooths and not new_curves:
            effects = np.where(problem.is_smooth, state.effects, effects)
        if problem.effects is not None:
            nu = problem.effects.degrees(state.parameters)
            precisions = [rng.gamma(nu / 2, 2 / nu, factor.n_levels) for factor in problem.structure.factors]
            effects /= np.sqrt(problem.structure.spread(precisions))
        return problem.predictor(state.fixed, effects)

    def simulate(self, rng: np.random.Generator, *, new_effects: bool) -> Floats:
        """Draw a response."""
        predictor = self.draw_predictor(rng) if new_effects else self.state.predictor
        return self.problem.kernel.draw(predictor, self.problem.rows, self.state.parameters, rng)

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}
