"""A model stated by a formula, its data and its components."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix.components.by_row import check_parameters, with_formulas
from bayesmix.components.component import NEEDS_LINEAR_NORMAL, Use
from bayesmix.components.series import bind_errors
from bayesmix.components.student_t import StudentEffects
from bayesmix.core.source import Source, Subject
from bayesmix.formula.design import Design
from bayesmix.inference.left_out_rows import Conditionals
from bayesmix.inference.nuts_options import graph_of
from bayesmix.inference.request import Request
from bayesmix.inference.sample import sample
from bayesmix.results.fit import Fit
from bayesmix.results.summary import facts
from bayesmix.sources.by_factor.naming import DesignTables, Tables
from bayesmix.sources.by_factor.predictions import chosen_factors
from bayesmix.sources.formula.bootstrap_draws import bootstrap_draws
from bayesmix.sources.formula.draws import check_draws, conditionals_of, layout_of, pointwise_loglik, states_of
from bayesmix.sources.formula.predictive import predictions
from bayesmix.sources.formula.priors import Priors
from bayesmix.sources.formula.pymc_model import build_pymc, without_aliases
from bayesmix.structured.estimators.solver import FitOptions, solve_linear
from bayesmix.structured.posterior.density import PosteriorMode
from bayesmix.structured.problem import State, build_problem
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import SAMPLE_DIMS, Arrangement
from bayesmix.support.messages import NotAvailable, wherever
from bayesmix.support.reports import Report


class FormulaSource(Source):
    arguments: dict[str, Any]

    def __init__(self, arguments: dict[str, Any], design: Design) -> None:
        errors, effects, priors = arguments["errors"], arguments["effects"], arguments["priors"]
        self.arguments, self.data, self.design = arguments, arguments["data"], design
        family = arguments["family"].bound(design)
        if errors and design.response.censoring is None and family.is_location:
            check_parameters(family, design)  # the structure takes sigma's formula
        else:
            family = with_formulas(family, design)
        effects = None if effects is None else StudentEffects(effects)
        series = errors and not family.refusals().get("errors") and bind_errors(errors, design, family)
        self.problem = problem = build_problem(design, family, effects, series or None)
        self.linear, self.subject = (design, problem), Subject.of(design, problem)
        self.random_effects = [grouping.name for grouping in design.groupings]
        uses: dict[Use, object] = {"errors": errors, "smooths": problem.has_smooths, "lasso": design.lassos}
        for use in wherever({**uses, "effects": effects, "priors": priors}):
            problem.require(use)
        for component in problem.components:
            component.check(problem)
        if priors and design.lassos:
            raise ValueError(NEEDS_LINEAR_NORMAL["lasso"])
        if priors:
            _ = self.priors  # report a bad prior now, rather than at the first use

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.design, self.problem, self.arguments["priors"])

    @cached_property
    def pymc(self) -> pm.Model:
        return build_pymc(self.design, self.problem, self.priors, holds_data=True)

    def describe_priors(self) -> dict[str, str]:
        if self.problem.refusal("priors") or self.design.lassos:
            return {}
        described = {variable.key: variable.description for variable in self.priors.variables}
        if self.priors.intercept:
            described[self.priors.intercept] += ", at the covariates' means"
        return described

    def solve(self, options: FitOptions) -> Tables:
        n_nodes = options.quadrature if self.problem.blocks else None
        mode = PosteriorMode(self.priors, n_nodes) if options.method == "map" else None
        return DesignTables(self.design, solve_linear(self.problem, self.design.lassos, options, mode))

    def sample(self, request: Request, fit: Callable[[], Fit]) -> ArvizGroups:
        if self.design.lassos:
            raise NotAvailable("penalty='l1' selects knots, and has no posterior. penalty='l2' does.")
        if self.problem.refusal("priors"):
            return bootstrap_draws(fit, self.design, self.problem, request)
        if request.method == "nuts" and (step := request.options.get("step")):
            request = request._replace(graph=graph_of(step, [self.pymc]))
        return sample(self.design, self.problem, self.priors, request)

    @property
    def layout(self) -> Arrangement:
        return layout_of(self.design, self.priors)

    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        groups = groups | {"posterior": without_aliases(self.priors, groups["posterior"])}
        check_draws(self.design, self.problem, self.priors, groups)
        # PyMC sums the log-likelihood of correlated errors over the rows.
        is_summed = "log_likelihood" in groups and set(groups["log_likelihood"].dims) == set(SAMPLE_DIMS)
        return {name: group for name, group in groups.items() if not (is_summed and name == "log_likelihood")}

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        return pointwise_loglik(self.design, self.problem, self.priors, draws)

    def states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        return states_of(self.design, self.problem, self.priors, draws, integrated)

    def conditionals(self, draws: xr.Dataset) -> Conditionals:
        return conditionals_of(self.problem, self.priors, draws)

    def predictions(
        self, draws: xr.Dataset, new_data: Any, include_random: Any, rng: np.random.Generator
    ) -> xr.Dataset:
        new = new_data, chosen_factors(self.design, include_random), self.arguments["weights"]
        return predictions(self.design, self.problem, self.priors, draws, new, rng)

    def with_counts(self, counts: Floats) -> Source:
        reduced = copy.copy(self)
        reduced.problem, reduced.priors = self.problem.with_counts(counts), self.priors
        return reduced

    def report(self) -> Report:
        return Report(
            "Model", facts(self.design, self.problem), [("", pd.DataFrame({"Prior": self.describe_priors()}))]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pymc"}
