"""A family some of whose parameters differ by row: they have a formula, or are the limits of a censored response."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesmix.components.censoring import LIMITS, Censored, limits_of
from bayesmix.components.family import Likelihood
from bayesmix.components.modified import Modified
from bayesmix.core.component import Use
from bayesmix.core.family import CENSORED
from bayesmix.core.kernel import RowFit, Rows, letter
from bayesmix.core.parameters import Bounds, Parameter
from bayesmix.formula.design import Design
from bayesmix.formula.response import Response
from bayesmix.structured.problem import Problem
from bayesmix.structured.search.starts import no_effects
from bayesmix.structured.state import State
from bayesmix.support.arrays import Floats, Tensor
from bayesmix.support.messages import NotAvailable, listing, unknown


class Varying(NamedTuple):
    """One parameter's coefficients among the family's parameters, and its columns, which follow its offset."""

    limits: Parameter
    coefficients: slice
    offset: int

    @property
    def columns(self) -> slice:
        return slice(self.offset + 1, self.offset + 1 + self.coefficients.stop - self.coefficients.start)

    def linear(self, rows: Rows, parameters: Any) -> Floats:
        assert rows.covariates is not None
        columns = np.moveaxis(rows.covariates, -1, 0)
        pairs = zip(columns[self.columns], parameters[self.coefficients], strict=True)
        return sum((column * coefficient for column, coefficient in pairs), columns[self.offset])

    def values(self, linear: Floats) -> tuple[Floats, Floats]:
        """The parameter, and its derivative in its predictor. The link is the one that PyMC would sample under."""
        values, slopes = Bounds(*self.limits[:2]).constrain(linear)
        kept = values.clip(self.limits.floor, self.limits.ceiling)
        return kept, slopes * (kept == values)

    def graph(self, linear: Tensor) -> Tensor:
        lower, upper = self.limits[:2]
        if np.isfinite([lower, upper]).all():
            return lower + (upper - lower) * pt.sigmoid(linear)
        if np.isfinite(lower):
            return lower + pt.exp(linear)
        return upper - pt.exp(linear) if np.isfinite(upper) else linear


def with_formulas(family: Likelihood, design: Design) -> Likelihood:
    """The family for this design's censoring and further formulas."""
    if not design.further and design.response.censoring is None:
        return family
    family.require("further formulas")
    check_parameters(family, design)
    return ByRow(family, design)


def check_parameters(family: Likelihood, design: Design) -> None:
    """Raise unless each further formula is for one of the family's parameters."""
    names = [name for name, limits in family.parameters.items() if not limits.is_coefficient]
    for name in design.further:
        if not names:
            raise ValueError(f"{family!r} has no parameter {name!r}, nor any other that could have a formula.")
        if name not in names:
            raise ValueError(unknown(f"parameter of {family.name}", name, names))


def coefficients_of(name: str, design: Design, centre: float) -> dict[str, Parameter]:
    """A further formula's coefficients. Their typical values make its predictor nearly constant, at ``centre``."""
    own = design.further[name]
    basis = own.fixed
    typical = basis.transform @ ((centre - own.predictors.offset) @ basis.values) / len(own.index)
    typical[np.abs(typical) < 1e-10 * np.linalg.norm(basis.transform, axis=1)] = 0
    # The steps must be an upper triangle, which the transform of a factor of many levels is not.
    triangle = scipy.linalg.rq(basis.transform)[0]
    found = {
        f"{name}_{column}": Parameter(-np.inf, np.inf, typical=typical[j], is_coefficient=True, steps=tuple(steps[j:]))
        for j, (column, steps) in enumerate(zip(own.fixed_names, triangle, strict=True))
    }
    if shared := sorted(set(found) & set(design.fixed_names)):
        raise ValueError(f"{listing(shared)} names both a term and a coefficient of {name}. Rename the column.")
    return found


