"""A family made of any scalar PyMC distribution."""

import inspect
import uuid
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt

from bayesmix.components.family import Likelihood
from bayesmix.components.links import LINKS
from bayesmix.core.kernel import RowFit, Rows, single_rows
from bayesmix.core.parameters import as_parameter
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import NotAvailable, check_choice, suggests_keywords, unknown
from bayesmix.support.pymc_adapter import UndefinedMomentException, mean_of

_DRAWS = 10_000  # enough to know the errors' mean to a hundredth of their SD
_MOST_BIAS = 0.1  # of that SD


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

    hides_mean = True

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
        self.name = distribution.__name__
        self.distribution = distribution
        self.link = link
        self.parameters = {name: as_parameter(name, kind) for name, kind in (parameters or {}).items()}
        self._mean = mean
        self._arguments = arguments
        self._key = uuid.uuid4()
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

    @property
    def mean_range(self) -> tuple[float, float]:
        """The linked argument need not be the mean, so its upper bound says nothing."""
        return super().mean_range[0], np.inf

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        return self._keywords(self.inverse_link(predictor), parameters)

    def true_mean(self, predictor: Floats, parameters: Any) -> Floats:
        with building():
            main = pt.dvector()
            own = {name: pt.dvector() for name in self.parameters}
            try:
                program = Program([main, *own.values()], [mean_of(self.random(main, single_rows(np.ones(())), own))])
            except (NotImplementedError, UndefinedMomentException):
                raise NotAvailable(f"PyMC has no formula for the mean of {self.name}. Average simulate().") from None
        return program(*np.broadcast_arrays(predictor, *parameters), rng=np.random.default_rng(0))[0]

    def term_kinds(self, rows: Rows) -> None:
        return None

    def extremes(self, rows: Rows) -> Floats:
        is_zero = rows.response == 0
        is_probability = LINKS[self.link].log_odds is not None
        if not self.is_discrete or not (is_probability or self.link == "log"):
            return super().extremes(rows)
        is_success = (rows.response == 1) & (is_probability and rows.response.max() == 1)
        return 1.0 * is_success - is_zero

    def typical_means(self, rows: Rows) -> Floats:
        typical = super().typical_means(rows)
        if self.link != "identity" or self.is_discrete or (typical <= 0).any():
            return typical
        # Some distributions, such as the log-normal, take their location on the log scale.
        ranges = self.parameters.values()
        middle = [np.clip(1.0, r.lower, (r.lower + r.upper) / 2) if r.lower > -np.inf else 0 for r in ranges]
        scales = typical, np.log(typical)
        return max(scales, key=lambda at: np.nan_to_num(self.kernel.logp(at, rows, middle).sum(), nan=-np.inf))

    def check_predicts_response(self, fit: RowFit) -> None:
        """The linked argument need not be the response's centre: a log-normal's is not."""
        if not self.is_discrete:
            around = np.tile(fit.predictor, (1 + _DRAWS // len(fit.predictor), 1))
            errors = self.kernel.draw(around, fit.rows, fit.parameters, np.random.default_rng(0)) - self.kernel.mean(
                around
            )
            if abs(errors.mean()) > _MOST_BIAS * errors.std():
                raise NotAvailable(
                    f"The fitted values of {self!r} are not its means, so their errors say nothing. "
                    "Use caic or loo, or state the family by its mean, with arguments=."
                )

    def _keywords(self, mean: Any, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return self._arguments(mean, **parameters) if self._arguments else {self._mean: mean, **parameters}

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # plain pickle refuses a lambda

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))
