"""What a family is: a PyMC distribution, a link, and any further parameters."""

import inspect
import uuid
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm

from bayesmix.arrays import Floats
from bayesmix.components.links import LINKS
from bayesmix.components.parameters import Parameter, as_parameter
from bayesmix.design.design import Response
from bayesmix.messages import check_choice, listing, suggests_keywords, unknown


class Rows(NamedTuple):
    """What the likelihood knows of each row. ``counts`` multiply the log-density."""

    response: Floats
    trials: Floats
    precision: Floats
    counts: Floats


class Likelihood:
    """The protocol that the fitting code sees. Subclasses state the density once, in `arguments`."""

    name: str
    distribution: Any
    link: str
    parameters: Mapping[str, Parameter] = MappingProxyType({})
    weights_are_precision = False
    is_binary = False
    is_normal = False
    is_location = False  # the density depends on the predictor only through the residual
    is_robust = False
    is_density = True  # if not, ``fitting`` names the estimator that stands in for the likelihood
    fitting = "likelihood"
    shares_precision = False  # a cluster's errors and effects have one gamma-distributed precision
    needs_independent_clusters = False
    settings: Mapping[str, float] = MappingProxyType({})

    @property
    def key(self) -> Hashable:
        """Equal for families that have the same graph, in any process."""
        return type(self).__name__, self.link

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.distribution, type) and issubclass(self.distribution, pm.Discrete)

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The distribution's arguments, as PyTensor graphs."""
        raise NotImplementedError

    def natural(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> Any:
        """In an exponential family, the graph of the factor that multiplies y in the log-density."""
        return None

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats] | None:
        """If the family has Stein's identity: each response's other value, and the factor on the change it makes."""
        return None

    def check_groups(self, n_factors: int) -> None:
        """Raise if the family's options do not suit this many grouping factors."""

    def row_weights(self, standardized: Floats, parameters: Floats) -> Floats:
        """How much each row counts in a robust family's estimating equations."""
        return np.ones(len(standardized))

    def extremes(self, rows: Rows) -> Floats:
        """-1 or 1 for a row whose likelihood is greatest as its predictor goes to that infinity, else 0."""
        return np.zeros(len(rows.response))

    def typical_means(self, rows: Rows) -> Floats:
        """A rough mean for each row, inside the link's domain."""
        response = rows.response
        if self.link == "identity":
            return (response + response.mean()) / 2 if self.is_discrete else response
        if LINKS[self.link].log_odds:
            return 0.98 * np.clip(response, 0, 1) + 0.01
        return response + 0.5 if self.is_discrete else np.maximum(response, np.abs(response).mean() / 100)

    def observe(self, response: Response) -> Rows:
        """Check the response against the family."""
        values, ones = response.values, np.ones(len(response.values))
        if response.trials is not None:
            raise ValueError(f"A response with trials needs family='binomial', not {self.name!r}.")
        if response.success is not None and not self.is_binary:
            raise ValueError(
                f"The response {response.name!r} is text, such as {response.success!r}. "
                f"That suits family='bernoulli', not {self.name!r}."
            )
        if self.is_discrete:
            require(response.name, values, values == np.round(values), f"whole numbers for {self.name}")
        if np.ptp(values) == 0:
            raise ValueError(f"The response {response.name!r} is constant, so there is nothing to fit.")
        weights = ones if response.weights is None else response.weights
        return Rows(values, ones, *((weights, ones) if self.weights_are_precision else (ones, weights)))

    def __repr__(self) -> str:
        return f"{self.name} ({self.link} link)"


def require(name: str, values: Floats, is_valid: Any, wanted: str) -> None:
    """Raise unless every value is valid, and show some that are not."""
    if not np.all(is_valid):
        raise ValueError(f"{name!r} must hold {wanted}, but it has {listing(np.unique(values[~is_valid]), 3)}.")


class Family(Likelihood):
    """Make a family of any scalar PyMC distribution.

    Parameters
    ----------
    distribution
        A PyMC distribution class, such as ``pm.Beta``.
    mean
        The argument of the distribution that the inverse link gives. Fitted values are this argument.
    link
        ``"identity"``, ``"log"``, ``"inverse"``, ``"sqrt"``, ``"logit"``, ``"probit"`` or ``"cloglog"``.
    parameters
        The other arguments to estimate, each with its range: ``"positive"``, ``"scale"`` (positive, and in
        the response's units), ``"unit"`` (0 to 1), ``"real"``, or ``(lower, upper)``.
    arguments
        For a distribution with no mean among its arguments: a function from the mean, and the parameters
        as keywords, to a dict of the arguments. It receives PyTensor variables.

    Examples
    --------
    >>> beta = Family(pm.Beta, link="logit", parameters={"nu": "positive"})
    >>> zero_inflated = Family(pm.ZeroInflatedPoisson, link="log", parameters={"psi": "unit"})
    """

    @suggests_keywords
    def __init__(
        self,
        distribution: Any,
        *,
        mean: str = "mu",
        link: str = "identity",
        parameters: Mapping[str, Any] | None = None,
        arguments: Callable[..., dict[str, Any]] | None = None,
    ) -> None:
        if not (isinstance(distribution, type) and hasattr(distribution, "dist")):
            raise TypeError(f"Family takes a PyMC distribution class, such as pm.Beta, not {distribution!r}.")
        check_choice("link", link, LINKS)
        if not isinstance(parameters, Mapping | None):
            raise TypeError("parameters maps each name to its range, as in {'nu': 'positive'}.")
        self.name, self.distribution, self.link = distribution.__name__, distribution, link
        self.parameters = {name: as_parameter(name, kind) for name, kind in (parameters or {}).items()}
        self._mean, self._arguments, self._key = mean, arguments, uuid.uuid4()
        if arguments is None:
            accepted = [a for a in inspect.signature(distribution.dist).parameters if a not in ("args", "kwargs")]
            for name in (mean, *self.parameters):
                if name not in accepted:
                    raise ValueError(unknown(f"argument of {self.name}", name, accepted))
            if mean in self.parameters:
                raise ValueError(f"{mean!r} is the mean, so it cannot be among the parameters too.")
        try:
            example = distribution.dist(**self._keywords(0.5, dict.fromkeys(self.parameters, 0.5)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.name} cannot be built from a mean and these parameters: {error}") from error
        if example.ndim:
            raise ValueError(f"A family needs a scalar distribution, and {self.name} is not one.")
        self._is_discrete = example.dtype.startswith("int")

    @property
    def key(self) -> Hashable:
        return self._key

    @property
    def is_discrete(self) -> bool:
        return self._is_discrete

    def arguments(self, predictor: Any, rows: Rows, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return self._keywords(LINKS[self.link].inverse(predictor), parameters)

    def extremes(self, rows: Rows) -> Floats:
        is_zero, is_probability = rows.response == 0, LINKS[self.link].log_odds is not None
        if not self.is_discrete or not (is_probability or self.link == "log"):
            return super().extremes(rows)
        return 1.0 * (rows.response == 1) * (is_probability and rows.response.max() == 1) - is_zero

    def _keywords(self, mean: Any, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return self._arguments(mean, **parameters) if self._arguments else {self._mean: mean, **parameters}

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # plain pickle refuses a lambda

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))
