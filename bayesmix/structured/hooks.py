"""What the structured solver asks of a model's components. `components/` has the answers.

A problem holds its components, and their methods take the problem, so these classes are generic in its type.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd
from numpy.random import Generator
from scipy import sparse

from bayesmix.core.component import Component
from bayesmix.core.family import ResponseFamily
from bayesmix.core.kernel import Rows
from bayesmix.core.solution import Estimator, Solution
from bayesmix.formula.design import Design
from bayesmix.formula.response import Response
from bayesmix.structured.state import Curvature, State
from bayesmix.support.arrays import Floats, Integers, Tensor

AnyProblem = TypeVar("AnyProblem")


class Whitener(NamedTuple):
    """The matrix L that makes correlated errors independent, and the log of its diagonal."""

    matrix: sparse.csr_array
    log_diagonal: Floats


class Lead(Component, Generic[AnyProblem]):
    """A component that can decide how the effects are integrated out. One in each problem does."""

    solution_type: Callable[..., Any]  # a `MixedSolution`

    # What a solver may rely on. Each is a fact about the likelihood, and what to do about it is the solver's business.
    is_exact = False  # its integral has a closed form
    is_collapsible = False  # that form needs no pass over the rows
    starts_at_maximum = False  # the search for a posterior's mode starts at the likelihood's
    parameters_trade_places = True  # they can give the likelihood a second optimum
    has_one_sigma = True  # and not one for each stratum
    # The effects' density can have several modes. An evaluation then climbs twice, so fewer restarts are affordable,
    # and a search that fails is worth repeating with an integral that needs no mode.
    has_rival_modes = False

    @property
    def takes_probes(self) -> bool:
        """Whether the iterative solver may stand in for the exact one, with traces from random probes."""
        return not self.has_rival_modes

    def check(self, problem: AnyProblem) -> None:
        """Raise if it does not suit the model's structure."""

    def effect_inflation(self, parameters: Floats) -> float:
        """The effects' variance over their scale."""
        return 1.0

    @abstractmethod
    def integral(self, problem: AnyProblem, guess: State | None, n_nodes: int | None) -> Any:
        """An `Integrated`: the likelihood of beta and the parameters, with the effects integrated out."""

    @abstractmethod
    def objective(self, problem: AnyProblem, guess: State | None, method: str, n_nodes: int | None) -> Any:
        """The `Objective` that ``"ml"``, ``"reml"`` or ``"joint"`` minimises."""

    @abstractmethod
    def standardizer(self, problem: AnyProblem, parameters: Floats) -> sparse.csr_array:
        """For normal errors, the matrix that makes them standard. It has a block for each row of the parameters."""

    @abstractmethod
    def curvature(self, problem: AnyProblem, state: State) -> Curvature: ...

    @abstractmethod
    def level_density(self, orders: tuple[str, ...], lengths: Floats, size: int, parameters: Floats) -> list[Floats]:
        """Derivatives of the log-density of a level's spherical effects, in their squared length."""

    @abstractmethod
    def scale_new_effects(self, problem: AnyProblem, normal: Floats, parameters: Floats, rng: Generator) -> Floats:
        """Turn simulated normal effects into effects of its own distribution."""

    @abstractmethod
    def new_precisions(self, shape: tuple[int, ...], parameters: Floats, rng: Generator) -> Floats:
        """Those of new levels, which run along the last axis. The parameters may have a row for each draw."""

    @abstractmethod
    def draw_precisions(
        self, problem: AnyProblem, lengths: list[Floats], parameters: Floats, rng: Generator
    ) -> Floats | None:
        """Each level's precision given its effects' squared length, factor after factor, if levels have one."""

    def effect_degrees(self, parameters: list[Tensor]) -> Tensor | float | None:
        """Those of the effects' t distribution, if they have one that the errors do not share."""
        return None

    @abstractmethod
    def add_precision(self, name: str, dim: str, parameters: list[Tensor]) -> Tensor | None:
        """Put each level's precision in the PyMC model, if levels have one."""

    @abstractmethod
    def given_precisions(self, problem: AnyProblem, precisions: Floats | Tensor) -> AnyProblem:
        """The problem that the rows follow once the levels' precisions, along the last axis, are known."""

    @abstractmethod
    def add_response(
        self, name: str, dim: str, problem: AnyProblem, predictor: Tensor, parameters: list[Tensor]
    ) -> None:
        """Put the observed variable in the PyMC model."""

    @abstractmethod
    def pointwise(self, problem: AnyProblem, predictors: Floats, parameters: Floats) -> list[Floats]:
        """For a batch of draws, each row's log-density given all others; if that differs, also given the earlier."""


