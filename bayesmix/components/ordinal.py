"""An ordinal response: the category in which a latent variable falls (McCullagh, 1980)."""

import copy
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.families import Named
from bayesmix.components.family import Likelihood
from bayesmix.components.links import LATENT_VARIANCES, LINKS, log_odds
from bayesmix.core.component import Use
from bayesmix.core.kernel import Kernel, Rows, kernel_of, letter, single_rows
from bayesmix.core.parameters import Parameter
from bayesmix.formula.design import Design
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.starts import no_effects
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Tensor


class _Interval(Likelihood):
    """The probability between two cutpoints. A response of -1 has no lower one, and 1 no upper one."""

    parameters = MappingProxyType(dict.fromkeys(("lower", "upper"), Parameter(-np.inf, np.inf)))

    def __init__(self, link: str) -> None:
        self.link = link

    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        """In a form that is exact in the tails."""
        lower, upper = (log_odds(self.link, parameters[name] - predictor) for name in self.parameters)
        between = pt.switch(pt.eq(value, 0), pt.log1mexp(pt.maximum(lower - upper, -50.0)), 0.0)
        return between - pt.switch(value < 0, 0.0, pt.softplus(lower)) - pt.switch(value > 0, 0.0, pt.softplus(-upper))


class Cumulative(Named):
    """Ordered categories, with ``link(P(y <= k)) = cutpoint[k] - predictor``. Links: logit, probit, cloglog.

    The response is numeric, or an ordered categorical.
    """

    # Inside, the first cutpoint is zero, the predictor has an intercept, and the parameters are the categories' widths.
    name = "cumulative"
    links = ("logit", "probit", "cloglog")
    is_ordinal = is_discrete = has_own_density = True
    scores: tuple[float, ...] = ()  # the number that stands for each category

    def bound(self, design: Design) -> "Cumulative":
        if design.fixed_names[:1] != ["Intercept"]:
            raise ValueError("The cutpoints of an ordinal response take the intercept's place, so do not remove it.")
        bound = copy.copy(self)
        response = design.response
        bound.categories = response.categories
        bound.scores = tuple(np.unique(response.values).tolist())
        width = Parameter(0.0, np.inf, typical=4 / len(bound.scores), is_coefficient=True)
        bound.parameters = {f"width[{category}]": width for category in bound.categories[1:-1]}
        return bound

    @property
    def key(self) -> Hashable:
        return self.name, self.link, self.scores

    @property
    def kernel(self) -> Kernel:
        return _OrdinalKernel(self)

    def _shares_above(self, predictor: Tensor, widths: Mapping[str, Tensor]) -> list[Tensor]:
        cutpoints = itertools.accumulate(widths.values(), initial=0.0)
        return [pt.sigmoid(-log_odds(self.link, cutpoint - predictor)) for cutpoint in cutpoints]

    def interval(self, value: Any, widths: Iterable[Any]) -> tuple[Any, Any, Any]:
        """-1 for the first category and 1 for the last, and the cutpoints around the value. Arrays or graphs."""
        is_first = 1.0 * (value <= self.scores[0])
        is_last = 1.0 * (value >= self.scores[-1])
        pairs = list(zip(self.scores[1:-1], widths, strict=False))
        # The outer categories get a width too, which only keeps the unused terms finite.
        lower = sum((width * (value > score) for score, width in pairs), -is_first)
        return is_last - is_first, lower, sum((width * (value >= score) for score, width in pairs), is_last)

    def logp(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        side, lower, upper = self.interval(value, parameters.values())
        return _Interval(self.link).logp(side, predictor, rows, {"lower": lower, "upper": upper})

    def random(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        chance = pm.Uniform.dist(0, pt.ones_like(predictor))
        return self._score([chance < share for share in self._shares_above(predictor, parameters)]).astype("int64")

    def expectation(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        return self._score(self._shares_above(predictor, parameters))

    def variance(self, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        squares = np.diff(np.square(self.scores))
        above = zip(squares, self._shares_above(predictor, parameters), strict=True)
        return self.scores[0] ** 2 + sum(a * b for a, b in above) - self.expectation(predictor, rows, parameters) ** 2

    def cdf(self, value: Tensor, predictor: Tensor, rows: Rows, parameters: Mapping[str, Tensor]) -> Tensor:
        side, _, upper = self.interval(value, parameters.values())
        return pt.switch(side > 0, 1.0, pt.sigmoid(log_odds(self.link, upper - predictor))) * (value >= self.scores[0])

    def _score(self, above: list[Tensor]) -> Tensor:
        return self.scores[0] + sum(step * share for step, share in zip(np.diff(self.scores), above, strict=True))

    def recoded(self, fixed: dict[Any, float], parameters: dict[str, float]) -> dict[Any, float]:
        (_, intercept), *slopes = fixed.items()
        cutpoints = np.cumsum([-intercept, *map(parameters.pop, self.parameters)])
        names = [f"cutpoint[{lower}|{upper}]" for lower, upper in itertools.pairwise(self.categories)]
        return dict([*zip(names, cutpoints, strict=True), *slopes])

    def _marginal_cutpoints(self, rows: Rows) -> Floats:
        shares = np.cumsum([rows.counts @ (rows.response == score) + 0.5 for score in self.scores])
        return LINKS[self.link].forward(shares[:-1] / shares[-1])

    def linked_response(self, rows: Rows) -> Floats:
        return np.full(len(rows.response), -self._marginal_cutpoints(rows)[0])

    def start(self, problem: Problem) -> State:
        fixed = self.typical_predictor(problem) @ problem.fixed / problem.n_rows
        return no_effects(problem, fixed, np.diff(self._marginal_cutpoints(problem.rows)))

    def extremes(self, rows: Rows) -> Floats:
        return 1.0 * (rows.response == self.scores[-1]) - (rows.response == self.scores[0])

    def link_variance(self, rows: Rows, parameters: Sequence[Floats], typical: Callable[[], Floats]) -> float:
        return LATENT_VARIANCES[self.link]

    def shown_predictor(self, predictor: Floats, fixed: Floats) -> Floats:
        return predictor - fixed[0]  # the intercept is part of the cutpoints

    def centred_predictor(self, predictor: Floats, parameters: Floats) -> Floats:
        return predictor - np.cumsum([0, *parameters[: len(self.parameters)]]).mean()

    def probabilities(self, predictors: Floats, parameters: Floats) -> Floats:
        return np.exp(self.kernel.logp(predictors, single_rows(np.array(self.scores)), parameters))

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.scores[0], self.scores[-1]

    def refusals(self) -> Mapping[Use, str]:
        reason = "An ordinal model's means are on its latent scale. Use predict, with scale='probabilities'."
        return {**super().refusals(), "response means": reason}


class _OrdinalKernel(Kernel):
    """Derivatives by the chain rule from those of `_Interval`, whose graphs serve any number of categories."""

    _family: Cumulative

    def __init__(self, family: Cumulative) -> None:
        self._family = family
        self._programs = kernel_of(family)._programs
        self._interval = _Interval(family.link).kernel

    def derivatives(self, predictor: Floats, rows: Rows, parameters: Any, *orders: str) -> list[Floats]:
        side, *cutpoints = self._family.interval(rows.response, parameters)
        scores = {letter(position): score for position, score in enumerate(self._family.scores[1:-1])}
        parts = [(order[:-1] + "A", order[:-1] + "B") if order[-1:] in scores else (order,) for order in orders]
        needed = list(dict.fromkeys(itertools.chain(*parts)))
        values = self._interval.derivatives(predictor, rows._replace(response=side), cutpoints, *needed)
        found = dict(zip(needed, values, strict=True))

        def chained(order: str) -> Floats:
            stem = order[:-1]
            score = scores[order[-1]]
            return found[stem + "A"] * (rows.response > score) + found[stem + "B"] * (rows.response >= score)

        return [chained(order) if order[-1:] in scores else found[order] for order in orders]
