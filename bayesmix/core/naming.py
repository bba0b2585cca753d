"""A solution in the user's terms: its estimates under their names, and what it predicts for some rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.core.parameters import Parameter
from bayesmix.core.solution import Quantities
from bayesmix.support.arrays import Booleans, Floats
from bayesmix.support.messages import NotAvailable

_GROSS = 1.5  # times the limit of an outlying covariate


class Leverage(NamedTuple):
    """Each row's robust Mahalanobis distance, and the ``limit`` beyond which it is outlying."""

    distances: Floats
    limit: float

    @property
    def is_outlying(self) -> Booleans:
        return self.distances > self.limit

    @property
    def is_gross(self) -> Booleans:
        """Far out, and set apart by a gap, which the tail of a skewed covariate is not."""
        ordered = np.sort(self.distances)[::-1]
        is_apart = ordered[:-1] > np.maximum(1 + np.arange(1, len(ordered)) ** -0.5, 1.2) * ordered[1:]
        return self.distances >= ordered[:-1].min(where=is_apart & (ordered[:-1] > _GROSS * self.limit), initial=np.inf)


class Parameters(NamedTuple):
    """The components' estimates. ``sigma`` is the errors' scale, if they have one."""

    sigma: float | None
    of_family: dict[str, float]
    of_errors: dict[str, float]


class Spread(NamedTuple):
    """One grouping factor's covariance, and the pairs of its effects that are correlated."""

    covariance: pd.DataFrame
    pairs: list[tuple[int, int]]


class Shares(NamedTuple):
    """The variance of the fixed effects and smooths, each factor's, and the residual one, on the scale of the link."""

    fixed: float
    by_factor: dict[str, float]
    residual: float


class Covariates(NamedTuple):
    """The columns of the fixed terms on the fitted rows. Those of the mean's own predictor are ``main``.

    ``terms`` has the columns of each of that predictor's terms.
    """

    frame: pd.DataFrame
    is_factor: dict[str, bool]
    main: list[str]
    terms: list[set[str]]


class Predicted(NamedTuple):
    """Something of each row, such as its mean, as a function of a predictor whose error is taken as normal.

    Attributes
    ----------
    index
        A label for each value.
    unit
        The order of magnitude of effects on the predictor.
    predictor
        That of a solution.
    value
        What a solution makes of a predictor.
    unseen
        The variances that the levels with no fitted effect add to the predictor.
    bounds
        The range of the value, if the family's parameters move it too.
    unseen_parameters
        For each parameter in which a level may have no fitted effect, the values with that effect at some SDs.
    """

    index: pd.Index
    unit: float
    predictor: Quantities
    value: Callable[[Any, Floats], Floats]
    unseen: Quantities
    bounds: tuple[float, float] | None = None
    unseen_parameters: Sequence[Callable[[float], Floats]] = ()

    def at(self, solution: Any) -> pd.Series:
        return pd.Series(self.value(solution, self.predictor(solution)), self.index)


def by_category(index: pd.Index, categories: Sequence[Any]) -> pd.MultiIndex:
    """Each row's label, with each category in turn."""
    labels = index.repeat(len(categories))
    rows = [labels.get_level_values(level) for level in range(labels.nlevels)]
    return pd.MultiIndex.from_arrays([*rows, pd.Index(list(categories) * len(index), name="category")])


class Target(ABC):
    """Some rows to predict. ``unit`` is the order of magnitude of effects on their predictor."""

    index: pd.Index
    unit: float

    @abstractmethod
    def predictor(self, solution: Any) -> Floats: ...

    @abstractmethod
    def predict(self, solution: Any, scale: str, predictor: Floats | None = None) -> pd.Series:
        """See `Fit.predict`. A ``predictor`` takes the place of the solution's own."""

    def on_scale(self, solution: Any, scale: str) -> Predicted:
        def value(near: Any, predictor: Floats) -> Floats:
            return self.predict(near, scale, predictor).to_numpy()

        return Predicted(self.index, self.unit, self.predictor, value, self.unseen_variances)

    @abstractmethod
    def probabilities(self) -> Predicted:
        """Those of an ordinal response's categories, labelled `by_category`."""

    @abstractmethod
    def parameter(self, name: str) -> Predicted:
        """One of the family's."""

    @abstractmethod
    def draw(self, solution: Any, n: int, rng: np.random.Generator, sds: Floats | None = None) -> Floats:
        """Responses, a row a draw. With ``sds`` the predictors are uncertain too, and the responses are per trial."""

    @abstractmethod
    def linked(self, solution: Any) -> Floats:
        """The rows on the scale on which their marginal means are taken."""

    @abstractmethod
    def unlinked(self, values: Floats) -> Floats:
        """The means that such values stand for."""

    @abstractmethod
    def unseen_variances(self, solution: Any) -> Floats:
        """What the levels that have no fitted effect add to each predictor."""

    @abstractmethod
    def normal_variances(self, solution: Any) -> Floats | None:
        """Those of new responses around their predictors, if they are normal."""

    def given_errors(self, include_errors: bool) -> "Target":
        """See `Fit.predict`. Errors that are independent say nothing of each other."""
        return self

    def is_undetermined(self, combine: Callable[[Floats], Floats]) -> Booleans:
        """Which of some linear combinations of the rows the data say nothing of."""
        return np.zeros(len(combine(np.zeros(len(self.index)))), bool)


