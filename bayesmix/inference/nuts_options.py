"""The user's options for `pymc.sample`."""

from collections.abc import Iterable, Mapping
from typing import Any

import pymc as pm

TARGET_ACCEPT = 0.9


def with_target_accept(options: dict[str, Any]) -> dict[str, Any]:
    """With our default, unless the user gave a target in any of PyMC's places for one, or a step of their own."""
    places = options, options.get("nuts", {}), options.get("nuts_sampler_kwargs") or {}
    if options.get("step") is not None or any("target_accept" in place for place in places):
        return options
    return {"target_accept": TARGET_ACCEPT} | options


def by_name(initvals: Any) -> Any:
    """Initial values may be keyed by the variables of one copy of a graph, when another is sampled."""
    if isinstance(initvals, Mapping):
        return {getattr(key, "name", key): value for key, value in initvals.items()}
    return [by_name(own) for own in initvals] if isinstance(initvals, list | tuple) else initvals


def graph_of(step: Any, graphs: Iterable[pm.Model]) -> pm.Model:
    """The graph that a step, or a list of them, was compiled for. No copy of it will do."""
    moved = {value for own in (step if isinstance(step, list | tuple) else [step]) for value in own.vars}
    for graph in graphs:
        if moved <= set(graph.value_vars):
            return graph
    raise ValueError(
        "step= belongs to another graph. Make it under `with model.pymc:`. It cannot serve for another model, nor for "
        "a refit, which has other rows."
    )
