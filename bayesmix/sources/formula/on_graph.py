"""Formulas with effects in several predictors. The general engine fits their PyMC model."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import xarray as xr

from bayesmix.core.source import Source
from bayesmix.formula.design import Design, build_design
from bayesmix.formula.parsing import parse_all
from bayesmix.graph.estimator import Engine
from bayesmix.inference.left_out_rows import Conditionals
from bayesmix.inference.request import Request
from bayesmix.results.fit import Fit
from bayesmix.sources.by_factor.naming import Tables
from bayesmix.sources.formula.graph_names import FormulaTables, Variables
from bayesmix.sources.formula.pymc_model import aliases, build_pymc
from bayesmix.sources.formula.source import FormulaSource
from bayesmix.sources.pymc.source import GraphSource
from bayesmix.structured.estimates import further_hyperparameter_names
from bayesmix.structured.estimators.solver import FitOptions
from bayesmix.structured.problem import State
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import NotAvailable, listing


class FormulaGraphSource(FormulaSource):
    def __init__(self, arguments: dict[str, Any], design: Design) -> None:
        if arguments["effects"] or any(own.lassos for own in [design, *design.further.values()]):
            raise ValueError("Effects or smooths in a parameter's formula go with neither t effects nor penalty='l1'.")
        super().__init__(arguments, design)
        if reserved := aliases(self.priors):
            raise ValueError(f"PyMC keeps names such as {listing(reserved)} for itself. Rename the column.")
        further = further_hyperparameter_names(design)
        self.linear, self.subject = None, self.subject._replace(parameters=[*self.subject.parameters, *further])
        self.random_effects += [f"{key}_{g.name}" for key, own in design.further.items() for g in own.groupings]

    @cached_property
    def _graph(self) -> GraphSource:
        effects = [names.z for _, names in self.priors.factors(self.design)]
        return GraphSource(Engine(build_pymc(self.design, self.problem, self.priors), effects, None), None, self.pymc)

    def solve(self, options: FitOptions) -> Tables:
        solution = self._graph.solution(options)
        return FormulaTables(Variables(self.design, self.problem, self.priors), solution)

    def sample(self, request: Request, fit: Callable[[], Fit]) -> ArvizGroups:
        return self._graph.sample(request, fit, "several predictors have effects")

    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        return self._graph.checked_draws(groups)

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        return self._graph.log_likelihood(draws)

    def states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        raise NotAvailable("LOGO needs all effects in one predictor. Use maic.")

    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        return self._graph.conditionals(draws)

    def with_counts(self, counts: Floats) -> Source:
        reduced = copy.copy(self)
        reduced.__dict__["_graph"] = self._graph.with_counts(counts)
        return reduced


def formula_source(arguments: dict[str, Any]) -> FormulaSource:
    """The fast solver has effects in one predictor. With effects in others, the model's graph is fitted."""
    data, errors = arguments["data"], arguments["errors"]
    formulas, columns = parse_all(arguments["formula"], data), errors.columns if errors else ()
    design = build_design(*formulas, data, arguments["weights"], columns, is_ordinal=arguments["family"].is_ordinal)
    has_further_effects = any(own.groupings for own in design.further.values())
    return (FormulaGraphSource if has_further_effects else FormulaSource)(arguments, design)
