"""What a family is: a PyMC distribution, a link, and any further parameters."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.component import NEEDS_LINEAR_NORMAL, Component, Use
from bayesmix.components.links import LINKS
from bayesmix.core.kernel import Kernel, Rows, kernel_of, single_rows
from bayesmix.core.observations import Observations
from bayesmix.core.solution import Estimator, Solution
from bayesmix.formula.design import Design
from bayesmix.formula.response import Response
from bayesmix.structured.problem import Problem, State
from bayesmix.structured.search.starts import regression_start
from bayesmix.support.arrays import Booleans, Floats, Tensor
from bayesmix.support.messages import FitError, listing

NEEDS_INDEPENDENT_NORMAL = "dispersion='estimated' needs independent normal errors."


class Likelihood(Component):
    """A response's distribution. Subclasses state the density once, in `arguments`."""

    name: str
    distribution: Any
    link: str
    weights_are_precision = False
    is_binary = is_ordinal = False
    has_own_density = False  # whether `logp` and `random` are written out, and so ``distribution`` is not needed
    warns_of_leverage = False  # because it resists outlying responses, and users may expect more
    given_precision: "Likelihood | None" = None  # the normal family, if each row has a precision of its own
    is_location = False  # the density depends on the predictor only through the residual

    @property
    def lead(self) -> Component:
        """What integrates the effects out, unless another component does."""
        return self

    @property
    def kind(self) -> str:
        """What the summary calls the model."""
        return "Linear" if self.is_location else "Generalized linear"

    @property
    def is_normal(self) -> bool:
        """Whether the response is its predictor plus a normal error."""
        return self.is_location and self.distribution is pm.Normal and "new responses" not in self.refusals()

    @property
    def kernel(self) -> Kernel:
        return kernel_of(self)

    @property
    def key(self) -> Hashable:
        """Equal for families that have the same graph, in any process."""
        return type(self).__module__, type(self).__qualname__, self.link

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.distribution, type) and issubclass(self.distribution, pm.Discrete)

    @property
    def has_unitless_predictor(self) -> bool:
        """Whether it is a log or a log-odds, or the like."""
        return not LINKS[self.link].has_units

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        """The distribution's arguments, as PyTensor graphs."""
        raise NotImplementedError

    def random(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """The graph of a simulated response."""
        return self.distribution.dist(**self.arguments(predictor, rows, parameters))

    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return pm.logp(self.random(predictor, rows, parameters), value)

    def expectation(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """The graph of the response's mean, for one trial."""
        return self.inverse_link(predictor)

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """The graph of the response's variance. Without one, it is simulated."""
        raise NotImplementedError

    def cdf(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return pt.exp(pm.logcdf(self.random(predictor, rows, parameters), value))

    def true_mean(self, predictor: Floats, parameters: Any) -> Floats:
        """The response's mean for one trial, even where `expectation` is something else."""
        return self.kernel.expectation(predictor, single_rows(np.ones(())), parameters)

    def add_observed(
        self, name: str, dim: str, rows: Rows, predictor: Tensor, parameters: Mapping[str, Tensor]
    ) -> None:
        """Put the response in the PyMC model."""
        observed = rows.response.astype(int) if self.is_discrete else rows.response

        def named(values: tuple[Tensor, ...]) -> dict[str, Tensor]:
            return dict(zip(parameters, values, strict=False))  # PyMC appends the size

        def random(predictor: Tensor, *values: Tensor) -> Tensor:
            return self.random(predictor, rows, named(values))

        def logp(value: Tensor, predictor: Tensor, *values: Tensor) -> Tensor:
            return rows.counts * self.logp(value, predictor, rows, named(values))

        if (rows.counts == 1).all() and not self.has_own_density:
            self.distribution(name, **self.arguments(predictor, rows, parameters), observed=observed, dims=dim)
        else:
            pm.CustomDist(name, predictor, *parameters.values(), dist=random, logp=logp, observed=observed, dims=dim)

    def bound(self, design: Design) -> "Likelihood":
        """The family for these data, if they change it."""
        return self

    def term_kinds(self, rows: Rows) -> Floats | None:
        """0 where a row's term is a density, and another number for each kind of probability. None if unknown."""
        return np.full(len(rows.response), float(self.is_discrete))

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """In an exponential family, the graph of the factor that multiplies y in the log-density."""
        return None

    def stein_step(self, rows: Rows, mean: Floats) -> tuple[Floats, Floats] | None:
        """If the family has Stein's identity: each response's other value, and the factor on the change it makes."""
        return None

    def inverse_link(self, predictor: Tensor) -> Tensor:
        return LINKS[self.link].inverse(predictor)

    def refusals(self) -> Mapping[Use, str]:
        reasons: dict[Use, str] = {**NEEDS_LINEAR_NORMAL, "numeric dispersion": NEEDS_INDEPENDENT_NORMAL}
        if not self.is_location:
            reasons["analytic"] = f"The analytic penalty is for linear models, not {self!r}."
            reasons["numeric"] = f"The numeric penalty is for linear and Gaussian models, not {self!r}."
        return reasons

    def own_estimator(self, problem: Problem) -> Estimator | None:
        """The estimator that stands in for the likelihood, if one does."""
        return None

    def default_bootstrap(self, problem: Observations) -> str:
        return "parametric"

    def settled(self, settings: Callable[[], pd.Series]) -> "Likelihood":
        """The family with whatever it chooses from the data fixed, at the values that a fit reports."""
        return self

    def start(self, problem: Problem) -> State:
        return regression_start(problem)

    def check_estimate(self, problem: Problem, state: State, warm: State | None) -> None:
        """Raise if the likelihood's search has ended somewhere degenerate."""

    def check_predicts_response(self, solution: Solution) -> None:
        """Raise unless the fitted values are predictions of the response."""

    def sigma(self, parameters: Floats) -> float:
        """The errors' scale; 1 if the precisions are the whole of it."""
        return float(dict(zip(self.parameters, parameters, strict=False)).get("sigma", 1.0))

    def deviance(self, squares: float, n_rows: float) -> float:
        """The deviance, up to a constant, of a working model's weighted sum of squares."""
        return squares

    def row_weights(self, solution: Solution) -> Floats:
        return np.ones(solution.problem.n_rows)

    def linked_response(self, rows: Rows) -> Floats:
        """The response on the scale of the link."""
        with np.errstate(all="ignore"):
            typical = LINKS[self.link].forward(self.typical_means(rows))
        if not np.isfinite(typical).all():
            raise FitError(f"The response has values that the {self.link} link cannot reach.")
        return typical

    def typical_predictor(self, problem: Problem) -> Floats:
        """The linked response, less the offset."""
        return self.linked_response(problem.rows) - problem.offset

    def typical_response(self, problem: Problem) -> Floats:
        """The values whose spread sets the prior of a scale."""
        return self.typical_predictor(problem) if self.is_location else problem.rows.response

    def spread(self, problem: Problem) -> float:
        return float(self.typical_predictor(problem).std()) if LINKS[self.link].has_units else 1.0

    def extremes(self, rows: Rows) -> Floats:
        """-1 or 1 where a row's likelihood is greatest at that infinity of its predictor, NaN where flat, else 0."""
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


def require(name: str, values: Floats, is_valid: Booleans, wanted: str) -> None:
    """Raise unless every value is valid, and show some that are not."""
    if not np.all(is_valid):
        raise ValueError(f"{name!r} must hold {wanted}, but it has {listing(np.unique(values[~is_valid]), 3)}.")
