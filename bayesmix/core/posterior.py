"""A model's posterior, as either back end offers it to the samplers and to the leave-out scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayesmix.core.integrands import Blocking, NormalModel
from bayesmix.numerics.minimizer import Trial
from bayesmix.support.arrays import Booleans, Floats, Integers
from bayesmix.support.arviz_adapter import ArvizGroups

TWO_MODES = "A prior conflicts with the data, and the draws may miss a second mode of the posterior."
BOOTSTRAP = "Dirichlet-weighted bootstrap"
SEQUENTIAL = "log_likelihood_sequential"
FREQUENCY = "bayesmix_frequency"  # a coordinate of the log-likelihood: how many observations a row's term is of


class Unsuited(Exception):
    """A sampler does not suit this posterior. The message says why, so as to follow "because"."""


class TwoModes(Unsuited):
    """Chains that start at one would miss the other, in any coordinates."""


class Given(Protocol):
    """What follows from each chain's ``outer`` values: those of the parameters that are proposed as a block."""

    @property
    def outer(self) -> Floats: ...

    def adopt(self, other: Any, chains: Booleans) -> None:
        """Take these chains from another."""


class Placed(NamedTuple):
    """Each chain's noise, and what it stands for.

    ``log_weights`` is the log of the posterior over the noise's normal density. It has a column for each cluster, and
    so has ``log_densities``.
    """

    noise: Floats
    coefficients: Floats
    values: Floats
    log_weights: Floats
    log_densities: Floats


class Whitening(ABC):
    """The exact posterior, in coordinates where the effects are close to independent standard normal noise.

    Arrays have a row for each chain.

    Attributes
    ----------
    n_noises
        The length of a chain's noise.
    n_chains
        How many are worth running side by side.
    clusters
        Which noises and coefficients go together. Given the outer values, each cluster is independent of the others.
        None if they all go together.
    is_exact
        Whether the noise is exactly normal, given the outer values.
    has_outer_slope
        Whether `outer_slope` is offered.
    most_kicks
        The most slopes that a move of the noise is worth. If it needs more, other coordinates are quicker.
    centre, covariance
        A first guess of the outer values' posterior.
    """

    n_noises: int
    n_chains: int
    clusters: Integers | None = None
    is_exact = False
    has_outer_slope = False
    most_kicks = np.inf
    centre: Floats
    covariance: Floats

    @abstractmethod
    def given(self, outer: Floats) -> Given: ...

    @abstractmethod
    def place(self, given: Any, noise: Floats) -> Placed: ...

    @abstractmethod
    def slope(self, given: Any, noise: Floats) -> Floats:
        """That of the log-weight, in the noise."""

    def outer_slope(self, given: Any, noise: Floats) -> Floats:
        """That of the log-weight, in the outer values."""
        raise NotImplementedError

    @abstractmethod
    def refit(self, placed: Placed, outer: Callable[[int], Floats]) -> None:
        """Make the noise nearer to normal around these states. ``outer`` draws any number of typical outer values."""

    @abstractmethod
    def labelled(self, values: Floats, coefficients: Floats, chains: int, rng: np.random.Generator) -> xr.Dataset:
        """States, one chain after another, as the user's variables."""


class Approximation(ABC):
    """A normal at the mode of the parameters, with the effects integrated out, in unbounded coordinates.

    A point is in coordinates where that normal is standard. ``has_rival`` says that there is a second mode.
    """

    size: int
    converged: bool
    has_rival: bool

    @abstractmethod
    def exact(self, point: Floats) -> Trial:
        """Minus the true log-density."""

    @abstractmethod
    def draws(self, points: Floats, rng: np.random.Generator) -> xr.Dataset:
        """The user's variables at an array of chains of points, with the effects drawn given each."""

    def flagged(self, draws: xr.Dataset) -> xr.Dataset:
        """Chains that all start at one mode agree, so R-hat cannot show that there is another."""
        return draws.assign_attrs(bayesmix_flag=TWO_MODES) if self.has_rival else draws


class Posterior(ABC):
    """``draws`` are always a dataset of the user's variables."""

    is_on_graph = False

    @property
    @abstractmethod
    def work(self) -> int:
        """The size of the arrays that one state of the integrated sampler needs."""

    @property
    def is_collapsible(self) -> bool:
        """Whether the effects integrate out exactly, and so cheaply that NUTS can do that at every step."""
        return False

    @abstractmethod
    def approximation(self) -> Approximation:
        """It raises `Unsuited` if it has none for this model, or `FitError` if it finds no mode."""

    @abstractmethod
    def whitening(self, rng: np.random.Generator) -> Whitening:
        """Coordinates for the integrated sampler. It raises as `approximation` does."""

    @abstractmethod
    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        """The groups that hold each row's log-density in each draw."""

    @abstractmethod
    def row_terms(self, draws: xr.Dataset) -> Iterator[list[Floats]]:
        """The same for a batch of draws at a time, as draws by rows. Any terms given the earlier rows come last."""

    @property
    def vectors(self) -> Integers | None:
        """Which term of the likelihood each entry of the response belongs to, if any term has several."""
        return None

    @abstractmethod
    def normal_model(self, draws: xr.Dataset) -> NormalModel | None:
        """The closed form, if the rows are jointly normal in these draws."""


class LatentPosterior(Posterior):
    """One that can move any of its effects, whatever their distribution."""

    is_on_graph = True

    @abstractmethod
    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        """That of each variable, and each potential, that does not concern the effects."""

    @abstractmethod
    def blocking(self, draws: xr.Dataset, lines: Integers, *, is_whole: bool, is_normal: bool) -> Blocking:
        """The effects that are most worth integrating out, if each of these groups of rows is to be left out.

        Unless each ``is_whole``, it loses its rows one by one. If the model ``is_normal``, its closed form is better
        than blocks that take much finding.
        """
