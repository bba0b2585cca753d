"""What a `Model` needs of whatever states it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix.core.observations import Observations
from bayesmix.formula.design import Design
from bayesmix.inference.left_out_rows import Conditionals
from bayesmix.inference.request import Request
from bayesmix.results.fit import Fit
from bayesmix.sources.by_factor.naming import Tables
from bayesmix.structured.estimates import parameter_names
from bayesmix.structured.estimators.solver import FitOptions
from bayesmix.structured.problem import Problem, State
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import Arrangement
from bayesmix.support.messages import NotAvailable
from bayesmix.support.reports import Report


class Subject(NamedTuple):
    """What a model is a model of.

    ``index`` labels the rows that are ``used``; unless ``has_labels``, it only counts them. ``parameters`` has the
    names that show which models are nested.
    """

    formula: str
    responses: tuple[str, ...]
    index: pd.Index
    used: Booleans
    observations: Observations
    parameters: Sequence[str]
    has_labels: bool = True
    layout: Arrangement | None = None  # of a graph's observed variables
    scored: Floats | None = None  # the response that a comparison scores, if the model's own is a transform of it

    @property
    def response(self) -> Floats:
        return self.observations.rows.response if self.scored is None else self.scored

    @classmethod
    def of(cls, design: Design, problem: Problem) -> "Subject":
        names = list(parameter_names(design, problem))
        return cls(design.text, (design.response.name,), design.index, design.used, problem, names)


class Source(ABC):
    """A formula with its data, or a PyMC graph. ``linear`` is None unless the fast solver can fit it."""

    subject: Subject
    linear: tuple[Design, Problem] | None
    random_effects: list[str]
    data: pd.DataFrame
    arguments: dict[str, Any] | None = None  # those of `Model`, if they made it

    @property
    @abstractmethod
    def pymc(self) -> pm.Model: ...

    @abstractmethod
    def describe_priors(self) -> dict[str, str]:
        """Nothing, if there is no posterior."""

    @abstractmethod
    def solve(self, options: FitOptions) -> Tables: ...

    @abstractmethod
    def sample(self, request: Request, fit: Callable[[], Fit]) -> ArvizGroups:
        """An estimator with no posterior bootstraps its ``fit``."""

    @property
    @abstractmethod
    def layout(self) -> Arrangement:
        """The order in which this model reads draws."""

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
    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        """The draws, ready to have their effects integrated out of each row's term. It may raise `NotAvailable`."""

    @abstractmethod
    def predictions(
        self, draws: xr.Dataset, new_data: Any, include_random: Any, rng: np.random.Generator
    ) -> xr.Dataset:
        """See `Model.predict`."""

    @abstractmethod
    def with_counts(self, counts: Floats) -> "Source":
        """The same model and priors, with each row counted this many times."""

    def own_draws(self, posterior: Any) -> xr.Dataset:
        """A posterior's draws, once they are seen to be this model's."""
        groups = arviz_adapter.groups_of(posterior)
        if not groups or "posterior" not in groups:
            raise TypeError(f"posterior must be what sample() returns, not {type(posterior).__name__}.")
        if not self.describe_priors():
            raise NotAvailable("This estimator has no posterior. Use its fit.")
        return self.checked_draws({name: self.layout.arrange(group) for name, group in groups.items()})["posterior"]

    def without_row(self, row: int) -> "Source":
        if self.subject.observations.has_correlated_rows:
            raise NotAvailable("A row with correlated errors cannot be left out of a refit. Take more draws instead.")
        return self.with_counts(1.0 * (np.arange(len(self.subject.index)) != row))

    @abstractmethod
    def report(self) -> Report: ...