class ByRow(Modified):
    """Its parameters are the base family's constant ones, and then each further formula's coefficients."""

    def __init__(self, plain: Likelihood, design: Design) -> None:
        known = {} if design.response.censoring is None else limits_of(design.response)
        super().__init__(Censored(plain) if known else plain)
        self._plain = plain
        self.has_own_density = plain.has_own_density
        self._is_censored = bool(known)
        self._formulas = list(design.further)
        self.varying: dict[str, Varying] = {}
        parameters = {n: own for n, own in plain.parameters.items() if n not in design.further}
        columns = list[Floats]()
        for name, own in design.further.items():
            start = len(parameters)
            limits = plain.parameters[name]
            parameters |= coefficients_of(name, design, _centre(limits, design.response))
            self.varying[name] = Varying(limits, slice(start, len(parameters)), len(columns))
            columns += [own.predictors.offset, *own.fixed_values.T]
        for name, values in known.items():
            self.varying[name] = Varying(self.base.parameters[name], slice(0, 0), len(columns))
            columns.append(values)
        self.parameters = parameters
        self._covariates = np.column_stack(columns)

    @property
    def kind(self) -> str:
        return "Censored" if self._is_censored else self.base.kind

    @property
    def kernel(self) -> "ByRowKernel":  # type: ignore[override]
        return ByRowKernel(self)

    def observe(self, response: Response) -> Rows:
        return super().observe(response)._replace(covariates=self._covariates)

    @property
    def plain(self) -> Likelihood:
        return self._plain

    @property
    def default_penalty(self) -> str:
        # With a formula for sigma, raising a response is still lowering its predictor. With censoring it is not.
        return "yu_yau" if self._is_censored else self.plain.default_penalty

    def refusals(self) -> Mapping[Use, str]:
        reason = "Beside an error structure, only sigma can have a formula, and no row be censored."
        return {**super().refusals(), "errors": reason}

    def base_parameters(self, parameters: Any, linear: Mapping[str, Any]) -> list[Any]:
        """Those of the base family, given the predictor of each one that varies."""
        constant = dict(zip(self.parameters, parameters, strict=False))
        return [
            self.varying[n].values(linear[n])[0] if n in self.varying else constant[n] for n in self.base.parameters
        ]

    def add_observed(
        self, name: str, dim: str, rows: Rows, predictor: Tensor, parameters: Mapping[str, Tensor]
    ) -> None:
        """``parameters`` may also have, under a varying one's name, the part of its predictor that is random."""
        assert rows.covariates is not None
        values = list(parameters.values())
        own = dict(parameters)
        for key, varying in self.varying.items():
            linear = pt.as_tensor(rows.covariates[:, varying.offset]) + parameters.get(key, 0.0)
            if values[varying.coefficients]:
                linear += pt.dot(rows.covariates[:, varying.columns], pt.stack(values[varying.coefficients]))
            own[key] = varying.graph(linear)
        self.base.add_observed(name, dim, rows, predictor, self._own(own))

    def start(self, problem: Problem) -> State:
        """The plain family's, with each further predictor as nearly constant as it can be."""
        first = self.plain.start(replace(problem, family=self.plain, effects=None))
        values = dict(zip(self.plain.parameters, first.parameters, strict=True))
        covariates = problem.rows.covariates
        parameters = np.array([values.get(name, 0.0) for name in self.parameters])
        assert covariates is not None
        for name in self._formulas:
            varying = self.varying[name]
            target = Bounds(*varying.limits[:2]).free(values[name]) - covariates[:, varying.offset]
            parameters[varying.coefficients] = np.linalg.lstsq(covariates[:, varying.columns], target)[0]
        return no_effects(problem, first.fixed, parameters)

    def typical_response(self, problem: Problem) -> Floats:
        return self.plain.typical_response(problem)

    def _sides(self, rows: Rows) -> Floats:
        """-1 or 1 where a row is censored."""
        if not self._is_censored:
            return np.zeros(len(rows.response))
        lower, upper = (self.varying[name].linear(rows, ()) for name in LIMITS)
        return 1.0 * (rows.response >= upper) - (rows.response <= lower)

    def beyond_censoring(self, problem: Problem) -> tuple[float, float]:
        """By the fit of one normal distribution to the linked response."""
        sides = np.nan_to_num(self.extremes(problem.rows)) * np.abs(self._sides(problem.rows))
        typical = self.typical_predictor(problem)
        if sides.all() or not sides.any() or not typical.std():
            return super().beyond_censoring(problem)
        scores = scipy.stats.zscore(typical)
        censored = scipy.stats.CensoredData(scores[sides == 0], left=scores[sides < 0], right=scores[sides > 0])
        # Its search cannot leave a start that is nearly zero.
        mean, sd = scipy.stats.norm.fit(censored, loc=sides.mean())
        return float(mean * typical.std()), max(float(sd), 1.0)

    def term_kinds(self, rows: Rows) -> Floats | None:
        kinds = super().term_kinds(rows)
        sides = self._sides(rows)
        return None if kinds is None else np.where(sides, 2 * sides, kinds)

    def extremes(self, rows: Rows) -> Floats:
        sides = self._sides(rows) * (-1 if self.link == "inverse" else 1)
        return np.where(sides, sides, super().extremes(rows))

    def check_predicts_response(self, fit: RowFit) -> None:
        if self._is_censored and not self.is_discrete:
            raise NotAvailable(CENSORED)

    def __repr__(self) -> str:
        return repr(self.plain)


