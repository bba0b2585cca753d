"""The model's named variables and their priors: weakly informative and scaled to the data, unless replaced."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.family import Likelihood
from bayesmix.components.prior_rules import WIDTH, check_arguments, check_is_distribution, default_prior
from bayesmix.core.parameters import Bounds, Parameter
from bayesmix.formula.design import Design, Grouping
from bayesmix.numerics.correlation import lkj_shapes
from bayesmix.numerics.derivatives.graph_tools import BUILDING
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.sources.formula.prior_density import PriorDensity, PriorVariable
from bayesmix.structured.problem import Problem
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import SAMPLE_DIMS
from bayesmix.support.messages import unknown
from bayesmix.support.pymc_adapter import (
    apply_transform,
    arguments_of,
    default_transform,
    describe,
    event_ndim,
    has_separate_entries,
    support_point,
    with_arguments,
)
from bayesmix.support.pytensor_adapter import static_shape
from bayesmix.support.reports import SLASH

DEFAULT_ETA = 2.0  # LKJ's shape, which keeps correlations off the boundary
_RESERVED = {*SAMPLE_DIMS, "__sample__", "."}  # by ArviZ and PyMC, and by HDF5 for the current group
_REAL = Parameter(-np.inf, np.inf)
_POSITIVE = Parameter(0.0, np.inf)
_UNIT = Parameter(0.0, 1.0)


class GroupNames(NamedTuple):
    """The names of one grouping factor's variables and dimensions."""

    sd: str
    vine: str
    corr: str
    z: str
    precision: str
    effects: str
    level: str
    term: str
    pair: str


