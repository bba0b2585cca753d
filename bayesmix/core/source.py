"""What a `Model` needs of whatever states it: a formula, or a PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix.core.groups import Groups
from bayesmix.core.naming import Covariates, Naming
from bayesmix.core.observations import Observations
from bayesmix.core.posterior import LatentPosterior, Posterior
from bayesmix.core.solution import Solution
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Booleans, Floats, Seed
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import Arrangement, numbered, only_column, renamed_from_graph
from bayesmix.support.messages import NotAvailable, unknown
from bayesmix.support.reports import SLASH, Report

METHODS = ("ml", "reml", "map", "joint")
SOLVERS = ("auto", "exact", "iterative")


class FitOptions(NamedTuple):
    """The arguments of `Model.fit`."""

    method: str = "ml"
    quadrature: int | None = None
    smoothing: str | None = None
    solver: str = "auto"
    random_seed: Seed = 0

    def require_exact(self) -> None:
        if self.solver == "iterative":
            raise ValueError(
                "solver='iterative' is for a formula with normal effects, independent errors and a family that is not "
                "robust, whose smoothing the likelihood chooses. Leave it out."
            )


class Subject(NamedTuple):
    """What a model is a model of.

    Attributes
    ----------
    formula, responses
        Its text, and the names of what it scores.
    index, used
        The labels of its rows, and which rows of the data they are. A graph's data are its responses, gaps and all.
    parameters
        The names that show which models are nested.
    axes
        A graph's response has these dimensions and labels, and its index only counts the rows. None for a frame's.
    scored
        The response that a comparison scores, if the model's own is a transform of it.
    """

    formula: str
    responses: tuple[str, ...]
    index: pd.Index
    used: Booleans
    observations: Observations
    parameters: Sequence[str]
    axes: Mapping[Any, Any] | None = None
    scored: Floats | None = None

    @property
    def response(self) -> Floats:
        return self.observations.rows.response if self.scored is None else self.scored

    def on_rows(self, column: pd.Series) -> pd.Series:
        """Without the rows that were dropped, if it still has them."""
        return column[self.used] if len(column) == len(self.used) else column


class DrawnEffects(NamedTuple):
    """One factor's effects, as draws by ``levels`` by ``terms``."""

    draws: Floats
    levels: pd.Index
    terms: list[str]


