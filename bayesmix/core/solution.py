"""What any estimate offers to the criteria: pointwise terms, surfaces to differentiate, and refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from bayesmix.core.observations import Observations
from bayesmix.numerics.linalg.system import Noise
from bayesmix.numerics.minimizer import Record
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable

if TYPE_CHECKING:
    from bayesmix.structured.problem import State

DEVIANCE = "deviance"
APPROXIMATE = "Approximate: the iterative solver estimates its traces from random probes. See mc_se."


class Probe(NamedTuple):
    """An objective's gradient in its parameters, the predictor, and minus its derivative in each response."""

    gradient: Floats
    predictor: Floats
    pull: Floats


class Surface(NamedTuple):
    """An objective near its optimum, in coordinates that are zero there and of unit scale.

    The fixed effects follow the data at once if ``profiles_fixed``; otherwise they are among the coordinates.
    ``to_rows`` shares out the predictors' influence, if they are not one to a row. ``states`` gives the gradient
    with the whole state, if the objective is a log-likelihood or a log-posterior. ``is_closed_form`` says that a
    probe has no error but rounding.
    """

    probe: Callable[[Floats], Probe]
    dimension: int
    profiles_fixed: bool = True
    to_rows: Callable[[Floats], Floats] = np.asarray
    states: Callable[[Floats], tuple[Floats, "State"]] | None = None
    is_closed_form: bool = False


class Score(NamedTuple):
    """What a conditional criterion corrects: a score for each row, in the role of its log-likelihood.

    A row's influence on its own fit costs ``row_costs``, and the dispersion costs ``dispersion_df``.
    """

    pointwise: Floats
    dispersion_df: float
    row_costs: Floats | float = 1.0
    scale: str = DEVIANCE
    is_by_row: bool = True  # if not, the rows' shares are a formality, and give no standard error
    flags: tuple[str, ...] = ()


class Arguments(NamedTuple):
    """The least that is `Fitted`."""

    predictor: Floats
    parameters: Floats


class Fitted(Protocol):
    """The arguments of the family's kernel at an estimate."""

    @property
    def predictor(self) -> Floats: ...

    @property
    def parameters(self) -> Floats: ...


Found = TypeVar("Found", bound="Solution")


class Estimator(Protocol[Found]):
    """A way to estimate. With ``hold_zeros``, the variances that are zero in the warm start stay so."""

    @property
    def method(self) -> str: ...

    def solve(self, problem: Any, warm: Found | None = None, *, hold_zeros: bool = False) -> Found: ...

    def surface(self, solution: Found) -> Surface:
        """Its own equations, as the responses move them."""


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """The defaults are those of a likelihood. Other estimators override them.

    ``ranks`` has the rank of each covariance block, and ``position`` is whatever the estimator needs to start warm.
    """

    problem: Observations
    estimator: Estimator
    state: Fitted
    loglik: float
    ranks: list[int]
    record: Record
    position: Any

    @abstractmethod
    def leverages(self, *, joint: bool = True) -> Floats:
        """The diagonal of the hat matrix; unless ``joint``, with beta held fixed."""

    @abstractmethod
    def working_influence(self) -> tuple[Floats, Surface]:
        """The leverages and the surface of the working linear model, whose weights are frozen at the fit."""

    def own_influence(self) -> tuple[Floats, Surface]:
        """The same for the estimator's own equations."""
        surface = self.estimator.surface(self)
        return self.leverages(joint=surface.profiles_fixed), surface

    @abstractmethod
    def draw_predictor(self, rng: np.random.Generator, *, new_curves: bool = False) -> Floats:
        """The predictor with new random effects. A smooth is part of the mean, unless ``new_curves``."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """What a marginal criterion counts."""

    @property
    @abstractmethod
    def is_singular(self) -> bool: ...

    @property
    @abstractmethod
    def fixed_predictor(self) -> Floats:
        """The predictor with every effect at zero."""

    @property
    def default_penalty(self) -> str:
        """The best corrected method that needs no refits."""
        return "yu_yau" if self.problem.refusal("analytic") else "analytic"

    @property
    def n_group_effects(self) -> int:
        """How many rows the effects of groups could fit exactly."""
        return 0

    @property
    def has_dispersion(self) -> bool:
        return bool(self.problem.family.parameters)

    def blurs(self) -> tuple[Floats, Floats]:
        """Each leverage times its predictor's variance, where that has no units, and each log-weight's slope."""
        return np.zeros(0), np.zeros(0)

    @property
    def noise(self) -> Noise | None:
        """The iterative solver's Monte Carlo errors, or None if the solver was exact."""
        return None

    @property
    def flags(self) -> tuple[str, ...]:
        """The estimator's own reasons for doubt."""
        return ()

    @cached_property
    def pointwise_loglik(self) -> Floats:
        """Each row's log-density, given the effects."""
        return self.problem.kernel.logp(self.state.predictor, self.problem.rows, self.state.parameters)

    @property
    def score(self) -> Score:
        return Score(self.pointwise_loglik, len(self.problem.family.parameters))

    @property
    def marginal(self) -> tuple[float, str]:
        """What a marginal criterion corrects, and the name of its scale."""
        self.problem.require("likelihood", NotAvailable)
        return self.loglik, DEVIANCE

    @property
    def error_scales(self) -> Floats:
        """Each row's own sigma, for a family that has one."""
        return self.problem.family.sigma(self.state.parameters) / np.sqrt(self.problem.rows.precision)

    @property
    def standardized_residuals(self) -> Floats:
        return (self.problem.rows.response - self.problem.kernel.mean(self.state.predictor)) / self.error_scales

    @property
    def row_weights(self) -> Floats:
        """How much each row counts in the estimating equations, against about one under normality."""
        return self.problem.family.row_weights(self)

    @property
    def settings(self) -> dict[str, float]:
        """The components' constants, such as a fixed nu."""
        return {name: value for part in self.problem.components for name, value in part.settings.items()}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """The scores behind a constant that was chosen from the data."""
        return None

    def separation(self, names: Sequence[str] = ()) -> str | None:
        """Say so if the estimate of a fixed effect is infinite."""
        return None

    def simulate(self, rng: np.random.Generator, *, new_effects: bool) -> Floats:
        """Draw a response."""
        predictor = self.draw_predictor(rng) if new_effects else self.state.predictor
        return self.problem.kernel.draw(predictor, self.problem.rows, self.state.parameters, rng)

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}