class FittedSmooth(ABC):
    """A fitted curve of one covariate."""

    name: str
    covariate: str
    term: Hashable  # equal for the curves of one ``by``
    observed: Floats | None  # each row's covariate, or NaN for another level's. None if the curve is a coefficient
    has_chosen_knots: bool

    @abstractmethod
    def at(self, x: Floats | None) -> tuple[Floats, Quantities]:
        """The covariate's values, by default across its range, and a picklable function that gives the curve there."""

    @abstractmethod
    def variances(self, solution: Any, x: Floats, *, is_sandwich: bool) -> Floats: ...


class Naming(ABC):
    """What `Fit` shows of a solution, or of its refits. See `Fit` for the meanings.

    A model either has terms and grouping factors, or only variables. The defaults are those of one with no such part.
    """

    index: pd.Index
    lists_hyperparameters = False  # in the summary, since no table of variances shows them

    @property
    @abstractmethod
    def names(self) -> pd.Index:
        """Those of all estimates."""

    @property
    @abstractmethod
    def values(self) -> Quantities:
        """All estimates. It is small and picklable, since workers apply it to refits."""

    @abstractmethod
    def ranges(self) -> dict[str, Parameter]:
        """Those of the estimates that are bounded."""

    @abstractmethod
    def facts(self) -> list[str]:
        """The summary's first lines."""

    @abstractmethod
    def flags(self, solution: Any) -> tuple[str, ...]: ...

    @abstractmethod
    def coefficients(self, solution: Any) -> dict[str, float]: ...

    def coefficient_covariance(self, solution: Any) -> Floats | None:
        """None leaves it to the delta method."""
        return None

    @abstractmethod
    def hyperparameters(self, solution: Any) -> pd.Series: ...

    @abstractmethod
    def parameters(self, solution: Any) -> Parameters: ...

    def spreads(self, solution: Any) -> dict[str, Spread]:
        return {}

    @abstractmethod
    def random(self, solution: Any) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def random_covariances(self, solution: Any) -> dict[str, Floats]: ...

    @abstractmethod
    def level_weights(self, solution: Any) -> list[Floats]: ...

    @abstractmethod
    def df_by_term(self, solution: Any) -> dict[str, float]:
        """The conventional df."""

    @abstractmethod
    def target(self, solution: Any, new_data: Any, include_random: Any, *, for_responses: bool = False) -> Target:
        """New rows, or else the fitted ones. ``for_responses`` reads all that simulating them needs."""

    def shares(self, solution: Any) -> Shares:
        raise NotAvailable("Shares of variance need a linear predictor with grouping factors, and a named family.")

    def leverage(self) -> Leverage:
        """How far each row's covariates lie from the others'."""
        return Leverage(np.zeros(len(self.index)), np.inf)

    def knots(self, solution: Any) -> dict[str, Floats]:
        return {}

    def smooth_df(self, solution: Any) -> dict[str, float]:
        return {}

    def smooths(self, solution: Any, name: str | None) -> list[FittedSmooth]:
        """The named curve, or else all that are one function of one covariate."""
        raise ValueError("The model has no smooth. Add one to the formula, as s(x).")


def check_resampled(solution: Any, new_data: Any, *, has_effects: bool) -> None:
    """Refuse what a refit to resampled rows cannot predict."""
    if solution.problem.is_resampled and new_data is None:
        raise NotAvailable("A refit to resampled rows predicts only for new data.")
    if solution.problem.is_resampled and has_effects:
        raise NotAvailable("A refit to resampled rows has other groups. Pass include_random=False.")