class Priors:
    """The variables in order: fixed terms, then each factor's SDs and correlations, then the family's."""

    def __init__(self, design: Design, problem: Problem, chosen: Mapping[str, Any]) -> None:
        self._chosen = chosen = {str(key).replace("/", SLASH): prior for key, prior in chosen.items()}
        self._taken = set[str]()
        self._terms = set(design.fixed_terms)
        self._keys: dict[str, str] = {}  # what the user calls a variable that could not keep its name
        self.variables: list[PriorVariable] = []
        self.row_dim = self._claim("row")
        family_names = [self._claim(name) for name in problem.parameters]
        self.response = self._claim(design.response.name)
        shift, stretch = cast(Likelihood, problem.family).beyond_censoring(problem)
        spread = problem.spread * (1.0 if problem.family.has_unitless_predictor else stretch)
        self._add_fixed(design, problem, problem.family.typical_predictor(problem).mean() + shift, spread)
        self.n_fixed_terms = len(self.variables)
        self.groups = [self._claim_group(g.name) for g in design.groupings]
        for grouping, names in zip(design.groupings, self.groups, strict=True):
            self._add_covariance(grouping, names, spread)
        self.further = {
            name: [self._claim_group(f"{name}_{g.name}") for g in own.groupings] for name, own in design.further.items()
        }
        for name, own in design.further.items():
            for grouping, names in zip(own.groupings, self.further[name], strict=True):
                self._add_covariance(grouping, names, 1.0)
        for name, parameter in zip(family_names, problem.parameters.values(), strict=True):
            distribution, arguments = default_prior(parameter, lambda: stretch * _response_spread(problem))
            self._add(name, None, [], parameter, distribution, **arguments)
        keys = [variable.key for variable in self.variables]
        for key in chosen:
            if key not in keys:
                raise ValueError(unknown("prior", key, keys))
        stops = np.cumsum([variable.size for variable in self.variables], dtype=int)
        self.spans = {v.name: slice(stop - v.size, stop) for v, stop in zip(self.variables, stops, strict=True)}

    def factors(self, design: Design) -> list[tuple[Grouping, GroupNames]]:
        """Those of every predictor."""
        groupings = [grouping for own in design.by_prefix.values() for grouping in own.groupings]
        return list(zip(groupings, itertools.chain(self.groups, *self.further.values()), strict=True))

    def _add_covariance(self, grouping: Grouping, names: GroupNames, spread: float) -> None:
        effects = grouping.effect_names
        scales = WIDTH * spread * np.linalg.norm(grouping.transform, axis=1)
        if grouping.curve:  # a wiggly curve needs an SD far above the response's, hence the heavy tail
            self._add(names.sd, None, [], _POSITIVE, pm.HalfCauchy, beta=4 * scales[0])
        else:
            self._add(names.sd, names.term, effects, _POSITIVE, pm.HalfNormal, sigma=scales)
        if grouping.pairs:
            eta = self._chosen.get(names.corr, DEFAULT_ETA)
            if isinstance(eta, bool) or not isinstance(eta, Real) or not 0 < float(eta) < np.inf:
                raise ValueError(f"The prior for {names.corr!r} is the LKJ shape eta, a positive number.")
            shapes = lkj_shapes(float(eta), grouping.blocks)
            labels = [f"{effects[i]}, {effects[j]}" for i, j in grouping.pairs]
            prior = f"LKJ(eta={eta:g})", pm.Beta, {"alpha": shapes, "beta": shapes}
            self.variables.append(PriorVariable(names.vine, names.corr, names.pair, labels, _UNIT, *prior))

    def has_name(self, name: str) -> bool:
        return name in self._taken

    def _claim(self, name: str) -> str:
        key = name.replace("/", SLASH)
        while key in self._taken:
            key += "_"
        name = key
        while key in _RESERVED and name in _RESERVED | self._taken | self._terms:
            name += "_"
        self._taken |= {key, name}
        self._keys[name] = key
        return name

    def _claim_group(self, stem: str) -> GroupNames:
        return GroupNames(*(self._claim(f"{stem}_{part}") for part in GroupNames._fields))

    def _add(
        self, name: str, dim: str | None, labels: Sequence[str], limits: Parameter, default: Any, **arguments: Any
    ) -> None:
        if (key := self._keys[name]) in self._chosen:
            prior = self._chosen[key]
            variable = PriorVariable(name, key, dim, labels, limits, _describe_chosen(key, prior), prior, None)
            _check_chosen(variable)
        else:
            shown = ", ".join(f"{key}={_rounded(value)}" for key, value in arguments.items())
            variable = PriorVariable(name, key, dim, labels, limits, f"{default.__name__}({shown})", default, arguments)
        self.variables.append(variable)

    def _add_fixed(self, design: Design, problem: Problem, centre: float, spread: float) -> None:
        terms = design.fixed_terms
        names = design.fixed_names
        transform = problem.fixed_transform
        # Centre on the coefficients that come nearest to a constant predictor.
        constant = np.full(problem.n_rows, centre)
        projected = constant @ problem.fixed / problem.n_rows
        spread = np.hypot(spread, np.sqrt(np.mean((constant - problem.fixed @ projected) ** 2)))
        centres = transform @ projected
        scales = WIDTH * spread * np.linalg.norm(transform, axis=1)
        self.intercept: str | None = None
        self.column_means = np.zeros(len(names))
        for term, columns in terms.items():
            name = self._claim(term)
            if term == "Intercept" and len(names) > 1 and name not in self._chosen:
                # A prior on the predictor's mean is free of the covariates' origins, and samples better.
                self.intercept = name
                self.column_means[1:] = design.fixed_values[:, 1:].mean(axis=0)
                self._add(
                    self._claim(f"{name}_centered"), None, [], _REAL, pm.Normal, mu=constant[0], sigma=WIDTH * spread
                )
                self.variables[-1] = self.variables[-1]._replace(key=name)
                continue
            means = np.where(term == "Intercept" or "Intercept" not in terms, centres[columns], 0.0) + 0.0
            if [names[column] for column in columns] == [term]:
                self._add(name, None, [], _REAL, pm.Normal, mu=means[0], sigma=scales[columns[0]])
            else:
                labels = [names[column] for column in columns]
                self._add(
                    name, self._claim(f"{name}_column"), labels, _REAL, pm.Normal, mu=means, sigma=scales[columns]
                )

    @property
    def fixed_map(self) -> Floats:
        """The matrix that turns the fixed variables into the user's coefficients."""
        matrix = np.eye(len(self.column_means))
        matrix[:1] -= self.column_means
        return matrix

    @cached_property
    def bounds(self) -> Bounds:
        """The support of every entry of every variable."""
        with BUILDING:
            supports = [np.broadcast_to(_support(v).T, (v.size, 2)) for v in self.variables]
        return Bounds(*np.concatenate([np.zeros((0, 2)), *supports]).T)

    def chosen_for(self, smaller: "Priors") -> dict[str, Any]:
        """The user's priors for a model that has only some of these variables, or only some of their entries."""
        own = {variable.key: variable for variable in self.variables}
        chosen = {}
        for variable in smaller.variables:
            if variable.key in self._chosen:
                chosen[variable.key] = _entries(self._chosen[variable.key], own[variable.key].labels, variable.labels)
        return chosen

    @cached_property
    def chosen_centres(self) -> dict[str, Floats]:
        """A typical value under each prior that the user chose."""
        with BUILDING:
            points = {v.name: support_point(v.prior()) for v in self.variables if v.arguments is None}
            return dict(zip(points, Program([], list(points.values()))(rng=np.random.default_rng(0)), strict=True))

    @cached_property
    def _density(self) -> PriorDensity:
        return PriorDensity(self.variables, list(self.spans.values()))

    def logp(self, values: Floats) -> tuple[Floats, Floats]:
        """The joint log-density, and its gradient, of all variables in one vector, or in each row of a matrix."""
        total, gradient = self._density(np.atleast_2d(values))
        return total.reshape(values.shape[:-1]), gradient.reshape(values.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_density"}


def _response_spread(problem: Problem) -> float:
    response = problem.family.typical_response(problem)
    return np.sqrt(np.mean(problem.rows.precision * (response - response.mean()) ** 2))


def _entries(prior: Any, labels: Sequence[str], kept: Sequence[str]) -> Any:
    """Those entries of a prior that has one for each label. Any other prior is returned whole."""
    if not getattr(prior, "ndim", 0) or not set(labels) > set(kept) > set():
        return prior
    if not has_separate_entries(prior):
        return prior
    positions = [list(labels).index(label) for label in kept]
    arguments = [np.broadcast_to(value, len(labels))[positions] for value in Program([], arguments_of(prior))()]
    return with_arguments(prior, arguments)


def _rounded(values: Any) -> str:
    shown = [f"{value:.3g}" for value in np.atleast_1d(values)]
    return shown[0] if len(set(shown)) == 1 else f"[{', '.join(shown[:4])}{', ...' if shown[4:] else ''}]"


def _describe_chosen(name: str, prior: Any) -> str:
    check_is_distribution(name, prior)
    return describe(prior)


def _support(variable: PriorVariable) -> Floats:
    """The lower and upper bounds, read from the transform that PyMC would sample under."""
    prior = variable.prior()
    transform = default_transform(prior)
    if transform is None:
        return np.array([-np.inf, np.inf])
    if event_ndim(prior):
        raise ValueError(
            f"The prior for {variable.name!r} ties its entries together, as by a fixed sum. "
            "Use an MvNormal, or a distribution for each entry."
        )
    ends = [apply_transform(transform.backward, pt.full(variable.shape, end), prior) for end in (-1e3, 1e3)]
    found = np.sort(Program([], ends)(rng=np.random.default_rng(0)), axis=0)
    return np.where(np.abs(found) == 1e3, np.copysign(np.inf, found), found)


def _check_chosen(variable: PriorVariable) -> None:
    prior = variable.distribution
    name = variable.name
    shape = static_shape(prior)
    if shape not in ((), variable.shape):
        wanted = f"a scalar, or have an entry for each of {list(variable.labels)}" if variable.dim else "a scalar"
        raise ValueError(f"The prior for {name!r} must be {wanted}, but its shape is {shape}.")
    if not prior.dtype.startswith("float"):
        raise ValueError(f"The prior for {name!r} must be continuous.")
    lower, upper = _support(variable)
    if np.any(lower < variable.range.lower) or np.any(upper > variable.range.upper):
        raise ValueError(
            f"The prior for {name!r} must lie within ({variable.range.lower:g}, {variable.range.upper:g})."
        )
    check_arguments(name, variable.prior(), Bounds(lower, upper).constrain(np.zeros(variable.shape))[0])
