"""What a family is: a PyMC distribution, a link, and any further parameters."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayesmix.components.leads import NEEDS_LINEAR_NORMAL, NormalEffects
from bayesmix.components.links import LINK_GRAPHS, LINKS
from bayesmix.core.component import Use
from bayesmix.core.family import NOT_ORDINAL
from bayesmix.core.kernel import Kernel, RowFit, Rows, kernel_of, single_rows
from bayesmix.core.solution import Solution
from bayesmix.formula.design import Design
from bayesmix.formula.response import Response
from bayesmix.numerics.differences import central_difference
from bayesmix.structured.hooks import Lead, LinkedFamily
from bayesmix.structured.problem import Problem
from bayesmix.structured.row_noise import with_row_noise
from bayesmix.structured.search.starts import regression_start
from bayesmix.structured.solution import MixedSolution
from bayesmix.structured.state import State
from bayesmix.support.arrays import Booleans, Floats, Tensor
from bayesmix.support.messages import FitError, NotAvailable, listing
from bayesmix.support.pymc_adapter import default_transform

CHECK_ROWS = "check those rows"  # the remedy for outlying covariates, where no estimator resists them
_WITH_DISPERSION = {
    "poisson": "'negativebinomial', 'nbinom1' or 'zero_inflated_poisson'",
    "binomial": "'beta_binomial' or 'zero_inflated_binomial'",
    "zero_inflated_poisson": "'zero_inflated_negativebinomial'",
    "hurdle_poisson": "'hurdle_negativebinomial'",
}
_SUPPORTS = {None: "real numbers", "log": "positive numbers", "logodds": "proportions"}  # by PyMC's transform
_LEAST_SD = 1e-150  # so that a squared residual stays finite
_LEAST_TAIL = 1e-15  # a float cannot come much nearer to 1
_STEP = 1e-6  # in the predictor


class Likelihood(NormalEffects, LinkedFamily[Problem]):
    """A response's distribution. Subclasses state the density once, in `arguments`."""

    distribution: Any
    is_binary = False  # the response counts successes
    is_ordinal = False
    categories: tuple[str, ...] = ()  # those of an ordinal response
    hides_mean = False  # `expectation` is not `true_mean`
    is_by_cluster = False  # a cluster's rows share a scale
    varying: Mapping[str, Any] = MappingProxyType({})  # the parameters of `plain` that differ by row

    @property
    def lead(self) -> Lead[Problem]:
        return self

    @property
    def kind(self) -> str:
        return "Linear" if self.is_location else "Generalized linear"

    @property
    def plain(self) -> "Likelihood":
        """The family without any censoring or further formulas."""
        return self

    @property
    def given_effects(self) -> "Likelihood":
        """The family that a PyMC model shows for each row."""
        return self

    @property
    def is_normal(self) -> bool:
        """Whether the response is its predictor plus a normal error."""
        return self.is_location and self.distribution is pm.Normal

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
    def support(self) -> str:
        """What its responses are, in words."""
        if self.is_ordinal or self.is_discrete:
            return "categories" if self.is_ordinal else "successes" if self.is_binary else "counts"
        example = self.random(pt.ones(()), single_rows(np.ones(())), dict.fromkeys(self.parameters, pt.ones(())))
        return _SUPPORTS.get(getattr(default_transform(example), "name", None), "bounded numbers")

    @property
    def has_unitless_predictor(self) -> bool:
        return not LINKS[self.link].has_units

    def arguments(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        """The distribution's arguments, as PyTensor graphs."""
        raise NotImplementedError

    def random(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """The graph of a simulated response."""
        return self.distribution.dist(**self.arguments(predictor, rows, parameters))

    def as_distribution(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """The same as one of PyMC's own distributions, for a user's model to observe."""
        return self.random(predictor, rows, parameters)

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
        observed = rows.response.astype(int) if self.is_discrete else rows.response

        # The functions below may read only their inputs, and with t clusters the precisions are variables too.
        inputs = [*parameters.values(), *([] if isinstance(rows.precision, np.ndarray) else [rows.precision])]

        def given(values: tuple[Tensor, ...]) -> tuple[Rows, dict[str, Tensor]]:
            own = rows._replace(precision=values[len(parameters)]) if len(inputs) > len(parameters) else rows
            return own, dict(zip(parameters, values, strict=False))  # PyMC appends the size

        def random(predictor: Tensor, *values: Tensor) -> Tensor:
            return self.random(predictor, *given(values))

        def logp(value: Tensor, predictor: Tensor, *values: Tensor) -> Tensor:
            return rows.counts * self.logp(value, predictor, *given(values))

        def logcdf(value: Tensor, predictor: Tensor, *values: Tensor) -> Tensor:
            return pt.log(self.cdf(value, predictor, *given(values)))

        if (rows.counts == 1).all() and not self.has_own_density:
            self.distribution(name, **self.arguments(predictor, rows, parameters), observed=observed, dims=dim)
        else:
            pm.CustomDist(name, predictor, *inputs, dist=random, logp=logp, logcdf=logcdf, observed=observed, dims=dim)

    def bound(self, design: Design) -> "Likelihood":
        """The family for these data, if they change it."""
        return self

    def natural(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """In an exponential family, the graph of the factor that multiplies y in the log-density."""
        return None

    def linked(self, mean: Tensor) -> Tensor:
        """The graph of the predictor that gives this mean."""
        return LINK_GRAPHS[self.link](mean)

    def inverse_link(self, predictor: Tensor) -> Tensor:
        return LINKS[self.link].inverse(predictor)

    def refusals(self) -> Mapping[Use, str]:
        return {**super().refusals(), **NEEDS_LINEAR_NORMAL}

    @property
    def wider_families(self) -> str:
        return _WITH_DISPERSION.get(self.name, "")

    def noise_factors(self, problem: Problem) -> list[int]:
        # Where the errors' variances are known, as in a meta-analysis, a row sums up a group. Its effect is no noise.
        if self.is_location:
            return []
        return [position for position, factor in enumerate(problem.groups) if factor.n_levels == problem.n_rows]

    def for_new_rows(self, solution: MixedSolution) -> Solution:
        problem = solution.problem
        return with_row_noise(solution) if self.noise_factors(problem) and not problem.effects else solution

    def pearson_residuals(self, fit: RowFit) -> Floats | None:
        if self.is_location:
            return self.standardized_residuals(fit)
        try:
            sds = np.sqrt(self.kernel.variance(*fit)).clip(_LEAST_SD)
        except NotImplementedError:
            return None
        return (fit.rows.response - fit.rows.trials * self.kernel.expectation(*fit)) / sds

    def quantile_residuals(self, fit: RowFit, chances: Floats) -> Floats | None:
        if self.is_normal:
            return self.standardized_residuals(fit)
        single = fit._replace(rows=fit.rows._replace(counts=np.ones(len(fit.predictor))))
        try:
            below = self.kernel.cdf(*single)
        except (NotImplementedError, ValueError, TypeError):  # what PyMC and `unroll` raise
            return None
        kinds = self.term_kinds(fit.rows)
        has_mass = self.is_discrete if kinds is None else kinds != 0
        step = np.where(has_mass, np.exp(self.kernel.logp(*single)), 0)
        return special.ndtri(np.clip(below - chances * step, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def normal_variances(self, rows: Rows, parameters: Sequence[Floats]) -> Floats | None:
        if not self.is_normal:
            return None
        return (parameters[0] if parameters else 1.0) ** 2 / rows.precision

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        """The residual variance on the scale of the link (Nakagawa and Schielzeth, 2013).

        It comes by the delta method at the ``typical`` predictor, unless the family has an error on that scale.
        """
        if self.is_location:
            return average((parameters[0] if parameters else 1.0) ** 2 / rows.precision, rows)
        at = typical()
        try:
            variances = self.kernel.variance(at, rows, parameters) / rows.trials**2
        except NotImplementedError:
            raise NotAvailable(f"{self!r} states no variance, so its residual share is unknown.") from None
        if self.link == "log":
            return average(np.log1p(variances / self.kernel.expectation(at, rows, parameters) ** 2), rows)
        slopes = central_difference(lambda shift: self.kernel.expectation(at + shift, rows, parameters), _STEP)
        return average(variances / slopes**2, rows)

    def mean_slopes(self, predictor: Floats) -> Floats:
        """Those of the inverse link."""
        return central_difference(lambda shift: self.kernel.mean(predictor + shift), _STEP)

    def shown_predictor(self, predictor: Floats, fixed: Floats) -> Floats:
        """The predictor as users know it, given the coefficients."""
        return predictor

    def centred_predictor(self, predictor: Floats, parameters: Floats) -> Floats:
        """The predictor from an origin that no choice of baseline moves."""
        return predictor

    def probabilities(self, predictors: Floats, parameters: Floats) -> Floats:
        """Those of an ordinal response's categories, each at its own column of the predictors."""
        raise ValueError(NOT_ORDINAL)

    def start(self, problem: Problem) -> State:
        return regression_start(problem)

    def deviance(self, squares: float, n_rows: float) -> float:
        return squares

    def linked_response(self, rows: Rows) -> Floats:
        with np.errstate(all="ignore"):
            typical = LINKS[self.link].forward(self.typical_means(rows))
        if not np.isfinite(typical).all():
            raise FitError(f"The response has values that the {self.link} link cannot reach.")
        return typical

    def typical_predictor(self, problem: Problem) -> Floats:
        return self.linked_response(problem.rows) - problem.offset

    def typical_response(self, problem: Problem) -> Floats:
        return self.typical_predictor(problem) if self.is_location else problem.rows.response

    def spread(self, problem: Problem) -> float:
        return float(self.typical_predictor(problem).std()) if LINKS[self.link].has_units else 1.0

    def beyond_censoring(self, problem: Problem) -> tuple[float, float]:
        """How far the mean of `typical_predictor` would move with no censoring, and the factor on its SD."""
        return 0.0, 1.0

    def extremes(self, rows: Rows) -> Floats:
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
        values = response.values
        ones = np.ones(len(response.values))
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


def average(values: Floats, rows: Rows) -> float:
    """Over the observations that the rows stand for."""
    return float(np.average(np.broadcast_to(values, rows.counts.shape), weights=rows.counts))


def require(name: str, values: Floats, is_valid: Booleans, wanted: str) -> None:
    """Raise unless every value is valid, and show some that are not."""
    if not np.all(is_valid):
        raise ValueError(f"{name!r} must hold {wanted}, but it has {listing(np.unique(values[~is_valid]), 3)}.")
