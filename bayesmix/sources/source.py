"""What a `Model` needs of whatever states it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.arviz_adapter import ArvizGroups
from bayesmix.design.design import Design
from bayesmix.problem.problem import Problem, State
from bayesmix.reports import Report
from bayesmix.results.fit import Fit
from bayesmix.sampling.request import Request
from bayesmix.solutions.mixed import MixedSolution


class Source(ABC):
    """A formula with its data, or a PyMC graph."""

    design: Design
    problem: Problem
    data: pd.DataFrame
    arguments: dict[str, Any] | None = None  # those of `Model`, if they made it

    @property
    @abstractmethod
    def pymc(self) -> pm.Model: ...

    @abstractmethod
    def describe_priors(self) -> dict[str, str]:
        """Nothing, if there is no posterior."""

    @abstractmethod
    def solve(self, method: str, quadrature: int | None, smoothing: str | None) -> tuple[Design, MixedSolution]: ...

    @abstractmethod
    def sample(self, request: Request, fit: Callable[[], Fit]) -> ArvizGroups:
        """An estimator with no posterior bootstraps its ``fit``."""

    @abstractmethod
    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        """Draws from elsewhere in this model's variables, or an error if they are another's."""

    @abstractmethod
    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        """The groups that hold each row's log-density in each draw."""

    @abstractmethod
    def states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        """For each draw, the predictor without these factors' effects, and the parameters."""

    @abstractmethod
    def with_counts(self, counts: Floats) -> "Source":
        """The same model and priors, with each row counted this many times."""

    @abstractmethod
    def report(self) -> Report: ...
