"""The likelihood of any graph, as a family, so that it simulates and scores like a named one."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from bayesmix.core.component import Use
from bayesmix.core.family import CENSORED, ResponseFamily
from bayesmix.core.kernel import RowFit, Rows, single_rows
from bayesmix.core.solution import Arguments
from bayesmix.graph.density import data_of
from bayesmix.graph.marginal import Located, Marginal
from bayesmix.graph.roles import Roles
from bayesmix.graph.unbounded import Values
from bayesmix.numerics.derivatives.graph_tools import building, joined
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arrays import Floats
from bayesmix.support.messages import NotAvailable, warn
from bayesmix.support.pymc_adapter import UndefinedMomentException, event_ndim, kind_of, mean_of

DRAWS_FOR_A_MEAN = 2000  # for an error of about 2% of an SD
SIMULATED_MEAN = f"PyMC has no formula for the response's mean, so it is the average of {DRAWS_FOR_A_MEAN} simulations."


class GraphFamily(ResponseFamily):
    """Its rows are the entries of the scored variables, one variable after another.

    Its ``link`` is only the scale on which the errors of its mean are taken as normal.
    """

    def __init__(self, roles: Roles, marginal_by: Callable[[str], Marginal]) -> None:
        snapshot = roles.graph.snapshot
        distributions = [snapshot.observed[name].distribution for name in snapshot.scored]
        self._marginal_by = marginal_by
        self._kinds = [kind_of(distribution) for distribution in distributions]
        self._is_discrete = all("int" in distribution.dtype for distribution in distributions)
        self.name = ", ".join(dict.fromkeys(self._kinds))
        self.is_location = roles.is_location
        is_positive = snapshot.response.min(initial=0) >= 0
        if set(self._kinds) <= {"bernoulli", "beta"}:
            self.link = "logit"
        else:
            self.link = "log" if is_positive and not set(self._kinds) & {"normal", "t"} else "identity"

    @property
    def is_discrete(self) -> bool:
        return self._is_discrete

    def term_kinds(self, rows: Rows) -> None:
        return None

    def refusals(self) -> Mapping[Use, str]:
        return {**super().refusals(), "link": "This likelihood has no single link."}

    @cached_property
    def kernel(self) -> "GraphKernel":  # type: ignore[override]
        return GraphKernel(self._marginal_by("ml"))

    def error_scales(self, fit: RowFit) -> Floats:
        return self.kernel.located(fit.predictor).scales

    def check_predicts_response(self, fit: RowFit) -> None:
        if self.is_discrete:
            return
        if len(self._kinds) > 1:
            raise NotAvailable("The prediction errors of several responses have no common scale. Use caic or loo.")
        if "censored" in self.name:
            raise NotAvailable(CENSORED)

    def __repr__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "kernel"}


class GraphKernel:
    """As `Kernel`. A predictor is all that the fit moves: the graph's parameters, and then its linear predictors.

    Only the dispersion is read from ``parameters``.
    """

    is_exponential = False

    def __init__(self, marginal: Marginal) -> None:
        self._marginal = marginal
        self._density = marginal.density
        self._is_dispersion = marginal.mask(marginal.roles.dispersion)
        self._shapes = marginal.roles.graph.snapshot.scored_shapes

    def state(self, values: Values) -> Arguments:
        parameters, effects = self._density.vectors(values)
        predictors = self._density.predictors(parameters, effects)
        return Arguments(np.concatenate([parameters, predictors]), parameters)

    def _inputs(self, predictor: Floats, rows: Rows | None = None, parameters: Floats | None = None) -> list[Floats]:
        own, predictors = np.split(predictor, [len(self._is_dispersion)])
        own = own if parameters is None else np.where(self._is_dispersion, parameters, own)
        return self._density.likelihood.inputs(own, self._density.data if rows is None else data_of(rows), predictors)

    def located(self, predictor: Floats) -> Located:
        return self._marginal.located(self._inputs(predictor))

    def logp(self, predictor: Floats, rows: Rows, parameters: Floats | None) -> Floats:
        def of_one(predictor: Floats, response: Floats) -> Floats:
            inputs = self._inputs(predictor, rows._replace(response=response), parameters)
            return by_entry(self._density.likelihood.values(inputs), self._shapes)

        return np.vectorize(of_one, signature="(p),(n)->(n)")(predictor, rows.response)

    @cached_property
    def _sampler(self) -> Program:
        return Program(self._density.likelihood.symbols, self._density.distributions)

    def draw(self, predictor: Floats, rows: Rows | None, parameters: Floats | None, rng: np.random.Generator) -> Floats:
        def of_one(predictor: Floats) -> Floats:
            return self._flat(self._sampler(*self._inputs(predictor, None, parameters), rng=rng))

        try:
            return np.apply_along_axis(of_one, -1, predictor)
        except NotImplementedError as error:
            raise NotAvailable(f"PyMC cannot simulate the response: {error}") from error

    def expectation(self, predictor: Floats, rows: Rows, parameters: Floats) -> Floats:
        return self.mean(predictor)

    @cached_property
    def _means(self) -> Program | None:
        with building(), suppress(NotImplementedError, UndefinedMomentException):
            return Program(self._density.likelihood.symbols, [mean_of(own) for own in self._density.distributions])
        return None

    def mean(self, predictor: Floats) -> Floats:
        rng = np.random.default_rng(0)
        if self._means:
            return self._flat(self._means(*self._inputs(predictor), rng=rng))
        if (summed := self._summed_mean(predictor)) is not None:
            return summed
        warn(SIMULATED_MEAN)
        total = np.zeros(self._density.n_rows)
        for _ in range(DRAWS_FOR_A_MEAN):
            total += self.draw(predictor, None, None, rng)
        return total / DRAWS_FOR_A_MEAN

    def _summed_mean(self, predictor: Floats) -> Floats | None:
        """The mean of single counts or categories, if a short sum holds all their probability."""
        if not all("int" in own.dtype and event_ndim(own) == 0 for own in self._density.distributions):
            return None
        mass, mean = np.zeros((2, self._density.n_rows))
        for count in range(DRAWS_FOR_A_MEAN):
            probabilities = np.exp(self.logp(predictor, single_rows(np.full(len(mean), float(count))), None))
            mass = mass + probabilities
            mean = mean + count * probabilities
            if np.allclose(mass, 1, rtol=0, atol=1e-10):
                return mean
        return None

    def _flat(self, arrays: Sequence[Floats]) -> Floats:
        return joined(map(np.broadcast_to, arrays, self._shapes.values()))


def by_entry(terms: Sequence[Floats] | None, shapes: Mapping[str, tuple[int, ...]]) -> Floats:
    """A multivariate term is shared equally among its entries."""
    if terms is None:
        return np.full(sum(map(math.prod, shapes.values())), -np.inf)
    counts = [math.prod(shape) // np.size(term) for term, shape in zip(terms, shapes.values(), strict=True)]
    return joined(np.repeat(term, count) / count for term, count in zip(terms, counts, strict=True))
