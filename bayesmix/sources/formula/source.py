"""A model stated by a formula, its data and its components."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix.components.assembly import assemble
from bayesmix.core.groups import Groups
from bayesmix.core.naming import Covariates, Naming
from bayesmix.core.posterior import LatentPosterior, Posterior
from bayesmix.core.solution import Solution
from bayesmix.core.source import DrawnEffects, FitOptions, Source, Subject
from bayesmix.core.stored_draws import check_log_likelihood, check_sizes
from bayesmix.formula.brackets import split
from bayesmix.formula.design import build_design
from bayesmix.formula.parsing import parse_all
from bayesmix.graph.engine import Engine
from bayesmix.graph.estimator import fit_graph
from bayesmix.graph.posterior import GraphPosterior
from bayesmix.sources.by_factor.naming import ByFactor
from bayesmix.sources.by_factor.predictions import Point, Predictions, chosen_factors, effects_at, means_at
from bayesmix.sources.by_factor.terms import ModelTerms
from bayesmix.sources.formula.draws import estimates_by_variable, layout_of, points_of, predicted
from bayesmix.sources.formula.graph_names import FormulaOnGraph
from bayesmix.sources.formula.new_rows import FormulaRows
from bayesmix.sources.formula.priors import Priors
from bayesmix.sources.formula.pymc_model import aliases, build_pymc, t_name
from bayesmix.sources.formula.variables import FormulaVariables
from bayesmix.sources.pymc.read_model import ReadModel
from bayesmix.structured.estimates import parameter_names
from bayesmix.structured.estimators.solver import solve_linear
from bayesmix.structured.posterior.mode import PosteriorMode
from bayesmix.structured.posterior.posterior import StructuredPosterior
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS, Arrangement, numbered, renamed_from_graph
from bayesmix.support.messages import NotAvailable, listing
from bayesmix.support.pymc_adapter import graph_of
from bayesmix.support.reports import Report


class FormulaSource(Source):
    """The structured solver fits it, unless several predictors have effects. Then its own PyMC model is fitted."""

    arguments: dict[str, Any]
    has_scaled_priors = True
    _counts: Floats | None = None

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = arguments
        self.data = data = arguments["data"]
        family = arguments["family"]
        errors = arguments["errors"]
        formulas = parse_all(arguments["formula"], data)
        columns = errors.columns if errors else ()
        self.design = design = build_design(
            *formulas, data, arguments["weights"], columns, is_ordinal=family.is_ordinal
        )
        self._needs_graph = any(own.groupings for own in design.further.values())
        if self._needs_graph and (arguments["effects"] or any(own.lassos for own in design.by_prefix.values())):
            raise ValueError("Effects or smooths in a parameter's formula go with neither t effects nor penalty='l1'.")
        self.problem = assemble(design, family, arguments["effects"], errors, has_priors=bool(arguments["priors"]))
        self.terms = ModelTerms(design, self.problem, FormulaRows(design, self.problem, data, arguments["weights"]))
        names = list(parameter_names(design, self.problem))
        self.subject = Subject(design.text, (design.response.name,), design.index, design.used, self.problem, names)
        self.random_effects = [grouping.name for grouping in self.terms.factors]
        self.tunes_nuts = not self._needs_graph
        if arguments["priors"]:
            _ = self.priors  # report a bad prior now, rather than at the first use
        if self._needs_graph and self.graph_names:
            raise ValueError(f"PyMC keeps names such as {listing(self.graph_names)} for itself. Rename the column.")

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.design, self.problem, self.arguments["priors"])

    @cached_property
    def pymc(self) -> pm.Model:
        return build_pymc(self.design, self.problem, self.priors, holds_data=True)

    @cached_property
    def _engine(self) -> Engine:
        graph = build_pymc(self.design, self.problem, self.priors, whole_t=True)
        of_levels = {
            name for _, own in self.priors.factors(self.design) for name in (own.z, own.precision, t_name(own))
        }
        effects = [variable.name for variable in graph.free_RVs if variable.name in of_levels]
        factors = [Groups(grouping.name, grouping.codes) for grouping in self.terms.factors if not grouping.curve]
        engine = ReadModel(graph, effects, None, factors)
        engine.start_advice = "Drop a random term or a smooth, or give the SDs narrower priors and use method='map'."
        return engine

    @cached_property
    def _variables(self) -> FormulaVariables:
        return FormulaVariables(self.problem, self.priors, self.layout)

    def describe_priors(self) -> dict[str, str]:
        if not self.problem.family.is_likelihood or self.design.lassos:
            return {}
        described = {variable.key: variable.description for variable in self.priors.variables}
        if self.priors.intercept:
            described[self.priors.intercept] += ", at the covariates' means"
        return described

    def report(self) -> Report:
        return Report("Model", self.terms.facts(), [("", pd.DataFrame({"Prior": self.describe_priors()}))])

    def levels(self, factor: str) -> pd.Index:
        return self.terms.levels(factor)

    def covariates(self) -> Covariates:
        return self.terms.reader.covariates()

    def solve(self, options: FitOptions) -> tuple[Solution, Naming]:
        if self._needs_graph:
            return fit_graph(self._engine, options), FormulaOnGraph(self.terms, self.priors, self._engine)
        n_nodes = options.quadrature if self.problem.blocks else None
        mode = PosteriorMode(self._variables, n_nodes) if options.method == "map" else None
        return solve_linear(self.problem, self.design.lassos, options, mode), ByFactor(self.terms)

    def with_counts(self, counts: Floats) -> Source:
        recounted = copy.copy(self)  # which leaves out the graphs, as pickling does
        recounted.priors = self.priors  # which the left-out rows have helped to scale
        recounted.problem = self.problem.for_posterior_with(counts)
        if self._needs_graph:  # a graph's terms are read from draws, which the counts do not change
            recounted._engine = self._engine
            recounted._counts = counts
        return recounted

    def with_response(self, response: Floats) -> Source:
        other = copy.copy(self)
        other.is_simulated = True
        other.priors = self.priors
        other.problem = self.problem.with_response(response)
        other.subject = self.subject._replace(observations=other.problem)
        other.terms = self.terms._replace(problem=other.problem)
        for name in "_engine", "_variables":
            vars(other).pop(name, None)
        return other

    def submodels(self, settings: Callable[[], pd.Series]) -> Callable[[str], Source]:
        self.check_data_are_its_own()
        design = self.design
        arguments: dict[str, Any] = self.arguments | {
            "data": self.data[design.used],
            "weights": design.response.weights,
            "family": self.arguments["family"].settled(settings),
            "priors": {},
        }
        errors = arguments["errors"]
        if errors and errors.group is None and errors.stratum is None and design.groups:
            # The series were the model's one factor, which a submodel may lack.
            arguments["data"] = arguments["data"].assign(_series=design.groups[0].codes)
            arguments["errors"] = copy.copy(errors)
            arguments["errors"].group = "_series"
        return partial(_submodel, arguments, self.priors if self.arguments["priors"] else None)

    @property
    def posterior(self) -> Posterior:
        if self.design.lassos:
            raise NotAvailable("penalty='l1' selects knots, and has no posterior. penalty='l2' does.")
        if not self.priors.variables:
            raise ValueError("The model has no parameters to sample.")
        return self.graph_posterior if self._needs_graph else StructuredPosterior(self.problem, self._variables)

    @property
    def graph_posterior(self) -> LatentPosterior:
        return GraphPosterior(self._engine, self._counts, is_by_entry=True)

    def graph_to_sample(self, step: Any) -> pm.Model:
        return graph_of(step, [self.pymc]) if step else build_pymc(self.design, self.problem, self.priors)

    @property
    def graph_names(self) -> dict[str, str]:
        return aliases(self.priors)

    def from_graph(self, draws: xr.Dataset) -> xr.Dataset:
        return super().from_graph(draws.drop_vars(map(t_name, self.priors.groups), errors="ignore"))

    def to_graph(self, draws: xr.Dataset) -> xr.Dataset:
        scaled = [names for names in self.priors.groups if names.z in draws and names.precision in draws]
        whole = {t_name(names): draws[names.z] / np.sqrt(draws[names.precision]) for names in scaled}
        return super().to_graph(draws.assign(whole))

    def data_groups(self) -> ArvizGroups:
        by_row = self.layout._replace(dims={self.priors.response: (self.priors.row_dim,)})
        return {"observed_data": by_row.labelled({self.priors.response: self.problem.rows.response.copy()}, {})}

    @cached_property
    def layout(self) -> Arrangement:
        return layout_of(self.design, self.priors)

    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        """They are known by their variables, and by the log-likelihood that they carry."""
        draws = renamed_from_graph(groups["posterior"], self.graph_names)
        groups = groups | {"posterior": draws}
        factors = self.priors.factors(self.design)
        # LOGO needs no draws of the effects.
        effects = {names.effects: g.n_levels * len(g.effect_names) for g, names in factors if names.effects in draws}
        check_sizes(draws, {variable.name: variable.size for variable in self.priors.variables} | effects)
        if len(effects) == len(factors):
            check_log_likelihood(groups, self.priors.response, self.posterior.log_likelihood)
        # PyMC sums the log-likelihood of correlated errors over the rows.
        is_summed = "log_likelihood" in groups and set(groups["log_likelihood"].dims) == set(SAMPLE_DIMS)
        return {name: group for name, group in groups.items() if not (is_summed and name == "log_likelihood")}

    def as_draws(self, estimates: pd.DataFrame, effects: Mapping[str, Floats], chains: int) -> xr.Dataset:
        variables = estimates_by_variable(self.terms, self.priors, estimates, effects)
        return self.layout.labelled(variables, numbered(len(estimates), chains))

    def _points(self, draws: xr.Dataset) -> Point:
        return points_of(self.design, self.problem, self.priors, draws)

    def predictions(
        self, draws: xr.Dataset, new_data: Any, include_random: Any, include_errors: bool, rng: np.random.Generator
    ) -> xr.Dataset:
        rows = Predictions(self.terms, new_data, chosen_factors(self.design, include_random), for_responses=True)
        return predicted(rows.given_errors(include_errors), self._points(draws), self.priors, draws, rng)

    def means_in(self, draws: xr.Dataset, new_data: pd.DataFrame) -> Floats:
        return means_at(self.terms, self._points(draws), new_data)

    def effects_in(self, draws: xr.Dataset) -> dict[str, DrawnEffects]:
        return effects_at(self.terms, self._points(draws))

    def __getstate__(self) -> dict[str, Any]:
        unneeded = ("pymc",) if self._needs_graph else ("pymc", "_engine")
        return {name: value for name, value in self.__dict__.items() if name not in unneeded}


def _submodel(arguments: dict[str, Any], priors: Priors | None, formula: str) -> Source:
    """It keeps the further formulas, and the user's priors for whatever it still has."""
    further = split(arguments["formula"], ";")[1:]
    source = FormulaSource(arguments | {"formula": "; ".join([formula, *further])})
    if priors and (chosen := priors.chosen_for(source.priors)):
        return FormulaSource(source.arguments | {"priors": chosen})
    return source
