"""A user's PyMC model, behind the interface of `Model`."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from bayesmix.core.source import Source, Subject
from bayesmix.graph.conditional import GraphDraws
from bayesmix.graph.distributions import kind_of
from bayesmix.graph.estimator import Engine, GraphEstimator
from bayesmix.graph.naming import graph_facts, tables_of
from bayesmix.graph.solution import GraphSolution
from bayesmix.inference.left_out_rows import Conditionals
from bayesmix.inference.nuts_options import graph_of
from bayesmix.inference.request import Request
from bayesmix.inference.sample import instead
from bayesmix.results.fit import Fit
from bayesmix.results.summary import facts
from bayesmix.sources.by_factor.naming import DesignTables, Tables
from bayesmix.sources.formula.draws import check_log_likelihood, check_sizes
from bayesmix.sources.pymc.new_data import with_data
from bayesmix.structured.estimators.choice import METHODS
from bayesmix.structured.estimators.solver import FitOptions, solve_linear
from bayesmix.structured.problem import State
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.bambi_adapter import in_graph_terms
from bayesmix.support.labels import Arrangement
from bayesmix.support.messages import NotAvailable, check_choice
from bayesmix.support.pymc_adapter import own_copy
from bayesmix.support.reports import Report


class GraphSource(Source):
    _original: pm.Model | None = None  # only for a step that was made for it

    def __init__(self, engine: Engine, bambi_means: Floats | None, original: pm.Model) -> None:
        self._engine = engine
        self._bambi_means = bambi_means
        snapshot = engine.snapshot
        translation = engine.translation
        self._original = original
        self._recounted: pm.Model | None = None
        self.random_effects, self.linear, responses = engine.roles.effects, None, tuple(snapshot.scored)
        if translation and translation.blocks is not None:
            self.linear = translation.first.design, translation.first.problem
            self.subject = Subject.of(*self.linear)._replace(has_labels=False)
        else:
            observations, text = engine.observations, f"{', '.join(responses)}, from a PyMC model"
            names = [label for name in engine.roles.estimated for label in snapshot.labels(name)]
            rows = pd.RangeIndex(observations.n_rows), np.ones(observations.n_rows, bool)
            self.subject = Subject(text, responses, *rows, observations, names, has_labels=False)
        self.subject = self.subject._replace(layout=self.layout)
        groups = translation.first.design.groups if translation else []
        columns = {g.name: np.asarray(g.levels.named(g.name))[g.codes] for g in groups}
        parts = [pd.DataFrame({name: snapshot.observed[name].data.ravel()}) for name in responses]
        self.data = pd.concat(parts, ignore_index=True).assign(**columns)

    @cached_property
    def pymc(self) -> pm.Model:
        """A further copy, so that `pymc.set_data` on it changes nothing here."""
        return own_copy(self._engine.snapshot.model)

    @property
    def _sampled(self) -> pm.Model:
        return self._recounted or self._engine.snapshot.model

    def describe_priors(self) -> dict[str, str]:
        variables = self._engine.graph.variables
        return {
            rv.name: kind_of(variables[rv.name].prior if rv.name in variables else rv)
            for rv in self._engine.snapshot.model.free_RVs
        }

    def solve(self, options: FitOptions) -> Tables:
        if self.linear and options.method != "map":
            design, problem = self.linear
            return DesignTables(design, solve_linear(problem, (), options))
        return tables_of(self.solution(options))

    def solution(self, options: FitOptions) -> GraphSolution:
        """The fit on the graph itself."""
        check_choice("method", method := options.method, METHODS)
        options.require_exact()
        if method == "joint" or options.quadrature is not None or options.smoothing is not None:
            raise ValueError(
                "A fit on the graph itself is by Laplace's approximation, with method='ml', 'reml' or 'map'."
            )
        return GraphEstimator(self._engine, method).solve(self._engine.observations)

    def sample(self, request: Request, fit: Callable[[], Fit], why_nuts: str = "the model is from PyMC") -> ArvizGroups:
        if request.method not in ("nuts", "integrated"):
            raise ValueError(f"method must be 'nuts', because {why_nuts}.")
        seed = int(np.random.default_rng(request.run.random_seed).integers(2**31))
        options = request.with_default(1000).for_pymc()
        graph = self._graph_of(options["step"]) if options.get("step") else self._sampled
        groups = arviz_adapter.groups_of(pm.sample(random_seed=seed, model=graph, **options)) or {}
        if request.method == "integrated":
            groups = instead(groups, why_nuts)
        return groups | self.log_likelihood(groups["posterior"]) if request.log_likelihood else groups

    def _graph_of(self, step: Any) -> pm.Model:
        graph = graph_of(step, filter(None, [self.pymc, self._original]))
        for data in self._sampled.data_vars:
            if hasattr(data, "get_value") and not _is_same(data.get_value(), graph[data.name].get_value()):
                raise ValueError(f"{data.name!r} has changed since from_pymc read it, so step= is for other data.")
        return graph

    @property
    def layout(self) -> Arrangement:
        """An axis with no name or no labels has those that PyMC gives it in the draws."""
        snapshot = self._engine.snapshot
        model, dims, labels = snapshot.model, dict(snapshot.model.named_vars_to_dims), dict[str, Any]()
        shapes = {name: variable.symbol.type.shape for name, variable in snapshot.variables.items()}
        for name, shape in (shapes | {name: own.data.shape for name, own in snapshot.observed.items()}).items():
            named = dims.get(name) or [None] * len(shape)
            dims[name] = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
            labels |= {dim: range(size) for dim, size in zip(dims[name], shape, strict=False)}
        return Arrangement(dims, labels | {dim: values for dim, values in model.coords.items() if values is not None})

    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        roles, posterior = self._engine.roles, groups["posterior"]
        if posterior.attrs.get("modeling_interface") == "bambi":
            posterior = in_graph_terms(posterior, roles, self._bambi_means)
        is_whole = all(name in posterior for name in roles.effects)  # LOGO needs no draws of the effects
        self._check_sizes(posterior, roles.estimated + (roles.effects if is_whole else []))
        if all(name in posterior for name in self.describe_priors()):
            for name in self.subject.responses:
                check_log_likelihood(groups | {"posterior": posterior}, name, self.log_likelihood)
        return groups | {"posterior": posterior}

    def _check_sizes(self, draws: xr.Dataset, names: Iterable[str]) -> None:
        check_sizes(draws, {name: math.prod(self._engine.graph.variables[name].symbol.type.shape) for name in names})

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        self._check_sizes(draws, self._engine.graph.variables)
        options = {"var_names": self.subject.responses, "extend_inferencedata": False, "progressbar": False}
        whole = arviz_adapter.container({"posterior": draws})
        return {"log_likelihood": pm.compute_log_likelihood(whole, model=self._engine.snapshot.model, **options)}

    def states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        translation = self._engine.translation
        if not translation or len(integrated) < len(translation.first.design.groupings):
            raise NotAvailable("For a model from PyMC, LOGO needs linear effects that all lie within the groups.")
        for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
            point = translation.origin | {name: draws[name].values[index] for name in self._engine.roles.estimated}
            state = translation.state(point, translation.first)
            yield state.predictor, state

    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        return GraphDraws(self._engine.roles, draws).conditionals()

    def predictions(
        self, draws: xr.Dataset, new_data: Any, include_random: Any, rng: np.random.Generator
    ) -> xr.Dataset:
        if include_random is not True:
            raise ValueError("A model from PyMC predicts as its graph says, so include_random does not apply.")
        model = with_data(own_copy(self._engine.snapshot.model), {} if new_data is None else new_data)
        free = draws[[variable.name for variable in model.free_RVs if variable.name in draws]]
        options = {"var_names": self.subject.responses, "random_seed": int(rng.integers(2**31)), "progressbar": False}
        found = pm.sample_posterior_predictive(
            arviz_adapter.container({"posterior": free}), model, predictions=True, **options
        )
        return (arviz_adapter.groups_of(found) or {})["predictions"]

    def with_counts(self, counts: Floats) -> Source:
        reduced, model, start = copy.copy(self), own_copy(self._engine.snapshot.model), 0
        for name in self.subject.responses:
            data = self._engine.snapshot.observed[name].data
            terms = pm.logp(model[name], model.rvs_to_values[model[name]], warn_rvs=False)
            if terms.ndim != data.ndim or hasattr(terms.type, "dims"):
                raise NotAvailable(f"Part of {name!r} cannot be left out of a refit. Pass refit=False.")
            extra, start = counts[start : start + data.size].reshape(data.shape) - 1, start + data.size
            with model:
                pm.Potential(f"{name}_recounted", extra * terms)
        reduced._recounted = model
        return reduced

    def report(self) -> Report:
        roles, rows = self._engine.roles, {}
        named = {
            "fixed effect": roles.fixed,
            "random effect": roles.effects,
            "covariance": roles.covariance,
            "dispersion": roles.dispersion,
        }
        for name in self.describe_priors():
            if name not in roles.graph.variables:
                rows[name] = "none", "never reaches the likelihood"
            else:
                role = ", ".join(role for role, names in named.items() if name in names)
                rows[name] = role or "prior only", roles.reasons.get(name, "moves only the priors of parameters")
        solver = "linear, for the fast solver" if self.linear else "general, on the graph's own Hessian"
        known = facts(*self.linear)[1:] if self.linear else graph_facts(self._engine)
        table = pd.DataFrame(rows.values(), list(rows), ["Role", "Why"])
        return Report("Model from PyMC", [*known, f"Form: {solver}"], [("", table)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("pymc", "_original")}


def _is_same(one: Any, other: Any) -> bool:
    one, other = (values.toarray() if sparse.issparse(values) else values for values in (one, other))
    return np.array_equal(one, other, equal_nan=True)
