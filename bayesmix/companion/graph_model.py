"""A user's PyMC model, behind the interface of `Model`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix import arviz_adapter
from bayesmix.arrays import Floats
from bayesmix.arviz_adapter import ArvizGroups
from bayesmix.companion.bambi_draws import column_means, in_graph_terms
from bayesmix.companion.graph_fit import Engine, GraphEstimator
from bayesmix.companion.observed import kind_of
from bayesmix.companion.reading import Reading
from bayesmix.design.design import Design
from bayesmix.estimators.choice import METHODS, choose_estimator
from bayesmix.messages import NotAvailable, check_choice, suggests_keywords
from bayesmix.model import Model
from bayesmix.problem.problem import State
from bayesmix.reports import Report
from bayesmix.results.fit import Fit
from bayesmix.results.summary import facts
from bayesmix.sampling.draws import check_log_likelihood, check_sizes
from bayesmix.sampling.request import Request
from bayesmix.solutions.mixed import MixedSolution
from bayesmix.sources.source import Source


@suggests_keywords
def from_pymc(pm_model: pm.Model, random_effects: Sequence[str] | None = None) -> Model:
    """Read a PyMC model, so that it fits, samples and compares like a `Model`. The model itself is not changed.

    It needs one observed variable, and Gaussian random effects, centred or not. ML and REML ignore the priors
    on the other variables, and MAP uses them. Print the result to see what was found.

    A model that a formula could state goes to the fast solver. Any other, such as a nonlinear curve, and every
    MAP fit, uses the graph's own Hessian, starts from the model's initial values, and takes up to 2,000 effects.

    Parameters
    ----------
    pm_model
        A `pymc.Model`, or a Bambi model.
    random_effects
        The names of the free variables to integrate out, in place of the guess.
    """
    means = None
    if hasattr(pm_model, "backend") and hasattr(pm_model, "build"):
        if pm_model.backend is None:
            raise ValueError("The Bambi model has no PyMC graph yet. Call its build() first.")
        pm_model, means = pm_model.backend.model, column_means(pm_model)
    if not isinstance(pm_model, pm.Model):
        raise TypeError(f"from_pymc takes a PyMC or Bambi model, not {type(pm_model).__name__}.")
    own, order = pm_model.copy(), [variable.name for variable in pm_model.free_RVs]
    own.free_RVs.sort(key=lambda variable: order.index(variable.name))  # a copy lists them in another order
    reading = Reading(own, [random_effects] if isinstance(random_effects, str) else random_effects)
    return Model._of(GraphSource(reading, means))


class GraphSource(Source):
    def __init__(self, reading: Reading, bambi_means: Floats | None) -> None:
        self._engine, self._bambi_means = Engine(reading), bambi_means
        translation = self._engine.translation
        self._is_linear = translation.blocks is not None
        start = translation.origin if self._is_linear else reading.typical_point(np.random.default_rng(0))
        self._linearized = translation.linearize(start, is_exact=self._is_linear)
        self.design, self.problem, _ = self._linearized
        columns = {g.name: np.asarray(g.levels.named(g.name))[g.codes] for g in self.design.groups}
        self.data = pd.DataFrame({reading.observed.name: reading.response.ravel()} | columns)

    @property
    def pymc(self) -> pm.Model:
        """The copy of the user's model."""
        return self._engine.reading.model

    def describe_priors(self) -> dict[str, str]:
        return {name: kind_of(variable) for name, variable in self._engine.reading.variables.items()}

    def solve(self, method: str, quadrature: int | None, smoothing: str | None) -> tuple[Design, MixedSolution]:
        check_choice("method", method, METHODS)
        if self._is_linear and method != "map":
            return self.design, choose_estimator(self.problem, (), method, quadrature, smoothing).solve(self.problem)
        if method not in ("ml", "map") or quadrature is not None or smoothing is not None:
            raise ValueError("A fit on the graph itself is by Laplace's approximation, with method='ml' or 'map'.")
        solution = GraphEstimator(self._engine, method).solve(self.problem)
        return solution.position.design, solution

    def sample(self, request: Request, fit: Callable[[], Fit]) -> ArvizGroups:
        if request.method != "nuts":
            raise ValueError("A model from PyMC is sampled by pymc.sample, so method must be 'nuts'.")
        seed = int(np.random.default_rng(request.run.random_seed).integers(2**31))
        options = request.with_default(1000).for_pymc()
        groups = arviz_adapter.groups_of(pm.sample(random_seed=seed, model=self.pymc, **options)) or {}
        return groups | self.log_likelihood(groups["posterior"]) if request.log_likelihood else groups

    def checked_draws(self, groups: ArvizGroups) -> ArvizGroups:
        reading, posterior = self._engine.reading, groups["posterior"]
        if posterior.attrs.get("modeling_interface") == "bambi":
            posterior = in_graph_terms(posterior, reading, self._bambi_means)
        is_whole = all(name in posterior for name in reading.effects)  # LOGO needs no draws of the effects
        names = reading.fixed + reading.covariance + reading.dispersion + (reading.effects if is_whole else [])
        check_sizes(posterior, {name: int(np.prod(reading.shapes[name])) for name in names})
        if all(name in posterior for name in reading.variables):
            check_log_likelihood(groups | {"posterior": posterior}, reading.observed.name, self.log_likelihood)
        return groups | {"posterior": posterior}

    def log_likelihood(self, draws: xr.Dataset) -> ArvizGroups:
        check_sizes(draws, {name: int(np.prod(self._engine.reading.shapes[name])) for name in self.describe_priors()})
        whole = arviz_adapter.container({"posterior": draws})
        found = pm.compute_log_likelihood(whole, model=self.pymc, extend_inferencedata=False, progressbar=False)
        return {"log_likelihood": found}

    def states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        reading, translation = self._engine.reading, self._engine.translation
        if not self._is_linear or len(integrated) < len(self.design.groupings):
            raise NotAvailable("For a model from PyMC, LOGO needs linear effects that all lie within the groups.")
        names = reading.fixed + reading.covariance + reading.dispersion
        for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
            state = translation.state(
                translation.origin | {name: draws[name].values[index] for name in names}, self._linearized
            )
            yield state.predictor, state

    def with_counts(self, counts: Floats) -> Source:
        raise NotAvailable("A model from PyMC cannot be sampled again without a group. Pass refit=False.")

    def report(self) -> Report:
        reading = self._engine.reading
        roles = {"fixed effects": reading.fixed, "random effects": reading.effects, "covariance": reading.covariance}
        roles["dispersion"] = reading.dispersion
        roles["priors only"] = [name for name in reading.variables if not any(name in role for role in roles.values())]
        table = pd.DataFrame({"Variables": {role: ", ".join(names) for role, names in roles.items() if names}})
        solver = "linear, for the fast solver" if self._is_linear else "general, on the graph's own Hessian"
        return Report("Model from PyMC", [*facts(self.design, self.problem)[1:], f"Form: {solver}"], [("", table)])