class Source(ABC):
    """A model's statement, with the back end that it has chosen.

    Attributes
    ----------
    arguments
        Those of `Model`, if they made it.
    has_scaled_priors
        Whether the priors are ours, whose centres are a fair start for a sampler.
    tunes_nuts
        Whether NUTS gets our defaults and checks. If not, the graph and any options go to `pymc.sample` as they are.
    """

    subject: Subject
    random_effects: list[str]
    data: pd.DataFrame
    arguments: dict[str, Any] | None = None
    has_scaled_priors = False
    tunes_nuts = False
    is_simulated = False

    # The model

    @property
    @abstractmethod
    def pymc(self) -> pm.Model: ...

    @abstractmethod
    def describe_priors(self) -> dict[str, str]:
        """Nothing, if there is no posterior."""

    @abstractmethod
    def report(self) -> Report: ...

    def report_with_priors(self) -> Report:
        return self.report()

    @property
    def factors(self) -> list[Groups]:
        """The grouping factors."""
        return self.subject.observations.row_groups

    @abstractmethod
    def levels(self, factor: str) -> pd.Index:
        """The labels of a grouping factor's levels."""

    def row_labels(self) -> Mapping[str, Callable[[], pd.Series]]:
        """Whatever else labels the rows, beside ``data``, by name. Each is found when it is called."""
        return {}

    def labels_named(self, name: str) -> pd.Series:
        """A label for each row, from a column, a grouping factor or `row_labels`."""
        if name in self.data.columns:
            return self.subject.on_rows(only_column(self.data, name))
        factors = {factor.name: factor for factor in self.factors}
        if name in factors:
            return pd.Series(pd.Categorical.from_codes(factors[name].codes, self.levels(name)), name=name)
        inputs = self.row_labels()
        if name not in inputs:
            raise ValueError(unknown("column", name, [*factors, *self.data.columns, *inputs]))
        return inputs[name]().rename(name)

    @abstractmethod
    def covariates(self) -> Covariates: ...

    @abstractmethod
    def solve(self, options: FitOptions) -> tuple[Solution, Naming]: ...

    @abstractmethod
    def with_counts(self, counts: Floats) -> "Source":
        """The same model and priors, to sample with each row counted this many times."""

    @abstractmethod
    def with_response(self, response: Floats) -> "Source":
        """The same model and priors, for a simulated response. Its ``data`` still have the real one."""

    def check_data_are_its_own(self) -> None:
        if self.is_simulated:
            raise ValueError("This model's response is simulated, and is not in its data. Use its fit's residuals.")

    def with_components(self, changes: Mapping[str, Any]) -> "Source":
        """See `Model.replace`. It is for a model that has no ``arguments`` to be made from."""
        raise NotImplementedError

    def submodels(self, settings: Callable[[], pd.Series]) -> Callable[[str], "Source"]:
        """A picklable function from a smaller formula to that model, on these rows and with these settings."""
        raise TypeError("search takes a Model that has a formula, not one from PyMC.")

    # Its draws

    @property
    @abstractmethod
    def posterior(self) -> Posterior: ...

    @property
    @abstractmethod
    def graph_posterior(self) -> LatentPosterior:
        """The same, from the PyMC graph. Where that is not `posterior`, it is slower and serves more models."""

    def has_vector(self, least: int) -> bool:
        """Whether the user wrote a vector of parameters with at least this many entries."""
        return False

    @abstractmethod
    def graph_to_sample(self, step: Any) -> pm.Model:
        """The graph for NUTS, or the one that the user's ``step`` was made for."""

    @property
    def graph_names(self) -> dict[str, str]:
        """What that graph calls the variables that could not keep their names in it."""
        return {}

    def from_graph(self, draws: xr.Dataset) -> xr.Dataset:
        """Draws of one of its graphs, in the model's own variables."""
        return renamed_from_graph(draws, self.graph_names)

    def to_graph(self, draws: xr.Dataset) -> xr.Dataset:
        """The inverse of `from_graph`, for `graph_posterior`."""
        return draws.rename_vars({name: alias for name, alias in self.graph_names.items() if name in draws})

    @abstractmethod
    def data_groups(self) -> ArvizGroups:
        """The data, as `pymc.sample` stores them beside its draws."""

    @property
    @abstractmethod
    def layout(self) -> Arrangement:
        """The order in which this model reads draws."""

    @abstractmethod
    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        """Draws from elsewhere in this model's variables, or an error if they are another's."""

    def own_draws(self, posterior: Any) -> xr.Dataset:
        """A posterior's draws, once they are seen to be this model's."""
        groups = arviz_adapter.groups_of(posterior)
        if not groups or "posterior" not in groups:
            raise TypeError(f"posterior must be what sample() returns, not {type(posterior).__name__}.")
        if not self.describe_priors():
            raise NotAvailable("This estimator has no posterior. Use its fit.")
        return self.checked_draws({name: self.layout.arrange(group) for name, group in groups.items()})["posterior"]

    def as_draws(self, estimates: pd.DataFrame, effects: Mapping[str, Floats], chains: int) -> xr.Dataset:
        """A bootstrap's estimates, and any effects, as draws. By default they have the names that a fit shows."""
        variables = {name.replace("/", SLASH): own.to_numpy() for name, own in estimates.items()}
        return Arrangement({}, {}).labelled(variables, numbered(len(estimates), chains))

    @abstractmethod
    def predictions(
        self, draws: xr.Dataset, new_data: Any, include_random: Any, include_errors: bool, rng: np.random.Generator
    ) -> xr.Dataset:
        """See `Model.predict`."""

    @abstractmethod
    def means_in(self, draws: xr.Dataset, new_data: pd.DataFrame) -> Floats:
        """Each new row's mean in each draw, for a group whose effects are zero."""

    @abstractmethod
    def effects_in(self, draws: xr.Dataset) -> dict[str, DrawnEffects]: ...
