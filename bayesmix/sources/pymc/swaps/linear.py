"""Components that join rows, and so need a linear graph's design: error structures and t clusters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.components.student_t import StudentT
from bayesmix.graph.distributions import read_observation
from bayesmix.sources.pymc.linear_form import LinearForm
from bayesmix.sources.pymc.swaps.draft import Draft
from bayesmix.structured.problem import Problem
from bayesmix.support.messages import warn
from bayesmix.support.pymc_adapter import arguments_of, kind_of, with_arguments, with_size_of


def add_error_structure(draft: Draft, form: LinearForm, problem: Problem) -> list[str]:
    """The response becomes one vector. Returns the names of the structure's parameters."""
    name = _response_of(draft, form)
    if form.reading.response.ndim != 1:
        raise ValueError(f"An error structure needs a response with one axis, and {name!r} has several. Flatten it.")
    assert problem.errors is not None
    old = read_observation(draft.distribution(name))
    mean, *dispersion = (pt.broadcast_to(own, (problem.n_rows,)) for own in (old.mean, *old.dispersion.values()))
    added = list(draft.add_parameters(problem.errors.parameters, name).values())
    with pm.Model(coords={"row": range(problem.n_rows)}, model=None) as scratch:
        problem.lead.add_response("y", "row", problem, mean, form.known.parameters_among(dispersion) + added)
    draft.put(name, scratch["y"])
    return [variable.name for variable in added]


def add_cluster_precisions(draft: Draft, form: LinearForm, family: StudentT) -> None:
    """Each level gets a precision, which its effects and its rows' errors share."""
    name = _response_of(draft, form)
    first = form.layouts[0]
    nu = family.degrees(list(draft.add_parameters(family.tails, name).values()))
    dim = draft.read.snapshot.levels(first.name, first.axis or 0).name
    prior = pm.Gamma.dist(nu / 2, nu / 2, shape=first.n_levels)
    precisions = draft.add(f"{dim or first.name}_precision", name, prior, dim and (dim,))
    draft.effects.append(precisions.name)
    by_variable = {name: precisions[first.codes.reshape(form.reading.response.shape)]}
    for layout in form.layouts:
        others = np.delete(np.arange(len(form.reading.shapes[layout.name])), layout.axis or 0)
        by_variable[layout.name] = pt.expand_dims(precisions, others.tolist())
    for variable, precision in by_variable.items():
        old = draft.distribution(variable)
        mean, spread = arguments_of(old)
        spread /= precision[..., None] if kind_of(old) == "multivariate_normal" else pt.sqrt(precision)
        draft.put(variable, with_size_of(old, with_arguments(old, [mean, spread])))


def _response_of(draft: Draft, form: LinearForm) -> str:
    name = form.reading.name
    if (gaps := name.removesuffix("_observed") + "_unobserved") in draft.model.named_vars:
        warn(f"The fit is right, but PyMC's imputed values, {gaps!r}, still have independent errors of one scale.")
    return name
