"""NUTS on the PyMC model, started from the Laplace approximation."""

import inspect
import re
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np
import pymc as pm

from bayesmix.formula.design import Design
from bayesmix.inference.collapsed_nuts import can_collapse, run_collapsed
from bayesmix.inference.nuts_options import with_target_accept
from bayesmix.sources.formula.draws import Draws
from bayesmix.sources.formula.priors import Priors
from bayesmix.sources.formula.pymc_model import aliases, build_pymc, without_aliases
from bayesmix.structured.posterior.approximation import Approximation
from bayesmix.structured.problem import Problem
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.messages import FitError, check_keywords
from bayesmix.support.pymc_adapter import QuadPotentialDiagAdapt

_NUTPIE = (0, 16, 10)  # the oldest that PyMC 6 takes
_PILOT_DRAWS = 50
_STEP_OPTIONS = ("target_accept", "max_treedepth")
_FOR_WHOLE_MODEL = {"step", "init", "nuts", "nuts_sampler", "nuts_sampler_kwargs", "initvals", "trace", "callback"}
_FOR_WHOLE_MODEL |= {"compile_kwargs", "backend", "idata_kwargs"}


def run_nuts(
    design: Design,
    problem: Problem,
    priors: Priors,
    rng: np.random.Generator,
    options: dict[str, Any],
    graph: pm.Model | None = None,
) -> ArvizGroups:
    """The groups that `pymc.sample` gives with these options."""
    accepted = {*inspect.signature(pm.sample).parameters, *_STEP_OPTIONS, "nuts"}
    check_keywords(options, sorted(accepted - {"kwargs", "model", "return_inferencedata", "var_names"}))
    options, approximation = with_target_accept(options), None
    if not any(name in options for name in _FOR_WHOLE_MODEL):
        if _has_nutpie() and not can_collapse(problem) and "max_treedepth" not in options:
            options["nuts_sampler"] = "nutpie"
        else:
            with suppress(FitError):  # PyMC's own start needs no mode
                approximation = Approximation(design, problem, priors)
    if approximation and can_collapse(problem):
        return run_collapsed(approximation, rng, _pop_step_options(options), options)
    with graph or build_pymc(design, problem, priors) as model:
        if approximation:
            with suppress(FitError):
                n_draws = max(_PILOT_DRAWS, options["chains"])
                pilot = approximation.complete(rng.standard_normal((n_draws, approximation.size)), rng)
                pilot.variables.update({alias: pilot.variables[name] for name, alias in aliases(priors).items()})
                options["step"] = pm.NUTS(potential=_potential(model, priors, pilot), **_pop_step_options(options))
                options["initvals"] = [
                    {variable.name: pilot.variables[variable.name][chain] for variable in model.free_RVs}
                    for chain in range(options["chains"])
                ]
        groups = arviz_adapter.groups_of(pm.sample(random_seed=int(rng.integers(2**31)), **options))
    assert groups is not None
    groups = {name: without_aliases(priors, group) for name, group in groups.items()}
    return groups | {"posterior": approximation.flagged(groups["posterior"])} if approximation else groups


def _pop_step_options(options: dict[str, Any]) -> dict[str, Any]:
    return {name: options.pop(name) for name in _STEP_OPTIONS if name in options}


def _has_nutpie() -> bool:
    try:
        return tuple(map(int, re.findall(r"\d+", metadata.version("nutpie"))[:3])) >= _NUTPIE
    except metadata.PackageNotFoundError:
        return False


def _potential(model: pm.Model, priors: Priors, pilot: Draws) -> QuadPotentialDiagAdapt:
    """A first mass matrix on the posterior's own scales, so that the response's units do not matter."""
    n_draws = len(next(iter(pilot.variables.values())))
    drawn: dict[str, Floats] = {name: values.reshape(n_draws, -1) for name, values in pilot.variables.items()}
    free = priors.bounds.free(np.hstack([drawn[variable.name] for variable in priors.variables]))
    drawn |= {aliases(priors).get(name, name): free[:, span] for name, span in priors.spans.items()}
    drawn |= {names.precision: np.log(drawn[names.precision]) for names in priors.groups if names.precision in drawn}
    columns = np.hstack([drawn[model.values_to_rvs[value].name] for value in model.continuous_value_vars])
    return QuadPotentialDiagAdapt(columns.shape[1], columns.mean(axis=0), columns.var(axis=0), 10)
