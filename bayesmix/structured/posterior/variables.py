"""A posterior's named variables, as the structured solver needs them. A formula has such, and so has a linear graph."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmix.core.parameters import Bounds
from bayesmix.structured.problem import Problem
from bayesmix.structured.state import State
from bayesmix.support.arrays import Booleans, Floats


class Frame(NamedTuple):
    """Search coordinates: the unpinned variables, unbounded, less an origin and in units of a long step."""

    origin: Floats
    units: Floats
    pinned: Booleans

    def free(self, point: Floats) -> Floats:
        free = self.origin.copy()
        free[~self.pinned] += point * self.units[~self.pinned]
        return free

    @property
    def zero(self) -> Floats:
        return np.zeros(np.count_nonzero(~self.pinned))


class Draws(NamedTuple):
    """A row a draw. Each factor's ``effects`` are in the user's units, by level and term, or None if not at hand."""

    values: Floats
    effects: Sequence[Floats | None]
    precisions: list[Floats]  # of each grouping factor's levels, if they have them


class Variables(ABC):
    """``values`` has the variables side by side, the coefficients first. It is a vector, or has a row for each draw.

    Attributes
    ----------
    bounds
        The range of each entry.
    is_logarithmic
        Which entries are, once unbounded, a log or a log-odds.
    to_fixed
        The matrix that turns the coefficients into the solver's beta.
    """

    bounds: Bounds
    is_logarithmic: Booleans
    to_fixed: Floats

    def check_can_sample(self) -> None:  # noqa: B027 - a formula's always can
        """Raise `Unsuited` if draws of these can be read, but not made."""

    @abstractmethod
    def logp(self, values: Floats) -> tuple[Floats, Floats]:
        """The log prior density, and its gradient."""

    def fixed(self, values: Floats) -> Floats:
        """The solver's beta."""
        return values[..., : self.to_fixed.shape[1]].dot(self.to_fixed.T)

    @abstractmethod
    def root(self, values: Floats) -> Floats:
        """A square root of the effects' covariance, in the user's units."""

    @abstractmethod
    def parameters(self, values: Floats) -> Floats:
        """The components' parameters."""

    @abstractmethod
    def pull_back(self, values: Floats, in_root: Floats, in_parameters: Floats) -> Floats:
        """The gradient in the values, from those in `root` and `parameters`."""

    @abstractmethod
    def first_frame(self, problem: Problem, guess: State) -> Frame:
        """Where the search for the mode starts."""

    @abstractmethod
    def other_frames(self, problem: Problem, guess: State, optima: Sequence[State]) -> list[Frame]:
        """Starts for other modes: at the likelihood's rival ``optima``, and where the user's priors lie."""

    @abstractmethod
    def name_at(self, position: int) -> str:
        """The variable that an entry belongs to."""

    @abstractmethod
    def read(self, draws: xr.Dataset) -> Draws: ...

    @abstractmethod
    def labelled(self, draws: Draws, chains: int, rng: np.random.Generator) -> xr.Dataset:
        """The inverse of `read`, with whatever else follows from the variables."""

    @abstractmethod
    def by_row(self, terms: Floats, draws: xr.Dataset) -> xr.Dataset:
        """A term for each draw and row, under the response's name."""