def _centre(limits: Parameter, response: Response) -> float:
    """A typical value on the scale of the link."""
    return float(np.log(np.std(response.values)) if limits.has_units else np.nan_to_num(np.log(limits.typical)))


class ByRowKernel:
    """As `Kernel`. A coefficient's derivatives follow from its parameter's, by the chain rule."""

    is_exponential = False

    def __init__(self, family: ByRow) -> None:
        self._family = family
        self._base = family.base.kernel
        self.mean = self._base.mean

    def _arguments(self, predictor: Floats, rows: Rows, parameters: Any) -> tuple[Floats, Rows, list[Any]]:
        linear = {name: varying.linear(rows, parameters) for name, varying in self._family.varying.items()}
        return predictor, rows, self._family.base_parameters(parameters, linear)

    def _chains(self, rows: Rows, parameters: Any) -> dict[str, tuple[str, Floats | float]]:
        """For each parameter's letter: that of the base parameter which it moves, and how fast."""
        assert rows.covariates is not None
        chains = dict[str, tuple[str, Floats | float]]()
        own = list(self._family.parameters)
        for position, name in enumerate(self._family.base.parameters):
            if (varying := self._family.varying.get(name)) is None:
                chains[letter(own.index(name))] = letter(position), 1.0
                continue
            slopes = varying.values(varying.linear(rows, parameters))[1]
            for j, column in enumerate(np.moveaxis(rows.covariates[..., varying.columns], -1, 0)):
                chains[letter(varying.coefficients.start + j)] = letter(position), slopes * column
        return chains

    def derivatives(self, predictor: Floats, rows: Rows, parameters: Any, *orders: str) -> list[Floats]:
        """A derivative's name has at most one parameter, which comes last."""
        chains = self._chains(rows, parameters) if any(order.strip("ey") for order in orders) else {}
        parts = [(o[:-1] + chains[o[-1]][0], chains[o[-1]][1]) if o[-1:] in chains else (o, None) for o in orders]
        needed = list(dict.fromkeys(order for order, _ in parts))
        found = dict(
            zip(needed, self._base.derivatives(*self._arguments(predictor, rows, parameters), *needed), strict=True)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return [found[order] if factor is None else found[order] * factor for order, factor in parts]

    def logp(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self._base.logp(*self._arguments(predictor, rows, parameters))

    def expectation(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self._base.expectation(*self._arguments(predictor, rows, parameters))

    def variance(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self._base.variance(*self._arguments(predictor, rows, parameters))

    def cdf(self, predictor: Floats, rows: Rows, parameters: Any) -> Floats:
        return self._base.cdf(*self._arguments(predictor, rows, parameters))

    def draw(self, predictor: Floats, rows: Rows, parameters: Any, rng: np.random.Generator) -> Floats:
        return self._base.draw(*self._arguments(predictor, rows, parameters), rng)