class LinkedFamily(ResponseFamily, Lead[AnyProblem]):
    """A family whose mean is a link's inverse of one linear predictor."""

    weights_are_precision = False  # and not frequencies
    has_own_density = False  # it is written out, and is not one PyMC distribution
    # If its error is a normal one with a gamma-distributed precision, the family that a row follows given that.
    # `ScaleMixture` integrates such precisions out together with those of the effects, so neither component can.
    given_precision: "LinkedFamily[AnyProblem] | None" = None

    @property
    @abstractmethod
    def lead(self) -> Lead[AnyProblem]:
        """What integrates the effects out, unless another component does."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """What the summary calls the model."""

    @property
    @abstractmethod
    def has_unitless_predictor(self) -> bool:
        """Whether it is a log or a log-odds, or the like."""

    @abstractmethod
    def observe(self, response: Response) -> Rows:
        """Check the response against the family."""

    @abstractmethod
    def add_observed(
        self, name: str, dim: str, rows: Rows, predictor: Tensor, parameters: Mapping[str, Tensor]
    ) -> None:
        """Put the response in the PyMC model."""

    @abstractmethod
    def start(self, problem: AnyProblem) -> State: ...

    @abstractmethod
    def linked_response(self, rows: Rows) -> Floats:
        """The response on the scale of the link."""

    @abstractmethod
    def typical_predictor(self, problem: AnyProblem) -> Floats:
        """The linked response, less the offset."""

    @abstractmethod
    def typical_response(self, problem: AnyProblem) -> Floats:
        """The values whose spread sets the prior of a scale."""

    @abstractmethod
    def spread(self, problem: AnyProblem) -> float: ...

    @abstractmethod
    def extremes(self, rows: Rows) -> Floats:
        """-1 or 1 where a row's likelihood is greatest at that infinity of its predictor, NaN where flat, else 0."""

    @abstractmethod
    def deviance(self, squares: float, n_rows: float) -> float:
        """The deviance, up to a constant, of a working model's weighted sum of squares."""

    def own_estimator(self, problem: AnyProblem) -> Estimator | None:
        """The estimator that stands in for the likelihood, if one does."""
        return None

    def own_smoother(self, problem: AnyProblem, criterion: str) -> Estimator | None:
        """The same when ``criterion`` is to choose the smoothing."""
        return None

    def check_estimate(self, problem: AnyProblem, state: State, warm: State | None) -> None:
        """Raise if the likelihood's search has ended somewhere degenerate."""

    @property
    @abstractmethod
    def wider_families(self) -> str:
        """What to try if it has no dispersion, and the data have."""

    @property
    def leverage_remedy(self) -> str:
        """What to do about outlying covariates, if it resists only outlying responses and users may expect more."""
        return ""

    @abstractmethod
    def noise_factors(self, problem: AnyProblem) -> list[int]:
        """The grouping factors that have a level for each row, if their effects count as noise."""

    @abstractmethod
    def for_new_rows(self, solution: Any) -> Solution:
        """See `Solution.for_new_rows`."""


class NewErrors(ABC):
    """New rows in the fitted rows' series, or in new ones. Errors are in units of their own SDs.

    ``parameters`` are the structure's. Any array may have a leading axis of draws.
    """

    n_innovations: int

    @abstractmethod
    def errors(self, parameters: Floats, fitted: Floats, innovations: Floats | None = None) -> Floats:
        """Their means given the ``fitted`` rows' errors; or, with random innovations, a joint draw."""

    @abstractmethod
    def variances(self, parameters: Floats) -> Floats:
        """Those that are left, once the fitted rows' errors are known."""


class ErrorSeries(Lead[AnyProblem]):
    """An error structure on a problem's rows. ``codes`` say which series each row is in, and ``positions`` where."""

    codes: Integers
    positions: Floats
    n_entries: int  # of its whitener

    @abstractmethod
    def whitener(self, parameters: Floats, precision: Floats) -> Whitener: ...

    @abstractmethod
    def gradient(self, parameters: Floats, precision: Floats, left: Floats, right: Floats, counts: Floats) -> Floats:
        """That of sum(left * (L @ right)) - counts @ log(diag(L)) in the parameters, where L is the `whitener`."""

    @abstractmethod
    def take(self, rows: Integers, draws: Integers | None) -> "ErrorSeries[AnyProblem]":
        """The structure on other rows. Rows of different ``draws`` are in different series."""

    @abstractmethod
    def relative_sds(self, design: Design, new_data: pd.DataFrame | None, parameters: Floats) -> Floats:
        """Each row's SD over sigma, for new data or else the fitted. The parameters may have a row for each draw."""

    @abstractmethod
    def new_errors(self, design: Design, new_data: pd.DataFrame | None) -> NewErrors:
        """With no new data, those of a fresh copy of each series."""

    @abstractmethod
    def is_continued(self, design: Design, new_data: pd.DataFrame) -> bool:
        """Whether a new row is known to be at a new place in a fitted series."""
