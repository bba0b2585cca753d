"""NUTS on the PyMC model, started from the normal approximation if the model is our own."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesmix.core.source import Source
from bayesmix.inference.collapsed_nuts import run_collapsed
from bayesmix.inference.pymc_run import has_nutpie, run_pymc
from bayesmix.inference.request import Request
from bayesmix.numerics.derivatives.graph_tools import building
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support.arviz_adapter import ArvizGroups
from bayesmix.support.labels import renamed_from_graph
from bayesmix.support.messages import FitError, check_keywords
from bayesmix.support.pymc_adapter import QuadPotentialDiagAdapt, apply_transform, transform_of, variable_of

_TARGET_ACCEPT = 0.9  # a variance near zero makes PyMC's 0.8 diverge
_PILOT_DRAWS = 50  # enough for each variable's rough scale
_STEP_OPTIONS = ("target_accept", "max_treedepth")
_FOR_WHOLE_MODEL = {"step", "init", "nuts", "nuts_sampler", "nuts_sampler_kwargs", "initvals", "trace", "callback"}
_FOR_WHOLE_MODEL |= {"compile_kwargs", "backend", "idata_kwargs"}


def run_nuts(source: Source, request: Request, rng: np.random.Generator) -> ArvizGroups:
    """The groups that `pymc.sample` gives with the request's options."""
    options = request.for_pymc()
    approximation = None
    if source.tunes_nuts:
        accepted = {*inspect.signature(pm.sample).parameters, *_STEP_OPTIONS, "nuts"}
        check_keywords(options, sorted(accepted - {"kwargs", "model", "return_inferencedata", "var_names"}))
        options = _with_target_accept(options)
    chooses_start = source.has_scaled_priors and _FOR_WHOLE_MODEL.isdisjoint(options)
    if chooses_start and has_nutpie() and not source.posterior.is_collapsible and "max_treedepth" not in options:
        options["nuts_sampler"] = "nutpie"
    elif chooses_start and source.tunes_nuts:
        with suppress(FitError):  # PyMC's own start needs no mode
            approximation = source.posterior.approximation()
    if approximation and source.posterior.is_collapsible:
        return run_collapsed(approximation, rng, _pop_step_options(options), options) | source.data_groups()

    with source.graph_to_sample(options.get("step")) as model:
        if approximation:
            with suppress(FitError):
                points = rng.standard_normal((1, max(_PILOT_DRAWS, options["chains"]), approximation.size))
                pilot = approximation.draws(points, rng).rename_vars(source.graph_names).isel(chain=0)
                options["step"] = pm.NUTS(potential=_potential(model, pilot), **_pop_step_options(options))
                options["initvals"] = [
                    {variable.name: pilot[variable.name].to_numpy()[chain] for variable in model.free_RVs}
                    for chain in range(options["chains"])
                ]
        if chooses_start and "initvals" not in options:
            options |= _without_jitter(model, options)
        groups = run_pymc(random_seed=int(rng.integers(2**31)), **options)
    groups = {name: renamed_from_graph(group, source.graph_names) for name, group in groups.items()}
    return groups | {"posterior": approximation.flagged(groups["posterior"])} if approximation else groups


def _with_target_accept(options: dict[str, Any]) -> dict[str, Any]:
    """With our default, unless the user gave a target in any of PyMC's places for one, or a step of their own."""
    places = options, options.get("nuts", {}), options.get("nuts_sampler_kwargs") or {}
    if options.get("step") is not None or any("target_accept" in place for place in places):
        return options
    return {"target_accept": _TARGET_ACCEPT} | options


def _pop_step_options(options: dict[str, Any]) -> dict[str, Any]:
    return {name: options.pop(name) for name in _STEP_OPTIONS if name in options}


def _without_jitter(model: pm.Model, options: dict[str, Any]) -> dict[str, Any]:
    """Samplers move each start by up to 1, which is vast for the slope of an income. A log or a logit has no units."""
    if options.get("nuts_sampler") != "nutpie":
        return {"init": "adapt_diag"}
    return {"compile_kwargs": {"jitter_rvs": {own for own in model.free_RVs if transform_of(model, own)}}}


def _potential(model: pm.Model, pilot: xr.Dataset) -> QuadPotentialDiagAdapt:
    """A first mass matrix on the posterior's own scales, so that the response's units do not matter."""
    columns = []
    for variable in (variable_of(model, value) for value in model.continuous_value_vars):
        own = variable.type()
        transform = transform_of(model, variable)
        with building():
            unbounded = Program([own], [apply_transform(transform.forward, own, variable) if transform else own])
        columns.append(
            [np.ravel(unbounded(draw, rng=np.random.default_rng(0))) for draw in pilot[variable.name].values]
        )
    draws = np.hstack(columns)
    return QuadPotentialDiagAdapt(draws.shape[1], draws.mean(axis=0), draws.var(axis=0), 10)
