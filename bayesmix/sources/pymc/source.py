"""A user's PyMC or Bambi model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix.core.groups import Groups
from bayesmix.core.naming import Covariates, Naming
from bayesmix.core.observations import Observations
from bayesmix.core.posterior import LatentPosterior, Posterior
from bayesmix.core.solution import Solution
from bayesmix.core.source import DrawnEffects, FitOptions, Source, Subject
from bayesmix.core.stored_draws import check_log_likelihood, check_sizes
from bayesmix.graph.draws import layout_of
from bayesmix.graph.estimator import fit_graph
from bayesmix.graph.marginal import MAX_PARAMETERS
from bayesmix.graph.new_rows import NewData
from bayesmix.graph.posterior import GraphPosterior, sizes_of
from bayesmix.graph.response_density import lacks_constant
from bayesmix.graph.row_labels import row_labels, seen_entries
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.linalg.model_matrix import as_dense
from bayesmix.sources.by_factor.naming import ByFactor
from bayesmix.sources.by_factor.predictions import Predictions, chosen_factors, effects_at
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.sources.by_variable.naming import ByVariable
from bayesmix.sources.pymc.bambi import BambiInputs, in_graph_terms
from bayesmix.sources.pymc.drawn_rows import drawn_means, drawn_responses
from bayesmix.sources.pymc.frame import frame_of, rows_of
from bayesmix.sources.pymc.linear_rows import LinearRows
from bayesmix.sources.pymc.new_data import DataInputs, constant_data, recounted
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.sources.pymc.swaps.swapped import Swapped, Swaps, swapped
from bayesmix.sources.pymc.tangent import naming_of
from bayesmix.sources.pymc.variables import GraphVariables
from bayesmix.structured.estimates import parameter_names
from bayesmix.structured.estimators.solver import solve_linear
from bayesmix.structured.posterior.posterior import StructuredPosterior
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.bambi_adapter import BambiTerms, bambi_graph, built, centrings, is_bambi_model, is_graph
from bayesmix.support.labels import Arrangement, flat, sample_labels
from bayesmix.support.messages import NotAvailable, check_keywords, listing, warn, wherever
from bayesmix.support.pymc_adapter import describe, graph_of, kind_of, own_copy
from bayesmix.support.reports import Report


def read_pymc(model: Any, effects: Sequence[str] | None, observed: Sequence[str] | None, data: Any) -> "PymcSource":
    """See `from_pymc`."""
    if not is_graph(model):
        raise TypeError(f"from_pymc takes a PyMC or Bambi model, not {type(model).__name__}.")
    bambi_model = built(model) if is_bambi_model(model) else None
    graph = model if bambi_model is None else bambi_graph(bambi_model)
    engine = ReadModel(own_copy(graph), effects, observed)
    source = PymcSource(engine, graph, bambi_model, data)
    roles = engine.roles
    for doubt in roles.doubts:
        warn(doubt)
    if roles.long and effects is None and bambi_model is None:
        warn(
            f"{listing(roles.long)} has a constant prior, so each entry is estimated freely. To integrate it out, pass "
            f"random_effects={roles.effects + roles.long!r}. To keep it so, pass random_effects={roles.effects!r}."
        )
    is_exact = engine.form and engine.form.is_exact
    if not is_exact and sum(engine.graph.start[name].size for name in engine.graph.others) <= MAX_PARAMETERS:
        marginal = engine.marginal("ml")  # so that a graph outside the scope is refused now
        if marginal.has_moving_constant:
            warn(
                f"The prior of {listing(marginal.unnormalized)} lacks a constant that depends on other variables. Fits "
                "restore it, but sampling does not. Multiply an effect of unit scale by its SD instead."
            )
    return source


class PymcSource(Source):
    """The graph back end serves any model. If a formula could state it, the structured one is the fast path.

    That has ``_terms``. It gives the ML and REML fits, and the posterior under the graph's own priors.
    """

    _original: pm.Model | None = None  # only for a step that was made for it
    _counts: Floats | None = None
    _swaps = Swaps()

    def __init__(self, engine: ReadModel, original: pm.Model, bambi_model: Any, data: Any) -> None:
        self._unswapped = engine
        self._original = original
        self._centrings = None if bambi_model is None else centrings(bambi_model)
        bambi = None if bambi_model is None else BambiTerms(bambi_model)
        self._inputs = BambiInputs(bambi) if bambi else DataInputs()
        self._adopt(Swapped.of(engine))
        self.data = self._whole_data = frame_of(engine, self.subject.used, bambi.frame if bambi else None, data)

    def _adopt(self, found: Swapped) -> None:
        self._swapped = found
        self._engine = engine = found.engine
        self.random_effects = engine.roles.effects
        n_rows = engine.observations.n_rows
        self._terms = None
        observations: Observations = replace(engine.observations, stand_in=found.divergence)
        names = engine.snapshot.all_labels(engine.roles.estimated)
        if found.linear:
            linear, design, observations, _ = found.linear
            self._terms = ModelTerms(design, observations, LinearRows(linear, self._inputs))
            names = list(parameter_names(design, observations))
        responses = tuple(engine.snapshot.scored)
        text = f"{', '.join(responses)}, from a PyMC model"
        axes = {dim: self.layout.labels.get(dim, ()) for dim in self.layout.dims.get(responses[0], ())}
        self._seen = seen_entries(engine.snapshot)
        is_seen = np.concatenate([own.ravel() for own in self._seen.values()])
        self.subject = Subject(text, responses, pd.RangeIndex(n_rows), is_seen, observations, names, axes)

    def with_components(self, changes: Mapping[str, Any]) -> Source:
        """Each swap starts from the model that the user wrote, so a later one undoes an earlier one of its kind."""
        check_keywords(changes, Swaps._fields)
        other = copy.copy(self)  # which leaves out whatever is cached
        other._swaps = self._swaps._replace(**changes)
        with building():
            other._adopt(swapped(self._unswapped, other._swaps, self.labels_named))
        other.data = rows_of(self._whole_data, self._unswapped, other.subject.responses)
        return other

    @cached_property
    def pymc(self) -> pm.Model:
        """A further copy, so that `pymc.set_data` on it changes nothing here."""
        return own_copy(self._engine.snapshot.model)

    def describe_priors(self) -> dict[str, str]:
        return self._priors() if self.subject.observations.fitted_as.is_likelihood else {}

    def _priors(self) -> dict[str, str]:
        snapshot = self._swapped.engine.snapshot
        return {
            rv.name: kind_of(snapshot.variables[rv.name].prior if rv.name in snapshot.variables else rv)
            for rv in snapshot.model.free_RVs
        }

    def report(self) -> Report:
        roles = self._engine.roles
        rows = {}
        named = {
            "fixed effect": roles.fixed,
            "random effect": roles.effects,
            "covariance": roles.covariance,
            "dispersion": roles.dispersion,
        }
        for name in self._priors():
            if name not in roles.graph.variables:
                rows[name] = "none", "never reaches the likelihood"
            else:
                role = ", ".join(role for role, names in named.items() if name in names)
                rows[name] = role or "prior only", roles.reasons.get(name, "moves only the priors of parameters")
        solver = "linear, for the fast solver" if self._terms else "general, on the graph's own Hessian"
        known = self._terms.facts()[1:] if self._terms else ByVariable(self._engine).facts()
        known += wherever({f"Fitted by: {self._swapped.divergence!r}": self._swapped.divergence})
        table = pd.DataFrame(rows.values(), list(rows), ["Role", "Why"])
        return Report("Model from PyMC", [*known, f"Form: {solver}"], [("", table)])

    def report_with_priors(self) -> Report:
        report = self.report()
        ((_, table),) = report.sections
        model = self._engine.snapshot.model
        responses = [f"{rv.name} ~ {describe(rv)}" for rv in model.observed_RVs]
        priors = table.assign(Prior=[describe(model[name]) for name in table.index])
        return replace(report, facts=[*responses, *report.facts], sections=[("", priors)])

    @property
    def _by_factor(self) -> ReadModel:
        """The reading that shows the groups best."""
        return self._swapped.linear.engine if self._swapped.linear else self._engine

    @property
    def factors(self) -> list[Groups]:
        return self._by_factor.factors()

    def levels(self, factor: str) -> pd.Index:
        if self._terms and self._by_factor.form and self._by_factor.form.places_all_rows:
            return self._terms.levels(factor)
        codes = next(own.codes for own in self.factors if own.name == factor)
        firsts = np.unique(codes, return_index=True)[1]
        with suppress(KeyError, ValueError):  # a factor that is named for a dimension has its labels
            labels = self.row_labels()[factor]()
            if labels.nunique() == len(firsts) == labels.iloc[firsts].nunique():
                return pd.Index(labels.iloc[firsts].to_numpy(), name=factor, tupleize_cols=False)
        return pd.RangeIndex(len(firsts), name=factor)

    def row_labels(self) -> Mapping[str, Callable[[], pd.Series]]:
        return row_labels(self._engine.snapshot, self._seen, constant_data(self._engine.snapshot.model))

    def covariates(self) -> Covariates:
        return self._inputs.covariates()

    def solve(self, options: FitOptions) -> tuple[Solution, Naming]:
        observations = self.subject.observations
        if self._terms and (options.method != "map" or not observations.fitted_as.is_likelihood):
            return solve_linear(self._terms.problem, (), options), ByFactor(self._terms)
        if not self._swapped.divergence:
            solution = fit_graph(self._engine, options)
        elif options[:3] == FitOptions()[:3]:
            options.require_exact()
            solution = self._swapped.divergence_estimator().solve(observations)
        else:
            raise ValueError(f"{observations.fitted_as!r} is an estimator of its own, so call fit() with no options.")
        return solution, naming_of(self._engine, solution, self._inputs)

    def with_counts(self, counts: Floats) -> Source:
        recounted = copy.copy(self)
        recounted._counts = counts
        recounted._variables = self._variables
        return recounted

    def with_response(self, response: Floats) -> Source:
        other = copy.copy(self)
        other.is_simulated = True
        other.subject = self.subject._replace(observations=self.subject.observations.with_response(response))
        other._terms = self._terms and self._terms._replace(problem=self._terms.problem.with_response(response))
        other._variables = self._variables
        other.layout = self.layout
        del other._engine
        return other

    @cached_property
    def _engine(self) -> ReadModel:
        """For a simulated response the graph is read again, which is slow, and which a warm refit does not need."""
        return self._swapped.engine.with_response(self.subject.observations.rows.response)

    @cached_property
    def _variables(self) -> GraphVariables | None:
        linear = self._swapped.linear
        if not linear or linear.further is None:
            return None
        return GraphVariables(self._engine.roles, linear.form, self.layout, linear.further)

    @property
    def posterior(self) -> Posterior:
        if not (self._terms and self._variables):
            return self.graph_posterior
        problem = self._terms.problem
        if self._counts is not None:
            problem = problem.for_posterior_with(self._counts)
        return StructuredPosterior(problem, self._variables)

    @property
    def graph_posterior(self) -> LatentPosterior:
        return GraphPosterior(self._engine, self._counts)

    def has_vector(self, least: int) -> bool:
        return bool(self._engine.roles.vectors(least))

    def graph_to_sample(self, step: Any) -> pm.Model:
        model = self._engine.snapshot.model
        if not step:
            return model if self._counts is None else recounted(self._engine.snapshot, self._counts)
        graph = graph_of(step, filter(None, [self.pymc, self._original]))
        for data in model.data_vars:
            if hasattr(data, "get_value") and not _is_same(data.get_value(), graph[data.name].get_value()):
                raise ValueError(f"{data.name!r} has changed since from_pymc read it, so step= is for other data.")
        return graph

    def data_groups(self) -> ArvizGroups:
        snapshot = self._engine.snapshot
        observed = {name: own.data.astype(own.distribution.dtype) for name, own in snapshot.observed.items()}
        groups = {"observed_data": observed, "constant_data": constant_data(snapshot.model)}
        return {name: self.layout.labelled(arrays, {}) for name, arrays in groups.items() if arrays}

    @cached_property
    def layout(self) -> Arrangement:
        return layout_of(self._engine.snapshot)

    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        roles = self._engine.roles
        posterior = groups["posterior"]
        if posterior.attrs.get("modeling_interface") == "bambi":
            posterior = in_graph_terms(posterior, roles, self._centrings)
        is_whole = all(name in posterior for name in roles.effects)  # LOGO needs no draws of the effects
        check_sizes(posterior, sizes_of(self._engine.snapshot, roles.estimated + (roles.effects if is_whole else [])))
        if any(lacks_constant(own.distribution) for own in self._engine.snapshot.observed.values()):
            groups = {name: group for name, group in groups.items() if name != "log_likelihood"}  # it may be PyMC's
        if all(name in posterior for name in self.describe_priors()):
            for name in self.subject.responses:
                check_log_likelihood(groups | {"posterior": posterior}, name, self.posterior.log_likelihood)
        return groups | {"posterior": posterior}

    def predictions(
        self, draws: xr.Dataset, new_data: Any, include_random: Any, include_errors: bool, rng: np.random.Generator
    ) -> xr.Dataset:
        if include_random is not True:
            raise ValueError("A model from PyMC predicts as its graph says, so include_random does not apply.")
        if self._terms and self._variables and self._terms.problem.errors:  # whose graph holds the fitted series alone
            rows = Predictions(self._terms, new_data, chosen_factors(self._terms.design, True), for_responses=True)
            responses, _ = rows.given_errors(include_errors).responses(self._variables.points(draws), rng)
            return self._by_row(responses, draws, is_new=new_data is not None)
        if new_data is not None:
            self.subject.observations.require("new responses", NotAvailable)
        if include_errors and self.posterior.vectors is not None:
            raise ValueError(
                "A model from PyMC draws each vector of responses whole, so include_errors does not apply."
            )
        model = self._engine.snapshot.model
        if new_data is None:
            return drawn_responses(self._engine, NewData(model), draws, rng)
        new = self._inputs.read(model, new_data, needs_groups=True, needs_trials=True)
        return drawn_responses(self._engine, new, draws, rng)

    def _by_row(self, responses: Floats, draws: xr.Dataset, *, is_new: bool) -> xr.Dataset:
        (name,) = self.subject.responses
        layout = self.layout._replace(labels={}) if is_new else self.layout
        return layout.labelled({name: responses}, sample_labels(draws))

    def means_in(self, draws: xr.Dataset, new_data: pd.DataFrame) -> Floats:
        engine = self._engine
        new = self._inputs.read(engine.snapshot.model, new_data, needs_groups=False, needs_trials=not engine.named)
        return drawn_means(engine, new, draws)

    def effects_in(self, draws: xr.Dataset) -> dict[str, DrawnEffects]:
        if self._terms and self._variables:
            return effects_at(self._terms, self._variables.points(draws))
        axes = {name: ByVariable(self._engine).axes(name) for name in self.random_effects}
        return {
            name: DrawnEffects(flat(draws, name).reshape(-1, len(levels), len(terms)), levels, terms)
            for name, (levels, terms) in axes.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        unneeded = "pymc", "layout", "_original", "_variables"
        return {name: value for name, value in self.__dict__.items() if name not in unneeded}


def _is_same(one: Any, other: Any) -> bool:
    one, other = map(as_dense, (one, other))
    return np.array_equal(one, other, equal_nan=True)
