"""A user's PyMC model, behind the interface of `Model`."""

from collections.abc import Iterator, Sequence
from typing import Any

import joblib
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesmix import arviz_adapter
from bayesmix.arrays import Floats, Seed
from bayesmix.companion.bambi_draws import column_means, in_graph_terms
from bayesmix.companion.graph_fit import Engine, GraphEstimator
from bayesmix.companion.observed import kind_of
from bayesmix.companion.reading import Reading
from bayesmix.estimators import METHODS
from bayesmix.fitting.fit import Fit, find_flags
from bayesmix.fitting.problem import State
from bayesmix.fitting.summary import facts
from bayesmix.messages import NotAvailable, check_choice, suggests_keywords, warn
from bayesmix.model import Model
from bayesmix.reports import Report
from bayesmix.sampling.draws import check_log_likelihood, check_sizes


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
    return GraphModel(Reading(own, [random_effects] if isinstance(random_effects, str) else random_effects), means)


class GraphModel(Model):
    """What `from_pymc` returns."""

    def __init__(self, reading: Reading, bambi_means: Floats | None) -> None:
        self._engine, self._bambi_means = Engine(reading), bambi_means
        translation = self._engine.translation
        self._is_linear = translation.blocks is not None
        start = translation.origin if self._is_linear else reading.typical_point(np.random.default_rng(0))
        self._linearized = translation.linearize(start, is_exact=self._is_linear)
        self._design, self._problem, _ = self._linearized
        columns = {g.name: np.asarray(g.levels.named(g.name))[g.codes] for g in self._design.groups}
        self._arguments = {"data": pd.DataFrame({reading.observed.name: reading.response.ravel()} | columns)}

    @property
    def pymc(self) -> pm.Model:
        """The copy of the user's model."""
        return self._engine.reading.model

    @property
    def priors(self) -> dict[str, str]:
        return {name: kind_of(variable) for name, variable in self._engine.reading.variables.items()}

    def replace(self, formula: str | None = None, data: Any = None, family: Any = None, **changes: Any) -> Model:
        raise ValueError("A model from PyMC has no formula to change. Change the graph, and call from_pymc again.")

    @suggests_keywords
    def fit(self, method: str = "ml", *, quadrature: int | None = None, smoothing: str | None = None) -> Fit:
        check_choice("method", method, METHODS)
        if self._is_linear and method != "map":
            return super().fit(method, quadrature=quadrature, smoothing=smoothing)
        if method not in ("ml", "map") or quadrature is not None or smoothing is not None:
            raise ValueError("A fit on the graph itself is by Laplace's approximation, with method='ml' or 'map'.")
        solution = GraphEstimator(self._engine, method).solve(self._problem)
        flags = find_flags(solution.position.design, solution)
        for flag in flags:
            warn(flag)
        return Fit(self, None, flags, solution.position.design, solution)

    def sample(
        self,
        draws: int | None = None,
        *,
        method: str = "nuts",
        chains: int = 4,
        log_likelihood: bool = True,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> Any:
        if method != "nuts":
            raise ValueError("A model from PyMC is sampled by pymc.sample, so method must be 'nuts'.")
        options |= {} if n_jobs is None else {"cores": joblib.effective_n_jobs(n_jobs)}
        seed = int(np.random.default_rng(random_seed).integers(2**31))
        posterior = pm.sample(
            draws or 1000, chains=chains, random_seed=seed, progressbar=progressbar, model=self.pymc, **options
        )
        return self._with_log_likelihood(posterior) if log_likelihood else posterior

    def _checked_draws(self, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        reading, posterior = self._engine.reading, groups["posterior"]
        if posterior.attrs.get("modeling_interface") == "bambi":
            posterior = in_graph_terms(posterior, reading, self._bambi_means)
        is_whole = all(name in posterior for name in reading.effects)  # LOGO needs no draws of the effects
        names = reading.fixed + reading.covariance + reading.dispersion + reading.effects * is_whole
        check_sizes(posterior, {name: int(np.prod(reading.shapes[name])) for name in names})
        if all(name in posterior for name in reading.variables):
            check_log_likelihood(groups | {"posterior": posterior}, reading.observed.name, self._log_likelihood)
        return groups | {"posterior": posterior}

    def _log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        check_sizes(draws, {name: int(np.prod(self._engine.reading.shapes[name])) for name in self.priors})
        whole = arviz_adapter.container({"posterior": draws})
        return pm.compute_log_likelihood(whole, model=self.pymc, extend_inferencedata=False, progressbar=False)

    def _with_log_likelihood(self, posterior: Any) -> Any:
        groups = arviz_adapter.groups_of(posterior) or {}
        if "log_likelihood" in groups:
            return posterior
        return arviz_adapter.container(groups | {"log_likelihood": self._log_likelihood(groups["posterior"])})

    def _states(self, draws: xr.Dataset, integrated: list[int]) -> Iterator[tuple[Floats, State]]:
        reading, translation = self._engine.reading, self._engine.translation
        if not self._is_linear or len(integrated) < len(self._design.groupings):
            raise NotAvailable("For a model from PyMC, LOGO needs linear effects that all lie within the groups.")
        names = reading.fixed + reading.covariance + reading.dispersion
        for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
            state = translation.state(
                translation.origin | {name: draws[name].values[index] for name in names}, self._linearized
            )
            yield state.predictor, state

    def _without(self, counts: Floats, options: dict[str, Any]) -> Any:
        raise NotAvailable("A model from PyMC cannot be sampled again without a group. Pass refit=False.")

    def _report(self) -> Report:
        reading = self._engine.reading
        roles = {"fixed effects": reading.fixed, "random effects": reading.effects, "covariance": reading.covariance}
        roles["dispersion"] = reading.dispersion
        roles["priors only"] = [name for name in reading.variables if not any(name in role for role in roles.values())]
        table = pd.DataFrame({"Variables": {role: ", ".join(names) for role, names in roles.items() if names}})
        solver = "linear, for the fast solver" if self._is_linear else "general, on the graph's own Hessian"
        return Report("Model from PyMC", [*facts(self._design, self._problem)[1:], f"Form: {solver}"], [("", table)])
